"""The block that takes the place of gr-digital's decision feedback equalizer.

This file has the ports, tags and messages. `adaptive/equalizer.py` does the work.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pmt

from ..adaptive.equalizer import LATENCY, LEAST_LATENCY, Equalizer
from ..adaptive.grid import Grid, check_sps
from ..adaptive.model import Model, ModelLike, as_model
from ..adaptive.training import check_rotation
from ..base.arrays import SAMPLE_TYPES, Array
from ..base.constellation import Constellation, ConstellationLike, symbol_map
from ..base.errors import ViterbiNetError, one_of, require, whole_number
from ..likelihoods.kinds import LikelihoodChoice, fitter
from .guard import Pmt
from .messages import from_blob, to_dict
from .stream import Outputs, StreamBlock
from .tags import Tag, at_rate

MAX_TRAINING, MAX_LATENCY = 65536, 65536

_OFFSET = pmt.intern("offset")
_FAILURES = 20  # Tags or messages in a row that fit nothing, before the block says so.
_UNTAGGED = 3  # Sequences away from their tags, likewise. Fewer may be a correlator's mistakes.
_PATIENCE = 50_000  # Symbols with no lock, likewise.
_STATUS_SYMBOLS = 512  # At least this many lie between two messages on `status`.
# gr-digital's synchronizers act on these tags. Behind this block there is nothing left to correct.
_CORRECTED = {"phase_est": 0.0, "freq_est": 0.0, "time_est": 0.0, "amp_est": 1.0}


class equalizer(StreamBlock):
    """Samples in; a complex soft symbol out for every `sps`, for a stock constellation decoder.

    The output at a training tag is the sequence's first symbol. The port `symbols` takes PDUs of
    symbols that were surely sent: packed bytes as the Constellation Modulator takes them, indices,
    or complex points. The block finds their place, unless the metadata's `offset` names the output.
    `verified` counts those that it has learned from. The port `status` gives its readings.

    Args:
        constellation: A GNU Radio constellation object, a name or a list of points.
        sps: Input samples a symbol, from 1 to 1,000, whole or not.
        training_sequence: The points that open each burst, one a symbol and on any scale, with NaN
            for data before or among them. Empty is blind.
        training_start_tag: The key of the tag at their start, give or take 16 symbols.
        sample_type: "complex" or "float". None follows the model, or else is "complex".
        rotation: Radians by which the modulation turns in each symbol: pi/2 for GMSK.
        latency: Symbols after which an output leaves, from 200 up. Less is slower.
        model: A `Model` or a model file to start from.
        likelihood: The kind to learn, as for `train`.
    """

    _idle_seconds = 0.2

    def __init__(
        self,
        constellation: ConstellationLike,
        sps: float = 1,
        training_sequence: Sequence[complex] | Array = (),
        training_start_tag: str = "",
        *,
        sample_type: str | None = None,
        rotation: float = 0,
        latency: int = LATENCY,
        model: ModelLike | None = None,
        likelihood: LikelihoodChoice = "auto",
    ) -> None:
        self._constellation, self._map = Constellation.of(constellation), symbol_map(constellation)
        self._sps, self._training = check_sps(sps), _checked(training_sequence)
        self._stored, self._likelihood = as_model(model) if model else None, likelihood
        fitter(likelihood)  # It refuses an unknown kind.
        usual = self._stored.sample_type if self._stored else "complex"
        self._sample_type = one_of("sample_type", sample_type or usual, SAMPLE_TYPES)
        is_complex = self._sample_type == "complex"
        require(
            is_complex
            or not (self._constellation.is_complex or np.nan_to_num(self._training).imag.any()),
            "float samples need a real constellation and a real training_sequence",
        )
        settings = self._stored.synchronization if self._stored else None
        self._rotation = check_rotation(rotation, is_complex) or (
            settings.rotation if settings else 0
        )
        self._latency = whole_number("latency", latency, LEAST_LATENCY, MAX_LATENCY)
        require(
            isinstance(training_start_tag, str),
            f"training_start_tag must be a string, not {type(training_start_tag).__name__}",
        )
        self._key = training_start_tag if len(self._training) else ""
        self._scale = self._scale_beside(self._stored) if self._stored else 1.0
        self.verified = self._unmatched = 0
        self._learned = self._stored
        self._begin()
        handlers = {"symbols": self._on_symbols}
        input_type = SAMPLE_TYPES[self._sample_type]
        super().__init__("equalizer", input_type, np.complex64, handlers, ["status"], tag_rate=None)

    @property
    def model(self) -> Model | None:
        """What it has learned, for `save`, `detect` or another equalizer. None before a lock."""
        if not (model := self._equalizer.model()):
            return self._learned
        settings = model.synchronization
        return replace(
            model,
            synchronization=settings and replace(settings, sps=self._sps, rotation=self._rotation),
        )

    def _scale_beside(self, model: Model) -> float:
        """How much larger the constellation is than the model's, which must have its shape."""
        points, own = model.trellis.constellation.points, self._constellation.points
        size = float(np.linalg.norm(own) / np.linalg.norm(points))
        is_alike = len(points) == len(own) and np.allclose(
            points * size, own, atol=0.01 * abs(own).max()
        )
        require(
            is_alike and (model.sps, model.sample_type) == (self._sps, self._sample_type),
            f"the model ({model.describe()}) does not suit an equalizer for {self._sample_type} "
            f"samples of {self._constellation.name} at sps {self._sps:g}",
        )
        require(model.stages or model.likelihood.span(), "the model's likelihood needs a span()")
        return size

    def _begin(self) -> None:
        grid = Grid(self._sps, 1 + (self._sample_type == "complex"), self._rotation)
        points = self._stored.trellis.constellation if self._stored else self._constellation
        self._equalizer = Equalizer(
            points,
            grid,
            self._training / self._scale,
            bool(self._key),
            self._latency,
            self._stored,
            self._likelihood,
        )
        self._equalizer.on_block, self._status_due = self._report, 0

    def _process(self, items: Array) -> Outputs:
        """A tag goes to the nearest output, as the scheduler's do. A training tag rounds down."""
        trained = {tag.offset for tag in self._input_tags if tag.key == self._key}
        for tag in self._input_tags:
            self._equalizer.mark(
                int(tag.offset / self._sps + (1e-9 if tag.offset in trained else 0.5)), tag
            )
        soft = self._equalizer.push(items, (int(one / self._sps + 1e-9) for one in sorted(trained)))
        self._check(has_ended=False)
        return self._deliver(soft)

    def _idle(self) -> Outputs:
        return self._deliver(self._equalizer.peek())

    def _finish(self) -> Outputs:
        outputs = self._deliver(self._equalizer.flush())
        self._check(has_ended=True)
        self._learned = self.model
        self._begin()  # The block is kept for good, but its history need not be.
        return outputs

    def _deliver(self, soft: Array) -> Outputs:
        for output, tag in self._equalizer.placed:
            if tag.key in _CORRECTED and pmt.is_real(tag.value):
                tag = Tag(output, tag.key, pmt.from_double(_CORRECTED[tag.key]))
            self._put_tag(at_rate(tag, 1 / self._sps).at(output))
        self._equalizer.placed.clear()
        return [soft * np.float32(self._scale)]

    def _report(self, position: int) -> None:
        if position >= self._status_due and self._core.listeners("status"):
            self._status_due = position + _STATUS_SYMBOLS
            readings = {
                key: one
                for key, one in self._equalizer.status()._asdict().items()
                if one is not None
            }
            if "symbols" in readings:
                readings["symbols"] = readings["symbols"] * np.float32(self._scale)
            self._publish("status", to_dict({**readings, "offset": position}))

    def _check(self, has_ended: bool) -> None:
        """Say once why there is no lock, or why the tags do not mark the sequence."""
        starts, key, cause = self._equalizer.starts, self._key, ""
        count = self._offset / self._sps
        is_overdue = count > _PATIENCE or (has_ended and count > 0)
        if starts and key and not starts.found and (starts.rejected >= _FAILURES or is_overdue):
            cause = f"no {key!r} tag has come, and no training sequence was found without one"
            if starts.rejected:
                cause = (
                    f"the training sequence is not near the {key!r} tags: check sps, the tags' "
                    "delay, the rotation, and that the sequence has one point for each symbol"
                )
        elif (
            starts
            and starts.untagged >= (1 if has_ended else _UNTAGGED)
            and starts.untagged > starts.found / 2
            and starts.rejected >= starts.found / 2
        ):
            cause = (
                f"the training sequence was found, but too far from the {key!r} tags, so they do "
                "not mark its first symbol in the output: correct the tags' delay"
            )
        elif is_overdue:
            cause = self._equalizer.trouble()
        if cause:
            self._warn(cause, once="lock")

    def _on_symbols(self, message: Pmt) -> None:
        """A bad message is logged and left: the stream does not depend on it."""
        is_pdu, offset = pmt.is_pair(message), pmt.PMT_NIL
        data = pmt.cdr(message) if is_pdu else message
        if is_pdu and pmt.is_dict(pmt.car(message)):
            offset = pmt.dict_ref(pmt.car(message), _OFFSET, offset)
        place = pmt.to_python(offset) if pmt.is_integer(offset) or pmt.is_uint64(offset) else None
        options = self._interpretations(data)
        if not options:
            self._warn("a message on symbols is not a PDU of bytes or complex points", once="form")
        elif any(self._equalizer.learn(symbols, place) for symbols in options):
            self.verified, self._unmatched = self.verified + 1, 0
        elif self._equalizer.has_output:  # Messages may still come after the stream has ended.
            self._unmatched += 1
            if self._unmatched == _FAILURES:
                self._warn("the messages on symbols match no recent output", once="place")

    def _interpretations(self, data: Pmt) -> list[Array]:
        """The indices that a vector may stand for."""
        if pmt.is_c32vector(data):
            return [self._constellation.nearest(np.array(pmt.c32vector_elements(data)))]
        if not pmt.is_u8vector(data):
            return []
        values, order = np.frombuffer(from_blob(data), np.uint8), self._constellation.order
        options = [values] if values.max(initial=0) < order else []
        if order.bit_count() == 1:
            symbols = self._constellation.symbols_of(np.unpackbits(values))
            symbols = symbols[: 8 * len(values) // (order.bit_length() - 1)]
            options.append(np.array(self._map, np.uint8)[symbols] if self._map else symbols)
        return options


def _checked(sequence: Sequence[complex] | Array) -> Array:
    try:
        values = np.array(sequence, complex)
    except (TypeError, ValueError):
        raise ViterbiNetError("training_sequence must be a list of complex symbols") from None
    require(values.ndim == 1, "training_sequence must be a list of complex symbols")
    require(len(values) <= MAX_TRAINING, f"training_sequence has more than {MAX_TRAINING} symbols")
    known = values[~np.isnan(values)]
    require(np.isfinite(known).all(), "training_sequence holds infinity")
    require(not len(values) or len(known), "training_sequence has nothing but NaN")
    require(not len(values) or known[:64].any(), "training_sequence starts with nothing but zeros")
    return np.where(np.isnan(values), np.nan, values)
