import itertools
import threading
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pmt
import pytest
from flowgraphs import Inbox, receive, receive_in_loop, run, source, stream, tag
from gnuradio import blocks, gr, viterbinet
from gnuradio.viterbinet.likelihoods.linear import Linear
from gnuradio.viterbinet.receiving.acquisition import mean_cost
from gnuradio.viterbinet.receiving.background import BackgroundTrainer
from gnuradio.viterbinet.receiving.loop import Receiver
from gnuradio.viterbinet.receiving.settings import Settings
from gnuradio.viterbinet.receiving.trainer import Trainer
from signals import TAPS, transmission

LENGTH = viterbinet.LinkFormat().max_symbols
SAMPLES, PAYLOADS = transmission(12, TAPS, 12)
START, END = 5 * LENGTH + 700, 6 * LENGTH + 700  # Within frames 5 and 6.


def filled(value):
    return lambda y: np.concatenate([y[:START], np.full(END - START, value, y.dtype), y[END:]])


def scaled(gain):
    return lambda y: np.concatenate([y[:START], gain * y[START:]])


FAULTS = {
    "nan": (filled(np.nan), {5, 6}),
    "infinity": (filled(np.inf), {5, 6}),
    "huge": (filled(3e38), {5, 6}),
    "zeros": (filled(0), {5, 6}),
    "long silence": (lambda y: np.insert(y, 5 * LENGTH, np.zeros(300_000)), set()),
    "clipping": (lambda y: np.concatenate([y[:START], y[START:END].clip(-1, 1), y[END:]]), {5, 6}),
    "dropped samples": (lambda y: np.delete(y, slice(START, START + 333)), {5}),
    "one dropped sample": (lambda y: np.delete(y, START), {5}),
    "gain up 40 dB": (scaled(100), {5}),
    "gain up 8 dB": (scaled(2.5), {5}),
    "gain down 40 dB": (scaled(0.01), {5}),
    "inverted": (scaled(-1), {5}),
    "offset": (lambda y: np.concatenate([y[:START], y[START:] + 500]), {5}),
    "scattered nan": (lambda y: np.where(np.arange(len(y)) % 400 == 50, np.nan, y), set()),
}


@pytest.mark.parametrize("name", FAULTS)
@pytest.mark.parametrize("sample_type", ["float", "complex"])
def test_a_fault_costs_only_the_frames_that_it_touches(name, sample_type):
    spoil, touched = FAULTS[name]
    samples = SAMPLES if sample_type == "float" else transmission(12, TAPS * np.exp(1j), 12)[0]
    received, status = receive(spoil(samples), sample_type=sample_type)
    assert {index for index, one in enumerate(PAYLOADS) if one not in received} <= touched
    assert set(received) <= set(PAYLOADS)
    # The model is not poisoned: it ends as it would have, at the channel's SNR.
    assert status[-1]["likelihood"] == "linear"
    assert status[-1]["snr_db"] == pytest.approx(12 + 10 * np.log10(TAPS @ TAPS), abs=0.7)


@pytest.mark.parametrize("name", ["nan", "dropped samples", "inverted"])
def test_the_separate_blocks_survive_the_same(name):
    samples = FAULTS[name][0](SAMPLES)
    assert receive_in_loop(samples) == (*receive(samples, memory=4), [])


@pytest.mark.parametrize("gain", [1e-9, 1e-3, 1e3, 1e9])
def test_frames_are_found_at_any_gain_and_nowhere_else(gain):
    noise = np.random.default_rng(0).normal(size=30_000).astype(np.float32)
    received, status = receive(gain * np.concatenate([noise, SAMPLES, noise]))
    assert received == PAYLOADS
    assert len(status) == len(PAYLOADS)


@pytest.mark.parametrize("kind", ["white", "coloured", "impulsive", "tone", "zeros"])
def test_no_signal_gives_no_frame_and_no_update(kind):
    rng, count = np.random.default_rng(1), 1_000_000
    samples = {
        "white": lambda: rng.normal(size=count),
        "coloured": lambda: np.convolve(rng.normal(size=count), np.ones(6)),
        "impulsive": lambda: rng.standard_cauchy(count),
        "tone": lambda: np.sin(0.7 * np.arange(count)) + rng.normal(0, 0.01, count),
        "zeros": lambda: np.zeros(count),
    }[kind]()
    received, status = receive(samples.astype(np.float32))
    assert received == []
    assert len(status) <= 2
    assert not any(one["updated"] for one in status)


