"""Finding a format's frames among soft symbols of either polarity."""

from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from ...base.arrays import Array
from ...base.constellation import Constellation
from ...base.errors import require
from ...framing.format import Frame, FrameFormat

_MIN_SYNC_SYMBOLS = 16
_MAX_FRAME_SYMBOLS = 1 << 16
_SYNC_ERROR_SHARE = 0.2


@runtime_checkable
class FindsStarts(Protocol):
    """A format with no fixed preamble says itself where its frames may start."""

    def starts(self, symbols: Array) -> list[int]: ...


class Found(NamedTuple):
    start: int
    inverted: bool
    frame: Frame

    @property
    def end(self) -> int:
        return self.start + len(self.frame.symbols)


class Deframer:
    def __init__(self, frame_format: FrameFormat) -> None:
        require(
            isinstance(frame_format, FrameFormat),
            f"frame_format must be a frame format such as Ax100Format(), not {frame_format!r}",
        )
        order = Constellation.of(frame_format.constellation).order
        require(order == 2, "2-FSK needs a binary frame format")
        require(
            isinstance(frame_format, FindsStarts)
            or len(frame_format.preamble) >= _MIN_SYNC_SYMBOLS,
            f"the frame format needs a preamble of {_MIN_SYNC_SYMBOLS} symbols, or a starts method",
        )
        require(
            frame_format.max_symbols <= _MAX_FRAME_SYMBOLS,
            f"a frame has at most {_MAX_FRAME_SYMBOLS} symbols, not {frame_format.max_symbols}",
        )
        self._format = frame_format
        self.max_symbols = frame_format.max_symbols

    def find(self, llrs: Array) -> list[Found]:
        """The frames that pass their checks, in order."""
        symbols, doubt = (llrs > 0).astype(np.uint8), 1 / (1 + np.exp(np.abs(llrs)))
        found: list[Found] = []
        for start, inverted in self._starts(symbols):
            span = slice(start, start + self.max_symbols)
            frame = self._format.decode(symbols[span] ^ inverted, doubt[span])
            if frame is not None:
                new = Found(start, inverted, frame)
                # A cyclic code passes a shifted copy too. The better sync word came first.
                if not any(mostly_overlap((start, new.end), (old.start, old.end)) for old in found):
                    found.append(new)
        return sorted(found, key=lambda each: each.start)

    def count_sync_words(self, llrs: Array) -> int:
        """Those too close to be chance. A format that finds its own starts has none."""
        misses = self._misses((llrs > 0).astype(np.uint8))
        length = len(self._format.preamble)
        return int(np.count_nonzero(np.minimum(misses, length - misses) <= length // 16))

    def _starts(self, symbols: Array) -> list[tuple[int, bool]]:
        """Where a frame may start, and whether it is inverted there: the likeliest first."""
        if isinstance(self._format, FindsStarts):
            upright, inverted = self._format.starts(symbols), self._format.starts(symbols ^ 1)
            return [(start, False) for start in upright] + [(start, True) for start in inverted]
        misses, length = self._misses(symbols), len(self._format.preamble)
        fewest = np.minimum(misses, length - misses)
        places = np.flatnonzero(fewest <= _SYNC_ERROR_SHARE * length)
        places = places[np.argsort(fewest[places], kind="stable")]
        return [(int(place), bool(misses[place] > fewest[place])) for place in places]

    def _misses(self, symbols: Array) -> Array:
        """How many symbols differ from the preamble, at each place that it could start."""
        preamble = self._format.preamble
        if not 0 < len(preamble) <= len(symbols):
            return np.empty(0)
        return (len(preamble) - np.correlate(2.0 * symbols - 1, 2.0 * preamble - 1)) / 2


def mostly_overlap(first: tuple[float, float], second: tuple[float, float]) -> bool:
    """Whether two spans share over half of the shorter. Neighbours may share a flag."""
    shared = min(first[1], second[1]) - max(first[0], second[0])
    return shared > min(first[1] - first[0], second[1] - second[0]) / 2
