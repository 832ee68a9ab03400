"""Synchronization, the prefilter and the table, through `train` and `detect`."""

import warnings

import numpy as np
import pytest
from captures import capture, errors
from gnuradio.viterbinet import Trellis, ViterbiNetError, train
from optical_channel import OpticalLink
from scipy.signal import lfilter, max_len_seq
from signals import labelled

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


@pytest.mark.parametrize(
    ("name", "sps", "delay", "clock", "carrier"),
    [
        ("bpsk", 1.6, 0.4, 0, 0),
        ("4pam", 2, 37.3, 4e-4, 0),
        ("ook", 7.3, -3.2, -1e-3, 0),
        ("qpsk", 1, 5, 0, 0.03),
        ("16qam", 4, 200.6, 1e-4, -0.11),
    ],
)
def test_timing_clock_and_carrier_are_found_from_the_pilots(name, sps, delay, clock, carrier):
    samples, symbols = capture(6000, name, sps, 26, (1, 0.2), lambda t: delay + clock * t)
    if carrier:
        samples = samples * np.exp(2j * np.pi * (carrier / sps * np.arange(len(samples)) + 0.3))
    model = train(samples[: round(2000 * sps)], symbols[:2000], constellation=name, sps=sps)
    assert model.sps == sps
    assert model.synchronization.clock_offset == pytest.approx(clock, abs=2e-5)
    assert model.synchronization.frequency / (2 * np.pi) == pytest.approx(carrier, abs=2e-5)
    detected = model.detect(samples)
    assert len(detected) == len(model.filtered(samples)) == pytest.approx(6000 * (1 - clock), abs=1)
    assert errors(detected[:5750], symbols, 10) == 0
    assert errors(model.detect(samples[round(2000 * sps) :])[:3750], symbols[2000:], 10) == 0


def test_a_long_weak_tail_and_coloured_noise_are_filtered():
    rng, taps = np.random.default_rng(0), np.zeros(62)
    taps[[0, 1, 23, 61]] = 1, 0.5, 0.12, -0.12
    clean, symbols = labelled(40_000, taps, 100, constellation="4pam")
    samples = clean / 1e5 + lfilter([0.1], [1, -0.8], rng.normal(size=40_000))
    model = train(samples[:5000], symbols[:5000], constellation="4pam", network=False)
    assert model.stages.prefilter.before >= 61 or len(model.stages.feedback.echoes) >= 61
    found = errors(model.detect(samples), symbols, 5000)
    assert 20 * found < errors(model.plain.detect(samples, adapt=False), symbols, 5000)


def test_a_strong_mirror_image_is_undone():
    clean, symbols = labelled(6000, [1, 0.3j], 30, constellation="16qam")
    samples = clean + 0.7 * np.roll(clean, 1).conj()
    model = train(samples[:900], symbols[:900], constellation="16qam")
    assert "widely linear" in model.describe()
    assert errors(model.detect(samples), symbols, 900) < 10


def test_impulses_are_cut_out_before_a_filter_can_spread_them():
    samples, symbols = capture(8000, "bpsk", 4, 8, (1, 0.3))
    rng = np.random.default_rng(0)
    samples += (rng.random(len(samples)) < 0.01) * rng.normal(0, 50, len(samples))
    samples[[1000, 9000]] = np.nan, 1e35
    assert errors(train(samples[:3600], symbols[:900], sps=4).detect(samples), symbols, 900) < 25


@pytest.mark.parametrize("noise", ["gaussian", "stable"])
def test_no_stage_is_kept_where_none_helps(noise):
    assert train(*labelled(3000, snr_db=22 if noise == "stable" else 7, noise=noise)).is_plain


