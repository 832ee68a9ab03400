"""`viterbinet compare`, as a user runs it: on a capture, and on a recording of `tx`."""

import csv
import io
import re

import numpy as np
import pytest
from conftest import ROOT
from gnuradio.viterbinet import LinkFormat, Trellis
from gnuradio.viterbinet.cli.main import main
from gnuradio.viterbinet.study.comparison.link import SentFrames
from gnuradio.viterbinet.study.comparison.results import DETECTORS, Tally
from matplotlib.image import imread
from scipy import signal, stats

NAMES = ["slicer", "ffe", "dfe", "volterra", "mlse", "viterbinet", "default"]
DATA_SYMBOLS, FRAME_SYMBOLS, PAYLOAD = 2040, 2148, 214


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)


def compare(folder, *words):
    assert main(["compare", *map(str, words), "--out", str(folder / "out")]) == 0
    rows = list(csv.DictReader((folder / "out/compare.csv").read_text().splitlines()))
    assert [row.pop("detector") for row in rows] == NAMES
    return {key: dict(zip(NAMES, [int(row[key]) for row in rows])) for key in rows[0]}


def transmitted(folder, frames, suffix, *flags):
    (folder / "sent").write_bytes(np.random.default_rng(0).bytes(frames * PAYLOAD - 9))
    assert main(["tx", str(folder / "sent"), "-o", str(folder / f"tx{suffix}"), *flags]) == 0
    samples = np.fromfile(folder / f"tx{suffix}", np.float32 if suffix == ".f32" else np.complex64)
    return samples / samples.std()


def test_with_no_isi_every_detector_meets_the_gaussian_bound(tmp_path, capsys):
    rng = np.random.default_rng(0)
    symbols = rng.integers(2, size=12_000)
    np.save(tmp_path / "x.npy", 2.0 * symbols - 1 + rng.normal(0, 0.6, len(symbols)))
    np.save(tmp_path / "s.npy", symbols)
    table = compare(tmp_path, tmp_path / "x.npy", tmp_path / "s.npy")
    assert list(table) == ["errors", "trials"]
    assert set(table["trials"].values()) == {12_000 - 3000 - 100}
    for errors in table["errors"].values():
        assert errors == pytest.approx(8900 * stats.norm.sf(1 / 0.6), rel=0.15)
    assert "do not tell default from" in capsys.readouterr().out
    for name in ("errors", "errors-over-time", "pulse", "prefilter"):
        assert imread(tmp_path / f"out/{name}.png").std() > 0


@pytest.mark.usefixtures("no_pictures")
def test_no_detector_sees_the_symbols_that_it_is_scored_on(tmp_path):
    """Those after the pilots are written down wrongly, so every right decision counts as wrong."""
    rng = np.random.default_rng(1)
    symbols = rng.integers(4, size=3000)
    times = np.arange(int(2.5 * len(symbols)))
    samples = signal.resample_poly(Trellis.of("qpsk", 1).constellation.points[symbols], 5, 2)
    samples = samples * np.exp(0.004j * times) + rng.normal(0, 0.03, 2 * len(times)).view(complex)
    np.save(tmp_path / "x.npy", samples)
    np.save(tmp_path / "s.npy", np.r_[symbols[:1000], 3 - symbols[1000:]])
    flags = ("--constellation", "qpsk", "--sps", 2.5, "--pilots", 1000)
    table = compare(tmp_path, tmp_path / "x.npy", tmp_path / "s.npy", *flags)
    assert table["errors"] == table["trials"] == dict.fromkeys(NAMES, 1900)


@pytest.mark.usefixtures("no_pictures")
def test_a_pattern_that_the_pilots_hold_whole_is_pointed_out(tmp_path, capsys):
    bits = np.resize(signal.max_len_seq(7, taps=[1])[0], 2000)
    np.save(tmp_path / "x.npy", 2.0 * bits - 1 + np.random.default_rng(0).normal(0, 0.1, 2000))
    compare(tmp_path, tmp_path / "x.npy", "prbs7")
    assert "repeat every 127" in capsys.readouterr().out


def test_a_radio_recording_ranks_the_detectors_and_its_export_trains(tmp_path):
    rng, iq = np.random.default_rng(2), transmitted(tmp_path, 5, ".cf32")
    iq = signal.lfilter([0.407, 0, 0, 0, 0.815, 0, 0, 0, 0.407], 1, np.pad(iq, 777))
    iq = iq * np.exp(0.01j * np.arange(len(iq))) + rng.normal(0, 0.4, 2 * len(iq)).view(complex)
    iq.astype(np.complex64).tofile(tmp_path / "rx.cf32")
    table = compare(tmp_path, tmp_path / "rx.cf32", "--export", tmp_path / "frames")
    errors, delivered = table["errors"], table["delivered"]
    assert set(table["trials"].values()) == {5 * DATA_SYMBOLS}
    assert errors["slicer"] > errors["ffe"] > errors["dfe"] >= errors["mlse"]
    assert max(errors["mlse"], errors["default"]) < 20 and errors["viterbinet"] < errors["ffe"]
    assert (delivered["slicer"], delivered["mlse"], delivered["default"]) == (0, 5, 5)
    again = compare(tmp_path, tmp_path / "frames.sigmf-meta")
    assert max(again["errors"]["mlse"], again["errors"]["default"]) < 20


