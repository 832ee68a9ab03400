"""FSK as people record it: crowded IQ, a baud that is off, and other people's deframers."""

import json

import fsk_signals as signals
import numpy as np
import pytest
import soundfile
from flowgraphs import stream
from gnuradio import viterbinet
from gnuradio.viterbinet.frontends.fm.soft_symbols import FskDemodulator
from scipy import signal

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

AX100, RATE = viterbinet.Ax100Format(), 192_000


def bursts(rng, baud=9600, offset=0, index=0.67, preamble=200):
    payloads = [rng.bytes(40) for _ in range(3)]
    symbols = [signals.transmission(AX100, [payload], preamble) for payload in payloads]
    carrier = (offset / baud, offset / baud)
    return signals.iq(symbols, RATE / baud, rng, 16, index, carrier, gap=500), payloads


def tone(hertz, count):
    return np.exp(2j * np.pi * hertz / RATE * np.arange(count))


def other_fsk(rng, baud, hertz, count):
    bits = rng.integers(2, size=(1, count * baud // RATE + 9))
    return signals.iq(bits, RATE / baud, rng, 90, gap=0)[:count] * tone(hertz, count)


def band_of_noise(rng, hertz, count):
    noise = signal.lfilter(
        *signal.butter(8, 5000, fs=RATE), rng.normal(size=2 * count).view(complex)
    )
    return noise / noise.std() * tone(hertz, count)


CROWDS = {
    "DC spike": (0, lambda rng, n: 1),
    "strong DC spike": (2000, lambda rng, n: 10j),
    "carrier in the band": (-41_000, lambda rng, n: 3 * tone(-39_777, n) + 1),
    "carriers outside it": (80_000, lambda rng, n: 30 * tone(20_123, n) + 10 * tone(65_432, n)),
    "slower FSK": (-30_000, lambda rng, n: 10 * other_fsk(rng, 4800, -5000, n)),
    "faster FSK": (30_000, lambda rng, n: 5 * other_fsk(rng, 19200, -20_000, n)),
    "two wide neighbours": (
        0,
        lambda rng, n: 10 * (band_of_noise(rng, 25e3, n) + band_of_noise(rng, -5e4, n)),
    ),
}


@pytest.mark.parametrize("crowd", CROWDS)
def test_the_signal_is_found_whatever_else_is_in_the_band(crowd):
    rng, (offset, others) = np.random.default_rng(0), CROWDS[crowd]
    iq, payloads = bursts(rng, offset=offset)
    assert signals.receive(iq + others(rng, len(iq)), AX100, RATE, cuts=[7777]) == payloads


@pytest.mark.parametrize(("index", "offset"), [(1, 4800), (2, 0)])
def test_a_signals_own_lines_are_not_taken_for_a_dc_spike(index, offset):
    iq, payloads = bursts(np.random.default_rng(1), offset=offset, index=index, preamble=1500)
    assert signals.receive(iq, AX100, RATE) == payloads


def test_an_offset_chooses_between_two_like_signals():
    rng = np.random.default_rng(2)
    (lower, first), (upper, second) = bursts(rng, offset=-10_000), bursts(rng, offset=15_000)
    iq = lower + np.roll(upper, 9000)
    assert signals.receive(iq, AX100, RATE, offset=-13_000) == first
    assert signals.receive(iq, AX100, RATE, offset=16_000) == second


@pytest.mark.parametrize("error", [-0.055, -0.03, 0.02, 0.05])
@pytest.mark.parametrize(("path", "noise"), [(signals.lowpass, 0.1), (None, 0.45)])
def test_a_baud_that_is_a_few_percent_off(error, path, noise):
    rng = np.random.default_rng(3)
    payloads = [rng.bytes(100) for _ in range(4)]
    symbols = [signals.transmission(AX100, [payload]) for payload in payloads]
    audio = signals.fm_audio(symbols, 48000, 9600 * (1 + error), rng, gap=500)
    audio = signals.with_noise(path(audio, 5) if path else audio, rng, noise)
    assert sorted(signals.receive(audio, AX100)) == sorted(payloads)


def demodulate(samples, samp_rate=48000, cuts=()):
    demodulator = FskDemodulator(
        samp_rate, 9600, "complex" if np.iscomplexobj(samples) else "float"
    )
    return np.concatenate([*map(demodulator.push, np.split(samples, cuts)), demodulator.flush()])


def error_rate(soft, bits):
    """At the best alignment, with no slip and no inversion allowed for."""
    return (1 - signal.correlate(np.sign(soft), 2.0 * bits - 1, "valid").max() / len(bits)) / 2


@pytest.mark.parametrize("path", [None, *signals.POOR_PATHS.values(), signals.ac_coupling])
def test_demodulator_keeps_each_bursts_polarity_and_every_symbol(path):
    rng = np.random.default_rng(4)
    frames = [rng.integers(2, size=size) for size in (500, 6000, 900, 2000)]
    idle = np.arange(48) % 2
    audio = signals.fm_audio(
        [np.r_[idle, bits, idle[:8]] for bits in frames], 44100, 9630, rng, gap=333
    )
    audio = signals.with_noise(path(audio, 44100 / 9600) if path else audio, rng, 0.05)
    soft = demodulate(audio, 44100)
    assert max(error_rate(soft, bits) for bits in frames) < 0.003
    assert np.array_equal(
        soft, demodulate(audio, 44100, np.sort(rng.integers(len(audio), size=40)))
    )


def test_demodulator_serves_bursts_too_short_for_a_lock():
    rng = np.random.default_rng(5)
    frames = rng.integers(2, size=(12, 96))
    symbols = [np.r_[np.arange(48) % 2, bits, 0, 1, 0, 1] for bits in frames]
    soft = demodulate(signals.fm_audio(symbols, 48000, 9607, rng, gap=701, carrier=(0.1, 0.1)))
    assert [error_rate(soft, bits) for bits in frames] == [0] * 12


@pytest.mark.parametrize(("noise", "most"), [(0.9, 0.03), (1.2, 0.07), (1.5, 0.11)])
def test_demodulator_does_not_slip_on_a_signal_that_needs_a_soft_decoder(noise, most):
    rng = np.random.default_rng(6)
    bits = rng.integers(2, size=20_000)
    soft = demodulate(signals.with_noise(signals.frequency([bits], 5.002, gap=50)[0], rng, noise))
    assert error_rate(soft, bits[100:-100]) < most
    assert 0.7 < soft.std() < 1.4


def test_demodulator_survives_anything_and_gives_a_symbol_for_each_period():
    rng = np.random.default_rng(7)
    junk = np.r_[np.zeros(9000), np.nan, np.inf, 3e38, rng.normal(size=9000), np.ones(9000)]
    for samples in junk, junk + 0j, junk[:0], junk[:3]:
        soft = demodulate(samples)
        assert np.isfinite(soft).all()
        assert len(soft) == pytest.approx(len(samples) / 5, rel=0.03, abs=6)


def test_demodulator_block_takes_iq_and_the_higher_frequency_is_positive():
    rng = np.random.default_rng(8)
    bits = rng.integers(2, size=3000)
    iq = signals.iq([bits], 10, rng, 18, carrier=(2, 2.1), gap=100)
    soft = stream(iq, viterbinet.fsk_demodulator(96000, 9600, "complex"), output="float32")
    assert error_rate(soft, bits[20:-20]) == 0


@pytest.mark.parametrize("path", ["clean", "lowpass"])
def test_demodulator_feeds_the_deframers_of_gr_satellites(shared_data, path):
    peer = pytest.importorskip("satellite_peer", reason="needs gr-satellites", exc_type=ImportError)
    folder, missed = shared_data / "recordings", 0
    for name, entry in json.loads((folder / "frames.json").read_text()).items():
        audio, baud, framing = soundfile.read(folder / name)[0], entry["baud"], entry["framing"]
        if path != "clean":
            audio = signals.POOR_PATHS[path](audio, 48000 / baud)
            audio = signals.with_noise(audio, np.random.default_rng(0))
        flags = ["--input_gain", "-1"] * (framing == "ccsds")  # Astrocast is inverted.
        block = viterbinet.fsk_demodulator(48000, baud)
        got = peer.decode(audio, 48000, baud, framing, flags, demodulator=block)
        missed += len(set(entry["frames"]) - {frame.hex() for frame in got})
    assert missed <= (0 if path == "clean" else 2)


@pytest.mark.parametrize("path", [None, signals.lowpass, signals.echo])
def test_a_lock_holds_through_the_long_runs_of_unscrambled_telemetry(path):
    rng, form = np.random.default_rng(9), viterbinet.CcsdsFormat(scrambler="none")
    payloads = [
        rng.bytes(size).ljust(223, fill) for size, fill in [(6, b"\0"), (60, b"\xff"), (20, b"U")]
    ]
    symbols = [signals.transmission(form, [payload]) for payload in payloads]
    audio = signals.fm_audio(symbols, 48000, 9604, rng, gap=500)
    audio = signals.with_noise(path(audio, 5) if path else audio, rng, 0.05)
    assert sorted(signals.receive(audio, form)) == sorted(payloads)


@pytest.mark.parametrize("seed", range(4))
def test_demodulator_keeps_the_symbols_after_a_long_preamble_with_clicks(seed):
    """A lock on the preamble cancels its tone, and takes the little that is left for symbols."""
    rng = np.random.default_rng(seed)
    bits = rng.integers(2, size=1000)
    audio = signals.frequency([np.r_[np.arange(1000) % 2, bits]], 5, gap=500)[0]
    clicks = 2502 + 5 * rng.integers(1000, size=5)
    audio[clicks] -= 3 * np.sign(audio[clicks])
    assert error_rate(demodulate(signals.with_noise(audio, rng, 0.02)), bits[:-8]) == 0


def test_demodulator_on_a_real_burst_with_such_a_preamble(shared_data):
    peer = pytest.importorskip("satellite_peer", reason="needs gr-satellites", exc_type=ImportError)
    audio, rate = soundfile.read(shared_data / "faults/tw_1b.wav")
    framing = peer.deframers.ax100_deframer, {"mode": "RS"}
    block = viterbinet.fsk_demodulator(rate, 4800)
    frames = peer.decode(audio, rate, 4800, framing, demodulator=block)
    assert [len(frame) for frame in frames] == [207]
