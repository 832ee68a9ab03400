"""The baselines must be strong: each is held to a bound, or to a receiver that knows more."""

import numpy as np
import pytest
from flowgraphs import viterbi
from gnuradio.viterbinet import Trellis
from gnuradio.viterbinet.adaptive.least_squares import Shape
from gnuradio.viterbinet.channels import IsiChannel
from gnuradio.viterbinet.study.classical.equalizer import MmseEqualizer, Run
from gnuradio.viterbinet.study.classical.receivers import Classical
from scipy import signal, stats

COUNT, PILOTS = 16_000, 4000


def sent(name, seed=0):
    rng, points = np.random.default_rng(seed), Trellis.of(name, 1).constellation.points
    symbols = rng.integers(len(points), size=COUNT).astype(np.uint8)
    return symbols, points[symbols], rng


def errors(receivers, kind, symbols):
    return np.count_nonzero((receivers.detect(kind, COUNT) != symbols)[PILOTS:-100])


def oversampled(points, times):
    """Band-limited pulses, read at these times in symbols."""
    fine = signal.resample_poly(points, 64, 1)
    return np.interp(times, np.arange(len(fine)) / 64, fine)


def test_a_filter_gives_the_symbols_that_its_products_were_fitted_to():
    """Each point is an exact function of the samples near it, their conjugates and products."""
    rng, constellation = np.random.default_rng(0), Trellis.of("16qam", 1).constellation
    symbols = rng.integers(16, size=3000)
    other = rng.normal(0, 0.5, 2 * len(symbols)).view(complex)
    earlier = np.r_[0, other[:-1]]
    own = constellation.points[symbols] + earlier.conj() * (0.3 + other) - other * abs(other) ** 2
    samples = np.column_stack([own, other]).ravel()
    shape = Shape(1, 3, 0, is_wide=True, ridge=1e-9, squares=1, cubes=1, product_ridge=1e-9)
    regression = Run(samples, symbols).regression(constellation, 2, shape)
    filtered = MmseEqualizer.fit(regression, shape, searches=False).filter(samples, 50, 2900)
    np.testing.assert_allclose(filtered, constellation.points[symbols[50:2900]], atol=1e-4)


def test_each_kind_reaches_its_theory_on_proakis_b():
    symbols, points, _ = sent("bpsk")
    taps, trellis = [0.407, 0.815, 0.407], Trellis.of("bpsk", 3)
    channel = IsiChannel(taps, 8, seed=1)
    samples = channel(points)
    told = (viterbi(trellis, channel.true_costs(samples, trellis)) != symbols)[PILOTS:-100]
    receivers = Classical(samples, symbols[:PILOTS], "bpsk")
    ffe, dfe, mlse = (errors(receivers, kind, symbols) for kind in ("ffe", "dfe", "mlse"))
    mse = np.mean(1 / (1 + 10**0.8 * abs(np.fft.fft(taps, 256)) ** 2))
    assert ffe / len(told) == pytest.approx(stats.norm.sf(np.sqrt(1 / mse - 1)), rel=0.15)
    assert mlse < 1.2 * told.sum() < dfe < ffe < errors(receivers, "slicer", symbols)


def test_volterra_undoes_a_square_law_that_mlse_cannot():
    symbols, points, rng = sent("4pam")
    field = signal.lfilter([0.2, 1, 0.35], 1, points)
    samples = (1 + 0.22 * field) ** 2 + rng.normal(0, 0.045, COUNT)
    receivers = Classical(samples, symbols[:PILOTS], "4pam")
    assert 5 * errors(receivers, "volterra", symbols) < errors(receivers, "mlse", symbols)


def test_a_filter_reaches_a_late_echo_and_an_image():
    symbols, points, rng = sent("16qam")
    points = points + 0.3 * np.roll(points, 11)
    samples = points + 0.7 * points.conj() + rng.normal(0, 0.015, 2 * COUNT).view(complex)
    assert errors(Classical(samples, symbols[:PILOTS], "16qam"), "ffe", symbols) == 0


@pytest.mark.parametrize("sps", [2, 7.3])
def test_drift_that_starts_after_the_pilots_is_followed(sps):
    symbols, points, rng = sent("qpsk")
    times = np.arange(int(COUNT * sps)) / sps
    late = np.maximum(times - PILOTS, 0) / COUNT
    samples = oversampled(points, times + 3 * late**2) * (1 + late) * np.exp(60j * late**2)
    samples = samples * np.exp(2j * np.pi * 0.01 * times)
    samples += 0.3 + rng.normal(0, 0.08, 2 * len(times)).view(complex)
    receivers = Classical(samples, symbols[:PILOTS], "qpsk", sps)
    assert errors(receivers, "dfe", symbols) == 0


def test_a_still_capture_loses_nothing_to_tracking():
    symbols, points, rng = sent("16pam")
    samples = np.repeat(points, 2) + rng.normal(0, 0.06 * np.sqrt(2), 2 * COUNT)
    bound = 2 * 15 / 16 * stats.norm.sf(85**-0.5 / 0.06) * (COUNT - PILOTS - 100)
    assert errors(Classical(samples, symbols[:PILOTS], "16pam", 2), "ffe", symbols) < 1.1 * bound


def test_impulses_are_limited():
    symbols, points, _ = sent("bpsk")
    samples = IsiChannel([1, 0.5], 20, "stable", seed=1)(points)
    receivers = Classical(samples, symbols[:PILOTS], "bpsk")
    assert "limiter" in receivers.conditioned.stages
    trellis = Trellis.of("bpsk", 2)
    told = viterbi(trellis, IsiChannel([1, 0.5], 20).true_costs(samples, trellis))
    assert errors(receivers, "mlse", symbols) < np.count_nonzero((told != symbols)[PILOTS:-100])


def test_a_huge_impulse_among_the_pilots_does_not_move_the_timing():
    symbols, points, _ = sent("bpsk")
    samples = IsiChannel([1, 0.2], 20)(points)
    samples[1000] = 1e9
    assert errors(Classical(samples, symbols[:PILOTS], "bpsk"), "slicer", symbols) == 0
