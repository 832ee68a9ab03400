"""Other people's frame formats on the radio link."""

import zlib

import numpy as np
import pytest
from gnuradio import viterbinet
from gnuradio.viterbinet.frontends.iq.waveform import Waveform
from radio_links import ECHOES, listen, noise, propagate, send
from scipy.signal import upfirdn


class Beacon(viterbinet.FrameFormat):
    """A sync word, a length, up to 64 bytes that are not scrambled, and a CRC-32."""

    constellation = "bpsk"
    preamble = np.unpackbits(np.array([0x2D, 0xD4, 0xC3, 0xA5], np.uint8))
    max_symbols = 8 * (4 + 1 + 64 + 4)

    def encode(self, payload):
        body = bytes([len(payload)]) + payload
        body += zlib.crc32(body).to_bytes(4, "big")
        return np.concatenate([self.preamble, np.unpackbits(np.frombuffer(body, np.uint8))])

    def decode(self, symbols, doubt=None):
        body = np.packbits(symbols[32:]).tobytes()
        payload = body[1 : 1 + body[0]]
        sent = self.encode(payload)
        if np.array_equal(sent[32:], symbols[32 : len(sent)]):
            return viterbinet.Frame(payload, sent)
        return None


RNG = np.random.default_rng(0)
BEACONS = [
    RNG.bytes(64),
    b"hi",
    bytes(64),
    b"temperature 21.5".ljust(50),
    b"\xff" * 40,
    b"\x55" * 64,
    bytes(20) + b"\x01" + bytes(30),
    RNG.bytes(9),
]
FORMATS = {
    "beacon": (Beacon(), BEACONS),
    "ax100": (viterbinet.Ax100Format(), [RNG.bytes(size) for size in (223, 5, 60, 1, 150, 30)]),
    "ccsds": (viterbinet.CcsdsFormat(100), [RNG.bytes(100) for _ in range(6)]),
}


def shaped(frame_format, payloads, gap):
    """With `gap` symbols of silence after each frame."""
    waveform = Waveform(frame_format)
    points = waveform.format.constellation.points
    symbols = np.concatenate(
        [np.pad(points[frame_format.encode(one)], (0, gap)) for one in payloads]
    )
    return upfirdn(waveform.pulse(np.arange(-24, 25) / 4), symbols, 4).astype(np.complex64)


@pytest.mark.parametrize("name", FORMATS)
def test_the_transmitter_and_the_receiver_carry_any_format(name):
    frame_format, payloads = FORMATS[name]
    assert listen(send(frame_format, payloads), frame_format)[0] == payloads


@pytest.mark.parametrize("gap", [0, 37, 900])
@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize(
    "channel",
    [{"offset": 0, "taps": [1]}, {"offset": 0.4, "taps": ECHOES}, {"offset": 0.01, "taps": [1j]}],
)
def test_frames_of_any_length_and_content_arrive(channel, name, gap):
    frame_format, payloads = FORMATS[name]
    received = propagate(shaped(frame_format, payloads, gap), snr_db=99, **channel)
    delivered, status = listen(received + noise(len(received), 0.3) + 0.5j, frame_format)
    assert delivered == payloads
    assert len(status) <= len(payloads) + 1


def test_a_short_sync_word_is_found_where_its_code_can_decode():
    frame_format = viterbinet.CcsdsFormat()
    payloads = [np.random.default_rng(seed).bytes(223) for seed in range(20)]
    received = propagate(shaped(frame_format, payloads, 0), taps=[1], snr_db=6, offset=-0.3)
    assert len(set(listen(received, frame_format)[0]) & set(payloads)) >= 19


def test_noise_holds_no_short_sync_word():
    assert listen(noise(1_000_000), Beacon()) == ([], [])


def test_a_format_with_no_preamble_is_refused():
    with pytest.raises(viterbinet.ViterbiNetError, match=r"preamble.*Ax25Format's has 0"):
        viterbinet.radio_receiver(viterbinet.Ax25Format())
