"""A user's frame format at one sample a symbol, written as the manual shows."""

import zlib

import numpy as np
import pytest
from flowgraphs import receive, receive_in_loop
from gnuradio import viterbinet
from gnuradio.viterbinet.channels import IsiChannel


class Beacon(viterbinet.FrameFormat):
    """A length, up to 32 bytes and their CRC-32, in plain lists."""

    constellation = "bpsk"
    preamble = tuple(np.unpackbits(np.array([0x2D, 0xD4, 0xC3, 0xA5], np.uint8)))
    max_symbols = 8 * (4 + 1 + 32 + 4)

    def encode(self, payload):
        body = bytes([len(payload)]) + payload + zlib.crc32(payload).to_bytes(4, "big")
        return [*self.preamble, *np.unpackbits(np.frombuffer(body, np.uint8))]

    def decode(self, symbols, doubt=None):
        length, *body = np.packbits(symbols[32:])
        sent = self.encode(bytes(body[:length]))
        return viterbinet.Frame(body[:length], sent) if sent == list(symbols[: len(sent)]) else None


@pytest.mark.parametrize("frame_format", [Beacon(), viterbinet.Ax100Format()])
def test_frames_of_any_length_arrive_and_so_does_a_short_last_one(frame_format):
    rng = np.random.default_rng(0)
    payloads = [rng.bytes(size) for size in (32, 12, 20, 32, 16, 9)]
    points = 2.0 * np.concatenate([frame_format.encode(one) for one in payloads]) - 1
    samples = IsiChannel([1, 0.5, 0.2], 20)(np.pad(points, 4))
    assert receive(samples, frame_format=frame_format)[0] == payloads
    assert receive_in_loop(samples, frame_format=frame_format)[::2] == (payloads, [])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"constellation": "fsk"}, "unknown constellation"),
        ({"preamble": [-1, 1] * 16}, "preamble must give symbol indices from 0 to 1"),
        ({"preamble": [0, 1, 1, 0] * 2}, "preamble of 32 symbols or more"),
        ({"preamble": [1] * 40}, "preamble of 32 symbols or more, not all the same"),
        ({"preamble": []}, "need a trained model"),
        ({"max_symbols": 10}, "max_symbols must be"),
    ],
)
def test_a_format_that_cannot_work_is_refused_with_the_cause(change, cause):
    with pytest.raises(viterbinet.ViterbiNetError, match=cause):
        viterbinet.receiver(type("Odd", (Beacon,), change)())
