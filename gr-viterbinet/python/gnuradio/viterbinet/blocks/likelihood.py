"""The block that turns samples into branch costs."""

import time
from collections.abc import Iterable

import numpy as np
import pmt

from ..base.arrays import SAMPLE_TYPES, Array
from ..base.errors import ViterbiNetError, one_of, require
from ..framing.custom import as_format
from ..framing.format import FrameFormat
from ..frontends.protocol import Capture
from ..likelihoods.cost_stream import CostStream
from ..likelihoods.model import Model, ModelLike, as_model, model_from_bytes
from ..likelihoods.protocol import costs_of
from ..receiving.loop import FEEDBACK
from ..receiving.settings import Settings
from ..trellis.structure import MAX_FULL_BRANCHES, Trellis
from . import loop_messages
from .guard import Pmt
from .messages import from_pdu
from .stream import Outputs, StreamBlock

_DEFAULT_MEMORY = 4
_LESSON_SECONDS = 60  # The slowest lesson, the paper's recipe, takes about 10.


class likelihood(StreamBlock):
    """Samples in; out, a vector of order**memory costs for each, in gr-trellis's order.

    With only a model, it costs every sample. Otherwise it finds frames, puts out the costs of
    each, and takes new models from `meta_trainer` on the message port `model`.

    Args:
        model: A `Model` or a model file. Frames with a preamble need none.
        frame_format: None is `LinkFormat()`.
        sample_type: "float" or "complex". None follows the model, or else the constellation.
        memory: Symbols that touch one sample. None follows the model, or else is 4.
        feedback: "lockstep" waits for each frame's lesson, so a replay is exact. "live" never
            waits. "none" looks for no frames. None is "none" if only a model is given, and
            otherwise "lockstep".
        tracking: "soft" also learns from failed frames and retries them. "paper" is Algorithm 2.
            "off" trains once.
    """

    def __init__(
        self,
        model: ModelLike | None = None,
        *,
        frame_format: FrameFormat | None = None,
        sample_type: str | None = None,
        memory: int | None = None,
        feedback: str | None = None,
        tracking: str = "soft",
    ) -> None:
        stored = as_model(model) if model else None
        usual = "none" if stored and not frame_format else "lockstep"
        self._feedback = one_of("feedback", feedback or usual, (*FEEDBACK, "none"))
        if memory is None:
            memory = stored.trellis.memory if stored else _DEFAULT_MEMORY
        self._front: Settings | None = None
        if self._feedback != "none":
            self._front = Settings(frame_format, sample_type, stored, memory, tracking)
            self._sample_type = self._front.sample_type
            self._trellis = Trellis.of(as_format(frame_format).constellation, memory)
        elif stored:
            self._sample_type = one_of(
                "sample_type", sample_type or stored.sample_type, SAMPLE_TYPES
            )
            self._trellis = Trellis.of(stored.trellis.constellation, memory)
            self._require_fit(stored)
        else:
            raise ViterbiNetError('feedback "none" needs a model')
        self._trellis.require_at_most(MAX_FULL_BRANCHES, "a stream of costs")
        self._stored = self._model = stored
        self._awaiting = False
        super().__init__(
            "likelihood",
            SAMPLE_TYPES[self._sample_type],
            (np.float32, (self._trellis.branches,)),
            {"model": self._take_model},
            tag_rate=None if self._front else 1,
        )

    def _require_fit(self, model: Model) -> None:
        require(
            (model.trellis.order, model.trellis.memory, model.sample_type)
            == (self._trellis.order, self._trellis.memory, self._sample_type),
            f"the model ({model.describe()}) does not suit a block for {self._sample_type} samples "
            f"with {self._trellis.order} points and memory {self._trellis.memory}",
        )

    def _begin(self) -> None:
        self._model, self._awaiting = self._stored, False
        self._costs: CostStream | None = None
        if self._front:
            self._finder = self._front.symbol_rate_front_end()
        elif self._stored and self._stored.delay:
            self._tag_next(loop_messages.DELAY_TAG, pmt.from_long(self._stored.delay))

    def _take_model(self, message: Pmt) -> None:
        error = loop_messages.trainer_error(message)
        require(not error, f"meta_trainer failed: {error}")
        try:
            if data := from_pdu(message):
                model = model_from_bytes(data)
                self._require_fit(model)
                self._model = model
            self._awaiting = False
        except ViterbiNetError as problem:
            self._core.warn(f"ignored a message on the model port: {problem}")

    def _process(self, items: Array) -> Outputs:
        if self._front:
            return self._frame_costs(self._front, self._finder.push(items))
        assert self._model
        if self._costs is None or self._costs.model is not self._model:
            self._costs = CostStream(self._model)
        return self._costs.push(items.copy())

    def _finish(self) -> Outputs:
        if self._front:
            return self._frame_costs(self._front, self._finder.flush())
        return self._costs.flush() if self._costs else ()

    def _await_lesson(self) -> Outputs:
        waited = 0.0  # Counted in pauses, so a suspended process does not run out of time.
        while self._awaiting:
            require(
                waited < _LESSON_SECONDS,
                f"no model came back in {_LESSON_SECONDS} s: in lockstep, connect "
                "frame_decoder's frames to meta_trainer, and its model to this block",
            )
            yield None
            if self._awaiting:
                time.sleep(pause := min(2e-4 + waited / 20, 0.01))
                waited += pause

    def _frame_costs(self, front: Settings, captures: Iterable[Capture]) -> Outputs:
        for capture in captures:
            yield from self._await_lesson()
            if attempt := front.attempt(capture, self._model):
                costs = costs_of(attempt.model.likelihood, capture.samples_for(attempt.model))
                self._tag_next(
                    loop_messages.FRAME_TAG,
                    loop_messages.frame_tag(attempt, len(costs), self._feedback),
                )
                self._awaiting = self._feedback == "lockstep"
                yield costs
