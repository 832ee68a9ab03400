"""The satellite frame formats, against GNU Radio's HDLC blocks, reedsolo and the standard."""

import numpy as np
import pmt
import pytest
import reedsolo
from gnuradio import blocks, digital, gr
from gnuradio.viterbinet import Ax25Format, Ax100Format, CcsdsFormat, ViterbiNetError
from gnuradio.viterbinet.framing.sync import FrameSearch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import max_len_seq

quick = settings(max_examples=30, derandomize=True, deadline=None, database=None)


def payloads_in(frame_format, symbols):
    starts = FrameSearch(frame_format).starts(20.0 * symbols - 10)
    frames = (frame_format.decode(symbols[start:] ^ inverted) for start, inverted in starts)
    return [frame.payload for frame in frames if frame]


@quick
@given(st.binary(min_size=15, max_size=223), st.booleans(), st.integers(0, 99))
def test_frames_are_found_at_any_place_and_polarity(payload, inverted, place):
    junk = np.random.default_rng(place).integers(2, size=place, dtype=np.uint8)
    for form in Ax100Format(), Ax25Format(), CcsdsFormat(len(payload)):
        symbols = np.concatenate([junk, form.encode(payload), junk]) ^ inverted
        assert payloads_in(form, symbols) == [payload]


def test_ccsds_follows_the_standard():
    randomiser = np.packbits(max_len_seq(8, length=8 * 396, taps=[3, 5, 7])[0])
    assert randomiser[:5].tobytes().hex() == "ff480ec09a"
    payload = np.random.default_rng(0).bytes(300)
    sent = np.packbits(CcsdsFormat(300, 3, "conventional").encode(payload)).tobytes()
    codec = reedsolo.RSCodec(32, fcr=112, prim=0x187, generator=0xAD)
    assert sent[:4].hex() == "1acffc1d"
    block = (np.frombuffer(sent[4:], np.uint8) ^ randomiser).tobytes()
    for lane in range(3):
        assert block[lane::3] == codec.encode(payload[lane::3])


def test_gnu_radio_deframes_our_ax25():
    payloads = [b"\xff" * 20, b"\x7e" * 20, np.random.default_rng(0).bytes(300)]
    idle = np.zeros(8000, np.uint8)  # The deframer holds its longest frame back.
    symbols = np.concatenate([idle, *map(Ax25Format().encode, payloads), idle])
    top, store = gr.top_block(), blocks.message_debug()
    deframer = digital.hdlc_deframer_bp(15, 500)
    nrzi = digital.diff_decoder_bb(2), digital.map_bb([1, 0])
    source = blocks.vector_source_b(symbols.tolist())
    top.connect(source, digital.descrambler_bb(0x21, 0, 16), *nrzi, deframer)
    top.msg_connect(deframer, "out", store, "store")
    top.run()
    messages = map(store.get_message, range(store.num_messages()))
    assert [bytes(pmt.u8vector_elements(pmt.cdr(each))) for each in messages] == payloads


def test_erasures_let_reed_solomon_correct_more():
    form, payload = Ax100Format(), bytes(range(40))
    symbols, wrong = form.encode(payload), 56 + 24 * np.arange(22)
    symbols[wrong] ^= 1
    symbols[[33, 40, 50]] ^= 1  # The Golay code corrects three.
    errors = np.zeros(len(symbols))
    errors[wrong] = 0.4
    assert form.decode(symbols) is None
    frame = form.decode(symbols, errors)
    assert (frame.payload, frame.corrected_bytes) == (payload, 22)
    assert np.array_equal(frame.symbols, form.encode(payload))


@pytest.mark.parametrize(("length", "erasures"), [(255, 6), (64, 18)])
def test_erasures_stop_where_the_manual_says(length, erasures):
    form, reach = CcsdsFormat(length - 32), erasures + (32 - erasures) // 2
    sent = form.encode(np.random.default_rng(0).bytes(length - 32))
    for count in (reach, reach + 1):
        symbols = sent.copy()
        symbols[64 + 16 * np.arange(count)] ^= 1
        assert (form.decode(symbols, 0.4 * (symbols != sent)) is not None) == (count == reach)


def test_no_length_from_the_air_makes_a_frame_of_noise():
    form, rng = Ax100Format(), np.random.default_rng(0)
    for length in range(256):
        # The Golay code is linear, so two lengths that can be sent add up to any other.
        other = 128 if length < 128 else 64
        first, second = (form.encode(bytes(one - 32))[32:56] for one in (other, other ^ length))
        head = np.append(form.preamble, first ^ second)
        for body in rng.bytes(255), rng.bytes(5):
            symbols = np.append(head, np.unpackbits(np.frombuffer(body, np.uint8)))
            assert form.decode(symbols, rng.random(2096)) is None


def test_a_miscorrected_length_adds_no_bytes():
    form = Ax100Format()
    symbols = np.concatenate([form.encode(b"a" * 50), np.ones(40, np.uint8)])
    symbols[:56] = form.encode(b"a" * 53)[:56]
    symbols[33] ^= 1
    assert form.decode(symbols) is None


@pytest.mark.parametrize("idle", [[0], [1], [0, 1]])
def test_an_idle_pattern_after_a_sync_word_is_no_frame(idle):
    for form in Ax100Format(), CcsdsFormat(223), CcsdsFormat(223, 1, "conventional"):
        symbols = form.encode(bytes(223))
        symbols[-2040:] = np.resize(idle, 2040)
        assert form.decode(symbols) is None


def test_a_crc_16_is_not_risked_on_an_unreliable_frame():
    symbols = Ax25Format().encode(bytes(range(100)))
    assert Ax25Format().decode(symbols, np.full(len(symbols), 0.001))
    assert Ax25Format().decode(symbols, np.full(len(symbols), 0.01)) is None


@pytest.mark.parametrize(
    "settings", [(224,), (0,), (100, 3), (223, 9), (223, 1, "polar"), (10**12, 5)]
)
def test_impossible_ccsds_settings_are_refused(settings):
    with pytest.raises(ViterbiNetError):
        CcsdsFormat(*settings)