def test_a_bad_update_is_undone():
    trainer = Trainer(likelihood="linear")
    receiver = Receiver(Settings(), trainer)
    outcomes = [report.outcome for report in receiver.push(SAMPLES)]
    good, last = trainer.model, outcomes[-1]
    wrong = replace(good, likelihood=good.likelihood.rescale(-30, 100))
    trainer.learn(replace(last, frame=None, attempt=replace(last.attempt, model=wrong)))
    assert trainer.model is wrong
    trainer.learn(last)
    costs = [mean_cost(last.attempt.capture, one, last.labels) for one in (trainer.model, good)]
    assert costs[0] == pytest.approx(costs[1], abs=0.01)


def test_stray_and_repeated_tags_cost_nothing():
    graph, sink = gr.top_block(), blocks.vector_sink_b()
    chain = viterbinet.likelihood(feedback="live"), viterbinet.trellis_detector()
    graph.connect(source(SAMPLES), *chain, sink)
    run(graph)
    tags = [*sink.tags(), *sink.tags()]
    tags += [tag(one.offset + 50, "viterbinet_frame", one.value) for one in sink.tags()]
    junk = pmt.cons(pmt.from_long(9000), pmt.make_u8vector(40, 7))
    tags += [tag(offset, "viterbinet_frame", junk) for offset in (0, 3000)]
    graph, decoder = gr.top_block(), viterbinet.frame_decoder()
    graph.connect(source(np.array(sink.data(), np.uint8), tags), decoder)
    inbox = Inbox(graph, decoder, "pdus")
    run(graph)
    assert (inbox.payloads(), decoder.error) == (PAYLOADS, None)


def test_malformed_messages_in_the_loop_are_ignored():
    trainer = viterbinet.meta_trainer()
    for message in (pmt.PMT_T, pmt.make_u8vector(9, 1)):
        trainer.to_basic_block()._post(pmt.intern("frames"), message)
    received, status, errors = receive_in_loop(SAMPLES, trainer=trainer)
    assert (received, len(status), errors) == (PAYLOADS, len(PAYLOADS), [])


class Broken(Linear):
    def update(self, pilots, learning_rate):
        raise RuntimeError("out of cheese")


def test_an_error_in_training_ends_an_endless_flowgraph():
    for feedback in ("lockstep", "live"):
        graph, receiver = gr.top_block(), viterbinet.receiver(likelihood=Broken, feedback=feedback)
        graph.connect(blocks.vector_source_f(SAMPLES.tolist(), True), receiver)
        run(graph)
        assert "cheese" in str(receiver.error)
    _, _, errors = receive_in_loop(SAMPLES, trainer=viterbinet.meta_trainer(Broken))
    assert ["cheese" in str(error) for error in errors] == [True, True]


def test_an_open_lockstep_loop_ends_with_its_cause(monkeypatch):
    clock = SimpleNamespace(monotonic=itertools.count().__next__)  # Each sleep takes a second.
    monkeypatch.setattr("gnuradio.viterbinet.blocks.likelihood.time", clock)
    costs, has_ended = viterbinet.likelihood(), threading.Event()

    def keep_waking():
        while not has_ended.wait(0.002):
            costs.nudge()

    threading.Thread(target=keep_waking, daemon=True).start()
    stream(SAMPLES, costs, viterbinet.trellis_detector())
    has_ended.set()
    assert "no model came back" in str(costs.error)


def test_poisson_noise_on_negative_input_ends_with_its_cause():
    channel = viterbinet.isi_channel(noise="poisson")
    assert len(stream(SAMPLES, channel, output="float32")) == 0
    assert "use the OOK" in str(channel.error)


def test_a_busy_live_trainer_keeps_only_the_newest_frame():
    started, release, learned = threading.Event(), threading.Event(), []

    class Slow:
        def learn(self, outcome):
            started.set()
            release.wait()
            learned.append(outcome.labels)
            return True

    def outcome(labels):
        return SimpleNamespace(labels=labels, attempt=SimpleNamespace(tracking="soft"))

    background = BackgroundTrainer(Slow())
    background.learn(outcome(1))
    started.wait()
    assert not any(background.learn(outcome(labels)) for labels in [*range(2, 1001), None])
    release.set()
    background.wait()
    assert learned == [1, 1000]
