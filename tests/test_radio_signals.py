"""The radio receiver among other signals, off centre, mirrored, and through long echoes."""

import copy
from dataclasses import replace

import numpy as np
import pytest
from gnuradio import viterbinet
from gnuradio.viterbinet.dsp.spectrum import find_bands, without_lines
from gnuradio.viterbinet.frontends.iq.front_end import IqFrontEnd
from gnuradio.viterbinet.frontends.iq.waveform import Waveform
from radio_links import ECHOES, listen, noise, propagate, tone, transmit
from scipy.signal import firwin, oaconvolve

SHORT = {"codeword_bytes": 24, "data_bytes": 16, "preamble_symbols": 64}


def unit(iq):
    return iq / iq[: len(iq) // 4].std()


def shifted(iq, frequency, sps=4):
    return iq * tone(frequency, len(iq), sps)


def floor(count, snr_db, sps=4, seed=0):
    """The noise that gives a signal of unit power this Es/N0."""
    return noise(count, np.sqrt(sps) * 10 ** (-snr_db / 20), seed)


def captures(frame_format, *pieces, sps=4, carrier_offset=None):
    front_end = IqFrontEnd(Waveform(frame_format, sps), carrier_offset=carrier_offset)
    found = [one for piece in pieces for one in front_end.push(piece.astype(np.complex64))]
    return measured(front_end, [*found, *front_end.flush()])


def measured(front_end, found):
    return [replace(one, readings=front_end.measure(one, None)) for one in found]


@pytest.mark.parametrize(
    ("constellation", "frequency", "inverted"),
    [
        ("bpsk", 0.033, False),
        ("bpsk", -0.48, True),
        ("qpsk", 0.48, False),
        ("qpsk", 0.0, True),
        ("qpsk", -1.95, False),
        ("8psk", 1.3, True),
        ("16qam", -0.07, True),
    ],
)
def test_the_signal_is_found_anywhere_and_either_way_up(constellation, frequency, inverted):
    frame_format, payloads, iq = transmit(constellation, 3)
    received = propagate(iq, offset=0, snr_db=25)
    delivered, status = listen(
        shifted(received.conj() if inverted else received, frequency), frame_format
    )
    assert delivered == payloads
    assert [one["carrier_offset"] for one in status] == pytest.approx([frequency] * 3, abs=1e-4)
    assert {one.get("inverted") for one in status} == {
        None if constellation == "bpsk" else inverted
    }


@pytest.mark.parametrize("layout", [{}, SHORT])
def test_lone_weak_bursts_are_found_on_any_frequency(layout):
    frame_format, _, iq = transmit("bpsk", 1, **layout)
    rng = np.random.default_rng(3)
    frequencies = rng.uniform(-1.3, 1.3, 20)
    bursts = [np.pad(shifted(unit(iq), one), (rng.integers(9000), 0)) for one in frequencies]
    received = np.concatenate(bursts)
    found = captures(frame_format, received + floor(len(received), 5))
    assert [one.readings.carrier_offset for one in found] == pytest.approx(frequencies, abs=1e-3)


def test_a_far_carrier_costs_no_frames_near_the_threshold():
    frame_format, payloads, iq = transmit("qpsk", 24)
    received = shifted(propagate(iq, snr_db=8.5, taps=[1]), 0.48)
    assert len(set(listen(received, frame_format)[0]) & set(payloads)) >= 23


def test_a_drifting_carrier_is_followed():
    frame_format, payloads, iq = transmit("qpsk", 24)
    received = propagate(iq, offset=0, snr_db=14)
    frequencies = np.linspace(0.5, 0.4, len(received))
    delivered, status = listen(received * np.exp(0.5j * np.pi * frequencies.cumsum()), frame_format)
    assert delivered == payloads
    middles = [one["offset"] + 2 * frame_format.max_symbols for one in status]
    assert [one["carrier_offset"] for one in status] == pytest.approx(
        frequencies[middles], abs=2e-4
    )


@pytest.mark.parametrize(("sps", "frequency"), [(32, 9.3), (250, -71.0)])
def test_a_narrow_signal_is_found_in_a_crowded_band_from_a_cheap_radio(sps, frequency):
    frame_format, payloads, iq = transmit("qpsk", 2, sps)
    count, received = len(iq), shifted(unit(iq), frequency, sps)
    for seed, (centre, width, size) in enumerate([(2.2, 1.2, 20), (-9, 6, 30), (-3, 0.4, 3)]):
        other = oaconvolve(noise(count, seed=seed), firwin(16 * sps + 1, width / sps), "same")
        received += shifted(size * other / other.std(), frequency + centre, sps)
    received += 10 * tone(frequency + 4, count, sps) + floor(count, 20, sps, seed=9)
    delivered, status = listen(received + 0.03 * received.conj() + 40, frame_format, sps)
    assert delivered == payloads
    assert all(one["snr_db"] > 16 and not one["inverted"] for one in status)


def test_an_image_is_not_taken_for_the_signal():
    frame_format, payloads, iq = transmit("qpsk", 1)
    received = np.concatenate([np.pad(shifted(unit(iq), 0.9), (977 * k, 0)) for k in range(6)])
    received += 0.1 * received.conj() + floor(len(received), 35)
    delivered, status = listen(received, frame_format)
    assert delivered == payloads * 6
    assert [one["carrier_offset"] for one in status] == pytest.approx([0.9] * 6, abs=1e-3)


@pytest.mark.parametrize(("wanted", "index"), [(-1.7, 0), (0.3, 1), (2.0, 2)])
def test_an_offset_chooses_among_signals(wanted, index):
    senders = [transmit("qpsk", frames, 8) for frames in (2, 3, 5)]
    received = floor(64_000, 20, 8)
    for (_, _, iq), frequency, size, start in zip(
        senders, (-1.5, 0, 1.6), (1, 3, 0.7), (9000, 0, 3000), strict=True
    ):
        received[start:][: len(iq)] += size * shifted(unit(iq), frequency, 8)
    assert listen(received, senders[0][0], 8, carrier_offset=wanted)[0] == senders[index][1]


def test_the_offset_can_be_changed_on_the_way():
    frame_format, _, iq = transmit("qpsk", 8)
    received = shifted(unit(iq), 1) + shifted(np.roll(unit(iq), 900), -1) + floor(len(iq), 20)
    front_end = IqFrontEnd(Waveform(frame_format), carrier_offset=1)
    first, second = np.array_split(received, 2)
    before = [
        round(one.readings.carrier_offset, 2) for one in measured(front_end, front_end.push(first))
    ]
    front_end.set_carrier_offset(-1)
    after = [
        round(one.readings.carrier_offset, 2) for one in measured(front_end, front_end.push(second))
    ]
    assert before == [1] * 3 and after[1:] == [-1] * (len(after) - 1) and len(after) >= 3
    with pytest.raises(viterbinet.ViterbiNetError, match="carrier_offset must be"):
        viterbinet.radio_receiver().set_carrier_offset(2.5)


@pytest.mark.parametrize(
    ("constellation", "snr_db", "signal", "carriers"),
    [
        ("bpsk", 7, 0, [0.21]),
        ("bpsk", 7, 0.48, [0.48]),
        ("qpsk", 10, 0, [0.004]),
        ("qpsk", 10, -0.7, [-0.2, -0.93]),
        ("16qam", 19, 0.1, [-0.13]),
    ],
)
def test_carriers_10_db_above_the_signal_cost_no_frame(constellation, snr_db, signal, carriers):
    frame_format, payloads, iq = transmit(constellation, 6)
    received = np.pad(shifted(unit(iq), signal), 3000)
    received += floor(len(received), snr_db)
    received += sum(np.sqrt(10) * tone(one, len(received)) for one in carriers)
    assert listen(received, frame_format)[0] == payloads


@pytest.mark.parametrize(
    ("constellation", "echoes"),
    [
        ("bpsk", {16: 0.9}),
        ("bpsk", {6.5: -0.8, 15.25: 0.6j}),
        ("qpsk", {16: 0.7j}),
        ("qpsk", {5: 0.8}),
        ("qpsk", {9.5: -1}),
        ("qpsk", {12: 2}),
        ("qpsk", {15.5: 4j}),
        ("qpsk", {k: 0.5 * 0.9**k * np.exp(1j * k * k) for k in range(1, 17)}),
        ("16qam", {11.25: 0.5}),
    ],
)
def test_late_echoes_cost_no_frame(constellation, echoes):
    frame_format, payloads, iq = transmit(constellation, 4)
    taps = np.zeros(65, complex)
    taps[[0, *(round(4 * delay) for delay in echoes)]] = 1, *echoes.values()
    snr_db = {"bpsk": 13, "qpsk": 17, "16qam": 22}[constellation]
    delivered, status = listen(propagate(iq, taps=taps.tolist(), snr_db=snr_db), frame_format)
    assert delivered == payloads
    assert [one["snr_db"] for one in status] == pytest.approx([snr_db] * 4, abs=1.5)


@pytest.mark.parametrize("constellation", ["bpsk", "qpsk", "16qam"])
def test_every_frame_has_its_own_snr(constellation):
    frame_format, _, iq = transmit(constellation, 24)
    truth = np.array([30] * 12 + [10] * 3 + [22, 30, 4, 4, 30, 18, 30, 30, 30, 30])
    levels = np.r_[[30] * 24, truth.repeat(4 * frame_format.max_symbols)][: len(iq)]
    status = listen(unit(iq) + floor(len(iq), 0) * 10 ** (-levels / 20), frame_format)[1]
    assert [one["snr_db"] for one in status] == pytest.approx(list(truth[:24]), abs=2)
    assert len({one["snr_db"] for one in status}) == 24


@pytest.mark.parametrize(
    ("taps", "snr_db"), [([1], -2), (np.kron([1, 2, 3, 2, 1], [1, 0, 0, 0]), 1)]
)
def test_coded_frames_are_found_far_below_the_uncoded_threshold(taps, snr_db):
    frame_format, _, iq = transmit("bpsk", 3, code="convolutional")
    received = propagate(np.pad(iq, (700, 0)), taps=list(map(complex, taps)), snr_db=snr_db)
    found = captures(frame_format, shifted(received, -0.6))
    assert [one.readings.carrier_offset for one in found] == pytest.approx([-0.58] * 3, abs=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_neither_the_cuts_nor_a_copy_change_the_search(seed):
    rng = np.random.default_rng(seed)
    frame_format, _, iq = transmit("qpsk", 2, 3.7)
    bursts = [np.pad(shifted(unit(iq), one, 3.7), (rng.integers(9000), 0)) for one in (1, -0.4, 1)]
    received = np.concatenate(bursts)
    received += floor(len(received), 12, seed=seed) + tone(0.8, len(received), 3.7)
    front_end, found = IqFrontEnd(Waveform(frame_format, 3.7)), []
    for piece in np.split(received, np.sort(rng.integers(len(received), size=8 * 2**seed))):
        front_end = copy.deepcopy(front_end)
        found += front_end.push(piece)
    whole = captures(frame_format, received, sps=3.7)
    assert len(whole) == 6
    assert [
        (one.offset, one.readings) for one in measured(front_end, [*found, *front_end.flush()])
    ] == [(one.offset, one.readings) for one in whole]


def test_synchronized_samples_keep_their_phase_timing_and_echoes():
    frame_format, payloads, iq = transmit("qpsk", 2)
    received = shifted(propagate(iq, taps=ECHOES, ppm=300, snr_db=40).conj(), 0.7)
    front_end = IqFrontEnd(Waveform(frame_format))
    samples = front_end.synchronized(next(front_end.push(received)))
    sent = frame_format.constellation.points[frame_format.encode(payloads[0])]
    design = np.lib.stride_tricks.sliding_window_view(sent, 13)
    taps, left = np.linalg.lstsq(design, samples[8 + 14 :: 2][: len(design)], rcond=None)[:2]
    assert left[0] / len(design) < 2e-3
    assert abs(taps).argmax() == 7 and np.sort(abs(taps))[-2] > 0.4


def test_a_weak_band_is_found_beside_a_strong_one_and_a_line():
    bins = np.arange(512)
    powers = 1 + 1000 * np.clip(3.5 - abs(bins - 200) / 6, 0, 1) ** 2 + 2 * (abs(bins - 250) <= 16)
    powers[400] = 1e5
    centres = [band.centre for band in find_bands(without_lines(powers, 9), [32], 2)]
    assert centres == pytest.approx([200, 250], abs=2)


def test_a_poor_match_where_a_frame_is_due_does_not_hide_an_early_one():
    frame_format, _, iq = transmit("bpsk", 3)
    length = 4 * frame_format.max_symbols
    received = np.delete(unit(iq), slice(2000, 4000))
    received[length:][:400] += 0.75 * unit(iq)[:400]
    found = captures(frame_format, received + floor(len(received), 20))
    assert [one.offset for one in found] == pytest.approx(
        [24, length - 1976, 2 * length - 1976], abs=4
    )


def test_a_run_follows_a_fast_clock():
    frame_format, payloads, iq = transmit("qpsk", 24)
    delivered, status = listen(propagate(iq, taps=[1], offset=0, ppm=300, snr_db=22), frame_format)
    assert delivered == payloads
    starts = np.arange(24) * 4 * frame_format.max_symbols / 1.0003
    assert np.ptp([one["offset"] for one in status] - starts) < 8
    assert [one["clock_offset_ppm"] for one in status] == pytest.approx([300] * 24, abs=15)


def test_bursts_are_found_in_a_band_that_has_long_held_other_things():
    frame_format, _, iq = transmit("bpsk", 1)
    rng, count = np.random.default_rng(4), 700_000
    other = oaconvolve(noise(count, seed=1), firwin(65, 0.2), "same")
    received = floor(count, 5) + shifted(5 * other / other.std(), -1.1) + 3 * tone(0.7, count)
    starts, frequencies = 150_000 + 55_003 * np.arange(10), rng.uniform(0.2, 0.8, 10)
    for start, frequency in zip(starts, frequencies, strict=True):
        received[start:][: len(iq)] += shifted(unit(iq), frequency)
    found = captures(frame_format, oaconvolve(received, firwin(65, 0.8), "same"))
    assert [one.offset for one in found] == pytest.approx(starts + 24, abs=4)


def test_a_signal_that_long_gave_no_frame_is_found_in_the_end():
    frame_format, _, iq = transmit("qpsk", 60)
    received = shifted(np.concatenate([unit(iq)[::-1], unit(iq)]), 0.6)
    assert len(captures(frame_format, received + floor(len(received), 15))) >= 30
