import os
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pmt
import pytest
from flowgraphs import Inbox, receive
from gnuradio import channels, gr, pdu, viterbinet
from gnuradio import filter as gr_filter
from gnuradio.viterbinet.frontends.iq.front_end import IqFrontEnd
from gnuradio.viterbinet.frontends.iq.waveform import Waveform
from gnuradio.viterbinet.receiving import budget
from gnuradio.viterbinet.receiving.loop import Receiver
from gnuradio.viterbinet.receiving.settings import Settings
from gnuradio.viterbinet.receiving.trainer import Trainer
from radio_links import listen, noise, propagate, transmit
from scipy.signal import welch
from scipy.special import erfc

BOTH = ["bpsk", "qpsk"]


@pytest.mark.parametrize("constellation", BOTH)
def test_gnu_radios_matched_filter_gets_back_every_symbol(constellation):
    frame_format, payloads, iq = transmit(constellation, 1)
    sent = frame_format.constellation.points[frame_format.encode(payloads[0], last=True)]
    filtered = np.convolve(iq, gr_filter.firdes.root_raised_cosine(1, 4, 1, 0.35, 65))
    first = abs(np.correlate(filtered[:600], np.kron(sent[:96], [1, 0, 0, 0]))).argmax()
    received = filtered[first::4][: len(sent)]
    assert abs(received / abs(received).mean() - sent).max() < 0.03


@pytest.mark.parametrize("sps", [4, 3.7, 12.5])
def test_transmission_stays_in_its_band_and_below_full_scale(sps):
    _, _, iq = transmit("bpsk", 2, sps)
    frequencies, powers = welch(iq, sps, nperseg=1024, return_onesided=False, detrend=False)
    assert powers[abs(frequencies) > 0.75].sum() < 1e-4 * powers.sum()
    assert 0.7 < abs(iq).max() < 0.901


@pytest.mark.parametrize("seed", range(6))
def test_every_frame_arrives_with_all_impairments_at_once(seed):
    rng = np.random.default_rng(seed)
    frame_format, payloads, iq = transmit(BOTH[seed % 2])
    times, turns = np.arange(-6, 20), np.exp(2j * np.pi * rng.random(3))
    paths = zip([0, *rng.uniform(1, 12, 2)], turns * [1, 0.7, 0.35], strict=True)
    taps = sum(gain * np.sinc(times - delay) for delay, gain in paths).tolist()
    offset, ppm = rng.choice([-0.02, 0.02]), rng.choice([-100, 100])
    faults = channels.distortion_3_gen(-0.25), channels.phase_noise_gen(2, 0.003)
    received = propagate(iq, *faults, taps=taps, offset=offset, ppm=ppm, seed=seed)
    gain = (0.001, 1, 1000)[seed % 3]
    delivered, status = listen(gain * (received + 3 - 2j), frame_format)
    assert delivered == payloads

    def typical(key):
        return np.median([one[key] for one in status])

    assert typical("carrier_offset") == pytest.approx(offset, abs=1e-4)
    assert typical("clock_offset_ppm") == pytest.approx(ppm, abs=25)
    assert typical("level_db") == pytest.approx(20 * np.log10(gain * received.std()), abs=1.5)
    assert 14 < typical("snr_db") < 18.5
    assert all(one["locked"] for one in status)


@pytest.mark.parametrize("sps", [2, 2.5, 48_000 / 9600, 2_048_000 / 57_600, 250])
def test_any_sample_rate_serves(sps):
    frame_format, payloads, iq = transmit("qpsk", 2, sps)
    delivered, status = listen(propagate(iq, sps=sps, taps=[1], snr_db=12), frame_format, sps)
    assert delivered == payloads
    spacing = status[1]["offset"] - status[0]["offset"]
    assert spacing == pytest.approx(frame_format.max_symbols * sps, abs=sps + 1)


@pytest.mark.parametrize(
    ("constellation", "layout"),
    [
        ("bpsk", {"codeword_bytes": 24, "data_bytes": 16, "preamble_symbols": 64}),
        ("qpsk", {"codeword_bytes": 24, "data_bytes": 16, "preamble_symbols": 64}),
        ("qpsk", {"preamble_symbols": 400}),
        ("8psk", {}),
        ("16qam", {}),
    ],
)
def test_other_formats_serve(constellation, layout):
    frame_format, payloads, iq = transmit(constellation, 6, **layout)
    assert listen(propagate(iq, snr_db=27), frame_format)[0] == payloads


