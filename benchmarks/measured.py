"""Symbol errors on laboratory captures: the default against the classical receivers.

Each trains on a capture's first symbols, with no setting but the constellation and sps. The rest
is scored, less its last 100 and what the file's `scored` leaves out. The captures are read from
`measured/` in the folder that VITERBINET_DATA names. docs/results/captures.md credits them.

    python benchmarks/measured.py [CAPTURE ...]
"""

import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from gnuradio import blocks, gr
from gnuradio.viterbinet import equalizer, train
from gnuradio.viterbinet.base.arrays import Array
from gnuradio.viterbinet.base.constellation import Constellation
from gnuradio.viterbinet.study.classical.receivers import KINDS, Classical
from gnuradio.viterbinet.study.comparison.capture import UNSCORED_END

FOLDER = Path(os.environ.get("VITERBINET_DATA", Path(__file__).parents[2] / "shared")) / "measured"

# The constellation, samples a symbol and pilots.
CAPTURES = {
    "molecular-125ms": ("ook", 4, 12_708),
    "molecular-100ms": ("ook", 4, 12_708),
    "radio-over-fibre": ("16qam", 1, 10_000),
    "usrp-qpsk": ("qpsk", 20, 1000),
    "optical-56g": ("bpsk", 1, 20_000),
}
COLUMNS = (
    "Capture", "Scored", "Best equalizer", "Best classical", "`detect`", "No table or products",
    "Frozen", "`equalizer`", "Training (CPU s)",
)  # fmt: skip


def read(name: str) -> tuple[Array, Array, Array]:
    """A capture's samples, its symbols, and which of those are scored."""
    with np.load(FOLDER / f"{name}.npz") as held:
        scored = held["scored"] if "scored" in held else np.ones(len(held["symbols"]), bool)
        return held["samples"], held["symbols"], scored


def equalized(samples: Array, pilots: Array, name: str, sps: int) -> Array:
    """The decisions on what `equalizer` gives, with the pilots as its training sequence."""
    constellation, graph, sink = Constellation.of(name), gr.top_block(), blocks.vector_sink_c()
    is_complex = np.iscomplexobj(samples)
    source = (blocks.vector_source_c if is_complex else blocks.vector_source_f)(samples.tolist())
    sample_type = "complex" if is_complex else "float"
    block = equalizer(name, sps, constellation.points[pilots], sample_type=sample_type)
    graph.connect(source, block, sink)
    graph.run()
    return constellation.nearest(np.array(sink.data()))


def measure(name: str) -> tuple[list[str], str]:
    """The capture's row of the table, and what the default chose."""
    (constellation, sps, pilots), (samples, symbols, scored) = CAPTURES[name], read(name)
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
    ours.append(equalized(samples, symbols[:pilots], constellation, sps))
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
