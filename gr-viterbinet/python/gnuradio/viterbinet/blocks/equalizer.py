"""The block that takes the place of gr-digital's decision feedback equalizer."""

from collections.abc import Sequence

import numpy as np
import pmt

from ..base.arrays import Array
from ..base.constellation import Constellation, ConstellationLike, symbol_map
from ..base.errors import ViterbiNetError, require, whole_number
from ..receiving.equalizing.alphabet import Alphabet
from ..receiving.equalizing.decimator import Decimator
from ..receiving.equalizing.stream import SoftEqualizer
from .guard import Pmt
from .messages import from_blob
from .stream import Outputs, StreamBlock
from .tags import Tag, at_rate

MAX_SPS, MAX_TRAINING = 64, 65536

_OFFSET = pmt.intern("offset")
_FAILURES = 20  # Tags or messages in a row that fit nothing, before the block says so.
_UNTAGGED = 3  # Sequences away from their tags, likewise. Fewer may be a correlator's mistakes.


class equalizer(StreamBlock):
    """Complex samples in; a soft symbol out for every `sps`, for a stock constellation decoder.

    The output at a training tag is the sequence's first symbol. The port `symbols` takes PDUs of
    symbols that were surely sent: packed bytes as the Constellation Modulator takes them, indices,
    or complex points. The block finds their place, unless the metadata's `offset` names the output.
    `verified` counts those that it has learned from.

    Args:
        constellation: A GNU Radio constellation object, a name or a list of points.
        sps: Input samples a symbol.
        training_sequence: The complex points that open each burst, one a symbol. Empty is blind.
        training_start_tag: The key of the tag at their start, give or take 16 symbols.
    """

    _idle_seconds = 0.2

    def __init__(
        self,
        constellation: ConstellationLike,
        sps: int = 1,
        training_sequence: Sequence[complex] | Array = (),
        training_start_tag: str = "",
    ) -> None:
        self._constellation = Constellation.of(constellation)
        self._alphabet, self._map = Alphabet(self._constellation), symbol_map(constellation)
        self._sps = whole_number("sps", sps, 1, MAX_SPS)
        self._training = self._alphabet.scaled(_checked(training_sequence))
        require(
            isinstance(training_start_tag, str),
            f"training_start_tag must be a string, not {type(training_start_tag).__name__}",
        )
        self._key = training_start_tag if len(self._training) else ""
        self.verified = self._unmatched = 0
        self._begin()
        handlers = {"symbols": self._on_symbols}
        super().__init__("equalizer", np.complex64, np.complex64, handlers, tag_rate=1 / self._sps)

    def _begin(self) -> None:
        self._decimator = Decimator(self._sps)
        phases, waits = self._decimator.phases, bool(self._key)
        self._equalizer = SoftEqualizer(self._alphabet, phases, self._training, waits)

    def _pass_tags(self, tags: list[Tag]) -> None:
        """To the nearest output, as the scheduler would. A training tag stays on its symbol."""
        for tag in tags:
            if tag.key == self._key:
                tag = tag.at(tag.offset - tag.offset % self._sps)
            self._put_tag(tag if self._sps == 1 else at_rate(tag, 1 / self._sps))

    def _process(self, items: Array) -> Outputs:
        tags = [tag.offset // self._sps for tag in self._input_tags if tag.key == self._key]
        soft = self._equalizer.push(self._decimator.push(items), tags)
        starts = self._equalizer.starts
        if starts.rejected >= _FAILURES and not starts.found:
            self._warn(
                f"the training sequence is not near the {self._key!r} tags: check sps, the tags' "
                "delay, and that the sequence has one complex point for each symbol",
                once="training",
            )
        self._check_tags(_UNTAGGED)
        return [soft]

    def _check_tags(self, fewest: int) -> None:
        """Warn if most sequences have no tag, while about as many tags have no sequence."""
        starts = self._equalizer.starts
        if (
            starts.untagged >= fewest
            and min(2 * starts.untagged - 1, 2 * starts.rejected) >= starts.found
        ):
            self._warn(
                f"the training sequence was found, but too far from the {self._key!r} tags, so "
                "they do not mark its first symbol in the output: correct the tags' delay",
                once="training",
            )

    def _idle(self) -> Outputs:
        return [self._equalizer.peek()]

    def _finish(self) -> Outputs:
        last = self._equalizer.push(self._decimator.flush())
        rest = self._equalizer.flush(self._offset // self._sps)
        if self._key and not self._equalizer.starts.found and self._offset:
            self._warn(f"no training sequence was found, with or without a {self._key!r} tag")
        self._check_tags(1)
        self._begin()  # The block is kept for good, but its history need not be.
        return [last, rest]

    def _on_symbols(self, message: Pmt) -> None:
        """A bad message is logged and left: the stream does not depend on it."""
        is_pdu, offset = pmt.is_pair(message), pmt.PMT_NIL
        data = pmt.cdr(message) if is_pdu else message
        if is_pdu and pmt.is_dict(pmt.car(message)):
            offset = pmt.dict_ref(pmt.car(message), _OFFSET, offset)
        place = pmt.to_python(offset) if pmt.is_integer(offset) or pmt.is_uint64(offset) else None
        readings = self._readings(data)
        if not readings:
            self._warn("a message on symbols is not a PDU of bytes or complex points", once="form")
        elif any(self._equalizer.learn(symbols, place) for symbols in readings):
            self.verified, self._unmatched = self.verified + 1, 0
        else:
            self._unmatched += 1
            if self._unmatched == _FAILURES:
                self._warn("the messages on symbols match no recent output", once="place")

    def _readings(self, data: Pmt) -> list[Array]:
        """The indices that a vector may stand for."""
        if pmt.is_c32vector(data):
            points = self._alphabet.scaled(np.array(pmt.c32vector_elements(data)))
            return [self._alphabet.nearest(points).astype(np.uint8)]
        if not pmt.is_u8vector(data):
            return []
        values, order = np.frombuffer(from_blob(data), np.uint8), self._constellation.order
        readings = [values] if values.max(initial=0) < order else []
        if order.bit_count() == 1:
            symbols = self._constellation.symbols_of(np.unpackbits(values))
            symbols = symbols[: 8 * len(values) // (order.bit_length() - 1)]
            readings.append(np.array(self._map, np.uint8)[symbols] if self._map else symbols)
        return readings


def _checked(sequence: Sequence[complex] | Array) -> Array:
    try:
        values = np.array(sequence, complex)
    except (TypeError, ValueError):
        raise ViterbiNetError("training_sequence must be a list of complex symbols") from None
    require(values.ndim == 1, "training_sequence must be a list of complex symbols")
    require(len(values) <= MAX_TRAINING, f"training_sequence has more than {MAX_TRAINING} symbols")
    require(np.isfinite(values).all(), "training_sequence holds NaN or infinity")
    require(not len(values) or values[:64].any(), "training_sequence starts with nothing but zeros")
    return values
