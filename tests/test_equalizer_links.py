"""`equalizer` on the signals of real links: odd rates, holes, blind starts and shared models."""

import numpy as np
import pmt
import pytest
from flowgraphs import run, source, tag
from gnuradio import blocks, gr, viterbinet
from gnuradio.viterbinet.base.constellation import Constellation
from gnuradio.viterbinet.dsp.resampler import root_raised_cosine
from own_links import bursts
from scipy.ndimage import gaussian_filter1d

QPSK = Constellation.of("qpsk")


def through(block, samples, marks=(), extra=()):
    """The soft symbols, the tags and the status messages."""
    tags = [*(tag(int(mark), "mark", pmt.PMT_T) for mark in marks), *extra]
    graph, sink, store = gr.top_block(), blocks.vector_sink_c(), blocks.message_debug()
    samples = samples.astype(np.complex64 if np.iscomplexobj(samples) else np.float32)
    graph.connect(source(samples, tags), block, sink)
    graph.msg_connect(block, "status", store, "store")
    run(graph)
    assert getattr(block, "error", None) is None
    status = [pmt.to_python(store.get_message(one)) for one in range(store.num_messages())]
    return np.array(sink.data()), sink.tags(), status


def shaped(values, sps, rng, snr_db=20, carrier=0.0, clock=0.0):
    """Pulses with an echo, at any rate. The carrier is in cycles a symbol."""
    values = np.pad(np.convolve(values, [1, 0.4j])[: len(values)] / 1.08, 9)
    times = np.arange(int((len(values) - 18) * sps / (1 + clock))) / sps * (1 + clock)
    near = times.astype(int)[:, None] + np.arange(-7, 9)
    samples = (values[near + 9] * root_raised_cosine(times[:, None] - near, 0.35)).sum(axis=1)
    noise = rng.normal(0, (sps / 2 / 10 ** (snr_db / 10)) ** 0.5, (len(times), 2)) @ [1, 1j]
    return samples * np.exp(2j * np.pi * carrier * times) + noise


def blind_errors(soft, symbols, first):
    """With the one delay and quarter turn that suit the whole stream from `first` on."""
    sent = symbols[first:-200]
    return min(
        np.count_nonzero(QPSK.nearest(soft[first + delay :][: len(sent)] * 1j**turn) != sent)
        for delay in range(-70, 71)
        for turn in range(4)
    )


@pytest.mark.parametrize("sps", [1.6, 2.5, 5.11, 80])
def test_any_rate(sps):
    rng = np.random.default_rng(0)
    symbols = rng.integers(4, size=(4, 400))
    symbols[:, :48] = symbols[0, :48]
    block = viterbinet.equalizer("qpsk", sps, QPSK.points[symbols[0, :48]], "mark")
    samples = shaped(QPSK.points[symbols.ravel()], sps, rng)
    soft = through(block, samples, np.ceil(sps * 400 * np.arange(4)))[0]
    assert np.array_equal(QPSK.nearest(soft)[:1590], symbols.ravel()[:1590])


@pytest.mark.parametrize(("carrier", "clock"), [(0.05, 0), (-0.004, 0.002), (-0.03, -0.002)])
def test_a_blind_start_finds_the_offsets_and_reports_them(carrier, clock):
    rng = np.random.default_rng(1)
    symbols = rng.integers(4, size=20_000)
    samples = shaped(QPSK.points[symbols], 4, rng, 16, carrier, clock)
    soft, _, status = through(viterbinet.equalizer("qpsk", 4), samples)
    assert blind_errors(soft, symbols, 2000) < 3
    last = status[-2]
    assert last["locked"] and last["snr_db"] == pytest.approx(16, abs=2)
    assert last["carrier_offset"] == pytest.approx(carrier, abs=2e-4)
    assert last["clock_offset_ppm"] == pytest.approx(1e6 * clock, abs=60)
    weaker, stronger = np.sort(abs(last["response"]))[-2:]
    assert weaker / stronger == pytest.approx(0.4, abs=0.15)


