"""How fast an oscilloscope's CSV is read, and in how much memory. The peer is numpy.loadtxt."""

import resource
import tempfile
import time
from pathlib import Path

import numpy as np
from gnuradio.viterbinet.recordings.reading import open_recording

ROWS = 300_000


def write(path: Path, rows: int) -> None:
    rng = np.random.default_rng(0)
    with open(path, "w") as stream:
        stream.write("Model,Scope\n\nTIME,CH1\n")
        for start in range(0, rows, 10_000):
            volts = enumerate(rng.normal(size=10_000).tolist(), start)
            stream.writelines(f"{k * 1e-9:.8e},{value:.5f}\r\n" for k, value in volts)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "scope.csv")
        for rows in (ROWS, 10 * ROWS):
            write(path, rows)
            start = time.process_time()
            assert sum(map(len, open_recording(str(path)).chunks())) == rows
            ours = time.process_time() - start
            memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
            print(f"{rows:9,} rows: {ours:.2f} s of CPU, {memory:.0f} MiB at the peak")
        start = time.process_time()
        np.loadtxt(path, delimiter=",", skiprows=3)
        print(f"{ours / (time.process_time() - start):.1f} times as long as numpy.loadtxt")
