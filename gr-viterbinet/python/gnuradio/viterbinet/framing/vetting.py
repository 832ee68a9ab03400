"""Checks on a frame that need the rest of its stream, and so cannot be its format's."""

import numpy as np
from scipy.special import gammaln

from ..base.arrays import Array
from .ax25 import USUAL_BYTES, Ax25Format
from .ccsds import CODE, FULL_BYTES, CcsdsFormat, CodeblockFormat, bytes_of, randomise
from .format import Frame, FrameFormat

# Why a frame that passed its check is withheld.
SHORT, CORRECTED, SIZE, SCRAMBLER = "short", "corrected", "size", "scrambler"

_ORDER_NATS = 23.0  # Random bytes show so much order less than once in 1e9 frames.
_MAX_WITHHELD = 1024


class VettedFormat(FrameFormat):
    """One stream's format. `withheld` has the reason for each payload that it has not let out."""

    def __init__(self, inner: FrameFormat) -> None:
        self.inner, self.constellation, self.preamble = inner, inner.constellation, inner.preamble
        self.max_symbols, self.tail_symbols = inner.max_symbols, inner.tail_symbols
        self.withheld: dict[bytes, str] = {}
        self._passed = self._failed = 0

    def encode(self, payload: bytes) -> Array:
        return self.inner.encode(payload)

    def decode(self, symbols: Array, doubt: Array | None = None) -> Frame | None:
        frame = self.inner.decode(symbols, doubt)
        if frame is None:
            self._failed += np.array_equal(symbols[: len(self.preamble)], self.preamble)
        elif reason := self._objection(frame, symbols, doubt):
            if len(self.withheld) < _MAX_WITHHELD:
                self.withheld[frame.payload] = reason
            return None
        else:
            self._passed += 1
            self.withheld.pop(frame.payload, None)
        return frame

    def count(self, reason: str) -> int:
        return sum(each == reason for each in self.withheld.values())

    def _objection(self, frame: Frame, symbols: Array, errors: Array | None) -> str | None:
        inner = self.inner
        # Any other signal holds pairs of flags too. Short and corrected frames would multiply its
        # chances, so they need a third flag, or a stream that has proved to be HDLC.
        if isinstance(inner, Ax25Format) and not self._passed:
            is_corrected = errors is not None and errors.max() > 0.5
            reason = SHORT if len(frame.payload) < USUAL_BYTES else CORRECTED * bool(is_corrected)
            return reason if reason and not inner.has_spare_flag(symbols, frame) else None
        if not isinstance(inner, CodeblockFormat):
            return None
        block = inner.codeblock
        count = len(frame.payload) + CODE.parity_bytes * block.depth
        sent = bytes_of(frame.symbols[-8 * count :])
        if count == FULL_BYTES * block.depth:  # It is a codeblock under either scrambler.
            order = _order(randomise(frame.payload)) - max(_order(frame.payload), 0)
            is_neutral = order > -_ORDER_NATS
            if order > _ORDER_NATS or (is_neutral and self.count(SCRAMBLER) > self._passed):
                return SCRAMBLER
        # Where the size is stated one byte out, one frame in 256 passes with no trace but this.
        if isinstance(inner, CcsdsFormat) and not self._passed and self._failed > self.count(SIZE):
            after = bytes_of(symbols[len(frame.symbols) :])[:1]
            if block.scramble(sent)[-1] == 0 or after == block.continuation(sent)[:1]:
                return SIZE
        return None


def _order(data: bytes) -> float:
    """The nats that an adaptive code saves on the bytes, or on their differences.

    Random bytes save x or more with probability under exp(-x), for each code. The codes are those
    of Krichevsky and Trofimov, IEEE Trans. Information Theory 27(2), 1981, with two priors.
    """
    values, priors = np.frombuffer(data, np.uint8), np.array([0.5, 4])[:, None]
    savings = []
    for each in (values, np.diff(values)):
        counts = np.bincount(each, minlength=256)
        nats = (gammaln(counts + priors) - gammaln(priors)).sum(axis=1, keepdims=True)
        nats += gammaln(256 * priors) - gammaln(len(each) + 256 * priors) + len(each) * np.log(256)
        savings.append(nats.max())
    return float(max(savings))
