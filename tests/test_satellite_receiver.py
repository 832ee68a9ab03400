"""The FSK receiver and the blind equalizer, on real recordings and on simulated passes."""

import json
import re
from collections import defaultdict
from functools import cache, partial
from pathlib import Path

import fsk_signals as signals
import numpy as np
import pmt
import pytest
import soundfile
from gnuradio import blocks, gr, viterbinet
from gnuradio.viterbinet.frontends.fm.soft_symbols import BlindEqualizer
from gnuradio.viterbinet.likelihoods.autoregressive import Autoregressive
from scipy.signal import lfilter
from scipy.stats import norm

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

FORMATS = {
    "ax100-asm": viterbinet.Ax100Format(),
    "ccsds": viterbinet.CcsdsFormat(1115, 5),
    "ax25-g3ruh": viterbinet.Ax25Format(),
}
AX100 = FORMATS["ax100-asm"]


def receive(samples, frame_format=AX100, samp_rate=48000, baud=9600, cuts=()):
    return signals.receive(samples, frame_format, samp_rate, baud, cuts)


def recordings(shared_data):
    folder = shared_data / "recordings"
    for name, entry in json.loads((folder / "frames.json").read_text()).items():
        yield soundfile.read(folder / name)[0], entry


@cache
def closed_eye_pass():
    """Eight frames back to back, through the low-pass path."""
    rng = np.random.default_rng(0)
    payloads = [rng.bytes(60) for _ in range(8)]
    audio = signals.fm_audio([signals.transmission(AX100, payloads)], 48000, 9603, rng, gap=500)
    return signals.with_noise(signals.lowpass(audio, 5), rng), payloads


@pytest.mark.parametrize("path", ["clean", *signals.POOR_PATHS])
def test_real_recordings(shared_data, path):
    missed = 0
    for audio, entry in recordings(shared_data):
        if path != "clean":
            audio = signals.POOR_PATHS[path](audio, 48000 / entry["baud"])
            audio = signals.with_noise(audio, np.random.default_rng(0))
        got = [each.hex() for each in receive(audio, FORMATS[entry["framing"]], baud=entry["baud"])]
        missed += len(set(entry["frames"]) - set(got))
        # Astrocast sent a third frame, the next by its counters, which gr-satellites loses.
        assert all(each in entry["frames"] or each.startswith("001919451ffe") for each in got)
        assert len(set(got)) == len(got)
    assert missed <= (0 if path == "clean" else 2)


@pytest.mark.parametrize(
    ("framing", "size", "samp_rate", "baud", "clock_error", "path", "options"),
    [
        ("ax100-asm", 10, 44100, 4800, 0.003, signals.lowpass, {"bt": 0.3}),
        ("ax100-asm", 223, 11025, 9600, 0, signals.deemphasis, {}),
        ("ax100-asm", 50, 8000, 1200, 0.025, signals.ac_coupling, {}),
        ("ccsds", 1115, 22050, 9600, -0.008, signals.lowpass, {"carrier": (-0.3, 0.3)}),
        ("ax25-g3ruh", 30, 96000, 19200, 0, signals.echo, {}),
        ("ax25-g3ruh", 400, 48000, 9600, -0.001, partial(signals.echo, gain=1.2, symbols=1.4), {}),
    ],
)
def test_simulated_passes(framing, size, samp_rate, baud, clock_error, path, options):
    rng, form = np.random.default_rng(1), FORMATS[framing]
    payloads = [rng.bytes(size) for _ in range(3)]
    bursts = [signals.transmission(form, each, 24) for each in (payloads[:1], payloads[1:])]
    audio = signals.fm_audio(bursts, samp_rate, baud * (1 + clock_error), rng, gap=700, **options)
    audio = signals.with_noise(-path(audio, samp_rate / baud), rng, 0.05)
    assert sorted(receive(audio, form, samp_rate, baud)) == sorted(payloads)