@pytest.mark.parametrize("seed", range(4))
def test_a_blind_start_holds_while_a_frequency_loop_in_front_pulls_in(seed):
    rng = np.random.default_rng(seed)
    symbols = rng.integers(2, size=4000)
    samples = shaped(2.0 * symbols - 1, 2, rng, 15)
    times = np.arange(len(samples)) / 2
    left = 0.02 * np.exp(-times / 200) + 0.003 * np.sin(times / 200 + seed)  # Cycles a symbol.
    soft = through(viterbinet.equalizer("bpsk", 2), samples * np.exp(1j * np.pi * left.cumsum()))[0]
    # A half turn does no harm to a differential code, so the changes of sign are compared.
    sent, found = np.diff(symbols[100:-200]) != 0, np.diff(soft.real > 0)
    assert min(np.count_nonzero(found[at:][: len(sent)] != sent) for at in range(70, 130)) < 3


def test_a_bare_carrier_before_a_burst_does_no_harm():
    rng = np.random.default_rng(2)
    symbols = np.append(np.zeros(3000, int), rng.integers(4, size=6000))
    samples = shaped(QPSK.points[symbols], 2, rng, 18, 0.01)
    assert blind_errors(through(viterbinet.equalizer("qpsk", 2), samples)[0], symbols, 3200) < 3


def test_noise_is_never_reported_as_a_lock_and_gets_one_warning(capfd):
    noise = np.random.default_rng(3).normal(size=(20_000, 2)) @ [1, 1j]
    status = through(viterbinet.equalizer("qpsk", 2), noise)[2]
    assert status and not any(one["locked"] or "snr_db" in one for one in status)
    assert "".join(capfd.readouterr()).count("no lock") == 1


def test_a_bpsk_header_comes_out_equalized_and_spares_the_payload():
    rng = np.random.default_rng(4)
    training, payloads = QPSK.points[rng.integers(4, size=64)], rng.integers(4, size=(8, 400))
    headers = rng.choice([-1.0, 1.0], (8, 80))
    sent = np.hstack([np.tile(training, (8, 1)), headers, QPSK.points[payloads], np.zeros((8, 56))])
    block = viterbinet.equalizer("qpsk", 2, 30 * training, "mark")  # On a scale of its own.
    stale = [tag(1200, "phase_est", pmt.from_double(1.0))]
    soft, tags, _ = through(block, shaped(sent.ravel(), 2, rng, 24), 1200 * np.arange(8), stale)
    rows = np.resize(soft, sent.shape)
    assert np.array_equal(QPSK.nearest(rows[:, 144:544].ravel()), payloads.ravel())
    assert np.mean(abs(rows[:, 64:144] - headers) ** 2) < 0.03
    assert [pmt.to_python(one.value) for one in tags if str(one.key) == "phase_est"] == [0]


