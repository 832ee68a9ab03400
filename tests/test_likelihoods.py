import numpy as np
import pytest
from flowgraphs import viterbi
from gnuradio import digital, viterbinet
from gnuradio.viterbinet import Pilots, Trellis, ViterbiNetError, train
from gnuradio.viterbinet.channels import IsiChannel, decaying_taps
from gnuradio.viterbinet.likelihoods.density.model import Density
from signals import TAPS, labelled, ser

CHANNELS = {
    "awgn": (TAPS, 7, "gaussian", "bpsk"),
    "poisson": (decaying_taps(0.3), 28, "poisson", "ook"),
    "stable": (decaying_taps(0.2), 22, "stable", "bpsk"),
    "qpsk": ([0.9 + 0.3j, -0.4 + 0.5j, 0.2 - 0.3j], 7, "gaussian", "qpsk"),
    "qpsk-stable": ([0.9 + 0.3j, -0.4 + 0.5j, 0.2 - 0.3j], 28, "stable", "qpsk"),
}


@pytest.mark.parametrize(
    ("name", "pilots", "kind", "limit"),
    [
        ("awgn", 5000, "linear", 1.05),
        ("awgn", 256, "linear", 1.15),
        ("poisson", 5000, "density", 1.15),
        ("poisson", 256, "density", 1.5),
        ("stable", 5000, "density", 1.15),
        ("stable", 256, "density", 1.5),
        ("qpsk", 5000, "linear", 1.1),
        ("qpsk", 256, "linear", 1.3),
        ("qpsk-stable", 5000, "density", 1.3),
    ],
)
def test_auto_comes_close_to_the_true_likelihood(name, pilots, kind, limit):
    taps, snr_db, noise, constellation = CHANNELS[name]
    samples, symbols = labelled(100_000, *CHANNELS[name])
    trellis = Trellis.of(constellation, len(taps))
    ideal = viterbi(trellis, IsiChannel(taps, snr_db, noise).true_costs(samples, trellis))
    models = [
        train(*labelled(pilots, *CHANNELS[name], seed=seed), constellation=constellation)
        for seed in range(1, 2 if pilots > 1000 else 6)
    ]
    assert [model.likelihood.kind for model in models].count(kind) > len(models) / 2
    rates = [ser(model.detect(samples), symbols) for model in models]
    assert np.mean(rates) < limit * ser(ideal, symbols)


@pytest.mark.parametrize("name", ["stable", "qpsk-stable"])
@pytest.mark.parametrize("seed", range(8))
def test_wild_outliers_do_not_blow_a_first_fit_up(name, seed):
    taps, snr_db, _, constellation = CHANNELS[name]
    trellis = Trellis.of(constellation, len(taps))
    rough = Density.fit_roughly(trellis, Pilots.of(trellis, *labelled(5000, *CHANNELS[name], seed)))
    assert rough.channel.coefficients[1:] / 10 ** (snr_db / 20) == pytest.approx(taps, abs=0.03)
    assert rough.spreads.max() < 4


@pytest.mark.parametrize("is_axial", [False, True])
def test_impulses_on_each_axis_are_told_from_circular_ones(is_axial, tmp_path):
    taps, rng = CHANNELS["qpsk"][0], np.random.default_rng(0)
    clean, symbols = labelled(6000, taps, 12, constellation="qpsk")
    hits = rng.random((6000, 1 + is_axial)) < 0.05
    samples = clean + (hits * rng.normal(0, 20, (6000, 2))).view(complex).ravel()
    train(samples[:2000], symbols[:2000], constellation="qpsk").save(tmp_path / "model.npz")
    model, unseen = viterbinet.load_model(tmp_path / "model.npz"), samples[2000:].astype("F")
    assert model.likelihood.is_axial == is_axial
    assert model.costs(unseen) == pytest.approx(model.likelihood.exact_costs(unseen), abs=0.1)
    assert not model.costs(np.array([complex(np.nan, 1)], "F")).any()
    for survivors in (None, 8):
        assert ser(model.detect(unseen, survivors=survivors), symbols[2000:]) < 0.015


def test_density_learns_a_saturating_amplifier():
    trellis, rng = Trellis.of("bpsk", 4), np.random.default_rng(0)
    means, symbols = 4.1 * np.tanh(trellis.branch_points @ TAPS), rng.integers(2, size=100_003)
    samples, symbols = rng.normal(means[trellis.windows(symbols)]), symbols[3:]
    ideal = ser(viterbi(trellis, (samples[5000:, None] - means) ** 2), symbols[5000:])
    auto, linear = (
        ser(
            train(samples[:5000], symbols[:5000], likelihood=kind).detect(samples[5000:]),
            symbols[5000:],
        )
        for kind in ("auto", "linear")
    )
    assert auto < 1.1 * ideal
    assert linear > 1.3 * ideal


def test_auto_undoes_a_receivers_compression(tmp_path):
    samples, symbols = labelled(100_000, snr_db=7)
    trellis = Trellis.of("bpsk", 4)
    ideal = viterbi(trellis, IsiChannel(TAPS, 7).true_costs(samples, trellis))
    train(np.tanh(samples[:3000] / 2), symbols[:3000]).save(tmp_path / "model.npz")
    model = viterbinet.load_model(tmp_path / "model.npz")
    assert model.likelihood.kind == "warped"
    assert ser(model.detect(np.tanh(samples / 2))[3000:], symbols[3000:]) < 1.15 * ser(
        ideal, symbols
    )


def test_auto_takes_the_classifier_where_each_branch_has_its_own_noise():
    rng = np.random.default_rng(0)
    symbols = rng.integers(2, size=8000)
    samples = rng.normal(np.where(symbols, rng.choice([-1, 1], 8000), 0), 0.15)
    model = train(samples[:4000], symbols[:4000], memory=1, delay=0)
    assert model.likelihood.kind == "classifier"
    assert ser(model.detect(samples[4000:]), symbols[4000:]) < 0.005


