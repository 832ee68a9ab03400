"""`equalizer` in flowgraphs, beside the stock blocks that it stands in for and among."""

import re
import time

import numpy as np
import pmt
import pytest
from conftest import ROOT
from flowgraphs import run, source, stream, tag
from gnuradio import blocks, digital, fec, gr, viterbinet
from own_links import ECHOES, OBJECTS, bursts
from scipy.signal import resample_poly
from test_examples import figures, grcc, output_of
from test_scheduler import Gate


def equalized(link, sps=1, marks=None, samples=None, chunk=None, block=None, extra=()):
    """The soft symbols and the tags that come out. `marks` are in samples."""
    block = block or viterbinet.equalizer(link.points, sps, link.training, "mark")
    marks = sps * link.starts if marks is None else marks
    tags = [*(tag(int(mark), "mark", pmt.PMT_T) for mark in marks), *extra]
    samples = np.complex64(link.samples if samples is None else samples)
    graph, sink = gr.top_block(), blocks.vector_sink_c()
    graph.connect(source(samples, tags), block, sink)
    run(graph, chunk)
    soft = np.array(sink.data())
    assert getattr(block, "error", None) is None
    assert len(soft) == len(samples) // sps and np.isfinite(soft).all()
    return soft, [(one.offset, str(one.key)) for one in sink.tags()]


def errors(link, *arguments, **options):
    return link.errors(equalized(link, *arguments, **options)[0])


def stock_dfe(link, constellation, sps=1, step=0.01):
    algorithm = digital.adaptive_algorithm_lms(constellation, step).base()
    training = link.training.tolist()
    return digital.decision_feedback_equalizer(3 * sps, 2, sps, algorithm, True, training, "mark")


def random_taps(number, _):
    return np.random.default_rng(number).normal(size=(3, 2)) @ [1, 1j]


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.parametrize("sps", [1, 2, 3, 4])
@pytest.mark.parametrize("name", OBJECTS)
def test_every_constellation_at_any_gain_and_a_carrier_offset(name, sps):
    link = bursts(name, 28, count=6, gap=50 * (sps % 2), sps=sps, offset=0.002 * (-1) ** sps)
    gain = 10.0 ** (4 * sps - 10) * np.exp(1j * sps)
    soft, _ = equalized(link, sps, samples=gain * link.samples)
    assert not link.errors(soft).any()
    found = soft[link.starts[:, None] + 64 + np.arange(300)]
    assert np.std(found - link.points[link.payloads]) < 0.07 * np.std(link.points)


@pytest.mark.parametrize("sps", [1, 2, 4])
def test_symbols_and_tags_stand_where_the_stock_equalizer_puts_them(sps):
    link = bursts("8psk", 30, [1, 0.2j], count=12, sps=sps)
    others = [tag(1000 + 5 * k, "other", pmt.from_long(k)) for k in range(8)]
    late = {"marks": sps * (link.starts + 1), "extra": others}
    stock = equalized(link, sps, block=stock_dfe(link, OBJECTS["8psk"]().base(), sps, 0.02), **late)
    own = equalized(link, sps, **late)
    assert own[1] == stock[1]
    assert not link.errors(stock[0], link.starts + 1)[6:].any()
    assert not link.errors(own[0], link.starts + 1).any()


def test_a_training_tag_late_in_a_symbol_stays_on_the_first_training_symbol():
    link = bursts(sps=4, count=3)
    soft, tags = equalized(link, 4, 4 * link.starts + 3)
    assert [offset for offset, _ in tags] == list(link.starts) and not link.errors(soft).any()


def test_it_comes_close_to_mlse_with_the_true_taps():
    link = bursts("qpsk", 10, count=60, offset=0.002)
    turned = link.samples * np.exp(-2j * np.pi * 0.002 * np.arange(len(link.samples)))
    trellis = viterbinet.Trellis.of(link.points / 2, 3)
    means = trellis.branch_points @ ECHOES / np.linalg.norm(ECHOES)
    costs = np.float32(abs(turned[:, None] - means) ** 2)
    ideal = link.errors(link.points[stream(costs, viterbinet.trellis_detector("qpsk", 3))]).sum()
    assert 100 < ideal < 400 and errors(link).sum() < 1.25 * ideal  # A quarter is 0.2 dB.


@pytest.mark.parametrize(("name", "snr_db", "taps"), [("qpsk", 5, ECHOES), ("16qam", 11, [1])])
def test_the_carrier_holds_at_an_snr_that_only_a_code_can_use(name, snr_db, taps):
    for seed in range(3, 9):
        link = bursts(name, snr_db, taps, 4, 1024, offset=0.002 * (seed % 3 - 1), seed=seed)
        assert errors(link).max() < 330  # A fifth are wrong at best, and most after a slip.


