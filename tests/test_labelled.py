"""Symbols as a laboratory holds them, lined up with a capture."""

from pathlib import Path

import numpy as np
import pytest
from gnuradio.viterbinet import Trellis, ViterbiNetError
from gnuradio.viterbinet.recordings import Choice, LabelledSource, read_labelled, write_export

COUNT = 6000
ECHO, PROAKIS_C = [1, 0.7, 0.4], [0.227, 0.46, 0.688, 0.46, 0.227]


@pytest.fixture(autouse=True)
def work_in(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def constellation_of(name):
    return Trellis.of(name, 1).constellation


def points_of(name):
    return constellation_of(name).points


def random_symbols(count, order=2, seed=0):
    return np.random.default_rng(seed).integers(order, size=count, dtype=np.uint8)


def prbs(lags, count, seed=0):
    bits = [1, *random_symbols(max(lags) - 1, seed=seed)]
    while len(bits) < count:
        bits.append(sum(bits[-lag] for lag in lags) % 2)
    return np.array(bits)


def capture(points, sps=1, taps=ECHO, carrier=None, snr_db=15, ppm=0):
    """Saved as rx.npy, with the strongest tap on time. `carrier` is in cycles a symbol."""
    rng = np.random.default_rng(1)
    clean = np.convolve(points, taps)[np.argmax(np.abs(taps)) :][: len(points)]
    times = np.arange(round(len(points) * sps)) / sps * (1 - ppm * 1e-6)
    samples, noise = clean[times.astype(int)], rng.normal(size=len(times))
    if carrier is not None:
        samples = samples * np.exp(2j * np.pi * carrier * times + 1j)
        noise = (noise + 1j * rng.normal(size=len(times))) / 2**0.5
    np.save("rx.npy", 0.02 * (samples + 3 + clean.std() * 10 ** (-snr_db / 20) * noise))


def read(symbols, samples="rx.npy", **stated):
    return read_labelled(LabelledSource(samples, symbols, **stated), 200_000, print)


def assert_lined_up(found, sent):
    """To within the two symbols of delay that are left to training."""
    assert len(found.symbols) == pytest.approx(len(sent), abs=1)
    assert len(found.samples) == pytest.approx(len(sent) * found.sps, abs=found.sps)
    inner = found.symbols[2 : len(sent) - 3]
    assert any(np.array_equal(inner, sent[slip:][: len(inner)]) for slip in range(5))


@pytest.mark.parametrize(
    ("name", "values", "given"),
    [
        ("4pam", lambda k: 2 * k - 3, None),
        ("4pam", lambda k: np.array([0.1, 0.33, 0.6, 1])[k], "4pam"),
        ("4pam", lambda k: k + 1, "4pam"),
        ("16pam", lambda k: 5 - (15 - k) / 3, None),
        ("ook", lambda k: 3.3 * k, "ook"),
        ("qpsk", lambda k: k + 1, "qpsk"),
        ("qpsk", lambda k: points_of("qpsk")[k] * np.exp(-0.25j * np.pi), None),
        ("8psk", lambda k: points_of("8psk")[k].round(2), None),
        ("64qam", lambda k: points_of("64qam")[k] * 42**0.5, None),
        ("16qam", lambda k: points_of("16qam")[k] * 10**0.5, None),
    ],
)
def test_levels_on_any_scale_give_their_indices(name, values, given):
    sent = random_symbols(600, len(points_of(name)))
    capture(points_of(name)[sent], carrier=0)
    np.savetxt("tx.txt", levels := values(sent.astype(int)))
    raw = "tx.cf32" if np.iscomplexobj(levels) else "tx.f32"
    levels.astype("F" if np.iscomplexobj(levels) else "f").tofile(raw)
    for path in ("tx.txt", raw):
        found = read(path, constellation=given)
        assert found.constellation.name == name and np.array_equal(found.symbols, sent)


@pytest.mark.parametrize("joint", ["", " ", ",", "\r\n"])
def test_bits_as_they_are_typed(joint):
    capture(2.0 * (sent := random_symbols(600)) - 1)
    Path("tx.txt").write_text(joint.join(map(str, sent)))
    assert np.array_equal(read("tx.txt").symbols, sent)


def test_symbols_that_could_be_misread_are_named():
    capture(2.0 * (sent := random_symbols(600)) - 1)
    for values, stated, cause in (
        (2.0 * sent - 1, "4pam", r"2 values \(-1, 1\): check --constellation"),
        (random_symbols(600, 4), None, "indices from 0 to 1"),
        (sent, "4pam", "holds bits, and not symbols of 4pam"),
    ):
        np.savetxt("tx.txt", values)
        with pytest.raises(ViterbiNetError, match=cause):
            read("tx.txt", constellation=stated)


@pytest.mark.parametrize(
    ("name", "period", "channel"),
    [
        ("bpsk", 16, {}),
        ("bpsk", 1000, {"taps": PROAKIS_C, "sps": 2.56, "ppm": 200}),
        ("4pam", 50_000, {"taps": 0.85 ** np.arange(30), "sps": 1.25}),
        ("4pam", COUNT, {"snr_db": 0}),
        ("qpsk", 511, {"carrier": 0.04, "sps": 4}),
        ("16qam", 4096, {"carrier": -0.0113, "taps": [0.6j, 1, -0.5]}),
    ],
)
def test_a_pattern_is_found_at_any_phase(name, period, channel):
    (pattern := random_symbols(period, len(points_of(name)))).tofile("tx.u8")
    sent = np.resize(np.roll(pattern, period // 3), COUNT)
    capture(points_of(name)[sent], **channel)
    assert_lined_up(read("tx.u8", constellation=name, sps=channel.get("sps")), sent)


def test_a_pattern_is_found_in_an_inverted_spectrum_and_from_a_file_of_several_periods():
    pattern = random_symbols(300, 4)
    np.resize(pattern, 1000).tofile("tx.u8")
    sent = np.resize(np.roll(pattern, 77), COUNT)
    capture(points_of("qpsk")[sent].conj(), carrier=0.01)
    assert_lined_up(read("tx.u8", constellation="qpsk"), sent)


def test_a_burst_is_cut_out_of_the_silence_around_it():
    (sent := random_symbols(3000)).tofile("tx.u8")
    capture(np.pad(2.0 * sent - 1, (9000, 2500)), sps=2, snr_db=25)
    found = read("tx.u8", sps=2)
    assert_lined_up(found, sent)
    assert np.mean((found.samples[::2] > 0.06) == sent) > 0.7


@pytest.mark.parametrize("delay", [0, -40, 700])
def test_files_of_one_length_stay_as_they_are(delay):
    (sent := prbs((6, 7), COUNT).astype(np.uint8)).tofile("tx.u8")
    capture(np.roll(2.0 * sent - 1, delay))
    found = read("tx.u8")
    assert np.array_equal(found.symbols, sent) and len(found.samples) == COUNT


@pytest.mark.parametrize("kept", [100, COUNT // 2])
def test_symbols_that_stop_early_are_an_error(kept):
    capture(2.0 * (sent := random_symbols(COUNT)) - 1)
    sent[:kept].tofile("tx.u8")
    with pytest.raises(ViterbiNetError, match=f"6,000 samples but tx.u8 holds {kept:,} symbols"):
        read("tx.u8")


def test_oversampling_is_suggested_and_a_held_column_is_thinned():
    (sent := random_symbols(1000)).tofile("tx.u8")
    capture(2.0 * sent - 1, sps=4)
    with pytest.raises(ViterbiNetError, match="suggest --sps 4"):
        read("tx.u8")
    columns = np.c_[np.arange(4000) / 1e6, np.repeat(sent, 4), np.load("rx.npy")]
    np.savetxt("both.csv", columns, delimiter=",", header="time,a,b")
    found = read(None, "both.csv", baud=250e3)
    assert found.sps == 4 and np.array_equal(found.symbols, sent)


@pytest.mark.parametrize(
    ("lags", "name", "mapping", "channel"),
    [
        ((6, 7), "bpsk", [1, 0], {"sps": 16}),
        ((1, 7), "bpsk", [0, 1], {"carrier": 0.02}),
        ((5, 9), "4pam", [0, 1, 2, 3], {"sps": 2}),
        ((9, 11), "8pam", [0, 1, 3, 2, 7, 6, 4, 5], {}),
        ((1, 2, 12, 13), "4pam", [0, 1, 3, 2], {"taps": PROAKIS_C}),
        ((14, 15), "qpsk", [0, 1, 2, 3], {"carrier": 0.003}),
        ((3, 20), "ook", [0, 1], {"snr_db": 3}),
        ((18, 23), "4pam", [2, 3, 1, 0], {"sps": 3.2, "ppm": 100}),
        ((18, 23), "8pam", [7, 6, 5, 4, 3, 2, 1, 0], {}),
        ((28, 31), "bpsk", [1, 0], {"taps": PROAKIS_C, "sps": 2}),
        ((28, 31), "bpsk", [0, 1], {"carrier": 0.07, "taps": [1, 0.8j, -0.4]}),
        ((28, 31), "qpsk", [0, 1, 2, 3], {"carrier": -0.0014, "sps": 4}),
    ],
)
def test_a_named_sequence_is_found(lags, name, mapping, channel):
    width = len(mapping).bit_length() - 1
    words = prbs(lags, width * COUNT).reshape(-1, width) @ (1 << np.arange(width)[::-1])
    capture(points_of(name)[sent := np.array(mapping)[words]], **channel)
    assert_lined_up(read(f"prbs{max(lags)}", constellation=name, sps=channel.get("sps")), sent)


@pytest.mark.parametrize("name", ["prbs7", "prbs15", "PRBS-31"])
def test_another_sequence_is_not_mistaken_for_the_named_one(name):
    for bits in (prbs((5, 9), COUNT), prbs((3, 7), COUNT), random_symbols(COUNT)):
        capture(2.0 * bits - 1)
        with pytest.raises(ViterbiNetError, match=r"is not in rx\.npy"):
            read(name)


def test_unknown_symbols_keep_their_places():
    sent = random_symbols(600, 4)
    capture(points_of("4pam")[sent])
    expected = np.where(np.arange(600) % 100 // 30 == 1, sent, np.nan)
    np.savetxt("tx.txt", 2 * expected - 3)
    np.testing.assert_array_equal(read("tx.txt").symbols, expected)


def test_what_was_read_is_said_before_a_failure(capsys):
    capture(2.0 * random_symbols(1000) - 1, sps=4)
    np.savez("run.npz", a=np.load("rx.npy"), b=np.load("rx.npy"), fs=1e6)
    with pytest.raises(ViterbiNetError, match=r"prbs7 is not in run\.npz:b .* --column a"):
        read("prbs7", "run.npz:b", baud=1e6, samp_rate=4e6)
    assert capsys.readouterr().out == "run.npz:b: 4,000 real samples at 4,000,000 Hz\n"


def test_interleaved_i_and_q_do_not_pass_for_one_signal():
    (sent := random_symbols(1000)).tofile("tx.u8")
    capture(2.0 * sent - 1, sps=4, carrier=0.01)
    (iq := np.complex64(np.load("rx.npy") - 0.06)).tofile("rx.f32")
    with pytest.warns(UserWarning, match="give --iq"):
        read("tx.u8", "rx.f32", sps=8)
    found = read("tx.u8", "rx.f32", sps=4, samples_choice=Choice(iq=True))
    assert np.array_equal(found.samples, iq)


def test_the_bits_of_four_levels_do_not_pass_for_bpsk():
    np.savetxt("tx.txt", bits := prbs((5, 9), 4000))
    capture(points_of("4pam")[2 * bits[::2] + bits[1::2]])
    with pytest.warns(UserWarning, match="bits of 4 levels"):
        read("tx.txt")


def test_neighbours_in_64qam_differ_by_one_bit():
    qam = constellation_of("64qam")
    first, second = np.nonzero(np.isclose(abs(qam.points[:, None] - qam.points), 2 / 42**0.5))
    assert len(first) == 2 * 2 * 7 * 8 and qam.power == pytest.approx(1)
    assert ((qam.bits[first] ^ qam.bits[second]).sum(axis=1) == 1).all()


def test_an_export_states_all_that_training_needs():
    sent, qpsk = random_symbols(500, 4), constellation_of("qpsk")
    capture(qpsk.points[sent], sps=2, carrier=0)
    with write_export("run", "complex", 2, qpsk, ()) as write:
        write(np.load("rx.npy"), sent)
    for symbols in (None, "run.sigmf-meta", "run.sigmf-data", "run-symbols.sigmf-meta"):
        found = read(symbols, "run.sigmf-meta")
        assert (found.sps, found.constellation) == (2, qpsk) and np.array_equal(found.symbols, sent)


@pytest.mark.parametrize(
    ("name", "constellation", "sps"),
    [("molecular-100ms", "ook", 4), ("radio-over-fibre", "16qam", 1), ("usrp-qpsk", "qpsk", 20)],
)
def test_measured_captures_stay_whole(shared_data, name, constellation, sps):
    path = str(shared_data / f"measured/{name}.npz")
    found = read(path, path, constellation=constellation, sps=sps)
    with np.load(path) as held:
        assert np.array_equal(found.samples, held["samples"])
        assert np.array_equal(found.symbols, held["symbols"])


def test_a_sequence_that_is_not_found_at_one_rate_points_to_the_other():
    capture(2.0 * prbs((6, 7), 3000) - 1, sps=6.4)
    with pytest.raises(ViterbiNetError, match=r"suggest --sps 6\.4\)"):
        read("prbs7")


@pytest.mark.parametrize("name", ["bpsk", "4pam", "16pam", "qpsk"])
def test_a_prbs_with_more_bits_a_symbol_does_not_pass_for_bpsk(name, recwarn):
    points = points_of(name)
    width = len(points).bit_length() - 1
    bits = np.reshape(prbs((6, 7), COUNT * width), (-1, width))
    samples = np.convolve(points[bits @ (1 << np.arange(width)[::-1])], [1, 0.3])
    np.save("y.npy", samples + np.random.default_rng(0).normal(0, 0.05, len(samples)))
    read("prbs7", "y.npy", constellation=name)
    assert not recwarn
    read("prbs7", "y.npy")
    assert [str(one.message).split()[-1] for one in recwarn] == [name] * (name != "bpsk")