@pytest.mark.parametrize(
    ("taps", "shift", "memory", "delay"),
    [
        ([1], 0, 1, 0),
        ([0.5, 1, 0.4], -1, 3, -1),
        ([1, 0, 0, 0, 0.5], 0, 5, 0),
        ([1, 0.6], 40, 2, 40),
    ],
)
def test_memory_and_delay_are_estimated(taps, shift, memory, delay):
    samples, symbols = labelled(3000, taps, 20)
    samples = np.roll(samples, shift)
    model = train(samples[:2000], symbols[:2000])
    assert (model.trellis.memory, model.delay) == (memory, delay)
    assert ser(model.detect(samples)[2000:2950], symbols[2000:2950]) == 0


@pytest.mark.parametrize("name", ["bpsk", "OOK", "4-PAM", "QPSK", "8PSK", "16-QAM"])
def test_every_named_constellation_is_detected(name):
    samples, symbols = labelled(2000, [1, 0.5], 28, constellation=name)
    model = train(samples[:1000], symbols[:1000], constellation=name)
    assert ser(model.detect(samples)[1000:], symbols[1000:]) == 0


@pytest.mark.parametrize("name", ["bpsk", "qpsk", "8psk", "16qam"])
def test_names_have_the_points_of_gnu_radios_objects(name):
    theirs = Trellis.of(getattr(digital, f"constellation_{name}")(), 1).constellation.points
    ours = Trellis.of(name, 1).constellation.points
    np.testing.assert_allclose(theirs / theirs.std(), ours, atol=1e-5)


@pytest.mark.parametrize("gain", [1e-6, -1e6])
def test_gain_offset_and_wild_outliers_do_not_matter(gain):
    samples, symbols = labelled(40_000)
    plain = ser(train(samples[:3000], symbols[:3000]).detect(samples[3000:]), symbols[3000:])
    samples = gain * (samples + 20)
    samples[[10, 500, 900, 1500]] = [1e30, -1e9 * gain, np.nan, np.inf]
    hurt = ser(train(samples[:3000], symbols[:3000]).detect(samples[3000:]), symbols[3000:])
    assert hurt < 1.15 * plain


@pytest.mark.parametrize(
    ("name", "kind"), [("awgn", "linear"), ("stable", "density"), ("qpsk", "linear")]
)
def test_tables_match_exact_evaluation_outliers_included(name, kind):
    samples, symbols = labelled(150_000, *CHANNELS[name])
    model = train(samples[:1000], symbols[:1000], constellation=CHANNELS[name][3], likelihood=kind)
    samples[1000::500] *= 50
    exact = getattr(model.likelihood, "exact_costs", model.costs)(samples)
    reference = ser(viterbi(model.trellis, exact, model.delay), symbols)
    assert ser(model.detect(samples, adapt=False), symbols) == pytest.approx(reference, rel=0.02)


@pytest.mark.parametrize("kind", ["linear", "density"])
@pytest.mark.parametrize("name", ["awgn", "qpsk"])
def test_costs_are_a_density(kind, name):
    model = train(*labelled(600, *CHANNELS[name]), constellation=CHANNELS[name][3], likelihood=kind)
    axis = np.arange(-15, 15, 0.2)
    grid, cell = (axis, 0.2) if name == "awgn" else ((axis + 1j * axis[:, None]).ravel(), 0.04)
    np.testing.assert_allclose(np.exp(-model.costs(grid)).sum(axis=0) * cell, 1, atol=0.02)


@pytest.mark.parametrize(("name", "gain"), [("poisson", -3.0), ("qpsk", 0.1 * np.exp(2j))])
def test_what_was_learned_survives_a_new_gain_and_phase(name, gain):
    samples, symbols = labelled(600, *CHANNELS[name])
    model = train(samples, symbols, constellation=CHANNELS[name][3], likelihood="density")
    moved = model.likelihood.rescale(gain, 5).exact_costs(gain * samples.astype(type(gain)) + 5)
    jacobian = (1 + np.iscomplexobj(samples)) * np.log(abs(gain))
    np.testing.assert_allclose(moved, model.likelihood.exact_costs(samples) + jacobian, atol=1e-4)


SAMPLES, SYMBOLS = labelled(500)


@pytest.mark.parametrize(
    ("samples", "symbols", "options", "cause"),
    [
        (SAMPLES, SYMBOLS[1:], {}, "500 and 499"),
        (SAMPLES[:9], SYMBOLS[:9], {}, "32 finite"),
        (SAMPLES * np.nan, SYMBOLS, {}, "32 finite"),
        (SAMPLES * 0, SYMBOLS, {}, "no signal"),
        (SAMPLES, SYMBOLS * 0, {}, "teach nothing"),
        (SAMPLES, 2.0 * SYMBOLS - 1, {}, "indices from 0 to 1"),
        (SAMPLES, labelled(500, seed=9)[1], {}, "do not explain"),
        (SAMPLES, SYMBOLS, {"constellation": "qpsk"}, "complex samples"),
        (SAMPLES, SYMBOLS, {"constellation": "fsk"}, "unknown constellation"),
        (SAMPLES, SYMBOLS, {"memory": 0}, "memory must be"),
        (SAMPLES, SYMBOLS, {"memory": 2, "delay": 499}, "too few pilots"),
        (SAMPLES, SYMBOLS, {"likelihood": "magic"}, "likelihood must be one of"),
    ],
)
def test_bad_training_input_names_its_cause(samples, symbols, options, cause):
    with pytest.raises(ViterbiNetError, match=cause):
        viterbinet.train(samples, symbols, **options)
