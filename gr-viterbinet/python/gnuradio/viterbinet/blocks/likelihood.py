"""The block that turns samples into branch costs."""

import time
from collections.abc import Iterable

import numpy as np
import pmt

from ..adaptive.detector import Detector, Piece
from ..adaptive.model import Model, ModelLike, as_model, model_from_bytes
from ..base.arrays import SAMPLE_TYPES, Array
from ..base.errors import ViterbiNetError, one_of, require
from ..framing.custom import as_format
from ..framing.format import FrameFormat
from ..likelihoods.protocol import costs_of
from ..receiving.loop import FEEDBACK
from ..receiving.settings import Settings
from ..trellis.structure import MAX_FULL_BRANCHES, Trellis
from . import loop_messages, open_loop
from .capture_source import Captures, CaptureSource
from .guard import Pmt
from .messages import from_pdu
from .outlet import Pause
from .stream import Outputs, StreamBlock
from .tags import at_rate

_DEFAULT_MEMORY = 4
_COSTS_AT_A_TIME = 1 << 17  # They stay in the processor's cache.
_UPDATE_SECONDS = 60  # The slowest update, the paper's recipe, takes about 10.
_LOST_FRAME_SECONDS = 15  # With less, a slow update would be taken for a lost frame.
_HOW_TO_CLOSE = (
    "in lockstep, connect frame_decoder's frames to meta_trainer, and its model to this block"
)


