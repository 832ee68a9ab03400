"""What the blocks that hold a whole receive loop have in common."""

from collections.abc import Callable, Iterable
from typing import Any

from ..adaptive.model import Model
from ..base.arrays import Array
from ..receiving.loop import Receiver, Report
from ..receiving.trainer import Trainer
from .blas import Blas
from .delivery import Delivery
from .no_frames import NoFrames
from .rx_time import RxClock
from .status_port import StatusPort
from .stream import BUFFER_BYTES, Outputs, StreamBlock


class ReceiverBlock(StreamBlock):
    """Samples in; `pdus` and `status` out. Each run gets a new trainer and a new loop.

    `samp_rate`, where the block is told it, takes the place of the `rx_rate` tags. A subclass whose
    `_begin` or `new_loop` sets `_watchdog` warns when no frame comes.
    """

    _watchdog: NoFrames | None = None

    def __init__(
        self,
        name: str,
        input_type: type,
        new_trainer: Callable[[], Trainer],
        new_loop: Callable[[Trainer], Receiver],
        samp_rate: float | None = None,
        buffer_bytes: int = BUFFER_BYTES,
    ) -> None:
        self._new_trainer, self._new_loop, self._blas = new_trainer, new_loop, Blas()
        self._clock_rate = samp_rate
        self._begin()
        ports = ["pdus", "status"]
        super().__init__(name, input_type, message_outputs=ports, buffer_bytes=buffer_bytes)

    @property
    def model(self) -> Model | None:
        """The latest model, to save or to start another receiver from."""
        return self._trainer.stored_model

    def _begin(self) -> None:
        self._trainer = self._new_trainer()
        self._loop = self._new_loop(self._trainer)
        self._delivery, self._status = Delivery(), StatusPort()
        self._clock = RxClock(self._clock_rate)

    def _process(self, items: Array) -> Outputs:
        self._clock.note(self._input_tags)
        self._report(self._loop.push(items))
        if self._watchdog:
            self._watchdog.check(self._offset + len(items))
        return ()

    def _idle(self) -> Outputs:
        return self._report(self._loop.idle())

    def _finish(self) -> Outputs:
        self._report(self._loop.flush())
        if self._watchdog:
            self._watchdog.check(self._offset, has_ended=True)
        return ()

    def _metadata(self, report: Report) -> dict[str, Any]:
        """Called once for each frame: what to add to both its PDU and its status."""
        return self._clock.metadata(report.outcome.attempt.capture.offset)

    def _report(self, reports: Iterable[Report]) -> Outputs:
        wants_status = self._loop.reports_status = bool(self._core.listeners("status"))
        with self._blas.single_threaded():
            for report in reports:
                if self._watchdog:
                    self._watchdog.note_frame(report.outcome.frame is not None)
                metadata = self._metadata(report)
                if (pdu := self._delivery.pdu_of(report.outcome.frame, metadata)) is not None:
                    self._publish("pdus", pdu)
                if wants_status:
                    self._status.publish(self._core, report.status | metadata, report.outcome)
        return ()
