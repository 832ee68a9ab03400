"""The block that takes a satellite's 2-FSK to verified frames."""

from collections.abc import Iterable
from typing import Any

from ..base.arrays import SAMPLE_TYPES
from ..base.errors import one_of
from ..framing.format import FrameFormat
from ..framing.vetting import SCRAMBLER, SIZE
from ..frontends.fm.front_end import FmFrontEnd
from ..receiving.loop import Receiver, Report
from ..receiving.settings import Settings
from ..receiving.trainer import Trainer
from .fsk_demodulator import BUFFER_BYTES
from .messages import to_dict, to_pdu
from .receiver_block import ReceiverBlock
from .stream import Outputs

_WARNINGS = {
    SCRAMBLER: "frames are withheld: their bytes suggest the other setting of the scrambler",
    SIZE: "frames are withheld: the frame size may be one byte out",
}


class fsk_decoder(ReceiverBlock):
    """FM audio or IQ in, frames out. It finds the clock, the channel and the polarity itself.

    Each frame leaves on `pdus`, with `offset` (its first sample) and `corrected_bytes`. Its status
    leaves on `status`, with `baud` (as measured) too. When the stream ends, failed frames are tried
    again with the model that later ones have trained.

    Args:
        frame_format: `Ax100Format()`, `CcsdsFormat(...)`, `Ax25Format()` or one of your own.
        samp_rate: Samples a second.
        baud: Symbols a second.
        sample_type: "float" for an FM receiver's audio, "complex" for IQ.
        offset: In IQ that holds several signals, about where this one is: Hz from the centre.
    """

    def __init__(
        self,
        frame_format: FrameFormat,
        samp_rate: float,
        baud: float,
        sample_type: str = "float",
        offset: float | None = None,
    ) -> None:
        def new_loop(trainer: Trainer) -> Receiver:
            front_end = FmFrontEnd(frame_format, samp_rate, baud, sample_type, offset)
            self._format, self._frames = front_end.format, 0
            return Receiver(Settings(front_end.format), trainer, front_end=front_end)

        self._baud, item = baud, SAMPLE_TYPES[one_of("sample_type", sample_type, SAMPLE_TYPES)]
        super().__init__(
            "fsk_decoder",
            item,
            Trainer,
            new_loop,
            samp_rate,
            buffer_bytes=BUFFER_BYTES[sample_type],
        )

    def _report(self, reports: Iterable[Report]) -> Outputs:
        """Most places that fail held no frame at all, so only verified frames have a status."""
        with self._blas.single_threaded():
            for report in reports:
                if frame := report.outcome.frame:
                    self._announce(frame.payload, report.status, self._metadata(report))
                else:
                    for reason in filter(self._format.count, _WARNINGS):
                        self._warn(_WARNINGS[reason], once=reason)
        return ()

    def _announce(self, payload: bytes, status: dict[str, Any], metadata: dict[str, Any]) -> None:
        metadata |= {key: int(status[key]) for key in ("offset", "corrected_bytes")}
        own = {"frame": self._frames, "baud": self._baud * (1 + status["clock_offset_ppm"] / 1e6)}
        self._frames += 1
        self._publish("pdus", to_pdu(payload, metadata))
        self._publish("status", to_dict(status | metadata | own))