@pytest.mark.parametrize(
    ("samp_rate", "baud", "index", "carrier"),
    [(48000, 9600, 0.5, (-0.6, 0.6)), (48000, 1200, 5, (5, 6)), (250_000, 4800, 1, (-2, -1.8))],
)
def test_weak_iq_off_frequency(samp_rate, baud, index, carrier):
    rng = np.random.default_rng(2)
    payloads = [rng.bytes(60) for _ in range(3)]
    burst = signals.transmission(AX100, payloads)
    iq = signals.iq([burst], samp_rate / baud, rng, 13, index, carrier, gap=300)
    iq[100:110] = np.nan
    assert receive(iq, AX100, samp_rate, baud, cuts=[1, 5000]) == payloads


def test_later_frames_rescue_earlier_ones():
    rng = np.random.default_rng(1)
    short, long = [rng.bytes(10) for _ in range(6)], [rng.bytes(223) for _ in range(2)]
    bursts = [signals.transmission(AX100, each, 16) for each in (*zip(short), long)]
    audio = signals.fm_audio(bursts, 48000, 9600 * 1.018, rng, gap=600, bt=0.3)
    audio = signals.with_noise(signals.lowpass(audio, 5, 0.25), rng, 0.07)
    assert len(receive(audio[:30_000])) < 3
    assert sorted(receive(audio)) == sorted(short + long)


def test_no_frame_is_tried_more_often_than_the_false_frame_bound_assumes():
    """Every other frame never passes, so it gets each retry, and the final one too."""
    words = defaultdict(set)

    class Refusing(viterbinet.Ax25Format):
        def decode(self, symbols, doubt=None):
            if len(symbols) < 400:
                return None
            number = int(np.argmin([np.sum(symbols[40:200] != one[40:200]) for one in sent]))
            if number % 2:
                return super().decode(symbols, doubt)
            words[number].add(symbols[26:400].tobytes())
            return None

    rng, form = np.random.default_rng(0), viterbinet.Ax25Format()
    payloads = [rng.bytes(50) for _ in range(8)]
    sent = [form.encode(payload) for payload in payloads]
    bursts = [signals.transmission(form, [payload], 200) for payload in payloads]
    audio = signals.with_noise(signals.frequency(bursts, 5, gap=300)[0], rng, 0.75)
    assert len(receive(audio, Refusing())) >= 2
    assert 6 < max(map(len, words.values())) <= 12


def test_frames_do_not_depend_on_chunking():
    audio, payloads = closed_eye_pass()
    cuts = np.sort(np.random.default_rng(0).integers(len(audio), size=200))
    assert receive(audio, cuts=[0, 1, 2, *cuts]) == payloads