@pytest.mark.parametrize(("constellation", "snr_db"), [("bpsk", 5.5), ("qpsk", 8.5)])
def test_noise_alone_costs_under_half_a_decibel_more_than_in_theory(constellation, snr_db):
    frame_format, payloads, iq = transmit(constellation, 24)
    delivered, status = listen(propagate(iq, snr_db=snr_db, taps=[1]), frame_format)
    assert len(set(delivered) & set(payloads)) >= 23
    bits = frame_format.constellation.bits.shape[1]
    theory = bits * erfc(np.sqrt(10 ** ((snr_db - 0.5) / 10) / bits)) / 2
    assert np.mean([one["ser"] for one in status]) < theory


@pytest.mark.parametrize("snr_db", [-1, 1, 3])
def test_frames_too_weak_to_decode_report_their_true_snr(snr_db):
    frame_format, _, iq = transmit("bpsk", 8)
    delivered, status = listen(propagate(iq, snr_db=snr_db, taps=[1]), frame_format)
    assert not delivered and len(status) >= 4
    assert np.median([one["snr_db"] for one in status]) == pytest.approx(snr_db, abs=1)


def test_a_closed_eye_is_no_obstacle():
    frame_format, payloads, iq = transmit("qpsk")
    nulled = propagate(iq, taps=[1, 0, 0, 0, 2, 0, 0, 0, 1], snr_db=13)
    assert listen(nulled, frame_format)[0] == payloads


@pytest.mark.parametrize("constellation", BOTH)
def test_an_echo_may_be_stronger_than_the_first_path(constellation):
    frame_format, payloads, iq = transmit(constellation)
    received = propagate(iq, taps=[1, *np.zeros(55), 1.6j], snr_db=15)
    assert listen(received, frame_format)[0] == payloads


def test_fading_is_followed_within_frames():
    frame_format, payloads, iq = transmit("qpsk", 24)
    fading = channels.selective_fading_model(8, 4e-5, True, 4, 3, [1, 4.6, 9.4], [1, 0.7, 0.35], 16)
    assert listen(propagate(iq, fading, taps=[1], snr_db=25), frame_format)[0] == payloads


def test_impulses_are_blanked():
    frame_format, payloads, iq = transmit("qpsk")
    received = propagate(iq, taps=[1], snr_db=11)
    hits = np.random.default_rng(1).random(len(received)) < 0.03
    assert listen(received + hits * noise(len(received), 30, seed=2), frame_format)[0] == payloads


def test_bursts_from_different_senders_all_arrive():
    frame_format, payloads, iq = transmit("qpsk", 1)
    rng, pieces = np.random.default_rng(0), []
    for gain in 1, 100, 0.01, -3j, 0.3, 1:
        taps = [1, *np.zeros(rng.integers(10)), 0.8 * np.exp(7j * rng.random())]
        burst = propagate(iq, taps=taps, offset=rng.uniform(-0.02, 0.02), snr_db=30)
        pieces += [gain * burst, np.zeros(rng.integers(3000))]
    received = np.concatenate(pieces)
    assert listen(received + noise(len(received), 1e-3), frame_format)[0] == payloads * 6


@pytest.mark.parametrize(("sps", "codeword_bytes"), [(4, 255), (2.5, 48)])
def test_a_pdu_arrives_with_no_samples_after_it(sps, codeword_bytes):
    frame_format = viterbinet.LinkFormat("qpsk", codeword_bytes, codeword_bytes - 32)
    sender = viterbinet.radio_transmitter(frame_format, sps)
    receiver = viterbinet.radio_receiver(frame_format, sps, likelihood="linear")
    graph = gr.top_block()
    sent = [b"one", bytes(range(256)) * 2]
    graph.connect(sender, channels.channel_model(0.02), receiver)
    relay = pdu.pdu_remove(pmt.intern("unused"))
    graph.msg_connect(relay, "pdus", sender, "pdus")
    inbox = Inbox(graph, receiver, "pdus")
    graph.start()
    try:
        for count, payload in enumerate(sent, 1):
            vector = pmt.init_u8vector(len(payload), list(payload))
            relay._post(pmt.intern("pdus"), pmt.cons(pmt.make_dict(), vector))
            deadline = time.monotonic() + 60
            while len(inbox.messages()) < count and time.monotonic() < deadline:
                time.sleep(0.01)
            assert inbox.payloads() == sent[:count]
    finally:
        graph.stop()
        graph.wait()


