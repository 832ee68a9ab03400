"""`tx` and `rx` on recordings and pipes: offsets, codes, pauses, and advice on a failure."""

import os
import shlex
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from gnuradio import viterbinet
from gnuradio.viterbinet.cli.main import main
from radio_links import noise
from test_transmitter import wait_for

DATA = np.random.default_rng(0).bytes(1000)


@pytest.fixture(autouse=True)
def work_in(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("file").write_bytes(DATA)


def run(line):
    return main(shlex.split(line))


def sent(flags, name="file"):
    assert run(f"tx {name} -o sent.cf32 {flags}") == 0
    return np.fromfile("sent.cf32", np.complex64)


def put_on_air(iq, lead=3000):
    (np.pad(iq, lead) + noise(len(iq) + 2 * lead, 0.05)).tofile("air.cf32")


def test_offset_chooses_among_signals():
    Path("other").write_bytes(DATA[::-1])
    rates = "--samp-rate 1M --baud 100k"
    put_on_air(sent(f"{rates} --offset -250k") + sent(f"{rates} --offset 2e5", "other") / 2)
    for offset, data in ("-240k", DATA), ("200e3", DATA[::-1]):
        assert run(f"rx air.cf32 -o got {rates} --offset {offset}") == 0
        assert Path("got").read_bytes() == data


def test_the_code_and_the_likelihood_are_chosen_and_the_model_is_saved():
    put_on_air(sent("--code convolutional --constellation qpsk"))
    flags = "--code convolutional --constellation qpsk --likelihood linear --save-model m.npz"
    assert run(f"rx air.cf32 -o got {flags}") == 0
    assert Path("got").read_bytes() == DATA
    model = viterbinet.load_model("m.npz")
    assert (model.likelihood.kind, model.trellis.constellation.name) == ("linear", "qpsk")


@pytest.mark.parametrize(
    ("sender", "receiver", "advice"),
    [
        ("--constellation 16qam", "", "--constellation 16qam"),
        ("--code convolutional", "", "--code convolutional"),
        ("", "--code convolutional", "--code none"),
        ("--samp-rate 1M --baud 96k --offset 50k", "--samp-rate 1M", "--baud 96000"),
        ("--sps 7 --constellation qpsk", "", "--constellation qpsk --sps 7"),
        ("--sps 1 --constellation 4pam", "--sps 1", "--constellation 4pam"),
        ("--sps 16 --baud 10k --offset 50k", "--sps 16 --baud 10k --offset -50k", "no --offset"),
    ],
)
def test_rx_names_the_settings_that_would_decode(capfd, sender, receiver, advice):
    put_on_air(sent(sender), lead=100_000)
    assert run(f"rx air.cf32 -o got --likelihood linear {receiver}") == 1
    assert capfd.readouterr().err.endswith(f"but frames do with {advice}\n")
    assert not os.path.exists("got")


def test_other_settings_are_tried_on_the_strongest_stretch_in_bounded_memory(capfd):
    burst = sent("--sps 1 --constellation 4pam").real
    with open("air.f32", "wb") as stream:
        for count in range(300):
            (burst if count == 120 else np.full(100_003, 0.01, np.float32)).tofile(stream)
    tracemalloc.start()
    status = run("rx air.f32 -o got --likelihood linear --sps 1")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert status == 1 and capfd.readouterr().err.endswith("do with --constellation 4pam\n")
    assert peak < os.path.getsize("air.f32") * 2 / 3


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("tx file -o out.cf32 --offset 10k", "needs --samp-rate or --baud"),
        ("tx file -o out.cf32 --samp-rate 1M --offset 400k", "at most 331,250 Hz"),
        ("tx file -o out.cf32 --sps 1 --baud 1k --offset 1", "for IQ"),
        ("rx air.cf32 -o out --samp-rate 1M --offset -500k", "outside the band"),
        ("rx air.cf32 -o out --record pass", "--record needs --device"),
        ("rx air.cf32 -o out --save-model out", "different files"),
        ("rx air.cf32 -o out --save-model air.cf32", "overwrite the input"),
        ("rx air.cf32 -o out --save-model nowhere/m.npz", "does not exist"),
    ],
)
def test_a_wrong_flag_is_refused_in_one_line(capfd, line, cause):
    noise(100).tofile("air.cf32")
    assert run(line) == 1
    (message,) = capfd.readouterr().err.splitlines()
    assert cause in message and sorted(os.listdir()) == ["air.cf32", "file"]


@pytest.mark.parametrize("flags", ["--format cf32", "--format f32 --sps 1"])
def test_every_byte_comes_through_idle_pipes(flags):
    program = f"{shlex.quote(sys.executable)} -m gnuradio.viterbinet"
    line = f"{program} tx - -o - {flags} | {program} rx - -o - --likelihood linear {flags} > got"
    with subprocess.Popen(line, shell=True, stdin=subprocess.PIPE, bufsize=0) as process:
        start = 0
        for end in 300, 310, 428, 900:
            process.stdin.write(DATA[start:end])
            start = end
            wait_for(lambda n=end: os.path.exists("got") and Path("got").read_bytes() == DATA[:n])
        process.stdin.write(DATA[start:])
    assert process.returncode == 0 and Path("got").read_bytes() == DATA