FAULTS = {
    "nan": lambda rest: np.r_[np.full(900, np.nan), rest],
    "infinity": lambda rest: np.r_[np.inf, -np.inf, 3e38, 1e11, rest],
    "silence": lambda rest: np.r_[np.zeros(50_000), rest],
    "dropped samples": lambda rest: rest[333:],
    "40 dB up": lambda rest: 100 * rest,
    "40 dB down": lambda rest: rest / 100,
    "inversion": np.negative,
    "DC step": lambda rest: rest + 1,
    "clipping": lambda rest: rest.clip(-0.06, 0.06),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_costs_only_the_frame_that_it_touches(fault):
    audio, payloads = closed_eye_pass()
    got = receive(np.r_[audio[:17000], FAULTS[fault](audio[17000:])].astype(np.float32))
    assert sorted(set(got) | {payloads[3]}) == sorted(payloads)


@pytest.mark.parametrize("framing", FORMATS)
def test_no_frames_without_a_signal(framing):
    rng = np.random.default_rng(3)
    noise = signals.fm_audio([], 48000, 9600, rng, gap=10_000)
    others = np.zeros(9000), np.sign(np.sin(np.arange(9000) * np.pi / 5)), np.ones(9000)
    assert (
        receive(np.concatenate([noise, *others, rng.normal(size=20_000)]), FORMATS[framing]) == []
    )
    assert receive(np.ones(0), FORMATS[framing]) == receive(np.ones(3), FORMATS[framing]) == []


def stray_tags():
    keys = "rx_time", "packet_len", "packet_len"
    return [gr.python_to_tag((5000, pmt.intern(key), pmt.from_long(-1))) for key in keys]


def run_decoder(audio, frame_format):
    top, pdus, status = gr.top_block(), blocks.message_debug(), blocks.message_debug()
    decoder = viterbinet.fsk_decoder(frame_format, 48000, 9600)
    top.connect(blocks.vector_source_f(audio.tolist(), tags=stray_tags()), decoder)
    top.msg_connect(decoder, "pdus", pdus, "store")
    top.msg_connect(decoder, "status", status, "store")
    top.run()
    pdus, status = (
        [pmt.to_python(store.get_message(index)) for index in range(store.num_messages())]
        for store in (pdus, status)
    )
    return [data.tobytes() for _, data in pdus], status, decoder.error


def test_decoder_block_delivers_the_last_frame_and_describes_each():
    audio, payloads = closed_eye_pass()
    got, status, error = run_decoder(-audio[: 5 * (564 + 8 * 792 + 4)], AX100)
    assert (got, error) == (payloads, None)
    for number, each in enumerate(status):
        assert (each["frame"], each["inverted"]) == (number, True)
        assert each["offset"] == pytest.approx(5 * (564 + 792 * number), abs=25)
        assert each["baud"] == pytest.approx(9603, abs=3)
    assert len(status) == 8


def test_an_error_in_a_format_ends_the_flowgraph():
    class Broken(viterbinet.Ax100Format):
        def decode(self, symbols, doubt=None):
            raise KeyError("broken")

    assert isinstance(run_decoder(closed_eye_pass()[0], Broken())[2], KeyError)


@pytest.mark.parametrize(
    "arguments",
    [
        ("ax25", 48000, 9600),
        (AX100, 8000, 9600),
        (AX100, 48000, float("nan")),
        (AX100, 48000, 9600, "byte"),
        (viterbinet.BareFormat(), 48000, 9600),
        (viterbinet.LinkFormat("qpsk"), 48000, 9600),
    ],
)
def test_decoder_block_refuses_bad_arguments(arguments):
    with pytest.raises(viterbinet.ViterbiNetError):
        viterbinet.fsk_decoder(*arguments)


def test_the_manuals_own_frame_format_works():
    manual, names = (Path(__file__).parent.parent / "docs/satellites.md").read_text(), {}
    exec(re.search(r"## Adding a frame format.*?```python\n(.*?)```", manual, re.S)[1], names)
    form, rng = names["BeaconFormat"](), np.random.default_rng(4)
    payloads = [rng.bytes(32) for _ in range(4)]
    audio = signals.fm_audio([signals.transmission(form, payloads)], 48000, 9600, rng, gap=400)
    assert run_decoder(-signals.echo(audio, 5), form)[0] == payloads


def equalize(symbols, cuts=()):
    equalizer = BlindEqualizer()
    return np.concatenate([*map(equalizer.push, np.split(symbols, cuts)), equalizer.flush()])


def through(taps, rng, noise, count=4000):
    sent = rng.choice([-1.0, 1.0], count)
    received = np.convolve(sent, taps)[np.argmax(np.abs(taps)) :][:count]
    return sent, (received + noise * rng.normal(size=count)).astype(np.float32)


def test_equalizer_finds_each_burst_anew_and_keeps_its_polarity_and_place():
    rng, pieces, bursts = np.random.default_rng(5), [], []
    channels = [1, 0.9], [-40, -24, -20], [0.004, 0.008, 0.004], 0.6 ** np.arange(12), [1, -0.8]
    for taps in channels:
        sent, received = through(taps, rng, 0.12 * np.linalg.norm(taps), 1500)
        pieces += [2 * received.std() * rng.normal(size=700), [np.nan, np.inf], received]
        bursts.append((sum(map(len, pieces)), sent * np.sign(max(taps, key=abs))))
    symbols = np.concatenate(pieces).astype(np.float32)
    output = equalize(symbols)
    assert np.isfinite(output).all()
    for end, sent in bursts:
        assert np.mean(np.sign(output[end - 1500 : end]) != sent) < 0.005
    assert np.array_equal(output, equalize(symbols, np.sort(rng.integers(len(symbols), size=50))))


@pytest.mark.parametrize("noise", [0, 0.2, 0.45, 0.8])
def test_equalizer_does_no_harm(noise):
    sent, received = through([1], np.random.default_rng(6), noise, 20_000)
    output = equalize(received)
    assert np.sum(np.sign(output) != sent) <= 1.02 * np.sum(np.sign(received) != sent)
    assert np.abs(output).mean() == pytest.approx(np.abs(received).mean(), rel=0.05)


@pytest.mark.parametrize("count", [1, 300, 9000])
def test_equalizer_block_is_one_for_one(count):
    received = through([1, 0.8], np.random.default_rng(7), 0.1, count)[1]
    top, sink, tags = gr.top_block(), blocks.vector_sink_f(), stray_tags()[: count // 3000]
    top.connect(
        blocks.vector_source_f(received.tolist(), tags=tags), viterbinet.blind_equalizer(), sink
    )
    top.run()
    assert len(sink.data()) == count
    assert np.array_equal(sink.data(), equalize(received))
    assert [tag.offset for tag in sink.tags()] == [5000] * len(tags)


def test_equalizer_drops_in_before_the_deframers_of_gr_satellites(shared_data):
    peer = pytest.importorskip("satellite_peer", reason="needs gr-satellites", exc_type=ImportError)
    plain, equalized = [], []
    for audio, entry in recordings(shared_data):
        flags = ["--input_gain", "-1", "--clk_limit", "0.05"] * (entry["framing"] == "ccsds")
        audio = signals.echo(audio, 48000 / entry["baud"])
        audio = signals.with_noise(audio, np.random.default_rng(0))
        for frames, between in (plain, []), (equalized, [viterbinet.blind_equalizer()]):
            got = peer.decode(audio, 48000, entry["baud"], entry["framing"], flags, between)
            frames += [each for each in got if each.hex() in entry["frames"]]
    assert len(plain) <= 2
    assert len(equalized) >= 18


def test_the_likelihood_learns_feedback_and_taps_through_clicks_and_survives_a_file(tmp_path):
    rng, trellis = np.random.default_rng(8), viterbinet.Trellis.of("bpsk", 2)
    symbols = rng.integers(2, size=20_000)
    driving = lfilter([1, 0.5], 1, 2.0 * symbols - 1) + 0.3 + 0.2 * rng.normal(size=len(symbols))
    driving[::500] += 9
    samples = lfilter([1], [1, -0.6, 0.2], driving).astype(np.float32)
    fitted = Autoregressive.fit(trellis, viterbinet.Pilots.of(trellis, samples, symbols))
    assert fitted.whitener == pytest.approx([1, -0.6, 0.2, 0, 0], abs=0.01)
    assert [*fitted.taps, fitted.offset, fitted.noise] == pytest.approx(
        [1, 0.5, 0.3, 0.2], abs=0.01
    )
    viterbinet.Model(fitted, "float").save(tmp_path / "model.npz")
    costs = viterbinet.load_model(tmp_path / "model.npz").likelihood.costs(samples)
    own = costs[np.arange(1, len(symbols)), trellis.windows(symbols)]
    gaussian = -norm.logpdf(driving - lfilter([1, 0.5], 1, 2.0 * symbols - 1), 0.3, 0.2)[1:]
    assert np.median(np.abs(own - gaussian)) < 0.03
    assert own.max() < 12 < gaussian.max()


def test_snr_is_measured_on_each_frame():
    rng = np.random.default_rng(9)
    levels = signals.frequency([signals.transmission(AX100, [rng.bytes(200)])], 5, 400, bt=9)[0]
    audio = np.concatenate([levels + each * rng.normal(size=len(levels)) for each in (0.25, 0.8)])
    # Five samples a symbol average the noise down by 7 dB, less what the filter loses.
    expected = [10 * np.log10(5 / each**2) - 0.6 for each in (0.25, 0.8)]
    status = run_decoder(audio.astype(np.float32), AX100)[1]
    assert [each["snr_db"] for each in status] == pytest.approx(expected, abs=1)
    assert all(each["updated"] and each["likelihood"] == "autoregressive" for each in status)
