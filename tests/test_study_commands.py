"""`viterbinet reproduce` and `viterbinet sweep`, as a user runs them."""

import csv
import os
import re
import socket
from functools import partial

import numpy as np
import pytest
from conftest import ROOT
from gnuradio.viterbinet import ViterbiNetError
from gnuradio.viterbinet.cli.main import main
from gnuradio.viterbinet.study import runner
from gnuradio.viterbinet.study.points import StaticPoint
from joblib.externals.loky import get_reusable_executor
from scipy import stats

SWEEP = "sweep --taps 1,0.5 --snr -2:4:3 --pilots 500 --detectors viterbi,viterbinet"


def run(command, folder, place="--workers 1"):
    assert main([*command.split(), "--out", str(folder), *place.split()]) == 0
    (table,) = folder.glob("*.csv")
    assert table.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
    assert table.read_text().startswith("curve,x,value,errors,trials\n")
    return list(csv.DictReader(table.read_text().splitlines()))


@pytest.fixture(scope="module")
def serial_rows(tmp_path_factory):
    return run(SWEEP, tmp_path_factory.mktemp("serial"))


def test_the_manuals_sweep_runs_and_every_flag_is_in_the_manual(tmp_path, capsys):
    manual = (ROOT / "docs/paper.md").read_text()
    (command,) = re.findall(r"```sh\nviterbinet (.*)\n```", manual)
    assert len(run(command, tmp_path)) == 15
    for name in ("sweep", "reproduce"):
        capsys.readouterr()
        assert main([name, "--help"]) == 0
        for flag in set(re.findall(r"--[a-z-]+", capsys.readouterr().out)):
            assert flag in manual


def test_reproduce_draws_the_papers_taps(tmp_path):
    rows = run("reproduce taps", tmp_path)
    assert len(rows) == 800
    for row in rows:
        age, block = int(row["curve"][-1]) - 1, int(row["x"])
        swing = np.cos(2 * np.pi * block / [51, 39, 33, 21][age])
        assert float(row["value"]) == pytest.approx(np.exp(-0.2 * age) * (0.8 + 0.2 * swing))


def test_sweep_gives_the_textbook_rate_and_a_bound(tmp_path, capsys):
    command = "sweep --taps 1j --constellation qpsk --snr 6,30 --detectors viterbi --errors 2000"
    noisy, clean = run(f"{command} --max-symbols 100000", tmp_path)
    textbook = 1 - stats.norm.cdf(10 ** (6 / 20)) ** 2
    assert float(noisy["value"]) == pytest.approx(textbook, rel=0.07)
    assert int(noisy["trials"]) < 100_000
    assert (clean["errors"], clean["trials"]) == ("0", "100000")
    assert "<3.69e-05" in capsys.readouterr().out


def test_a_tap_table_is_block_fading(tmp_path):
    (tmp_path / "taps.txt").write_text("1, 0.3\n-1, -0.3\n")
    command = f"sweep --taps {tmp_path}/taps.txt --snr 15 --max-symbols 1000"
    full, initial = run(f"{command} --detectors viterbi-full-csi,viterbi-initial-csi", tmp_path)
    assert (full["errors"], full["trials"]) == ("0", str(200 * 1784))
    assert float(initial["value"]) == pytest.approx(0.5, abs=0.01)


def test_with_the_code_rounds_save_frames_that_one_round_loses(tmp_path, capsys):
    command = "sweep --taps 0.407,0.815,0.407 --snr -2,3.5 --code convolutional --max-symbols 20000"
    rows = run(f"{command} --detectors viterbi-one-round,viterbi,default", tmp_path)
    assert "Frame loss" in capsys.readouterr().out
    assert {row["trials"] for row in rows} == {"4"}
    # At -2 dB the channel's capacity is below the code's rate, so no frame can arrive.
    assert [row["errors"] for row in rows] == ["4", "4", "4", "0", "4", "0"]


def test_another_seed_gives_other_counts(serial_rows, tmp_path):
    assert [row["x"] for row in serial_rows] == ["-2", "1", "4"] * 2
    assert run(f"{SWEEP} --seed 1", tmp_path) != serial_rows


def test_worker_processes_change_nothing(serial_rows, tmp_path):
    try:
        assert run(SWEEP, tmp_path, "--workers 2") == serial_rows
    finally:
        get_reusable_executor().shutdown()


def test_a_dask_cluster_changes_nothing(serial_rows, tmp_path):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=tmp_path / "dask",
    ) as cluster:
        assert run(SWEEP, tmp_path, f"--scheduler {cluster.scheduler_address}") == serial_rows
        assert cluster.scheduler.n_tasks >= 3


def test_a_worker_that_dies_is_reported():
    with pytest.raises(ViterbiNetError, match="a worker died"):
        list(runner.run_locally([partial(os._exit, 1)] * 2, 2))


def test_an_interrupted_run_goes_on_from_its_finished_points(serial_rows, tmp_path, monkeypatch):
    started, real_run = [], StaticPoint.run

    def interrupted_once(point):
        started.append(point.scenarios[0].snr_db)
        if len(started) == 3:
            raise KeyboardInterrupt
        return real_run(point)

    monkeypatch.setattr(StaticPoint, "run", interrupted_once)
    assert main([*SWEEP.split(), "--out", str(tmp_path), "--workers", "1"]) == 130
    assert not list(tmp_path.glob("sweep.*"))
    assert run(SWEEP, tmp_path) == serial_rows
    assert started == [-2, 1, 4, 4]

    next((tmp_path / "points").iterdir()).write_text('{"scores": [[')
    assert run(SWEEP, tmp_path) == serial_rows
    assert len(started) == 5


def test_a_scheduler_that_does_not_answer_gets_one_line(tmp_path, capsys, monkeypatch):
    distributed = pytest.importorskip("distributed")
    client = distributed.Client
    monkeypatch.setattr(
        distributed, "Client", lambda address, timeout: client(address, timeout=0.3)
    )
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        assert main([*SWEEP.split(), "--out", str(tmp_path), "--scheduler", address]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert f"no Dask scheduler answers at {address}" in line


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("reproduce figure-3", "must be one of awgn"),
        ("reproduce taps --seed -1", "--seed"),
        ("reproduce taps --workers 0", "--workers"),
        ("sweep --snr 0 --taps nowhere.csv", "neither a list of numbers nor a file"),
        ("sweep --snr 0 --taps 1,nan", "finite"),
        ("sweep --snr 0 --taps 0,0", "no signal"),
        ("sweep --snr 0 --taps 1,-1 --noise poisson", "non-negative"),
        ("sweep --snr 0 --taps 1,1,1 --constellation 16qam", "viterbinet takes at most"),
        ("sweep --snr 0 --taps 1 --detectors magic", "must be one of viterbi,"),
        ("sweep --snr 0 --taps fading --detectors sbrnn", "must be one of viterbi-full-csi"),
        ("sweep --snr 0 --taps 1 --code convolutional --detectors sbrnn", "for the code must be"),
        ("sweep --snr 0 --taps 1 --pilots 3", "pilots"),
        ("sweep --snr 0 --taps 1 --errors 0", "error count"),
        ("sweep --snr 9:0 --taps 1", "must rise"),
        ("sweep --snr 0:9:0 --taps 1", "must rise"),
        ("sweep --snr nan --taps 1", "snr_db"),
        ("sweep --snr high --taps 1", "FIRST:LAST"),
    ],
)
def test_bad_input_gets_one_line_before_any_work(command, cause, tmp_path, capsys):
    assert main([*command.split(), "--out", str(tmp_path / "out")]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert not (tmp_path / "out").exists()
