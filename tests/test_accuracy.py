"""The manual's accuracy figures, on shorter runs. Each limit is about a fifth above the figure."""

import warnings

import numpy as np
import pytest
from gnuradio import viterbinet
from gnuradio.viterbinet.base.constellation import Constellation
from gnuradio.viterbinet.study.classical.receivers import Classical
from optical_links import IMDD_TASKS, LINKS, gray_ber
from scipy.ndimage import gaussian_filter1d

QPSK = Constellation.of("qpsk").points


def trained(samples, symbols, pilots, name, sps=1):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the SER on held-out")
        known = samples[: pilots * sps], symbols[:pilots]
        return viterbinet.train(*known, constellation=name, sps=sps)


def errors(found, symbols, pilots):
    return np.count_nonzero((np.resize(found, len(symbols)) != symbols)[pilots:-100])


@pytest.mark.parametrize(("task", "most"), [("ssmf", 1.3e-3), ("lcd", 4.3e-4)])
def test_the_public_imdd_benchmark(task, most):
    rng = np.random.default_rng(7)
    symbols = rng.integers(4, size=320_000, dtype=np.uint8)
    samples = IMDD_TASKS[task](symbols, rng)
    model = trained(samples, symbols, 20_000, "4pam")
    assert most / 3 < gray_ber(model.detect(samples)[20_000:], symbols[20_000:]) < most
    # A table that looks ahead keeps the survivors that it needs, however few are asked for.
    assert gray_ber(model.detect(samples[:30_000], survivors=2), symbols[:30_000]) < 3 * most


@pytest.mark.parametrize(
    ("link", "most"),
    [
        ("narrow-pam2", 155),
        ("dispersed-pam4", 105),
        ("modulator-pam4", 230),
        ("noisy-pam4", 12_000),
        ("compressed-pam8", 350),
        ("starved-pam4", 590),
    ],
)
def test_an_optical_link_and_adapting_does_no_harm(link, most):
    (name, sps, channel), rng = LINKS[link], np.random.default_rng(3)
    points = Constellation.of(name).points
    symbols = rng.integers(len(points), size=70_000, dtype=np.uint8)
    samples = channel(points[symbols], sps, rng)
    model = trained(samples, symbols, 10_000, name, sps)
    adapting = errors(model.detect(samples), symbols, 10_000)
    with warnings.catch_warnings(action="ignore"):
        frozen = errors(model.detect(samples, adapt=False), symbols, 10_000)
    assert adapting < most and adapting < 1.2 * frozen + 10


def test_reverberation_is_cancelled_by_each_survivor():
    rng = np.random.default_rng(2)
    taps = rng.normal(size=(60, 2)) @ [1, 1j] * np.exp(-np.arange(60) / 20)
    symbols = rng.integers(4, size=30_000)
    samples = np.convolve(QPSK[symbols], taps / np.linalg.norm(taps))[: len(symbols)]
    samples += rng.normal(0, (10**-1.2 / 2) ** 0.5, (len(samples), 2)) @ [1, 1j]
    assert errors(trained(samples, symbols, 10_000, "qpsk").detect(samples), symbols, 10_000) < 40
    dfe = Classical(samples, symbols[:10_000], "qpsk", 1).detect("dfe", len(symbols))
    assert errors(dfe, symbols, 10_000) < 100


def test_a_turning_echo_is_followed():
    rng = np.random.default_rng(0)
    symbols = rng.integers(4, size=65_000)
    turns = np.exp(1e-3j * np.arange(-5000, 60_000).clip(0))
    samples = QPSK[symbols] + 0.5 * turns * np.roll(QPSK[symbols], 1)
    samples += rng.normal(0, 0.18, (len(samples), 2)) @ [1, 1j]
    assert errors(trained(samples, symbols, 5000, "qpsk").detect(samples), symbols, 5000) < 30


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_bursts_with_jittered_starts_never_slip_in_silence(seed):
    rng = np.random.default_rng(seed)
    symbols = rng.integers(2, size=150 * 400)
    wave = gaussian_filter1d(np.repeat(2.0 * symbols - 1, 16), 0.65 * 16)
    times = np.arange(2 * len(symbols)) / 2 + rng.normal(0, 0.2, 150).repeat(800)
    samples = np.interp(16 * times + 7.5, np.arange(len(wave)), wave)
    samples += rng.normal(0, 0.02, len(samples))
    model = trained(samples, symbols, 16_000, "bpsk", 2)
    with warnings.catch_warnings(record=True, action="always") as said:
        adapting = errors(model.detect(samples), symbols, 16_000)
    with warnings.catch_warnings(action="ignore"):
        frozen = errors(model.detect(samples, adapt=False), symbols, 16_000)
    assert adapting < 0.05 * len(symbols)  # A slip would make half of the rest wrong.
    assert adapting < 1.2 * frozen + 10 or said


@pytest.mark.parametrize(("name", "spread"), [("4pam", 0.05), ("qpsk", 0.12)])
def test_a_dropout_among_the_pilots_does_not_spoil_the_model(name, spread):
    rng, points = np.random.default_rng(4), Constellation.of(name).points
    symbols = rng.integers(4, size=12_000)
    sent = np.convolve(points[symbols], [1, 0.2, 0.5])[: len(symbols)].repeat(2)
    noise = rng.normal(0, spread, (len(sent), 2)) @ [1, 1j]
    samples = gaussian_filter1d(sent, 0.5) + (noise if name == "qpsk" else noise.real)
    whole = trained(samples, symbols, 4000, name, 2)
    samples[3000:4000] = 0
    model = trained(samples, symbols, 4000, name, 2)
    with warnings.catch_warnings(action="ignore"):
        assert errors(model.detect(samples), symbols, 4000) < 3
    assert model.likelihood.snr_db == pytest.approx(whole.likelihood.snr_db, abs=1)
    assert model.held_out_ser > 0.05  # The dropout still counts in the reading.


def test_the_clock_holds_still_behind_a_prefilter_that_looks_far_ahead():
    rng, points = np.random.default_rng(5), Constellation.of("4pam").points
    symbols = rng.integers(4, size=40_000)
    sent = points[symbols] + 0.2 * np.roll(points[symbols], -55)  # The echo comes first.
    samples = gaussian_filter1d(sent.repeat(2), 0.7) + rng.normal(0, 0.11, 2 * len(sent))
    model = trained(samples, symbols, 15_000, "4pam", 2)
    adapting, frozen = (
        errors(model.detect(samples, adapt=adapt), symbols, 15_000) for adapt in (True, False)
    )
    assert model.stages.prefilter.after > 50 and adapting < 1.2 * frozen + 10