def test_a_clean_channel_loses_nothing_to_a_slicer_that_knows_the_phase():
    link = bursts("qpsk", 7, [1], count=60)
    assert errors(link).sum() < 1.06 * link.errors(2 * link.samples).sum()


@pytest.mark.parametrize("gap", [0, 100])
def test_tags_that_are_early_late_repeated_spurious_or_missing(gap):
    link = bursts(gap=gap, hops=True, count=14)
    marks = link.starts + np.random.default_rng(1).integers(-8, 9, 14)
    assert not link.errors(equalized(link, marks=marks)[0], marks).any()
    crowd = np.sort(np.concatenate([link.starts + shift for shift in (-1, 0, 1, 2, 200)]))
    assert not errors(link, marks=crowd).any()
    assert not errors(link, marks=np.delete(link.starts, [0, 7, 8, 13])).any()


@pytest.mark.parametrize(
    "options",
    [
        {"taps": random_taps, "gap": 0},
        {"taps": random_taps, "gap": 70, "sps": 2},
        {"taps": [0.3, -0.6j, 1], "gap": 30},
        {"taps": [1, 0, 0, 0, 0.3, 0, 0, 0, 0, 0.6j]},
        {"taps": lambda _, t: [1, 0.7 * np.exp(2e-3j * t)], "count": 1, "payload": 6000},
        {"payload": 8, "gap": 20},
        {"training": 13, "gap": 30},
        {"training": 1500, "count": 2},
        {"snr_db": 200, "gap": 3000, "count": 3},
    ],
)
def test_channels_and_burst_shapes(options):
    assert not errors(bursts(**{"snr_db": 22} | options), options.get("sps", 1)).any()


@pytest.mark.parametrize("is_tagged", [True, False])
@pytest.mark.parametrize("turn", [1j, -1])
def test_a_burst_that_is_turned_amid_a_steady_stream(turn, is_tagged):
    """With no echoes, the turn is a symmetry that only the training sequence shows."""
    link = bursts(taps=[1], count=60, payload=100)
    for number in 20, 41, 42:
        link.samples[link.starts[number] : link.starts[number + 1]] *= turn
    assert not errors(link, marks=np.delete(link.starts, [] if is_tagged else [20, 41])).any()


def test_a_tag_that_moves_amid_a_steady_stream_still_marks_the_first_symbol():
    link = bursts(count=60, payload=100)
    marks = link.starts + np.isin(np.arange(60), [20, 41, 42]) - 2 * (np.arange(60) == 50)
    assert not link.errors(equalized(link, marks=marks)[0], marks).any()


@pytest.mark.parametrize("phase", [0, 2, 4])
def test_a_step_in_gain_does_not_turn_the_symbols_after_it(phase):
    link = bursts(count=1, payload=4000)
    gains = np.where(np.arange(len(link.samples)) < 2000, 1, 3) * np.exp(1j * phase)
    assert errors(link, samples=gains * link.samples).sum() < 200


def test_a_drifting_clock_slips_no_symbol():
    link = bursts(count=1, payload=40_000, sps=2, taps=[1, 0.4j])
    fine = resample_poly(np.append(link.samples, np.zeros(100)), 32, 1)
    places = np.round(np.arange(len(link.samples)) * 32 * 1.0003).astype(int)
    assert not errors(link, 2, samples=fine[places]).any()


@pytest.mark.parametrize("sps", [1, 4])
@pytest.mark.parametrize("value", [np.nan, np.inf, 30, 3e38])
def test_echoes_make_up_for_a_ruined_sample(value, sps):
    link = bursts(sps=sps, count=6)
    samples = link.samples.copy()
    samples[np.arange(70, len(samples), 97 * sps)] = value
    assert not errors(link, sps, samples=samples).any()


@pytest.mark.parametrize("training", [0, 64])
def test_noise_silence_nan_and_stubs_give_finite_output(training):
    link, rng = bursts(training=training), np.random.default_rng(0)
    noise = rng.normal(size=(5000, 2)) @ [1, 1j]
    pieces = [link.samples[:900], noise, 0 * noise, noise * np.nan, 1e30 * noise, 1 + 0 * noise]
    for samples in (*pieces, np.concatenate(pieces), noise[:1], link.samples[:120]):
        equalized(link, 2, rng.integers(len(samples), size=9), samples)


