"""What the blocks that hold a whole receive loop have in common."""

from collections.abc import Callable, Iterable, Iterator
from typing import Protocol

from ..base.arrays import Array
from ..likelihoods.model import Model
from ..receiving.loop import Report
from ..receiving.trainer import Trainer
from .blas import Blas
from .delivery import Delivery
from .status_port import StatusPort
from .stream import Outputs, StreamBlock


class Loop(Protocol):
    def push(self, samples: Array) -> Iterator[Report]: ...

    def idle(self) -> Iterator[Report]: ...

    def flush(self) -> Iterator[Report]: ...


class ReceiverBlock(StreamBlock):
    """Samples in; `pdus` and `status` out. Each run gets a new trainer and a new loop."""

    def __init__(
        self,
        name: str,
        input_type: type,
        new_trainer: Callable[[], Trainer],
        new_loop: Callable[[Trainer], Loop],
    ) -> None:
        self._new_trainer, self._new_loop, self._blas = new_trainer, new_loop, Blas()
        self._begin()
        super().__init__(name, input_type, message_outputs=["pdus", "status"])

    @property
    def model(self) -> Model | None:
        """The latest model, to save or to start another receiver from."""
        return self._trainer.stored_model

    def _begin(self) -> None:
        self._trainer = self._new_trainer()
        self._loop = self._new_loop(self._trainer)
        self._delivery, self._status = Delivery(), StatusPort()

    def _process(self, items: Array) -> Outputs:
        return self._report(self._loop.push(items))

    def _idle(self) -> Outputs:
        return self._report(self._loop.idle())

    def _finish(self) -> Outputs:
        return self._report(self._loop.flush())

    def _report(self, reports: Iterable[Report]) -> Outputs:
        with self._blas.single_threaded():
            for outcome, status in reports:
                if (pdu := self._delivery.pdu_of(outcome.frame)) is not None:
                    self._publish("pdus", pdu)
                self._status.publish(self._core, status, outcome)
        return ()
