"""The block that turns a radio's IQ into each frame's samples, one a symbol."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ..base.arrays import Array
from ..framing.format import FrameFormat
from ..frontends.iq.front_end import IqFrontEnd
from ..frontends.iq.waveform import Waveform
from ..frontends.protocol import Readings
from ..receiving.loop import Receiver, Report
from ..receiving.settings import Settings
from ..receiving.trainer import Trainer
from . import loop_messages
from .blas import Blas
from .no_frames import FOR_IQ, NoFrames
from .rx_time import RxClock
from .stream import Outputs, StreamBlock

# `likelihood`'s default memory, where its trellis is small enough; and that for over four points.
_MEMORY, _MEMORY_OF_MANY_POINTS = 4, 2


class synchronizer(StreamBlock):
    """IQ in; out, each frame at one complex sample a symbol, for `likelihood`.

    The gain, DC, carrier and clock are taken out, and the echoes are shortened to `memory`. A tag
    on a frame's first item holds its channel estimate and readings. Nothing comes between frames.

    The blocks that follow have no way back to it. So it tries each frame itself, with a linear
    likelihood, and gives the samples that its last attempt had.

    Args:
        frame_format: The transmitter's. None is `LinkFormat()`.
        sps: Samples a symbol: the sample rate over the symbol rate, any number from 2 to 10,000.
        rolloff: The transmitter's.
        memory: That of `likelihood` and `trellis_detector`, up to 8. None is 4, or 2 for a
            constellation of more than four points.
        feedback: "lockstep" makes every attempt, so a replay is exact. "live" makes further
            attempts only in spare time: use it with a radio.
        carrier_offset: As for `radio_receiver`: it chooses among several signals.
    """

    def __init__(
        self,
        frame_format: FrameFormat | None = None,
        sps: float = 4,
        rolloff: float = 0.35,
        *,
        memory: int | None = None,
        feedback: str = "lockstep",
        carrier_offset: float | None = None,
    ) -> None:
        self._waveform = Waveform(frame_format, sps, rolloff)
        if memory is None:
            is_small = self._waveform.format.constellation.order <= 4
            memory = _MEMORY if is_small else _MEMORY_OF_MANY_POINTS
        self._settings = Settings(self._waveform.format, "complex", None, memory)
        self._feedback, self._carrier_offset, self._blas = feedback, carrier_offset, Blas()
        self._begin()
        super().__init__("synchronizer", np.complex64, np.complex64, tag_rate=None)

    def set_carrier_offset(self, carrier_offset: float | None) -> None:
        """Choose another signal, while the flowgraph runs or before."""
        self._front_end.set_carrier_offset(carrier_offset)
        self._carrier_offset = carrier_offset

    def _begin(self) -> None:
        settings, trainer = self._settings, Trainer(None, "linear")
        self._front_end = IqFrontEnd(self._waveform, settings.memory, self._carrier_offset)
        self._loop = Receiver(settings, trainer, self._feedback, front_end=self._front_end)
        self._clock, self._no_frames = RxClock(), NoFrames(settings.format, FOR_IQ, self._warn)

    def _process(self, items: Array) -> Outputs:
        self._clock.note(self._input_tags)
        return self._frames(self._loop.push(items))

    def _idle(self) -> Outputs:
        return self._frames(self._loop.idle())

    def _finish(self) -> Outputs:
        return self._frames(self._loop.flush(), has_ended=True)

    def _frames(self, reports: Iterable[Report], has_ended: bool = False) -> Outputs:
        with self._blas.single_threaded():  # The input is valid only until the first `yield`.
            tried = [
                replace(
                    outcome.attempt.capture, readings=Readings(*map(status.get, Readings._fields))
                )
                for outcome, status in reports
            ]
            captures = [self._front_end.refine(one, None) if one.is_rough else one for one in tried]
        for capture in filter(None, captures):
            self._no_frames.note_frame(is_good=True)
            tag = loop_messages.capture_tag(capture, self._clock.metadata(capture.offset))
            self._tag_next(loop_messages.CAPTURE_TAG, tag)
            yield np.nan_to_num(capture.samples).astype(np.complex64)
        self._no_frames.check(int(self._offset / self._waveform.sps), has_ended)