@pytest.mark.parametrize("seed", range(4))
def test_how_the_stream_is_cut_changes_nothing(seed):
    rng, sps = np.random.default_rng(seed), (4, 3.7)[seed % 2]
    frame_format, _, iq = transmit("qpsk", 4, sps)
    received = propagate(iq, sps=sps, snr_db=10, seed=seed) + np.complex64(1j)

    def statuses(pieces):
        settings = Settings(frame_format, "complex")
        receiver = Receiver(
            settings, Trainer(None, "linear"), front_end=IqFrontEnd(Waveform(frame_format, sps))
        )
        reports = [report for piece in pieces for report in receiver.push(piece)]
        return [report.status for report in (*reports, *receiver.flush())]

    cuts = np.sort([0, 1, 2, *rng.integers(len(received), size=3 * 6**seed)])
    whole = statuses([received])
    assert len(whole) == 4
    assert statuses(np.split(received, cuts)) == whole


def test_small_work_calls_give_the_same_messages():
    frame_format, _, iq = transmit("qpsk", 4)
    received = propagate(iq)  # Once: GNU Radio's channel rounds differently from run to run.
    assert listen(received, frame_format, chunk=97) == listen(received, frame_format)


def test_frames_at_the_very_ends_of_a_recording_count():
    frame_format, payloads, iq = transmit("bpsk", 2)
    assert listen(iq[24 : 24 + 8 * frame_format.max_symbols - 40] + 5, frame_format)[0] == payloads


def _set(value):
    return lambda before, span, after: (before, np.full(len(span), value), after)


FAULTS = {
    "nan": _set(np.nan),
    "infinity": _set(np.inf),
    "huge values": _set(3e38),
    "loud noise": lambda before, span, after: (before, noise(len(span), 1e9), after),
    "long silence": lambda before, span, after: (before, np.zeros(200_000), after),
    "clipping": lambda before, span, after: (before, 9 * np.sign(span.real), after),
    "dropped samples": lambda before, span, after: (before, after),
    "40 dB up": lambda before, span, after: (before, 100 * span, 100 * after),
    "40 dB down": lambda before, span, after: (before, span / 100, after / 100),
    "inverted polarity": lambda before, span, after: (before, -span, -after),
    "a new DC offset": lambda before, span, after: (before, span + 30, after + 30),
}


@pytest.mark.parametrize("constellation", BOTH)
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_costs_only_the_frame_that_it_touches(fault, constellation):
    frame_format, payloads, iq = transmit(constellation)
    length = 4 * frame_format.max_symbols
    pieces = np.split(propagate(iq) + 0.2, [int(3.4 * length), int(3.9 * length) + 1])
    delivered, status = listen(np.concatenate(FAULTS[fault](*pieces)), frame_format)
    assert [one for one in delivered if one != payloads[3]] == payloads[:3] + payloads[4:]
    assert [one["corrected_bytes"] for one in status[-4:]] == [0] * 4
    numbers = [value for one in status for value in one.values() if isinstance(value, float)]
    assert np.isfinite(numbers).all()


def test_scattered_nans_and_hard_clipping_cost_no_frame():
    frame_format, payloads, iq = transmit("bpsk")
    received = propagate(iq)
    received = received.view(np.float32).clip(-0.3, 0.3).view(np.complex64)
    received[::101] = np.nan
    assert listen(received, frame_format)[0] == payloads


