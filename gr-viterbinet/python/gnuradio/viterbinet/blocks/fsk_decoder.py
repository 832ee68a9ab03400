"""The block that takes a satellite's 2-FSK to verified frames."""

from collections.abc import Iterator
from functools import partial

from ..base.arrays import SAMPLE_TYPES, Array
from ..base.errors import one_of
from ..framing.format import FrameFormat
from ..frontends.fm.logbook import Received
from ..frontends.fm.receiver import FskReceiver
from .messages import to_dict, to_pdu
from .stream import Outputs, StreamBlock


class fsk_decoder(StreamBlock):
    """FM audio or IQ in, frames out. It finds the clock, the channel and the polarity itself.

    Each frame leaves on `pdus`, with `offset` (its first sample) and `corrected_bytes`. A dict on
    `status` adds `frame` (a count), `ser`, `snr_db`, `baud` (as measured) and `inverted`. When the
    stream ends, failed frames are tried again with what later ones taught.

    Args:
        frame_format: `Ax100Format()`, `CcsdsFormat(...)`, `Ax25Format()` or one of your own.
        samp_rate: Samples a second.
        baud: Symbols a second.
        sample_type: "float" for an FM receiver's audio, "complex" for IQ.
    """

    def __init__(
        self, frame_format: FrameFormat, samp_rate: float, baud: float, sample_type: str = "float"
    ) -> None:
        item = SAMPLE_TYPES[one_of("sample_type", sample_type, SAMPLE_TYPES)]
        iq = sample_type == "complex"
        self._new_receiver = partial(FskReceiver, frame_format, samp_rate, baud, iq)
        self._samp_rate, self._baud = samp_rate, baud
        self._begin()  # Bad arguments raise here, not in the running flowgraph.
        super().__init__("fsk_decoder", item, message_outputs=("pdus", "status"))

    def _begin(self) -> None:
        self._receiver, self._frames = self._new_receiver(), 0

    def _process(self, items: Array) -> Outputs:
        return self._announce(self._receiver.push(items))

    def _finish(self) -> Outputs:
        return self._announce(self._receiver.flush())

    def _announce(self, frames: Iterator[Received]) -> Outputs:
        for received in frames:
            metadata = {
                "offset": max(round(received.time * self._samp_rate / self._baud), 0),
                "corrected_bytes": int(received.frame.corrected_bytes),
            }
            status = {
                "frame": self._frames,
                "decoded": True,
                "ser": received.ser,
                "snr_db": received.snr_db,
                "baud": float(self._baud / received.period),
                "inverted": received.inverted,
            }
            self._frames += 1
            self._publish("pdus", to_pdu(received.frame.payload, metadata))
            self._publish("status", to_dict(metadata | status))
        return ()
