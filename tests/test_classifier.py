"""The paper's likelihood, against the true one."""

import numpy as np
import pytest
from flowgraphs import receive, viterbi
from gnuradio.viterbinet import BareFormat, Model, Pilots, Trellis, load_model, train
from gnuradio.viterbinet.channels import IsiChannel, decaying_taps, fading_taps
from gnuradio.viterbinet.likelihoods.classifier import Classifier

BPSK = Trellis.of("bpsk", 4)


def send(channel, trellis, count, seed):
    symbols = np.random.default_rng(seed).integers(0, trellis.order, count, np.uint8)
    return channel(trellis.constellation.points[symbols]), symbols


def learn(trellis, samples, symbols, likelihood="classifier"):
    return train(
        samples,
        symbols,
        constellation=trellis.constellation,
        memory=trellis.memory,
        delay=0,
        likelihood=likelihood,
    )


def errors_and_ideal(model, channel, gain=1.0, offset=0.0):
    samples, symbols = send(channel, model.trellis, 100_000, seed=99)
    ideal = viterbi(model.trellis, channel.true_costs(samples, model.trellis))
    decisions = model.detect(gain * samples + offset)
    return np.array([np.sum(decisions != symbols), np.sum(ideal != symbols)])


@pytest.fixture(scope="module")
def channel_and_model():
    channel = IsiChannel(decaying_taps(0.5), 6, seed=7)
    return channel, learn(BPSK, *send(channel, BPSK, 5000, seed=8))


@pytest.mark.parametrize(
    ("noise", "constellation", "snr_db"), [("gaussian", "bpsk", 8), ("poisson", "ook", 28)]
)
def test_5000_pilots_come_near_the_true_likelihood(noise, constellation, snr_db):
    trellis, totals = Trellis.of(constellation, 4), 0
    for seed, gamma in enumerate([0.2, 0.7, 1.2, 1.7]):
        channel = IsiChannel(decaying_taps(gamma), snr_db, noise, seed=seed)
        totals += errors_and_ideal(learn(trellis, *send(channel, trellis, 5000, seed)), channel)
    assert totals[1] > 500
    assert totals[0] < 1.2 * totals[1]


@pytest.mark.parametrize(
    ("constellation", "taps", "snr_db"),
    [("bpsk", [1, 0.7j, 0.5 - 0.2j, 0.3], 2), ("qpsk", [1j, 0.5 + 0.3j], 7)],
)
def test_complex_samples(constellation, taps, snr_db):
    trellis, channel = Trellis.of(constellation, len(taps)), IsiChannel(taps, snr_db)
    errors, ideal = errors_and_ideal(learn(trellis, *send(channel, trellis, 5000, 0)), channel)
    assert errors < 1.2 * ideal


@pytest.mark.parametrize(("gain", "offset"), [(1e-12, 0), (1e12, 0), (-3, 500)])
def test_gain_and_offset_do_not_matter(gain, offset):
    channel = IsiChannel(decaying_taps(0.5), 6)
    samples, symbols = send(channel, BPSK, 5000, seed=0)
    model = learn(BPSK, gain * samples + offset, symbols)
    errors, ideal = errors_and_ideal(model, channel, gain, offset)
    assert errors < 1.2 * ideal


def test_wild_outliers_among_the_pilots_do_not_matter():
    channel, rng = IsiChannel(decaying_taps(0.5), 6), np.random.default_rng(1)
    samples, symbols = send(channel, BPSK, 5000, seed=0)
    samples[::100] = rng.choice([-1, 1], 50) * 10 ** rng.uniform(2, 38, 50)
    model = learn(BPSK, samples, symbols)
    errors, ideal = errors_and_ideal(model, channel)
    assert errors < 1.2 * ideal
    assert np.isfinite(model.costs(samples)).all()


def test_costs_are_log_likelihoods_even_with_uneven_labels():
    channel, rng = IsiChannel([1, 0.5], 3), np.random.default_rng(0)
    trellis, symbols = Trellis.of("bpsk", 2), (rng.random(20_000) < 0.25).astype(np.uint8)
    model = learn(trellis, channel(2.0 * symbols - 1), symbols)
    grid, step = np.linspace(-12, 12, 2000, retstep=True)
    learned, true = np.exp(-model.costs(grid)), np.exp(-channel.true_costs(grid, trellis))
    assert (abs(learned - true).sum(0) * step < 0.25).all()


def test_the_quick_recipe_is_as_good_as_the_papers():
    channel = IsiChannel(decaying_taps(0.5), 6)
    pilots = send(channel, BPSK, 1000, seed=0)
    quick, paper = (
        errors_and_ideal(learn(BPSK, *pilots, kind), IsiChannel(decaying_taps(0.5), 6, seed=1))
        for kind in ("classifier", "paper")
    )
    assert quick[0] < 1.05 * paper[0]
    assert paper[0] < 2 * paper[1]


def test_networks_trained_side_by_side_do_not_affect_each_other():
    sets = [
        Pilots.of(BPSK, *send(IsiChannel(decaying_taps(gamma), 6), BPSK, 2000, seed=0))
        for gamma in (0.2, 1.5)
    ]
    samples = send(IsiChannel(decaying_taps(1.5), 6, seed=1), BPSK, 5000, seed=1)[0]
    other, together = (Model(one, "float") for one in Classifier.fit_many(BPSK, sets))
    alone = Model(Classifier.fit(BPSK, sets[1]), "float").detect(samples)
    assert (
        np.mean(together.detect(samples) != alone) < 0.005 < np.mean(other.detect(samples) != alone)
    )


def test_a_saved_model_gives_the_same_costs(channel_and_model, tmp_path):
    _, model = channel_and_model
    model.save(tmp_path / "model.npz")
    grid = np.linspace(-9, 9, 50)
    np.testing.assert_allclose(
        load_model(tmp_path / "model.npz").costs(grid), model.costs(grid), atol=1e-4
    )


def test_a_lesson_that_lacks_most_branches_does_no_harm(channel_and_model):
    channel, model = channel_and_model
    symbols = np.zeros(2040, np.uint8)
    pilots = Pilots.of(BPSK, channel(2.0 * symbols - 1), symbols)
    updated = Model(model.likelihood.update(pilots, 0.002), "float")
    errors, ideal = errors_and_ideal(updated, channel)
    assert errors < 1.2 * ideal


def test_algorithm_2_tracks_the_papers_fading():
    frame_format, rng, frames = BareFormat(), np.random.default_rng(0), 60
    model = learn(BPSK, *send(IsiChannel(fading_taps(1), 12, seed=1), BPSK, 5000, seed=1))
    payloads = [rng.bytes(223) for _ in range(frames)]
    symbols = np.concatenate([frame_format.encode(payload) for payload in payloads])
    samples = IsiChannel(fading_taps(frames), 12)(2.0 * symbols - 1)

    def lost(tracking):
        options = {"frame_format": frame_format, "model": model, "tracking": tracking}
        received, status = receive(samples, **options)
        assert len(status) == frames
        return len(set(payloads) - set(received))

    assert lost("paper") <= 2
    assert lost("off") >= 20