@pytest.mark.parametrize(
    "kind", ["noise", "tone", "zeros", "constant", "impulses", "data", "empty"]
)
def test_no_frame_comes_from_nothing(kind):
    count, rng = 400_000, np.random.default_rng(5)
    symbols = rng.choice([-1, 1], count // 4).repeat(4)
    iq = {
        "noise": noise(count),
        "tone": np.exp(0.05j * np.arange(count)) + noise(count, 0.01),
        "zeros": np.zeros(count),
        "constant": np.full(count, 0.3 - 1j),
        "impulses": rng.standard_cauchy(count) * noise(count),
        "data": np.convolve(symbols, [1, 0, 0, 0, 0.9]),
        "empty": np.empty(0),
    }[kind]
    receiver = viterbinet.radio_receiver()
    assert receive(iq.astype(np.complex64), receiver) == ([], [])
    assert receiver.model is None


def test_a_learned_noise_shape_survives_a_new_gain_phase_and_channel(tmp_path):
    _, payloads, iq = transmit("bpsk", 3)
    first = viterbinet.radio_receiver(likelihood="density")
    assert receive(propagate(iq, channels.distortion_3_gen(-0.4), snr_db=25), first)[0] == payloads
    first.model.save(tmp_path / "link.npz")

    second = viterbinet.radio_receiver(model=tmp_path / "link.npz")
    other = -300j * propagate(iq, taps=[1, 0, 0, 0, -0.5], offset=-0.01)
    delivered, status = receive(other, second)
    assert delivered == payloads
    assert [one["likelihood"] for one in status] == ["density"] * 3
    assert np.array_equal(second.model.likelihood.noise, first.model.likelihood.noise)


@pytest.mark.parametrize(
    "options", [{"feedback": "live"}, {"memory": 3}, {"likelihood": "classifier"}]
)
def test_options_deliver_too(options):
    frame_format, payloads, iq = transmit("bpsk", 3)
    delivered, status = listen(propagate(iq), frame_format, **options)
    assert delivered == payloads
    assert all(status[-1][key] == value for key, value in options.items() if key in status[-1])


@pytest.mark.parametrize(("idle_seconds", "retries"), [(0, False), (100, True)])
def test_a_live_receiver_retries_only_in_spare_time(monkeypatch, idle_seconds, retries):
    frame_format, _, iq = transmit("qpsk", 24)
    pieces = np.array_split(propagate(iq, taps=[1], snr_db=7.7), 12)
    now, tick = [0.0], 0.125

    def monotonic():
        """Work is so slow that a tick passes between any two readings."""
        now[0] += tick
        return now[0]

    monkeypatch.setattr(budget, "time", SimpleNamespace(monotonic=monotonic))

    def statuses(feedback):
        settings = Settings(frame_format, "complex")
        receiver = Receiver(
            settings,
            Trainer(None, "linear"),
            feedback,
            front_end=IqFrontEnd(Waveform(frame_format)),
        )
        reports = []
        for piece in pieces:
            now[0] += idle_seconds - tick
            reports += receiver.push(piece)
        return [report.status for report in (*reports, *receiver.flush())]

    live, lockstep = statuses("live"), statuses("lockstep")
    delivered = [sum(one["decoded"] for one in run) for run in (live, lockstep)]
    assert len(live) == 24
    assert all(0.005 < one["ser"] < 0.1 for one in live)
    assert delivered[0] >= delivered[1] - 1 if retries else 0 < delivered[0] < delivered[1] - 4


def test_blas_has_one_thread_while_a_receiver_works_and_all_its_threads_after():
    script = f"""
import sys
sys.path.append({str(Path(__file__).parent)!r})
from radio_links import listen, propagate, transmit
from gnuradio.viterbinet.likelihoods.linear import Linear
from threadpoolctl import threadpool_info

def show():
    pools = [one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"]
    print(max(pools, default=1))  # The reference BLAS has no threads.

class Watched(Linear):
    @classmethod
    def fit(cls, trellis, pilots):
        show()
        return Linear.fit(trellis, pilots)

show()
listen(propagate(transmit("bpsk", 1)[2]), likelihood=Watched)
show()
"""
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "2"}
    shown = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    before, *during, after = shown.split()
    assert (set(during), after) == ({"1"}, before)