@pytest.mark.usefixtures("no_pictures")
def test_with_the_sent_file_lost_frames_count(tmp_path, capsys):
    rng = np.random.default_rng(3)
    frames = transmitted(tmp_path, 6, ".f32", "--sps", "1").reshape(6, FRAME_SYMBOLS)
    frames[[0, 5]] = 0  # Never found.
    frames[3, 200:700] *= -1  # Found, and beyond the code.
    np.save(tmp_path / "rx.npy", frames.ravel() + rng.normal(0, 0.1, frames.size))
    table = compare(tmp_path, tmp_path / "rx.npy", "--sps", 1)
    assert [table[key]["default"] for key in table] == [0, 3 * DATA_SYMBOLS, 3, 4]
    assert "With --sent FILE they count" in capsys.readouterr().out

    table = compare(tmp_path, tmp_path / "rx.npy", "--sps", 1, "--sent", tmp_path / "sent")
    ones = np.count_nonzero(np.fromfile(tmp_path / "tx.f32", "f").reshape(6, -1)[::5, 96:-12] > 0)
    assert [table[key]["slicer"] for key in table] == [500 + ones, 6 * DATA_SYMBOLS, 3, 6]
    assert set(table["delivered"].values()) == {3}

    (tmp_path / "other").write_bytes(bytes(6 * PAYLOAD))
    words = ["compare", str(tmp_path / "rx.npy"), "--sps", "1", "--sent", str(tmp_path / "other")]
    assert main([*words, "--out", str(tmp_path / "none")]) == 1
    assert "was another file sent" in capsys.readouterr().err
    assert not (tmp_path / "none").exists()


@pytest.mark.usefixtures("no_pictures")
def test_with_the_code_mlse_gets_turbo_rounds_too(tmp_path):
    flags = ("--sps", "1", "--code", "convolutional")
    samples = signal.lfilter([0.407, 0.815, 0.407], 1, transmitted(tmp_path, 3, ".f32", *flags))
    np.save(tmp_path / "rx.npy", samples + np.random.default_rng(4).normal(0, 0.66, len(samples)))
    table = compare(tmp_path, tmp_path / "rx.npy", *flags)
    assert [table["delivered"][name] for name in ("slicer", "mlse", "default")] == [0, 3, 3]
    assert table["errors"]["default"] > 0.1 * table["trials"]["default"]  # Before the code helps.


def test_where_no_frame_is_found_the_right_flags_are_named(tmp_path, capsys):
    transmitted(tmp_path, 2, ".f32", "--sps", "1", "--constellation", "4pam")
    assert main(["compare", str(tmp_path / "tx.f32"), "--sps", "1", "--out", str(tmp_path)]) == 1
    assert "frames decode with --constellation 4pam" in capsys.readouterr().err


def test_sent_frames_are_told_apart_after_a_gap_and_through_repeats():
    link, rng = LinkFormat(), np.random.default_rng(5)
    data = bytes(40 * PAYLOAD)  # Such frames differ only in their header, CRC and parity.
    sent = SentFrames(link, io.BytesIO(data), FRAME_SYMBOLS)

    def noisy(index):
        return [link.encode(data[:PAYLOAD], index) ^ (rng.random(FRAME_SYMBOLS) < 0.1)]

    noise = [rng.integers(2, size=FRAME_SYMBOLS)]
    assert sent.identify(500, None, noise) is None
    assert sent.identify(1000, None, noisy(20)) == 20
    assert sent.identify(1000 + FRAME_SYMBOLS, None, noise) == 21
    assert sent.identify(1700 + 2 * FRAME_SYMBOLS, None, noisy(30)) == 30
    assert sent.identify(10**6, link.decode(link.encode(data[:PAYLOAD], 2)), noise) == 42


def test_a_long_tally_keeps_every_count_in_the_same_memory():
    tally, counts = Tally(), np.random.default_rng(6).integers(9, size=(20_001, len(DETECTORS)))
    for row in counts:
        tally.add(row, 10)
    assert tally.errors.shape[1] <= 4096 and tally.trials.sum() == 200_010
    np.testing.assert_array_equal(tally.errors.sum(axis=1), counts.sum(axis=0))
    np.testing.assert_array_equal(tally.errors[:, 1], counts[8:16].sum(axis=0))


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("x.npy s.npy --pilots 10", "--pilots must be from 200"),
        ("x.npy s.npy --pilots 2000", "--pilots must be from 200"),
        ("x.npy s.npy --sent s.npy", "only a recording of tx"),
        ("x.npy s.npy --out x.npy/out", "not a folder"),
        ("x.npy s.npy", "do not explain"),
        ("x.npy", "real samples"),
        ("x.npy --sps 1", "no frame was found"),
        ("x.npy --sps 1 --export frames", "no frame was found"),
        ("x.npy --sps 1 --pilots 500", "--pilots is for a capture"),
        ("x.npy --sps 1 --sent nowhere", "nowhere"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(words, cause, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(7)
    np.save("x.npy", rng.normal(size=2000))
    np.save("s.npy", rng.integers(2, size=2000))
    assert main(["compare", *words.split()]) == 1
    assert cause in capsys.readouterr().err.splitlines()[-1]
    assert len(list(tmp_path.iterdir())) == 2


def test_every_flag_is_in_the_manual(capsys):
    assert main(["compare", "--help"]) == 0
    flags = set(re.findall(r"--[a-z-]+", capsys.readouterr().out)) - {"--help"}
    manual = "".join(
        (ROOT / f"docs/{page}.md").read_text() for page in ("laboratory", "command-line")
    )
    assert "--pilots" in flags and all(flag in manual for flag in flags)