@pytest.mark.parametrize(("sps", "noise"), [(2, 0.05), (5.11, 0.05), (5.11, 0.2)])
def test_short_preambles_before_a_closed_eye_teach_the_channel_together(sps, noise):
    """On-off keying as teletext has it: blurred, compressed, on a pedestal, and jittering."""
    rng, training = np.random.default_rng(5), [1, 0] * 8 + [1, 1, 1, 0, 0, 1, 0, 0]
    rows = np.hstack([np.tile(training, (80, 1)), rng.integers(2, size=(80, 336))])
    wave = np.tanh(1.2 * gaussian_filter1d(np.repeat(2.0 * rows.ravel() - 1, 16), 0.7 * 16) + 0.2)
    times = np.arange(int(rows.size * sps)) / sps
    times += rng.normal(0, 0.25, 80)[times.astype(int) // 360]
    samples = 3 + np.interp(16 * times + 7.5, np.arange(len(wave)), wave)
    samples += rng.normal(0, noise, len(samples))
    sliced = samples[(np.arange(rows.size) * sps).astype(int)] > np.median(samples)
    points = Constellation.of("ook").points
    block = viterbinet.equalizer("ook", sps, points[training], "mark", sample_type="float")
    soft = through(block, samples, np.ceil(sps * 360 * np.arange(80)))[0]
    assert np.mean(sliced != rows.ravel()) > 0.05
    assert np.mean((np.resize(soft.real, rows.shape) > points.mean()) != rows) < 0.003


def steady_link(symbols, seed, snr_db):
    return shaped(QPSK.points[symbols], 2, np.random.default_rng(seed), snr_db, 0.002, 5e-5)


def trained_at(snr_db, seed):
    pilots = np.random.default_rng(seed).integers(4, size=4000)
    return viterbinet.train(steady_link(pilots, seed, snr_db), pilots, constellation="qpsk", sps=2)


@pytest.mark.filterwarnings("ignore:from symbol", "ignore:the SER on held-out")
@pytest.mark.parametrize("seed", range(3))
def test_a_model_from_a_better_snr_keeps_its_lock(seed):
    symbols = np.random.default_rng(seed + 10).integers(4, size=100_000)
    samples = steady_link(symbols, seed, 7)
    stale, fresh = (
        np.count_nonzero(trained_at(snr_db, seed).detect(samples)[:99_000] != symbols[:99_000])
        for snr_db in (12, 7)
    )
    assert fresh < 4000 and stale < 1.2 * fresh


@pytest.mark.filterwarnings("ignore:from symbol")
@pytest.mark.parametrize("pattern", [[0], [0, 3]])
@pytest.mark.parametrize("seed", range(3))
def test_a_long_idle_pattern_does_not_turn_the_symbols(seed, pattern):
    symbols = np.random.default_rng(seed + 10).integers(4, size=40_000)
    symbols[10_000:30_000] = np.resize(pattern, 20_000)
    found = trained_at(12, seed).detect(steady_link(symbols, seed, 12))
    assert np.count_nonzero(found[:39_000] != symbols[:39_000]) < 40


def test_train_takes_holes_and_a_rotation():
    rng = np.random.default_rng(6)
    symbols = rng.integers(2, size=12_000)
    samples = shaped((2.0 * symbols - 1) * 1j ** np.arange(12_000), 2, rng, 12)
    known = np.where(np.arange(6000) % 100 < 60, symbols[:6000], np.nan)
    model = viterbinet.train(samples[:12_000], known, sps=2, rotation=np.pi / 2)
    assert "products" not in model.describe()  # The channel is linear.
    assert np.count_nonzero(model.detect(samples)[:11_900] != symbols[:11_900]) < 3


@pytest.mark.parametrize("likelihood", ["auto", "classifier"])
def test_one_model_serves_detect_and_the_equalizer(likelihood, tmp_path):
    link = bursts(count=8, payload=1000, snr_db=18)
    block = viterbinet.equalizer(link.points, 1, link.training, "mark", likelihood=likelihood)
    assert block.model is None
    assert link.errors(through(block, link.samples, link.starts)[0]).sum() < 3
    assert block.model.likelihood.kind == likelihood.replace("auto", "linear")
    block.model.save(path := tmp_path / "model.npz")

    other = bursts(count=2, payload=1000, snr_db=18, seed=1)
    found = viterbinet.load_model(path).detect(other.samples[other.starts[0] :])
    assert np.count_nonzero(found[64:1064] != other.payloads[0]) < 3
    soft = through(viterbinet.equalizer(link.points, model=path), other.samples[40:])[0]
    assert other.errors(soft, other.starts - 40).sum() < 3


def test_a_short_latency_costs_no_errors():
    link = bursts(count=6, payload=700, snr_db=18, sps=2, offset=0.001)
    block = viterbinet.equalizer(link.points, 2, link.training, "mark", latency=200)
    assert link.errors(through(block, link.samples, 2 * link.starts)[0]).sum() < 3


@pytest.mark.parametrize("seed", range(24))
def test_any_bursts_with_any_damage_give_a_finite_symbol_for_each_period(seed):
    rng = np.random.default_rng(seed)
    choices = [1, 2], [0, 13, 64, 1100], [5, 400], [0, 700]
    sps, training, payload, gap = (int(rng.choice(one)) for one in choices)
    link = bursts(count=3, sps=sps, training=training, payload=payload, gap=gap, seed=seed)
    for start in 0, rng.integers(len(link.samples)):
        link.samples[start:][: rng.choice([40, 900])] = rng.choice([0, 3, np.nan, np.inf])
    block = viterbinet.equalizer(link.points, sps, link.training, "mark", latency=200)
    soft = through(block, link.samples, sps * link.starts)[0]
    assert len(soft) == len(link.samples) // sps and np.isfinite(soft).all()


def test_train_skips_a_long_gap_at_the_start():
    rng = np.random.default_rng(7)
    symbols = rng.integers(4, size=5000)
    samples = shaped(QPSK.points[symbols], 2, rng)
    samples[:1400] = np.nan
    model = viterbinet.train(samples, symbols, constellation="qpsk", sps=2)
    assert model.held_out_ser < 0.002