@pytest.mark.parametrize(("snr_db", "kind"), [(25, "linear"), (9, "density")])
def test_a_density_is_fitted_only_where_there_are_errors_to_mend(snr_db, kind):
    _, payloads, iq = transmit("bpsk", 12)
    received = propagate(iq, taps=[1], snr_db=snr_db)
    bursts = (
        np.random.default_rng(0).random(len(received) // 8 + 1).repeat(8)[: len(received)] < 0.04
    )
    received += bursts * noise(len(received), 4 * received.std() * 10 ** (-snr_db / 20), seed=1)
    delivered, status = listen(received, likelihood="auto")
    assert len(delivered) >= len(payloads) - 1
    assert status[-1]["likelihood"] == kind


def test_retries_use_up_the_spare_time(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(budget, "time", SimpleNamespace(monotonic=lambda: now[0]))
    spare, retries = budget.SpareTime(), 0
    for _ in range(1000):
        now[0] += 0.001
        with spare.working():
            if spare.allows_retry():
                now[0], retries = now[0] + 0.02, retries + 1
            spare.settle()
    assert retries == pytest.approx(1000 * 0.001 / 0.02, abs=3)


def test_a_run_of_easy_frames_is_skimmed_and_a_new_sender_gets_its_own_readings():
    frame_format, payloads, iq = transmit("qpsk", 20)
    first = propagate(iq, snr_db=25)
    second = propagate(iq[: 5 * 4 * frame_format.max_symbols + 64], offset=-0.01, snr_db=25)
    delivered, status = listen(np.concatenate([first, second]), frame_format)
    assert delivered == payloads + payloads[:5]
    offsets = [one["carrier_offset"] for one in status]
    assert offsets == pytest.approx([0.02] * 20 + [-0.01] * 5, abs=1e-4)
    spacings = np.diff([one["offset"] for one in status[:20]])
    assert spacings == pytest.approx(4 * frame_format.max_symbols, abs=8)  # Either path.
    assert sum(one["updated"] for one in status[8:]) == 2


@pytest.mark.parametrize("block", ["radio_transmitter", "radio_receiver"])
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"sps": 1.5}, "sps must be"),
        ({"sps": float("nan")}, "sps must be"),
        ({"rolloff": 0}, "rolloff must be"),
        ({"frame_format": viterbinet.BareFormat()}, "by a preamble of at least 16 symbols"),
        ({"frame_format": viterbinet.LinkFormat("ook")}, "centred on zero"),
    ],
)
def test_bad_settings_are_refused(block, options, cause):
    with pytest.raises(viterbinet.ViterbiNetError, match=cause):
        getattr(viterbinet, block)(**options)


def amplified(iq, snr_db):
    """Through Rapp's amplifier, 2 dB into saturation, with AM/PM conversion."""
    drive = abs(iq / iq.std()) ** 2 / 0.64
    distorted = iq * (1 + drive**2) ** -0.25 * np.exp(0.5j * drive / (1 + drive))
    return propagate(distorted, taps=[1], snr_db=snr_db)


def test_a_saturating_amplifier_is_learned_from_frames_that_fail():
    frame_format, payloads, iq = transmit("16qam", 24)
    received = amplified(iq, 17)
    assert len(set(listen(received, frame_format)[0]) & set(payloads)) >= 21
    assert len(listen(received, frame_format, likelihood="linear")[0]) <= 12


def test_one_senders_amplifier_is_not_held_against_the_next():
    frame_format, payloads, iq = transmit("16qam", 8)
    senders = [amplified(iq, 19), propagate(iq, taps=[1], snr_db=16.5, seed=1)]
    assert listen(np.concatenate(senders), frame_format)[0] == payloads * 2


@pytest.mark.parametrize("taps", [[1], [1, 0, 0, 0, 2, 0, 0, 0, 1]])
@pytest.mark.parametrize("constellation", BOTH)
def test_a_link_with_no_noise_keeps_its_lock_from_frame_to_frame(constellation, taps):
    """Acquiring each frame afresh would give the same payloads, at a tenth of the speed."""
    frame_format, _, iq = transmit(constellation, 12)
    front_end = IqFrontEnd(Waveform(frame_format))
    captures = [*front_end.push(propagate(iq, taps=taps, snr_db=70)), *front_end.flush()]
    assert len(captures) == 12 and sum(one.origin.is_carried for one in captures) >= 10
