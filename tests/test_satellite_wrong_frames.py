"""Every known way for a Reed-Solomon block or a CRC-16 to pass as bytes that were not sent."""

from itertools import product

import numpy as np
import pytest
from gnuradio.viterbinet import Ax25Format, Ax100Format, CcsdsFormat, ViterbiNetError
from gnuradio.viterbinet.framing.ccsds import bits_of, randomise
from gnuradio.viterbinet.framing.chase import chase
from gnuradio.viterbinet.framing.vetting import SCRAMBLER, SHORT, VettedFormat

SCRAMBLERS = ("ccsds", "none")
AFTER = {"idle": b"\x55", "zeros": b"\0", "ones": b"\xff", "sync": b"\x1a\xcf\xfc\x1d"}


def followed(symbols, fill=b"\x55"):
    return np.append(symbols, np.resize(bits_of(fill), 17000))


@pytest.mark.parametrize(("depth", "scrambler"), [*product([1, 2, 5], SCRAMBLERS)])
def test_a_block_of_another_size_is_refused_and_its_size_is_found(depth, scrambler):
    rng = np.random.default_rng(depth)
    sizes = (223, 222), (223, 220), (223, 207), (200, 199), (200, 190), (222, 223), (100, 104)
    for (stated, true), fill in product(sizes, AFTER.values()):
        payload = rng.bytes(true * depth)
        symbols = followed(
            CcsdsFormat(true * depth, depth, "dual", scrambler).encode(payload), fill
        )
        for assumed in SCRAMBLERS:
            given = CcsdsFormat(stated * depth, depth, "dual", assumed)
            assert given.decode(symbols) is None, (stated, true, fill, assumed)
        if fill == b"\x55" and true < 223:
            frames = (variant.decode(symbols) for variant in given.variants(symbols))
            assert next(filter(None, frames)).payload == payload


@pytest.mark.parametrize(("stated", "true"), [(223, 222), (222, 223)])
def test_a_size_that_is_one_byte_out_lets_no_frame_in_hundreds_through(stated, true):
    rng, stream, passed = np.random.default_rng(0), VettedFormat(CcsdsFormat(stated)), 0
    for _ in range(1500):
        symbols = np.append(CcsdsFormat(true).encode(rng.bytes(true)), bits_of(rng.bytes(6)))
        passed += stream.inner.decode(symbols) is not None
        assert stream.decode(symbols) is None
    assert passed


@pytest.mark.parametrize("fill", [b"\0", b"\x55", b"abc"])
def test_sparse_data_of_another_size_or_interleaving_is_refused(fill):
    shapes = (223, 1), (100, 1), (446, 2), (300, 2), (892, 4), (1115, 5)
    for true, stated, head in product(shapes, shapes, [b"", b"\x01\x02\x03"]):
        payload = (head + 1115 * fill)[: true[0]]
        frame = CcsdsFormat(*stated).decode(followed(CcsdsFormat(*true).encode(payload)))
        assert (frame and frame.payload) == (payload if true == stated else None), (true, stated)


@pytest.mark.parametrize(("depth", "scrambler"), [*product([1, 4], SCRAMBLERS)])
def test_a_block_that_is_shifted_or_partly_inverted_is_refused(depth, scrambler):
    rng, form = np.random.default_rng(1), CcsdsFormat(None, depth, "dual", scrambler)
    for shift in (1, 2, 3, 5, 12):
        sent, bits = form.encode(rng.bytes(223 * depth)), 8 * shift
        late = np.append(bits_of(rng.bytes(shift)), sent[32:])
        dropped = np.delete(sent, np.arange(56, 56 + bits))
        inverted = sent ^ (np.arange(len(sent)) >= 48 + bits)
        cases = [np.append(sent[:32], late), dropped, inverted]
        for symbols in cases + [sent[bits:]] * (shift > 3):
            assert form.decode(followed(symbols)) is None, shift


