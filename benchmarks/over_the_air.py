"""Files between modelled radios, through `tx`, gr-soapy, the tests' SoapySDR driver and `rx`.

By default: 50 starts of both commands, with files of 100 bytes to 1 MB, from a HackRF or a Pluto
to an RTL-SDR 25 ppm away. The radios wait for the program, so a busy machine changes nothing.
With --real-time they do not: a late sender leaves gaps, and a late receiver overflows.
"""

import argparse
import contextlib
import io
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from gnuradio.viterbinet.cli.main import main

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))
import soapy_driver

SENDERS, FREQUENCIES = ("hackrf", "pluto"), (434e6, 915e6, 1.7e9)


def commands(sender: str, freq: float, sending: str, receiving: str) -> tuple[list[str], list[str]]:
    for path in [*Path().glob("air*"), *Path().glob("got*")]:
        path.unlink()
    tuning = ["--freq", str(freq), "--device"]
    return (
        ["tx", "file", *tuning, soapy_driver.device(sender, sending)],
        ["rx", "-o", "got", *tuning, soapy_driver.device("rtlsdr", receiving)],
    )


def problems() -> list[str]:
    mishaps = [line for line in soapy_driver.log() if " at " not in line]
    is_whole = Path("got").exists() and Path("got").read_bytes() == Path("file").read_bytes()
    return mishaps + ["the file differs"] * (not is_whole)


def starts(count: int, largest: int) -> None:
    # Each sender's last file is the largest. The others are spread evenly on a log scale.
    sizes = [*np.geomspace(100, min(largest, 30_000), count - 2).astype(int), largest, largest]
    whole = 0
    for start, size in enumerate(sizes):
        rng = np.random.default_rng(start)
        Path("file").write_bytes(rng.bytes(size))
        sender, freq, ppm = SENDERS[start % 2], FREQUENCIES[start % 3], rng.uniform(-10, 10)
        apart = ppm + rng.choice([-25, 25])
        tx, rx = commands(sender, freq, f"ppm={apart}", f"ppm={ppm},seed={start}")
        with contextlib.redirect_stderr(io.StringIO()) as said:
            failed = main(tx) or main(rx)
        if wrong := problems() + [said.getvalue()] * bool(failed):
            print(f"{size:,} bytes from the {sender} at {freq / 1e6:g} MHz:", *wrong)
        whole += not wrong
    print(f"{whole} of {count} files arrived whole, of {sizes[0]} to {sizes[-1]:,} bytes")


def real_time(size: int) -> None:
    program = [sys.executable, "-m", "gnuradio.viterbinet"]
    Path("file").write_bytes(np.random.default_rng(0).bytes(size))
    for sender in SENDERS:
        tx, rx = commands(sender, 434e6, "pace=strict", "pace=strict")
        subprocess.run(program + tx, check=True, stderr=subprocess.DEVNULL)
        began = time.monotonic()
        with subprocess.Popen(program + rx, stderr=subprocess.PIPE, text=True) as receiver:
            assert receiver.stderr and any(line.startswith("listening") for line in receiver.stderr)
            wait, report = time.monotonic() - began, receiver.stderr.read().strip()
        print(f"{sender}: listening after {wait:.1f} s; {report}", *problems())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=50)
    parser.add_argument("--largest", type=int, default=1_000_000, metavar="BYTES")
    parser.add_argument("--real-time", type=int, metavar="BYTES")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        soapy_driver.install(folder)
        if arguments.real_time:
            real_time(arguments.real_time)
        else:
            starts(arguments.starts, arguments.largest)
