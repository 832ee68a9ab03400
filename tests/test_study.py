"""The study's experiments, against theory and the paper's published values."""

from dataclasses import replace

import numpy as np
import pytest
from gnuradio.viterbinet.channels import decaying_taps, fading_taps
from gnuradio.viterbinet.study.figure import Labels, draw
from gnuradio.viterbinet.study.paper import FIGURES, Study
from gnuradio.viterbinet.study.points import FadingPoint, StaticPoint
from gnuradio.viterbinet.study.scenario import Scenario, tap_rows
from gnuradio.viterbinet.study.scores import Score
from matplotlib.figure import Figure
from scipy import stats


def scenario(taps, snr_db, noise="gaussian", seed=0):
    return Scenario(tap_rows(taps), snr_db, noise, "bpsk", seed)


def values(point):
    return {score.curve: score.value for score in point.run()}


def figure_value(figure, curve, snr_db):
    (point,) = (
        part.point
        for part in FIGURES[figure](Study(quick=True)).parts
        if part.point.detectors == (curve,) and part.point.scenarios[0].snr_db == snr_db
    )
    return values(point)[curve]


@pytest.mark.parametrize(
    ("figure", "snr_db", "viterbi", "viterbinet"),
    [("awgn", 8, 4.7e-3, 4.7e-3), ("poisson", 28, 5.1e-3, 6.6e-3)],
)
def test_the_published_values(figure, snr_db, viterbi, viterbinet):
    assert figure_value(figure, "viterbi", snr_db) == pytest.approx(viterbi, rel=0.1)
    assert 0.9 * viterbi < figure_value(figure, "viterbinet", snr_db) < 1.15 * viterbinet


def test_the_default_beats_the_published_viterbinet():
    assert figure_value("awgn", "default", 8) < 4.7e-3
    assert figure_value("alpha-stable", "default", 22) < 5e-2 / 2


def test_the_grid_density_is_worse_than_the_accurate_one():
    accurate = figure_value("alpha-stable", "viterbi", 22)
    assert accurate == pytest.approx(2.1e-2, rel=0.2)
    assert figure_value("alpha-stable", "viterbi-grid", 22) > 1.5 * accurate


def test_a_channel_without_isi_gives_the_textbook_rate():
    point = StaticPoint((scenario([1], 5),), ("viterbi", "least-squares"), 200_000)
    for score in point.run():
        low, high = score.interval()
        assert low < stats.norm.sf(10 ** (5 / 20)) < high < 1.1 * low


def test_intervals_cover_the_truth_though_errors_come_in_bursts():
    def score(seed, symbols):
        channel = scenario([0.5, 0.7, 0.5], 9, seed=seed)
        return StaticPoint((channel,), ("viterbi-traceback",), symbols).run()[0]

    truth, scores = score(1000, 1_000_000).value, [score(seed, 10_000) for seed in range(200)]

    def coverage(scores):
        return np.mean([low < truth < high for low, high in map(Score.interval, scores)])

    assert coverage([one._replace(burst=1) for one in scores]) < 0.85
    assert 0.9 < coverage(scores) < 1


def test_a_point_stops_once_every_detector_has_its_errors():
    names = ("viterbi", "viterbi-uncertain")
    point = StaticPoint((scenario([1, 0.5], 9),), names, 10**7, target_errors=100)
    good, bad = point.run()
    assert 100 <= good.errors < 150 < bad.errors
    assert good.trials == bad.trials < 10**6
    alone = replace(point, detectors=names[1:], symbols=bad.trials, target_errors=None)
    assert alone.run() == [bad]


def test_csi_uncertainty_hurts_viterbi_more_than_viterbinet():
    names = ("viterbi", "viterbinet-uncertain", "viterbi-uncertain")
    rates = values(StaticPoint((scenario(decaying_taps(0.5), 8),), names, 30_000))
    assert rates["viterbi"] < rates["viterbinet-uncertain"] < rates["viterbi-uncertain"] / 2


def test_a_learner_knows_only_its_pilots(monkeypatch):
    told, pilots = scenario([1, 0.5], 12), scenario([-1, -0.5], 12).pilots(2000)
    monkeypatch.setattr(Scenario, "pilots", lambda *_: pilots)
    learners = ("viterbinet", "least-squares", "default")
    rates = values(StaticPoint((told,), (*learners, "viterbi"), 2000, pilots=2000))
    assert min(rates[name] for name in learners) > 0.99  # They have learned the inverse.
    assert rates["viterbi"] < 0.01


def test_a_model_survives_a_change_of_noise_but_not_of_gain():
    point = StaticPoint(
        (scenario(decaying_taps(0.2), 4),), ("viterbinet",), 20_000, tested_at=(10,)
    )
    steady = values(replace(point, steady_level=True))["viterbinet"]
    assert steady < 5e-3 < values(point)["viterbinet"]


@pytest.mark.parametrize("taps", [[0.6, 1, 0.6], [0.6j, 1, 0.6]])
def test_sbrnn_learns_to_use_the_neighbouring_samples(taps):
    assert values(StaticPoint((scenario(taps, 12),), ("sbrnn",), 3000))["sbrnn"] < 0.02


def test_only_receivers_that_follow_the_fading_keep_their_frames():
    following = ("viterbi-full-csi", "viterbinet-online", "least-squares", "default")
    fixed = ("viterbi-initial-csi", "viterbinet-initial")
    point = FadingPoint(scenario(fading_taps(30), 14), following + fixed, runs=1, blocks=30)
    rates = values(point)
    assert [rates[name] for name in following] == [0] * 4
    assert min(rates[name] for name in fixed) > 0.01
    frozen = values(replace(point, detectors=("viterbinet-online",), threshold=0))
    assert frozen["viterbinet-online"] == rates["viterbinet-initial"]


@pytest.mark.parametrize("name", ["awgn", "poisson", "high-snr", "alpha-stable", "single-snr"])
def test_quick_keeps_the_snrs_and_gammas_of_viterbi_and_viterbinet(name):
    quick, full = (
        [
            (part.curve, part.point.scenarios, part.point.pilots)
            for part in FIGURES[name](Study(quick)).parts
            if part.point.detectors[0] in ("viterbi", "viterbinet")
        ]
        for quick in (True, False)
    )
    assert quick == full
    assert {len(scenarios) for _, scenarios, _ in quick} == {1 if name == "alpha-stable" else 20}


def test_a_point_with_no_errors_is_drawn_as_a_bound():
    scores = [Score("viterbi", 0, 0.1, 100, 1000), Score("viterbi", 5, 0, 0, 1000)]
    axes = Figure().subplots()
    draw(axes, scores, Labels("", "", ""))
    curve, bounds = axes.lines[:2]
    assert np.isnan(curve.get_ydata()[1])
    np.testing.assert_allclose(bounds.get_xydata(), [[5, 1 - 0.025 ** (1 / 1000)]])
    (bar,) = axes.collections[0].get_segments()
    np.testing.assert_allclose(bar[:, 1], stats.binomtest(100, 1000).proportion_ci())


def test_one_point_shows_each_bar_whole_and_apart():
    scores = [Score("viterbi", 4, 0.058, 580, 10_000), Score("default", 4, 0.055, 550, 10_000)]
    axes = Figure().subplots()
    draw(axes, scores, Labels("", "", ""))
    (low, high), places = axes.get_ylim(), {line.get_xdata()[0] for line in axes.lines[::2]}
    assert low < scores[1].interval()[0] and scores[0].interval()[1] < high
    assert len(places) == 2 and list(axes.get_xticks()) == [4]
