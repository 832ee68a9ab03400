"""The commands' start-up time, and how their time and memory grow with the input.

The start-up's peer is a Python that only imports GNU Radio and Numba.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

COMMAND = [sys.executable, "-m", "gnuradio.viterbinet"]
PEER = [sys.executable, "-c", "from gnuradio import blocks, gr; import numba"]


def measure(words: list[str]) -> tuple[float, float, float]:
    """Wall seconds, CPU seconds and peak MiB."""
    start = time.perf_counter()
    process = subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"failed: {' '.join(words)}")
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def start_up() -> None:
    rng = np.random.default_rng(0)
    symbols = rng.integers(2, size=5000, dtype=np.uint8)
    samples = np.convolve(2.0 * symbols - 1, [1, 0.7, 0.5, 0.3])[:5000] + rng.normal(0, 0.4, 5000)
    symbols.tofile("pilots.u8")
    samples.astype(np.float32).tofile("pilots.f32")
    peer = min(measure(PEER) for _ in range(3))[0]
    for kind in ("classifier", "density", "linear"):
        train = f"train pilots.f32 pilots.u8 -o model.npz --likelihood {kind}"
        measure([*COMMAND, *train.split()])
        detect = [*COMMAND, "detect", "model.npz", "pilots.f32", "-o", "out.u8"]
        wall, cpu, _ = min(measure(detect) for _ in range(4))
        print(
            f"detect, {kind}: {wall:.2f} s ({cpu:.2f} s of CPU), {wall / peer:.1f} times the peer"
        )


def growth(scale: int) -> None:
    pilots = Path("pilots.f32").read_bytes()
    with open("long.f32", "wb") as stream:
        stream.writelines([pilots] * 2000 * scale)
    Path("file").write_bytes(np.random.default_rng(1).bytes(200_000 * scale))
    for line in (
        "detect model.npz long.f32 -o out.u8",
        "tx file -o points.f32 --sps 1",
        "rx points.f32 -o copy --sps 1",
        "tx file -o iq.ci8",
        "rx iq.ci8 -o copy",
    ):
        wall, cpu, memory = measure([*COMMAND, *line.split()])
        print(f"{scale:2d}x  {line:36s} {wall:5.1f} s  {cpu:5.1f} s of CPU  {memory:4.0f} MiB")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        start_up()
        growth(1)
        growth(10)