class likelihood(StreamBlock):
    """Samples in; out, a vector of order**memory costs a symbol, in gr-trellis's order.

    With only a model, it takes samples at the model's rate and costs every symbol period; `misfit`
    is then as in `detector`. Otherwise it finds frames at one sample a symbol, puts out the costs
    of each, and takes new models from `meta_trainer` on the message port `model`. Behind
    `synchronizer` it takes that block's frames, and its `sample_type` must be "complex".

    Args:
        model: A `Model` or a model file. Frames with a preamble need none.
        frame_format: None is `LinkFormat()`.
        sample_type: "float" or "complex". None follows the model, or else the constellation.
        memory: Symbols that touch one sample. None follows the model, or else is 4.
        feedback: "lockstep" waits for each frame's update, so a replay is exact. "live" never
            waits. "none" looks for no frames. None is "none" if only a model is given, and
            otherwise "lockstep".
        tracking: "soft" also learns from failed frames and retries them. "paper" is Algorithm 2.
            "off" trains once.
        adapt: With no frames: whether to follow the gain, DC, carrier, clock and taps.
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
        adapt: bool = True,
    ) -> None:
        stored = as_model(model) if model else None
        usual = "none" if stored and not frame_format else "lockstep"
        self._feedback = one_of("feedback", feedback or usual, (*FEEDBACK, "none"))
        if memory is None:
            memory = stored.trellis.memory if stored else _DEFAULT_MEMORY
        self._settings: Settings | None = None
        if self._feedback != "none":
            self._settings = Settings(frame_format, sample_type, stored, memory, tracking)
            self._settings.symbol_rate_front_end()  # What it refuses is refused here.
            self._sample_type = self._settings.sample_type
            self._trellis = Trellis.of(as_format(frame_format).constellation, memory)
        elif stored:
            self._sample_type = one_of(
                "sample_type", sample_type or stored.sample_type, SAMPLE_TYPES
            )
            self._trellis = Trellis.of(stored.trellis.constellation, memory)
        else:
            raise ViterbiNetError('feedback "none" needs a model')
        self._trellis.require_at_most(MAX_FULL_BRANCHES, "a stream of costs")
        self._stored = self._model = stored
        if stored:
            self._require_fit(stored)
        self._adapt, self._awaiting = bool(adapt), False
        self.misfit: str | None = None
        super().__init__(
            "likelihood",
            SAMPLE_TYPES[self._sample_type],
            (np.float32, (self._trellis.branches,)),
            {"model": self._take_model},
            tag_rate=1 if stored and stored.sps == 1 and not self._settings else None,
        )

    def set_adapt(self, adapt: bool) -> None:
        """False holds what has been learned so far."""
        self._adapt = bool(adapt)

    def _require_fit(self, model: Model) -> None:
        require(
            (model.trellis.order, model.trellis.memory, model.sample_type)
            == (self._trellis.order, self._trellis.memory, self._sample_type),
            f"the model ({model.describe()}) does not suit a block for {self._sample_type} samples "
            f"with {self._trellis.order} points and memory {self._trellis.memory}",
        )
        require(
            model.is_plain or not self._settings,
            f"the model ({model.describe()}) has a front end of its own, so it is for a stream "
            'with no frames: use feedback "none"',
        )
        sps = self._stored.sps if self._stored else 1
        require(model.sps == sps, f"the model takes {model.sps:g} samples a symbol, not {sps:g}")

    def _begin(self) -> None:
        self._model, self._awaiting, self.misfit = self._stored, False, None
        self._costs: Detector | None = None
        if self._settings:
            self._source = CaptureSource(self._settings, self._trellis.memory, self._warn)
            self._stream_id = open_loop.new_stream_id(self._core)
            if self._feedback == "lockstep" and not open_loop.has_trainer(self._core):
                self._warn(f"no meta_trainer is wired to the model port: {_HOW_TO_CLOSE}")
        elif self._stored and self._stored.delay:
            self._tag_next(loop_messages.DELAY_TAG, pmt.from_long(self._stored.delay))

    def _take_model(self, message: Pmt) -> None:
        if error := loop_messages.loop_error(message):
            raise ViterbiNetError(error)
        try:
            if data := from_pdu(message):
                model = model_from_bytes(data)
                self._require_fit(model)
                self._model = model
            self._awaiting = False
        except ViterbiNetError as problem:
            self._warn(f"ignored a message on the model port: {problem}")

    def _process(self, items: Array) -> Outputs:
        if self._settings:
            captures = self._source.push(self._offset, items, self._input_tags)
            return self._frame_costs(self._settings, captures)
        return self._stream_costs(items)

    def _finish(self) -> Outputs:
        if self._settings:
            return self._frame_costs(self._settings, self._source.flush(self._offset))
        return self._flush_costs()

    def _stream_costs(self, samples: Array) -> Outputs:
        assert self._model
        if self._costs and self._costs.model is not self._model:
            yield from self._flush_costs()
        if self._costs is None:
            self._costs = Detector(self._model, adapt=self._adapt)
            self._first_sample, self._first_symbol = self._offset, self._core.outlet.items_yielded
        stream = self._costs
        stream.adapt = self._adapt
        for tag in self._input_tags if self._tag_rate is None else ():
            stream.mark(tag.offset - self._first_sample, tag)
        yield from self._costs_of(stream, list(stream.push(samples)))

    def _flush_costs(self) -> Outputs:
        stream, self._costs = self._costs, None
        if stream:
            yield from self._costs_of(stream, list(stream.flush()))

    def _costs_of(self, stream: Detector, pieces: Iterable[Piece]) -> Outputs:
        # Above one sample a symbol, tags go by the clock as it is tracked.
        for symbol, tag in stream.placed:
            self._put_tag(at_rate(tag, 1 / stream.model.sps).at(self._first_symbol + symbol))
        stream.placed.clear()
        if stream.misfit:
            self.misfit = stream.misfit
            self._warn(stream.misfit, once="misfit")
        table, metric = stream.table, stream.model.metric
        for samples, _ in pieces:
            while len(samples):
                room = self._room()
                count = min(
                    len(room),
                    table.samples_at_a_time if table else _COSTS_AT_A_TIME // room.shape[1],
                )
                part, samples = samples[:count], samples[count:]
                yield table.look_up(part, room) if table else costs_of(metric, part)

    def _await_update(self) -> Outputs:
        waited = 0.0
        while self._awaiting:
            # A stock block inside the loop loses at `unlock()` what it holds, and so the frame.
            if self._core.unlocks != self._unlocks and waited >= _LOST_FRAME_SECONDS:
                return
            require(
                waited < _UPDATE_SECONDS,
                f"no model came back in {_UPDATE_SECONDS} s: {_HOW_TO_CLOSE}",
            )
            before = time.monotonic()
            yield Pause.FOR_MESSAGE
            waited += min(time.monotonic() - before, 0.5)  # A suspended process loses no time.

    def _frame_costs(self, settings: Settings, captures: Captures) -> Outputs:
        for capture, metadata in captures:
            yield from self._await_update()
            if attempt := settings.attempt(capture, self._model):
                costs = costs_of(attempt.model.likelihood, capture.samples_for(attempt.model))
                route = loop_messages.Route(self._feedback, self._stream_id, metadata)
                tag = loop_messages.frame_tag(attempt, len(costs), route)
                self._tag_next(loop_messages.FRAME_TAG, tag)
                self._awaiting, self._unlocks = self._feedback == "lockstep", self._core.unlocks
                yield costs
