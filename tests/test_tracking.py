"""Following drift while detecting, and noticing misfit."""

import warnings
from functools import cache

import numpy as np
import pmt
import pytest
from captures import capture, errors
from flowgraphs import run, source, stream, tag
from gnuradio import blocks, gr, viterbinet
from gnuradio.viterbinet.adaptive.detector import Detector
from signals import pieces

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

COUNT, PILOTS = 16_000, 900
# Constellation, samples a symbol, SNR, taps, and the taps that they may drift to.
LINKS = {
    "plain": ("bpsk", 1, 12, (1, 0.6, 0.3), (0.5, 1, -0.3)),
    "plain complex": ("qpsk", 1, 13, (1, 0.5j), (0.6, -0.7)),
    "filtered": ("4pam", 2, 17, (1, 0.5), (1, -0.1)),
    "filtered complex": ("16qam", 2.5, 18, (1, 0.3j), (1, -0.3)),
}


@cache
def link(name):
    """A model, the samples and symbols of the whole capture, and each sample's time."""
    constellation, sps, snr_db, taps, _ = LINKS[name]
    samples, symbols = capture(COUNT, constellation, sps, snr_db, taps)
    pilots = samples[: round(PILOTS * sps)], symbols[:PILOTS]
    model = viterbinet.train(*pilots, constellation=constellation, sps=sps)
    assert model.is_plain == name.startswith("plain")
    return model, samples, symbols, np.arange(len(samples)) / sps


def drifted(name, kind):
    _, samples, _, times = link(name)
    late, (*settings, taps, later_taps) = (times - PILOTS).clip(0), LINKS[name]
    return {
        "gain": lambda: samples * np.exp(-late / 10_000),
        "step": lambda: samples * np.where(times > 5111, 0.3, 1),
        "DC": lambda: samples + late / 8000,
        "carrier": lambda: samples * np.exp(1e-7j * late**2),
        "clock": lambda: capture(COUNT, *settings, taps, lambda t: 1.5e-4 * (t - PILOTS).clip(0))[
            0
        ],
        "taps": lambda: capture(COUNT, *settings, (taps, later_taps))[0],
    }[kind]()


@pytest.mark.parametrize(
    ("name", "kind", "cause"),
    [
        *((name, kind, "gain") for name in LINKS for kind in ("gain", "step")),
        *((name, "DC", "DC") for name in LINKS),
        *((name, "taps", "") for name in LINKS),
        ("plain complex", "carrier", "carrier"),
        ("filtered complex", "carrier", "carrier"),
        ("filtered", "clock", "clock"),
        ("filtered complex", "clock", "clock"),
    ],
)
def test_drift_is_followed_and_a_frozen_model_names_it(name, kind, cause):
    model, _, symbols, _ = link(name)
    samples = drifted(name, kind)
    with pytest.warns(UserWarning, match=f"from symbol .*{cause}"):
        frozen = errors(model.detect(samples, adapt=False), symbols)
    assert errors(model.detect(samples), symbols) < min(frozen / 20, 60)


@pytest.mark.parametrize("name", LINKS)
def test_a_still_channel_costs_nothing(name):
    model, samples, symbols, _ = link(name)
    adapting, frozen = (errors(model.detect(samples, adapt=one), symbols) for one in (True, False))
    assert adapting <= frozen + 2


@pytest.mark.parametrize("name", ["filtered", "filtered complex"])
def test_another_capture_is_acquired_blindly(name):
    model, (constellation, sps, snr_db, taps, _) = link(name)[0], LINKS[name]
    samples, symbols = capture(4000, constellation, sps, snr_db, taps, -0.35, seed=1)
    if model.sample_type == "complex":
        samples = samples * np.exp(0.5j + 0.01j * np.arange(len(samples)))
    assert errors(model.detect(300 * samples + 500), symbols, 10) < 10


@pytest.mark.parametrize("name", ["plain", "filtered complex"])
@pytest.mark.parametrize("gap", ["nan", "zero", "huge", "faint noise", "loud noise", "one symbol"])
def test_nothing_is_learned_from_a_gap(name, gap):
    model, samples, symbols, times = link(name)
    noise = np.random.default_rng(0).permutation(samples)
    one_symbol = model.trellis.constellation.points[0] * sum(LINKS[name][3]) + 0.1 * noise
    filler = {
        "nan": np.nan,
        "zero": 0,
        "huge": -3e38,
        "faint noise": noise / 20,
        "loud noise": 5 * noise,
    }
    hurt = np.where(abs(times - 6000) < 2500, filler.get(gap, one_symbol), samples)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "from symbol [34],... to about [6-9],")
        detected = model.detect(hurt)
    assert len(detected) == COUNT
    assert errors(detected, symbols, 9000) <= errors(model.detect(samples), symbols, 9000) + 5


