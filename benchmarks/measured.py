"""Symbol errors on laboratory captures: the default against the classical receivers.

Each trains on a capture's first symbols, with no setting but the constellation and sps. The rest
is scored, less its last 100 and what the file's `scored` leaves out. The captures are read from
`measured/` in the folder that VITERBINET_DATA names. docs/laboratory.md credits them.

    python benchmarks/measured.py [CAPTURE ...]
"""

import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from gnuradio.viterbinet import train
from gnuradio.viterbinet.base.arrays import Array
from gnuradio.viterbinet.study.classical.receivers import Classical
from gnuradio.viterbinet.study.classical.selection import KINDS
from gnuradio.viterbinet.study.comparison.capture import UNSCORED_END

FOLDER = Path(os.environ.get("VITERBINET_DATA", Path(__file__).parents[2] / "shared")) / "measured"

# The constellation, samples a symbol and pilots.
CAPTURES = {
    "molecular-125ms": ("ook", 4, 12_708),
    "molecular-100ms": ("ook", 4, 12_708),
    "radio-over-fibre": ("16qam", 1, 10_000),
    "usrp-qpsk": ("qpsk", 20, 1000),
}
COLUMNS = (
    "Capture", "Scored", "Best equalizer", "Best classical", "Default", "No network",
    "No adaptation", "Training (CPU s)",
)  # fmt: skip


def measure(name: str) -> tuple[list[str], str]:
    """The capture's row of the table, and what the default chose."""
    constellation, sps, pilots = CAPTURES[name]
    with np.load(FOLDER / f"{name}.npz") as held:
        samples, symbols = held["samples"], held["symbols"]
        scored = held["scored"] if "scored" in held else np.ones(len(symbols), bool)
    places = np.flatnonzero(scored[pilots:-UNSCORED_END]) + pilots

    def errors(found: Array) -> int:
        return int(np.count_nonzero(found[places] != symbols[places]))

    classical = Classical(samples, symbols[:pilots], constellation, sps)
    counts = {kind: errors(classical.detect(kind, len(symbols))) for kind in KINDS}
    # Picking the best by its score flatters the classical receivers, which is the safe side.
    bests = [min(kinds, key=counts.__getitem__) for kinds in (("ffe", "dfe"), KINDS)]
    known, start = (samples[: pilots * sps], symbols[:pilots]), time.process_time()
    model = train(*known, constellation=constellation, sps=sps)
    seconds = time.process_time() - start
    plain = train(*known, constellation=constellation, sps=sps, network=False)
    ours = [model.detect(samples), plain.detect(samples)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Frozen, it rightly says that it has drifted.
        ours.append(model.detect(samples, adapt=False))
    row = [f"`{name}`", f"{len(places):,}", *(f"{counts[kind]:,} (`{kind}`)" for kind in bests)]
    return [*row, *(f"{errors(found):,}" for found in ours), f"{seconds:.1f}"], model.describe()


def main() -> None:
    names = sys.argv[1:] or list(CAPTURES)
    for name in names:
        if name not in CAPTURES:
            sys.exit(f"a capture is one of {', '.join(CAPTURES)}, not {name!r}")
        if not (FOLDER / f"{name}.npz").is_file():
            sys.exit(f"{name}.npz is not in {FOLDER}: set VITERBINET_DATA")
    print(f"| {' | '.join(COLUMNS)} |\n{'|---' * len(COLUMNS)}|")
    models = {}
    for name in names:
        row, models[name] = measure(name)
        print(f"| {' | '.join(row)} |", flush=True)
    print("", *(f"{name}: {model}" for name, model in models.items()), sep="\n")


if __name__ == "__main__":
    main()
