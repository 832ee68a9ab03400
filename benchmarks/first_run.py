"""The first run of a command, with nothing compiled, beside its second.

Usage: python benchmarks/first_run.py
"""

import os
import tempfile
from pathlib import Path

import numpy as np
import soundfile
from command_line import COMMAND, measure
from gnuradio import viterbinet

RUNS = {
    "rx": "rx sent.cf32 -o received",
    "decode": "decode pass.wav --framing ax100-asm --baud 9600",
    "compile": "compile",
}


def main() -> None:
    rng = np.random.default_rng(0)
    Path("file").write_bytes(rng.bytes(4000))
    measure([*COMMAND, "tx", "file", "-o", "sent.cf32"])
    frames = [viterbinet.Ax100Format().encode(rng.bytes(100)) for _ in range(5)]
    symbols = np.concatenate([np.r_[np.arange(400) % 2, frame] for frame in frames])
    audio = np.repeat(symbols - 0.5, 5) + rng.normal(0, 0.1, 5 * len(symbols))
    soundfile.write("pass.wav", audio, 48000)
    print("| Command | First run, s | Its CPU time, s | Second run, s |\n|---|---|---|---|")
    for name, words in RUNS.items():
        os.environ["NUMBA_CACHE_DIR"] = os.path.abspath(f"cache of {name}")
        (first, cpu, _), (second, _, _) = (measure([*COMMAND, *words.split()]) for _ in range(2))
        print(f"| `{name}` | {first:.1f} | {cpu:.1f} | {second:.1f} |", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        main()
