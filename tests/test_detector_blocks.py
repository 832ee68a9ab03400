import gc

import numpy as np
import pmt
import pytest
from flowgraphs import run, source, stream, tag
from gnuradio import blocks, digital, gr, trellis, viterbinet
from gnuradio.trellis import fsm_utils
from gnuradio.viterbinet import ViterbiNetError, train
from signals import TAPS, labelled, ser

SAMPLES, SYMBOLS = labelled(20_000)


@pytest.fixture(scope="module")
def model():
    return train(*labelled(2000, seed=1), memory=4, delay=0)


@pytest.mark.parametrize("count", [0, 1, 577, 20_000])
@pytest.mark.parametrize("chunk", [None, 37])
def test_n_samples_give_the_same_n_symbols_at_any_chunk_size(model, count, chunk):
    detected = stream(SAMPLES[:count], viterbinet.detector(model), chunk=chunk)
    assert list(detected) == list(model.detect(SAMPLES[:count]))
    assert len(detected) == count


@pytest.mark.parametrize("shift", [-1, 0, 5])
@pytest.mark.parametrize("phase", [1, 1j])
def test_separate_blocks_match_the_fused_one(shift, phase):
    samples, symbols = labelled(6000, phase * np.array([0.5, 1, 0.4]), 9 if phase == 1 else 6)
    samples = np.roll(samples, shift)
    model = train(samples[:2000], symbols[:2000], memory=3)
    apart = stream(samples, viterbinet.likelihood(model), viterbinet.trellis_detector("bpsk", 3))
    assert list(apart) == list(stream(samples, viterbinet.detector(model)))
    assert ser(apart[2000:], symbols[2000:]) < 0.01


def test_our_likelihood_feeds_gr_trellis(model):
    theirs = trellis.viterbi_b(trellis.fsm(2, 4), len(SAMPLES), -1, -1)
    chain = viterbinet.likelihood(model), blocks.vector_to_stream(4, 16), theirs
    assert list(stream(SAMPLES, *chain)) == list(model.detect(SAMPLES))


def test_gr_trellis_metrics_feed_our_detector():
    _, means = fsm_utils.make_isi_lookup((1, [-1, 1]), 10**0.4 * TAPS, False)
    metrics = trellis.metrics_f(16, 1, means, digital.TRELLIS_EUCLIDEAN)
    chain = metrics, blocks.stream_to_vector(4, 16), viterbinet.trellis_detector()
    assert ser(stream(SAMPLES, *chain), SYMBOLS) < 0.01


def test_llrs_are_calibrated_and_positive_for_one():
    samples, symbols = labelled(30_000, [1, 0.6j], 4, constellation="qpsk")
    model = train(samples[:5000], symbols[:5000], constellation="qpsk", memory=2)
    chain = viterbinet.likelihood(model), viterbinet.bcjr_detector("qpsk", 2)
    llrs = stream(samples[5000:], *chain, output="float32")
    bits = np.column_stack([symbols[5000:] >> 1, symbols[5000:] & 1]).ravel()
    assert ser(llrs > 0, bits) == pytest.approx(np.mean(1 / (1 + np.exp(abs(llrs)))), rel=0.1)


def test_short_blocks_have_no_errors_without_noise():
    samples, symbols = labelled(1200, snr_db=60)
    model = train(samples[:1000], symbols[:1000])
    for count in (1, 2, 3, 4, 5, 17, 64):
        detected = stream(samples[1100 : 1100 + count], viterbinet.detector(model))
        assert list(detected) == list(symbols[1100 : 1100 + count])


def test_the_ser_is_steady_past_ten_million_symbols(model):
    graph, sink = gr.top_block(), blocks.vector_sink_b()
    repeating = blocks.vector_source_f(SAMPLES.tolist(), True)
    late = blocks.skiphead(1, 1000 * len(SAMPLES))
    graph.connect(
        repeating, blocks.head(4, 1001 * len(SAMPLES)), viterbinet.detector(model), late, sink
    )
    run(graph)
    assert list(sink.data()[100:]) == list(model.detect(SAMPLES)[100:])


@pytest.mark.parametrize("bad", [np.nan, np.inf, -3e38, 0])
def test_bad_samples_cost_only_their_neighbours(model, bad):
    samples = SAMPLES.copy()
    samples[5000:6000] = bad
    changed = np.flatnonzero(stream(samples, viterbinet.detector(model)) != model.detect(SAMPLES))
    # The gap sets the loops going, and those may decide a near tie the other way.
    assert changed.min() > 4980 and np.count_nonzero(changed > 6040) <= 4


def test_tags_stay_with_their_symbols(model):
    graph, sink = gr.top_block(), blocks.vector_sink_b()
    tags = [tag(offset, "mark", pmt.from_long(offset)) for offset in (0, 7000, 19_999)]
    chain = viterbinet.likelihood(model), viterbinet.trellis_detector()
    graph.connect(source(SAMPLES, tags), *chain, sink)
    run(graph, 100)
    assert [one.offset for one in sink.tags()] == [0, 7000, 19_999]


def test_stray_tags_change_nothing(model):
    costs = model.costs(SAMPLES[:3000])
    values = [pmt.from_long(10**15), pmt.PMT_NIL, pmt.cons(pmt.from_long(-5), pmt.PMT_T)]
    keys = ["viterbinet_frame", "viterbinet_delay"]
    tags = [tag(at, key, value) for at in (0, 900, 900) for key in keys for value in values]
    tagged = stream(costs, viterbinet.trellis_detector(), tags=tags)
    assert list(tagged) == list(stream(costs, viterbinet.trellis_detector()))


def test_a_flowgraph_runs_twice_and_needs_no_reference_to_its_blocks(model):
    graph, samples, sink = gr.top_block(), source(SAMPLES), blocks.vector_sink_b()
    graph.connect(samples, viterbinet.detector(model), sink)
    for _ in range(2):
        gc.collect()
        samples.rewind()
        run(graph)
        viterbinet.trellis_detector()  # A new block makes finished ones give up their buffers.
    assert list(sink.data()) == 2 * list(model.detect(SAMPLES))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda model: viterbinet.detector(""), "no model file"),
        (lambda model: viterbinet.detector(model, survivors=0), "survivors must be"),
        (lambda model: viterbinet.detector(model, sample_type="complex"), "trained on float"),
        (lambda model: viterbinet.likelihood(model, memory=3), "does not suit"),
        (lambda model: viterbinet.likelihood(feedback="none"), "needs a model"),
        (lambda model: viterbinet.likelihood(feedback="often"), "feedback must be"),
        (lambda model: viterbinet.receiver(viterbinet.BareFormat()), "need a trained model"),
        (lambda model: viterbinet.receiver(viterbinet.LinkFormat("ook"), model=model), "not suit"),
        (lambda model: viterbinet.receiver("bpsk"), "such as LinkFormat"),
        (lambda model: viterbinet.meta_trainer(threshold=2), "threshold must be"),
        (lambda model: viterbinet.meta_trainer(learning_rate=0), "learning_rate must be"),
        (lambda model: viterbinet.isi_channel([1j]), "complex samples"),
        (lambda model: viterbinet.frame_encoder(viterbinet.LinkFormat("qpsk"), "float"), "complex"),
    ],
)
def test_parameters_are_checked_at_construction(model, make, cause):
    with pytest.raises(ViterbiNetError, match=cause):
        make(model)
