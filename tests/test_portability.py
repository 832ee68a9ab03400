"""Ubuntu 22.04, Windows and older processors, imitated by taking away what they lack."""

import os
import subprocess
import sys

import numpy as np
import pytest

OTHER_SYSTEMS = """
import datetime, importlib, os, pkgutil, select, signal, sys, typing

# Libraries may choose their imports by Python's version, so they load before any name goes.
import h5py, joblib, matplotlib.pyplot, numba, scipy.signal, sigmf, sklearn.mixture, soundfile
import torch, typing_extensions

torch.optim.Adam([torch.zeros(1)])  # This loads the rest of torch.

# The typing module needs its own names, so only a copy of it loses them.
sys.modules["typing"] = older_typing = type(typing)("typing")
vars(older_typing).update(vars(typing))
for owner, names in {
    older_typing: "Self Never LiteralString NotRequired Required Unpack assert_never",
    datetime: "UTC",
    os: "O_NONBLOCK pread pwrite sched_getaffinity fork getuid geteuid mkfifo",
    select: "poll",
    signal: "SIGPIPE SIGHUP SIGALRM pthread_kill",
}.items():
    for name in names.split():
        vars(owner).pop(name, None)
sys.modules.update(fcntl=None, resource=None, tomllib=None)

from gnuradio import viterbinet
from gnuradio.viterbinet.cli.main import main

assert main(["tx", "--version"]) == 2  # The command imports GNU Radio, and then stops.
from gnuradio import gr

if hasattr(gr.logging, "set_default_level"):
    del gr.logging.set_default_level
gr.logger("test").error("GNU Radio's log would spoil data on stdout")
for line in sys.argv[1:]:
    assert main(line.split()) == 0, line
for module in pkgutil.walk_packages(viterbinet.__path__, "gnuradio.viterbinet."):
    if not module.name.endswith("__main__"):
        importlib.import_module(module.name)
"""


def test_the_commands_need_no_name_that_ubuntu_2204_or_windows_lacks(tmp_path):
    data = np.random.default_rng(0).bytes(1000)
    (tmp_path / "file").write_bytes(data)
    lines = ["tx file -o air.cf32", "rx air.cf32 -o copy", "rx air.cf32 -o -"]
    lines.append("compare air.cf32 --sent file --out results")
    command = [sys.executable, "-c", OTHER_SYSTEMS, *lines]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    assert (tmp_path / "copy").read_bytes() == data and done.stdout.startswith(data)
    assert (tmp_path / "results/compare.csv").exists()


PERMUTE = """
import numpy as np
from gnuradio.viterbinet.base.simd import load, permute, store
from numba import njit


@njit
def permuted(values, places, result):
    store(result, 0, permute(load(values, 0), load(places, 0)))


places = np.int32([3, 3, 0, 15, 9, 70, 4, -1])
for kind in np.float32, np.int32:
    values, result = np.arange(10, 18, dtype=kind), np.zeros(8, kind)
    permuted(values, places, result)
    assert np.array_equal(result, values[places % 8]), result
"""


@pytest.mark.parametrize("processor", [{}, {"NUMBA_CPU_NAME": "generic"}])
def test_survivors_change_lanes_with_and_without_avx2(processor):
    subprocess.run([sys.executable, "-c", PERMUTE], env=os.environ | processor, check=True)
