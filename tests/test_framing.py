import ctypes.util
import importlib.util
import zlib

import numpy as np
import pytest
import reedsolo
from gnuradio.viterbinet import BareFormat, LinkFormat, ViterbiNetError
from gnuradio.viterbinet.framing.packets import Joiner, Splitter
from gnuradio.viterbinet.framing.reed_solomon import ReedSolomon
from gnuradio.viterbinet.framing.screening import decodable
from scipy.signal import max_len_seq


def spoil(symbols, byte_places, first=96):
    spoiled = symbols.copy()
    spoiled[first + 8 * np.asarray(byte_places) + 3] ^= 1
    return spoiled


@pytest.mark.parametrize("compiled", [True, False])
def test_the_codec_agrees_with_reedsolo(compiled, monkeypatch):
    spec = importlib.util.find_spec(ReedSolomon.__module__)
    fresh = importlib.util.module_from_spec(spec)  # It has not yet looked for GNU Radio's codec.
    spec.loader.exec_module(fresh)
    if compiled:
        fresh.reedsolo = None
    else:
        monkeypatch.setattr(ctypes.util, "find_library", lambda name: f"lib{name}-missing.so")
    rng = np.random.default_rng(0)
    for _ in range(25):
        parity = int(rng.integers(2, 41))
        data = rng.bytes(rng.integers(1, 256 - parity))
        codeword = fresh.ReedSolomon(parity).encode(data)
        assert codeword == reedsolo.RSCodec(parity).encode(data)
        erased = int(rng.integers(parity))
        places = rng.permutation(len(codeword))[: erased + (parity - erased) // 2]
        word = np.frombuffer(codeword, np.uint8).copy()
        word[places] ^= rng.integers(1, 256, len(places), np.uint8)
        assert (
            fresh.ReedSolomon(parity).decode(word.tobytes(), places[:erased].tolist()) == codeword
        )


def as_specified(data):
    """The symbols of the frame with this header and payload, by the manual's rules."""
    codeword = reedsolo.RSCodec(32).encode(data + zlib.crc32(data).to_bytes(4, "big"))
    preamble = max_len_seq(11, taps=[2])[0][265 : 265 + 96]
    body = np.unpackbits(np.frombuffer(codeword, np.uint8)) ^ max_len_seq(15, taps=[1])[0][:2040]
    return np.uint8([*preamble, *body, *preamble[-12:]])


def test_a_frame_is_as_the_manual_specifies():
    expected = list(as_specified(bytes([0x11, 0x01, 0x02, 0x03, 5]) + b"hello".ljust(214, b"\0")))
    assert list(LinkFormat().encode(b"hello", 0x010203, last=True)) == expected


def test_the_bare_frame_is_the_papers():
    payload = bytes(range(223))
    symbols = BareFormat().encode(payload)
    assert len(symbols) == 2040
    assert np.packbits(symbols).tobytes() == reedsolo.RSCodec(32).encode(payload)


def test_random_formats_round_trip():
    rng = np.random.default_rng(1)
    for _ in range(60):
        constellation = rng.choice(["bpsk", "ook", "4pam", "qpsk", "8psk", "16qam"])
        total = int(rng.integers(14, 256))
        frame_format = LinkFormat(constellation, total, int(rng.integers(10, total - 3)))
        payload = rng.bytes(rng.integers(frame_format.payload_bytes + 1))
        symbols = frame_format.encode(payload, sequence := int(rng.integers(2**24)))
        heard = symbols.copy()
        heard[100] ^= 1
        frame = frame_format.decode(heard)
        assert (frame.payload, frame.sequence, frame.corrected_bytes) == (payload, sequence, 1)
        assert list(frame.symbols) == list(symbols)
        assert len(symbols) == frame_format.max_symbols


@pytest.mark.parametrize("frame_format", [LinkFormat(), BareFormat()])
def test_silence_noise_and_short_input_are_no_frames(frame_format):
    rng, length = np.random.default_rng(2), frame_format.max_symbols
    for symbols in (
        np.zeros(length),
        np.ones(length),
        *rng.integers(2, size=(30, length)),
        [1] * 9,
    ):
        assert frame_format.decode(np.array(symbols, np.uint8), rng.random(length)) is None


def test_an_inverted_frame_is_no_frame():
    assert LinkFormat().decode(1 - LinkFormat().encode(b"data")) is None


def test_erasures_and_guesses_reach_beyond_sixteen_bytes():
    frame_format, places = LinkFormat(), np.arange(0, 240, 12)
    symbols = frame_format.encode(b"data")
    heard = spoil(symbols, places)
    assert frame_format.decode(heard) is None
    assert frame_format.decode(heard, 0.4 * (heard != symbols)).corrected_bytes == 20
    # Erasing fails where as many right bytes are doubted as wrong ones.
    heard = spoil(symbols, places[:18])
    doubt = 0.4 * (heard != symbols) + 0.41 * (spoil(symbols, places[:16] + 1) != symbols)
    assert frame_format.decode(heard, doubt) is None
    assert frame_format.guess(heard, doubt, 1 - heard).payload == b"data"


def test_a_length_from_the_air_is_checked():
    for length, is_valid in ((214, True), (250, False)):
        symbols = as_specified(bytes([0x10, 0, 0, 0, length]) + bytes(214))
        assert (LinkFormat().decode(symbols) is not None) == is_valid


def test_a_packet_that_loses_a_frame_is_dropped_alone():
    frame_format, rng = LinkFormat(), np.random.default_rng(3)
    packets, splitter = (
        [rng.bytes(size) for size in (500, 0, 600, 214, 215)],
        Splitter(frame_format),
    )
    frames = [frame_format.decode(one) for packet in packets for one in splitter.frames(packet)]
    owners = [0, 0, 0, 1, 2, 2, 2, 3, 4, 4]
    for lost, owner in enumerate(owners):
        joiner = Joiner()
        joined = [joiner.add(frame) for frame in frames[:lost] + frames[lost + 1 :]]
        assert [one for one in joined if one is not None] == packets[:owner] + packets[owner + 1 :]


@pytest.mark.parametrize(
    "options",
    [
        {"codeword_bytes": 256},
        {"data_bytes": 9},
        {"data_bytes": 254},
        {"preamble_symbols": 8},
        {"constellation": [0, 1, 2]},
    ],
)
def test_impossible_formats_are_refused(options):
    with pytest.raises(ViterbiNetError, match=r"must be|no whole number"):
        LinkFormat(**options)


@pytest.mark.parametrize("seed", range(6))
def test_the_screen_passes_just_the_words_that_reedsolo_decodes(seed):
    rng = np.random.default_rng(seed)
    parity, length = (32, 16, 6)[seed % 3], int(rng.integers(60, 256))
    codec = reedsolo.RSCodec(parity)
    word = np.frombuffer(bytes(codec.encode(rng.bytes(length - parity))), np.uint8).copy()
    places = rng.permutation(length)[:parity]
    errors = rng.integers(1, 256, parity, np.uint8) * (rng.permutation(parity) < parity // 2 + 2)
    word[places] ^= errors
    flips = errors * (rng.random((40, parity)) < 2 / parity)
    erased = rng.integers(parity // 2, size=40)

    def decodes(trial):
        changed = word.copy()
        changed[places] ^= flips[trial]
        try:
            found = codec.decode(changed.tobytes(), erase_pos=places[: erased[trial]].tolist())[1]
        except reedsolo.ReedSolomonError:
            return False
        wrong = np.frombuffer(found, np.uint8) != changed
        wrong[places[: erased[trial]]] = False
        return 2 * wrong.sum() + erased[trial] <= parity  # reedsolo may go beyond that, by luck.

    expected = [trial for trial in range(40) if decodes(trial)]
    assert 0 < len(expected) < 40
    assert list(decodable(word.tobytes(), parity, places, flips, erased)) == expected
