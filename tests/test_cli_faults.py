"""When things go wrong, the command says why in one line, ends, and damages nothing."""

import io
import os
import resource
import shlex
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from gnuradio import viterbinet
from gnuradio.viterbinet.cli.main import main

PAYLOAD, FRAME = 214, viterbinet.LinkFormat().max_symbols
DATA = np.random.default_rng(0).bytes(12 * PAYLOAD)


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("originals")
    (folder / "file").write_bytes(DATA)
    assert main(["tx", f"{folder}/file", "-o", f"{folder}/a.f32", "--sps", "1"]) == 0
    points = np.fromfile(folder / "a.f32", np.float32)
    samples = points + np.random.default_rng(1).normal(0, 0.1, len(points)).astype(np.float32)
    symbols = (points > 0).astype(np.uint8)
    viterbinet.train(samples, symbols, memory=2, delay=0, likelihood="linear").save(
        folder / "m.npz"
    )
    noise = np.random.default_rng(2).normal(size=20000).astype(np.float32)
    return {
        **{name: (folder / name).read_bytes() for name in ("file", "m.npz")},
        "a.f32": samples.tobytes(),
        "a.u8": symbols.tobytes(),
        "short.u8": symbols[:100].tobytes(),
        "text.u8": (symbols + ord("0")).tobytes(),
        "cut.f32": samples.tobytes()[:-1],
        "cut.npz": (folder / "m.npz").read_bytes()[:300],
        "empty.f32": b"",
        "lone.sigmf-data": noise.tobytes(),
        **{f"noise.{kind}": noise.tobytes() for kind in ("cf32", "bin", "npy", "wav", "sigmf")},
    }


@pytest.fixture(autouse=True)
def files(originals, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, data in originals.items():
        Path(name).write_bytes(data)
    return originals


def present():
    return {path.name: path.read_bytes() for path in Path().iterdir() if path.is_file()}


def one_line(capfd):
    out, err = capfd.readouterr()
    assert all(" samples " in line or " symbols of " in line for line in out.splitlines()), out
    assert err.count("\n") == 1, err
    return err


@contextmanager
def started(line, **pipes):
    command = [sys.executable, "-m", "gnuradio.viterbinet", *shlex.split(line)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for(condition):
    deadline = time.monotonic() + 200
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("transmit file", "invalid choice"),
        ("train a.f32 a.u8", "required: -o"),
        ("train gone.f32 a.u8 -o out", "gone.f32: No such file"),
        ("train a.f32 short.u8 -o out", "samples but short.u8 holds 100 symbols"),
        ("train a.f32 text.u8 -o out", "indices from 0 to 1"),
        ("train a.f32 cut.f32 -o out", "holds samples, where symbols"),
        ("train a.f32 a.u8 -o out --memory 99", "memory"),
        ("train a.f32 a.u8 -o out --constellation fsk", "unknown constellation"),
        ("train a.f32 a.u8 -o a.u8", "overwrite the input a.u8"),
        ("train a.f32 a.u8 -o gone/out", "folder does not exist"),
        ("detect cut.npz a.f32 -o out", "not a usable model"),
        ("detect m.npz empty.f32 -o out", "empty.f32 is empty"),
        ("detect m.npz cut.f32 -o out", "cut off"),
        ("detect m.npz noise.cf32 -o out", "trained on float samples"),
        ("detect m.npz noise.npy -o out", "not a NumPy array"),
        ("train a.f32 -o out", "holds only samples"),
        ("train a.f32 prbs8 -o out", "no standard polynomial"),
        ("train a.f32 prbs31 -o out", "prbs31 is not in a.f32"),
        ("train a.f32 a.u8 -o out --sps 0.5", "sps must be"),
        ("train a.f32 a.u8 -o out --sps nan", "sps must be"),
        ("train a.f32 a.u8 -o out --baud 1M", "states no sample rate"),
        ("train a.f32 a.u8 -o out --column 2", "holds one signal"),
        ("detect m.npz a.f32 -o out --sps 4", "trained at --sps 1"),
        ("detect m.npz a.f32 -o out.mat", "another kind of file"),
        ("detect m.npz . -o out", "is a folder"),
        ("detect m.npz a.f32 -o ./m.npz", "overwrite the input m.npz"),
        ("detect m.npz a.f32 -o /dev/full", "No space left"),
        ("tx empty.f32 -o out.cf32", "is empty"),
        ("tx /dev/null -o out.f32 --sps 1", "is empty"),
        ("tx file", "give -o SAMPLES"),
        ("tx file -o out.iq", "give --format"),
        ("tx file -o out.f32", "--sps 1"),
        ("tx file -o out.f32 --sps 1 --constellation qpsk", "write .cf32"),
        ("tx file -o out.ci8 --sps 1", "clip"),
        ("tx file -o out.wav", "give --samp-rate"),
        ("tx file -o out.cf32 --sps 1.5", "too few"),
        ("tx file -o out.cf32 --sps nan", "not a number above 0"),
        ("tx file -o out.cf32 --sps 1e12", "sps"),
        ("tx file -o out.cf32 --sps 4 --baud 1e3 --samp-rate 5e3", "two of the three"),
        ("tx file -o out.cf32 --freq 1e8", "need --device"),
        ("tx lone.sigmf-data -o lone.sigmf-meta", "overwrite the input"),
        ("tx file -o /dev/full --format f32 --sps 1", "No space left"),
        ("rx -o out", "give SAMPLES"),
        ("rx a.f32 -o out", "give --sps 1"),
        ("rx a.f32 -o a.f32 --sps 1", "overwrite the input"),
        ("rx a.f32 -o . --sps 1", "it is a folder"),
        ("rx a.f32 -o out --sps 1 --memory 0", "memory"),
        ("rx a.f32 -o /dev/full --sps 1", "No space left"),
        ("rx noise.bin -o out", "give --format"),
        ("rx noise.cf32 -o out --baud 9600", "give --samp-rate"),
        ("rx noise.cf32 -o file", "no frame found in noise.cf32 as bpsk at 4 samples a symbol"),
        ("rx noise.wav -o out", "as WAV"),
        ("tx file -o out.i16", "i16 cannot hold IQ"),
        ("rx noise.sigmf -o out", "not valid SigMF"),
        ("rx lone.sigmf-data -o out", "lone.sigmf-meta is missing"),
    ],
)
def test_bad_input_gets_one_line_and_changes_no_file(files, capfd, line, cause):
    assert main(shlex.split(line)) in (1, 2)
    assert cause in one_line(capfd)
    assert present() == files