@pytest.mark.parametrize(("name", "sps"), [("bpsk", 1), ("qpsk", 2), ("8psk", 4), ("16qam", 1)])
def test_a_blind_start_loses_no_symbol_and_turns_none(name, sps):
    link = bursts(name, 26, count=1, payload=3000, sps=sps, training=0, offset=0.0005)
    # The very first has no echoes before it, which a blind receiver cannot know.
    assert errors(link, sps, block=viterbinet.equalizer(OBJECTS[name](), sps)).sum() <= 1


@pytest.mark.parametrize(
    "options",
    [
        {"snr_db": 9, "gap": 90, "hops": True, "count": 8},
        {"snr_db": 12, "payload": 100, "count": 30},
    ],
)
def test_the_output_does_not_depend_on_the_calls(options):
    link = bursts(sps=4, **options)
    marks, outputs = np.delete(4 * link.starts, 5), []
    for chunk in None, 61:
        block = viterbinet.equalizer(link.points, 4, link.training, "mark")
        block._idle = tuple  # On a busy machine the source may seem to pause.
        outputs.append(equalized(link, 4, marks, chunk=chunk, block=block))
    assert np.array_equal(outputs[0][0], outputs[1][0]) and outputs[0][1] == outputs[1][1]


def paused(link, sps, limit):
    gate, sink = Gate(link.samples, limit, (sps * link.starts).tolist()), blocks.vector_sink_c()
    graph, block = gr.top_block(), viterbinet.equalizer(link.points, sps, link.training, "mark")
    graph.connect(gate, block, sink)
    graph.start()
    return graph, gate, block, sink


@pytest.mark.parametrize(("sps", "padding"), [(1, 0), (4, 16)])
def test_a_burst_does_not_wait_for_the_next(sps, padding):
    link = bursts(snr_db=22, count=3, gap=100, sps=sps)
    graph, gate, _, sink = paused(link, sps, 0)
    for start in link.starts:
        gate.limit = sps * (start + 364 + padding)
        wait_for(lambda start=start: len(sink.data()) >= start + 364)
    gate.limit = len(link.samples)
    graph.wait()
    assert not link.errors(np.array(sink.data())).any()


@pytest.mark.parametrize("into", [30, 200])
def test_state_survives_lock_and_unlock(into):
    link = bursts(count=8, sps=2, offset=0.002)
    graph, gate, _, sink = paused(link, 2, 2 * (link.starts[4] + into) + 1)
    wait_for(lambda: len(sink.data()) > link.starts[4] - 20)
    graph.lock()
    graph.unlock()
    gate.limit = len(link.samples)
    graph.wait()
    assert not link.errors(np.array(sink.data())).any()
    assert [pmt.to_long(one.value) for one in sink.tags()] == list(2 * link.starts)
    # GNU Radio counts afresh from the item at which the flowgraph was unlocked.
    assert len({2 * one.offset - pmt.to_long(one.value) for one in sink.tags()}) <= 2


def amplifier(values):
    power = abs(values) ** 2
    return values * (1 + power**2 / 0.41) ** -0.25 * np.exp(0.5j * power / (0.64 + power))


def mild_amplifier(values):
    power = abs(values) ** 2
    return values * (1 + power**2 / 1.46) ** -0.25 * np.exp(0.2j * power)


def test_distortion_is_kept_from_burst_to_burst_through_new_channels():
    wrong = errors(bursts("16qam", 28, random_taps, count=20, gap=30, amplifier=amplifier))
    assert wrong[:2].sum() >= 15 and wrong[10:].sum() < 5


def as_message(link, number, form):
    indices = link.payloads[number]
    if form == "points":
        return pmt.cons(pmt.PMT_NIL, pmt.to_pmt(np.complex64(link.points[indices])))
    if form == "bytes":
        return pmt.cons(pmt.make_dict(), pmt.to_pmt(np.uint8(16 * indices[::2] + indices[1::2])))
    place = pmt.to_pmt({"offset": int(link.starts[number]) + 64})
    return pmt.cons(place, pmt.to_pmt(np.uint8(indices)))


@pytest.mark.parametrize("form", ["points", "bytes", "indices"])
def test_verified_symbols_teach_what_the_training_sequence_cannot(form):
    """The amplifier sets in beyond the inner points, which are all that the sequence has."""
    options = {
        "count": 10,
        "gap": 30,
        "amplifier": mild_amplifier,
        "taps": [1, 0.3j],
        "inner": True,
    }
    link = bursts("16qam", 27, payload=600, seed=6, **options)  # Decisions alone stay stuck.
    graph, gate, block, sink = paused(link, 1, link.starts[6])
    wait_for(lambda: len(sink.data()) > link.starts[5])
    for message in pmt.PMT_T, pmt.cons(pmt.PMT_NIL, pmt.make_u8vector(200, 7)):
        block._core.to_basic_block()._post(pmt.intern("symbols"), message)
    for number in range(3):
        block._core.to_basic_block()._post(pmt.intern("symbols"), as_message(link, number, form))
    try:
        wait_for(lambda: block.verified == 3)
    finally:
        gate.limit = len(link.samples)
        graph.wait()
    assert link.errors(np.array(sink.data()))[7:].sum() < errors(link)[7:].sum() / 3


