"""The blind measurement of a symbol rate."""

import fsk_signals as signals
import numpy as np
import pytest
from gnuradio.filter import firdes
from gnuradio.viterbinet.dsp.baud import measure_baud
from scipy import signal


@pytest.mark.parametrize(("up", "down", "levels"), [(4, 1, 2), (25, 2, 4), (9, 4, 2), (80, 1, 2)])
def test_qam_off_centre_beside_a_carrier(up, down, levels):
    rng = np.random.default_rng(0)
    points = (rng.integers(levels, size=(6000, 2)) - (levels - 1) / 2) @ [1, 1j]
    pulse = firdes.root_raised_cosine(up, up, 1, 0.35, 16 * up + 1)
    iq = signal.upfirdn(pulse, points / points.std(), up, down)
    turns = 2j * np.pi * np.arange(len(iq))
    noise = rng.normal(size=2 * len(iq)).view(complex) * np.sqrt(up / down / 2 / 10)
    iq = iq * np.exp(0.11 * turns) + np.exp(-0.2137 * turns) + 1 + noise
    assert measure_baud(iq) == pytest.approx(down / up, rel=2e-3)


@pytest.mark.parametrize("baud", [1200, 4800, 9984, 19200])
@pytest.mark.parametrize("path", [None, signals.lowpass, signals.deemphasis])
def test_fsk_bursts_in_fm_noise(baud, path):
    rng = np.random.default_rng(1)
    audio = signals.fm_audio(rng.integers(2, size=(3, 3000)), 48000, baud, rng, gap=3000)
    audio = signals.with_noise(path(audio, 48000 / baud), rng, 0.03) if path else audio
    assert 48000 * measure_baud(audio) == pytest.approx(baud, rel=2e-3)


def test_square_pulses_give_their_rate_and_not_a_harmonic():
    levels = np.random.default_rng(2).choice([-1.0, 1.0], 2000).repeat(20)
    assert measure_baud(np.convolve(levels, [1, 2, 1])) == pytest.approx(1 / 20, rel=2e-3)


def test_noise_tones_and_silence_have_no_rate():
    rng = np.random.default_rng(3)
    noise, tone = rng.normal(size=100_000), np.sin(0.3 * np.arange(100_000))
    fm_noise = signals.fm_audio([], 48000, 9600, rng, gap=20_000)
    for samples in noise, noise.view(complex), noise + 3 * tone, fm_noise, noise[:300], noise[:0]:
        assert measure_baud(samples) is None
    assert measure_baud(np.full(5000, np.nan)) is None