def test_a_file_too_large_to_number_is_refused_at_once(capfd):
    os.truncate("file", 2**24 * PAYLOAD + 1)
    assert main(["tx", "file", "-o", "/dev/full", "--format", "f32", "--sps", "1"]) == 1
    assert "the most that can be sent" in one_line(capfd)
    os.remove("file")


def test_an_error_inside_a_block_ends_the_command(files, capfd, monkeypatch):
    monkeypatch.setattr(viterbinet.LinkFormat, "decode", lambda *_, **__: 1 / 0)
    assert main(["rx", "a.f32", "-o", "out", "--sps", "1"]) == 1
    assert "ZeroDivisionError" in one_line(capfd)


@pytest.mark.parametrize("is_closed", [False, True])
def test_a_stdout_that_cannot_show_the_path_is_no_error(monkeypatch, is_closed):
    monkeypatch.setattr(
        sys, "stdout", None if is_closed else io.TextIOWrapper(io.BytesIO(), "ascii")
    )
    assert main(shlex.split("train a.f32 a.u8 -o modèle.npz --likelihood linear --memory 2")) == 0
    assert viterbinet.load_model("modèle.npz").trellis.memory == 2
    sys.stdout.close()


def test_a_recording_cut_inside_a_sample_still_gives_its_frames():
    Path("cut.f32").write_bytes(Path("a.f32").read_bytes() + b"\0")
    assert main(["rx", "cut.f32", "-o", "out", "--sps", "1"]) == 0
    assert Path("out").read_bytes() == DATA


@pytest.mark.parametrize(
    ("line", "kept"),
    [
        ("train a.f32 a.u8 -o m.npz --likelihood linear --memory 2", {}),
        ("tx file -o out.sigmf --sps 1", {}),
        ("rx a.f32 -o out --sps 1", {"out": DATA[: 2 * PAYLOAD]}),
    ],
)
def test_a_disk_that_fills_up_leaves_only_whole_frames(files, capsys, line, kept):
    assert main(["rx", "a.f32", "-o", os.devnull, "--sps", "1"]) == 0  # Numba caches on disk.
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (500, limits[1]))
    try:
        status = main(shlex.split(line))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert status == 1 and "File too large" in capsys.readouterr().err.splitlines()[-1]
    assert present() == files | kept


def test_ctrl_c_keeps_the_frames_already_received(files):
    with started("rx - --format f32 --sps 1 -o out", stdin=subprocess.PIPE) as process:
        process.stdin.write(files["a.f32"][: 4 * (6 * FRAME + 1000)])
        process.stdin.flush()
        wait_for(lambda: os.path.exists("out") and os.path.getsize("out") >= 5 * PAYLOAD)
        process.send_signal(signal.SIGINT)
        assert process.wait(30) == 130
        lines = process.stderr.read().decode().splitlines()
    assert "lost the end" in lines[0] and lines[1:] == ["viterbinet rx: interrupted"], lines
    assert Path("out").read_bytes() in (DATA[: 5 * PAYLOAD], DATA[: 6 * PAYLOAD])


def test_being_terminated_leaves_no_half_written_file(files):
    with started("detect m.npz - --format f32 -o a.u8", stdin=subprocess.PIPE) as process:
        process.stdin.write(files["a.f32"])
        process.stdin.flush()
        wait_for(lambda: any(draft.stat().st_size for draft in Path().glob(".*")))
        process.terminate()
        assert process.wait(30) == 130
    assert present() == files


def test_a_closed_pipe_ends_an_endless_stream():
    with started("tx /dev/zero -o - --format f32 --sps 1", stdout=subprocess.PIPE) as process:
        assert set(np.frombuffer(process.stdout.read(4000), np.float32)) == {-1, 1}
        process.stdout.close()
        assert process.wait(30) == 1
        assert process.stderr.read() == b"viterbinet tx: cannot write stdout: Broken pipe\n"


def test_an_output_may_not_be_the_file_behind_stdin(files):
    with (
        open("a.f32", "rb") as stdin,
        started("rx - --format f32 --sps 1 -o a.f32", stdin=stdin) as process,
    ):
        assert process.wait(60) == 1
        assert b"overwrite the input stdin" in process.stderr.read()
    assert present() == files