def test_soft_decisions_gain_over_hard_ones_through_gr_fec():
    qpsk, size, frames = digital.constellation_qpsk().base(), 1024, 16
    bits = np.random.default_rng(0).integers(2, size=size * frames).astype(np.uint8)
    code = (size, 7, 2, [79, 109], 0)
    encoder = fec.extended_encoder(fec.cc_encoder_make(*code, fec.CC_TAILBITING), None, "11")
    order = np.random.default_rng(1).permutation(2 * len(bits))
    indices = stream(bits, encoder)[order].reshape(frames, size, 2) @ [2, 1]
    link = bursts("qpsk", 6.5, payloads=indices)
    soft = equalized(link)[0][link.starts[:, None] + 64 + np.arange(size)].ravel()
    llrs = stream(np.complex64(soft), digital.constellation_soft_decoder_cf(qpsk), output="float32")
    hard = stream(np.complex64(soft), digital.constellation_decoder_cb(qpsk))
    assert np.array_equal((llrs > 0).reshape(-1, 2) @ [2, 1], hard)
    wrong = []
    for values in llrs / 2, np.sign(llrs):
        decoder = fec.extended_decoder(fec.cc_decoder_make(*code, -1, fec.CC_TAILBITING), None)
        wrong.append(np.count_nonzero(stream(values[np.argsort(order)], decoder) != bits))
    assert wrong[1] > 200 and wrong[0] < wrong[1] / 5


@pytest.mark.parametrize(("name", "snr_db"), [("bpsk", 3), ("qpsk", 9), ("16qam", 18)])
def test_an_output_near_its_cells_edge_is_as_often_wrong_as_it_seems(name, snr_db):
    link = bursts(name, snr_db, count=40)
    soft = equalized(link)[0][link.starts[:, None] + 64 + np.arange(300)].ravel()
    distances = abs(soft[:, None] - link.points) ** 2
    is_wrong = distances.argmin(axis=1) != link.payloads.ravel()
    margins = np.diff(np.sort(distances)[:, :2])[:, 0] * 10 ** (snr_db / 10) / link.points.var()
    assert is_wrong[margins < 1].mean() > 0.3 and is_wrong[margins > 5].mean() < 0.02


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("qpsk", 0), "sps"),
        (("qpsk", 0.5), "sps"),
        ((None,), "constellation"),
        (("qpsk", 1, "preamble"), "training_sequence"),
        (("qpsk", 1, [[1, 1]]), "training_sequence"),
        (("qpsk", 1, [1, np.inf]), "infinity"),
        (("qpsk", 1, [np.nan]), "NaN"),
        (("qpsk", 1, [0] * 70), "zeros"),
        (("qpsk", 1, [1] * 70_000), "more than"),
        (("qpsk", 1, [1], 3), "training_start_tag"),
    ],
)
def test_bad_parameters_are_named(arguments, cause):
    with pytest.raises(viterbinet.ViterbiNetError, match=cause):
        viterbinet.equalizer(*arguments)


def test_the_manuals_flowgraph_does_what_it_says(capsys):
    page = (ROOT / "docs/own-link.md").read_text()
    code = "".join(re.findall(r"```python\n(.*?)```", page, re.S))
    exec(code, {})
    printed = [line for line in capsys.readouterr().out.splitlines() if ":debug:" not in line]
    assert printed == re.findall(r"^# (\d.*)", code, re.M) != []


def test_the_example_delivers_more_packets_than_the_tuned_dfe(tmp_path):
    assert grcc(tmp_path, ROOT / "examples/own_link.grc").returncode == 0
    result = figures(output_of("own_link.py", cwd=tmp_path))
    assert result["Packets with ViterbiNet"] >= 280 and 150 < result["Packets with DFE"] < 240


@pytest.mark.parametrize(("late", "count"), [(0, 0), (10, 0), (30, 1), (-40, 1)])
def test_tags_out_of_reach_get_one_warning(late, count, capfd):
    link = bursts(gap=100, count=8)
    equalized(link, marks=np.maximum(link.starts + late, 0))
    assert "".join(capfd.readouterr()).count("too far from the 'mark' tags") == count