@pytest.mark.parametrize("name", LINKS)
def test_costs_do_not_depend_on_the_cuts(name):
    model, samples = link(name)[0], drifted(name, "taps") * np.linspace(1, 1.5, len(link(name)[1]))
    samples = samples.astype(link(name)[1].dtype)[: len(samples) // 2]

    def costs(parts):
        detector = Detector(model)
        found = [one for part in parts for one in detector.push(part)] + [*detector.flush()]
        return [np.concatenate(side) for side in zip(*found)]

    np.testing.assert_array_equal(
        costs(pieces(samples, np.random.default_rng(0))), costs([samples])
    )


@pytest.mark.parametrize("count", [0, 1, 2, 3, 41, 700])
def test_a_short_stream_gives_one_symbol_a_period(count):
    model, samples, _, _ = link("filtered complex")
    assert len(model.detect(samples[:count])) == pytest.approx(count / 2.5, abs=0.5)


def test_the_blocks_give_what_detect_gives_and_tags_follow_the_clock():
    model, samples = link("filtered")[0], drifted("filtered", "clock")
    graph, sink, block = gr.top_block(), blocks.vector_sink_b(), viterbinet.detector(model)
    tags = [tag(offset, "mark", pmt.PMT_T) for offset in (0, 1000, 30_000, len(samples) - 1)]
    graph.connect(source(samples, tags), block, sink)
    run(graph, 999)
    expected = model.detect(samples)
    assert list(sink.data()) == list(expected)
    assert [one.offset for one in sink.tags()] == [0, 500, 14_998, len(expected) - 1]
    assert block.misfit is None
    apart = viterbinet.likelihood(model), viterbinet.trellis_detector("4pam", model.trellis.memory)
    assert errors(stream(samples, *apart), expected) < 10  # A trellis alone knows no far echoes.


def test_a_frozen_block_reports_where_the_samples_stopped_fitting():
    model, samples = link("plain")[0], drifted("plain", "step").astype("f")
    block = viterbinet.detector(model)
    block.set_adapt(False)
    stream(samples, block)
    assert 5000 < int(block.misfit.split()[2].replace(",", "")) < 5500
    assert "gain is about 0.3" in block.misfit


def test_oversampled_input_is_named():
    with pytest.warns(UserWarning, match="oversampled"):
        link("plain")[0].detect(capture(2000, "bpsk", 4, 20, (1, -0.6))[0], adapt=False)


@pytest.mark.parametrize("taps", [(1, -1), (0.5, 1, 0.5)])
def test_a_fade_is_not_taken_for_a_pattern_that_cancels_itself(taps):
    rng = np.random.default_rng(0)
    symbols = rng.integers(2, size=COUNT)
    samples = np.convolve(2.0 * symbols - 1, taps)[:COUNT] + rng.normal(0, 0.25, COUNT)
    model = viterbinet.train(samples[:4000], symbols[:4000])
    samples[7000:] *= 0.1
    assert model.is_plain and np.count_nonzero((model.detect(samples) != symbols)[8200:]) < 10
    with pytest.warns(UserWarning, match="gain is about 0.(1|09)"):
        model.detect(samples, adapt=False)


@pytest.mark.parametrize("gain", [2.5, 5, 50])
@pytest.mark.parametrize("name", LINKS)
def test_a_rise_in_gain_is_not_taken_for_impulses(name, gain):
    model, samples, symbols, times = link(name)
    found = np.resize(model.detect(samples * np.where(times > 5111, gain, 1)), COUNT)
    steady = np.resize(model.detect(samples), COUNT)
    wrong = [np.count_nonzero((one != symbols)[6500:-50]) for one in (found, steady)]
    assert wrong[0] < 1.5 * wrong[1] + 10


def test_a_carrier_that_turns_a_whole_quadrant_within_one_block_is_followed():
    model, samples, symbols, times = link("plain complex")
    turned = samples * np.exp(0.5j * np.pi * (times - 4600).clip(0) / (6100 - 4600))
    assert np.mean((model.detect(turned) != symbols)[6200:]) < 0.005