def test_an_ax100_frame_is_no_ccsds_frame():
    rng, form = np.random.default_rng(2), CcsdsFormat(223, 1, "conventional", sync_word="930B51DE")
    for size in range(205, 224):
        assert form.decode(followed(Ax100Format().encode(rng.bytes(size)))) is None


@pytest.mark.parametrize("scrambler", SCRAMBLERS)
def test_true_frames_with_errors_at_their_ends_still_pass(scrambler):
    rng, lost = np.random.default_rng(3), 0
    for size in 100 * [223, 150]:
        form, payload = CcsdsFormat(size, scrambler=scrambler), rng.bytes(size)
        symbols = np.append(form.encode(payload), bits_of(rng.bytes(4)))
        symbols[[33, -35, *rng.integers(32, form.max_symbols, 12)]] ^= 1
        frame = form.decode(symbols)
        assert frame is None or frame.payload == payload
        lost += frame is None
    assert lost <= 5  # About one in 50 of these looks like a misread block.


@pytest.mark.parametrize("new", [Ax100Format, lambda each: CcsdsFormat(scrambler=each)])
def test_telemetry_with_the_other_scrambler_is_withheld(new):
    rng = np.random.default_rng(4)
    payloads = [rng.bytes(180) + bytes(43), (30 * b"T=21.5C ")[:223], bytes(range(223))]
    for true, stated in product(SCRAMBLERS, SCRAMBLERS):
        stream, sent = VettedFormat(new(stated)), [*payloads, rng.bytes(223)]
        frames = [stream.decode(followed(new(true).encode(payload))) for payload in sent]
        assert [frame.payload for frame in frames if frame] == (sent if true == stated else [])
        assert stream.count(SCRAMBLER) == 4 * (true != stated)


def test_no_scrambler_leaves_out_the_randomiser_and_nothing_else():
    for new, start in (Ax100Format, 56), (lambda each: CcsdsFormat(60, scrambler=each), 32):
        plain, usual = (
            np.packbits(new(each).encode(bytes(range(60)))[start:]) for each in SCRAMBLERS[::-1]
        )
        assert plain.tobytes()[:60] == bytes(range(60))
        assert randomise(plain.tobytes()) == usual.tobytes()


@pytest.mark.parametrize("word", ["0x2dd4", "1A CF FC 1E", b"\x03\x47\x76\xc7\x27\x28\x95\xb0"])
def test_sync_words_as_people_write_them(word):
    expected = word if isinstance(word, bytes) else bytes.fromhex(word.removeprefix("0x"))
    for form in Ax100Format(sync_word=word), CcsdsFormat(3, sync_word=word):
        symbols = form.encode(b"abc")
        assert np.packbits(symbols).tobytes().startswith(expected)
        assert form.decode(symbols).payload == b"abc"


@pytest.mark.parametrize("word", ["", "7e", "sync", "f" * 17, 0x1ACFFC1D])
def test_impossible_sync_words_are_refused(word):
    with pytest.raises(ViterbiNetError, match="hex digits"):
        Ax100Format(sync_word=word)


def test_a_short_hdlc_frame_needs_more_evidence_than_its_crc():
    form = Ax25Format()
    stream, short = VettedFormat(form), form.encode(b"abc")
    assert stream.decode(short) is None
    assert stream.count(SHORT) == 1
    assert stream.decode(form.encode(bytes(15)))
    assert stream.decode(short).payload == b"abc"
    assert stream.decode(short, np.full(len(short), 0.01)) is None
    assert not stream.withheld


def test_chase_tries_the_likeliest_error_events_first_and_no_more_than_it_may():
    form, payload = Ax25Format(), bytes(range(60))
    symbols = form.encode(payload)
    errors = np.full(len(symbols), 1e-6)
    errors[[100, 200, 201, 300]] = 0.45, 0.3, 0.3, 0.1
    symbols[[100, 200, 201]] ^= 1  # Its odds are 0.35, after 0.82 and 0.43 for one event each.
    assert chase(form, symbols, errors, 2) is None
    assert chase(form, symbols, errors, 3).payload == payload