def test_products_and_the_held_out_ser_on_an_optical_link():
    rng, points = np.random.default_rng(0), Trellis.of("4pam", 1).constellation.points
    symbols = rng.integers(4, size=40_000)
    link = OpticalLink(drive=1, chirp=1, dispersion=1.5, depth=0.85, thermal_noise=0.05)
    samples = link(points[symbols], 2, rng)
    pilots = {
        "samples": samples[:12_000],
        "symbols": symbols[:6000],
        "constellation": "4pam",
        "sps": 2,
    }
    model, linear = train(**pilots, memory=3), train(**pilots, likelihood="linear")
    found = errors(model.detect(samples), symbols, 6000)
    assert found < 0.6 * errors(linear.detect(samples), symbols, 6000)
    # It is measured with filters that lack a quarter of the pilots and do not adapt.
    assert 0.8 < model.held_out_ser / (found / 34_000) < 2


def test_the_table_learns_a_distortion_that_depends_on_the_pattern():
    rng, points = np.random.default_rng(3), Trellis.of("4pam", 1).constellation.points
    symbols = rng.integers(4, size=30_000)
    sent = points[symbols] + 0.14 * np.roll(points[symbols], 4) * np.roll(points[symbols], -1)
    samples = lfilter([1, 0.3], 1, sent) + lfilter([0.09], [1, -0.5], rng.normal(size=30_000))
    model = train(samples[:5000], symbols[:5000], constellation="4pam", memory=2)
    assert errors(model.detect(samples), symbols, 5000) < 0.3 * errors(
        model.plain.detect(samples, adapt=False), symbols, 5000
    )


def test_a_short_repeating_pattern_is_not_memorised():
    pattern, rng = np.tile(max_len_seq(7)[0], 32), np.random.default_rng(0)
    symbols = np.append(pattern, rng.integers(2, size=30_000))
    samples = lfilter([0.3], [1, -0.7], np.tanh(2.0 * symbols - 1).repeat(2))
    samples += rng.normal(0, 0.25, len(samples))
    model = train(samples[: 2 * len(pattern)], pattern, sps=2)
    on_random = errors(model.detect(samples), symbols, len(pattern)) / 30_000
    assert 0 < on_random < 1.5 * model.held_out_ser < 0.06


@pytest.mark.parametrize(
    ("count", "options", "cause"),
    [
        (4000, {}, "oversampled, give sps, about 4"),
        (1000, {}, "oversampled, with 4 samples a symbol"),
        (4000, {"sps": 2}, "oversampled, with 4 samples a symbol"),
        (4000, {"sps": 8}, "too few for 1000 symbols at sps 8"),
        (4000, {"sps": 0.5}, "sps must be a number from 1 to 1000"),
        (4000, {"sps": 1001}, "sps must be a number from 1 to 1000"),
        (4000, {"sps": np.nan}, "sps must be"),
        (4000, {"sps": 4, "delay": 0}, "pilots give the delay"),
    ],
)
def test_a_wrong_rate_is_named(count, options, cause):
    samples, symbols = capture(1000, "bpsk", 4, 20)
    with pytest.raises(ViterbiNetError, match=cause):
        train(samples[:count], symbols, **options)


def test_a_poor_model_warns_with_the_likely_cause():
    with pytest.warns(UserWarning, match="held-out pilots is 0.[23].*noise"):
        assert train(*labelled(2000, snr_db=-6)).held_out_ser > 0.2
    samples, symbols = capture(2000, "bpsk", 4, 20)
    with pytest.warns(UserWarning, match="oversampled, with 4 samples"):
        train(samples[:2000], symbols, memory=2, delay=0, likelihood="linear")
    with pytest.warns(UserWarning, match="out of step"):
        train(np.delete(samples, slice(3000, 3100)), symbols, sps=4, likelihood="linear")


@pytest.mark.parametrize(
    ("name", "constellation", "sps", "pilots", "most"),
    [("molecular-125ms", "ook", 4, 12_708, 30), ("usrp-qpsk", "qpsk", 20, 1000, 0)],
)
def test_a_measured_capture(shared_data, name, constellation, sps, pilots, most):
    data = np.load(shared_data / "measured" / f"{name}.npz")
    samples, symbols = data["samples"], data["symbols"]
    model = train(
        samples[: pilots * sps],
        symbols[:pilots],
        constellation=constellation,
        sps=sps,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        wrong = (model.detect(samples) != symbols) & data.get("scored", True)
    assert wrong[pilots:-100].sum() <= most
