"""Finding where a binary format's frames may lie, among soft symbols of either polarity."""

import numpy as np

from ..base.arrays import Array
from ..base.errors import require
from .ax25 import Ax25Format
from .custom import MAX_FRAME_SYMBOLS, as_format
from .format import FrameFormat

_MIN_SYNC_SYMBOLS = 16
_MAX_WRONG = 0.2  # Of a sync word's symbols. More gains no frame, and chance matches cost time.
_PLAUSIBLE_NATS = 16.0  # The most that the wrong symbols' LLRs add up to in a true sync word.


class FrameSearch:
    """Goes by the format's preamble, or by its `starts` method if it has one."""

    def __init__(self, frame_format: FrameFormat) -> None:
        require(
            isinstance(frame_format, FrameFormat),
            f"frame_format must be a frame format such as Ax100Format(), not {frame_format!r}",
        )
        self.format = as_format(frame_format)
        self.max_symbols = self.format.max_symbols
        self.shares_flags = isinstance(self.format, Ax25Format)
        self._has_starts = hasattr(self.format, "starts")
        self._sync = 2.0 * self.format.preamble - 1
        # Symbols at the end of a search in which a start may not show yet.
        is_foreign = self._has_starts and not self.shares_flags
        self.context = self.max_symbols if is_foreign else len(self._sync) + 64
        require(self.format.constellation.order == 2, "2-FSK needs a binary frame format")
        require(
            self._has_starts or len(self._sync) >= _MIN_SYNC_SYMBOLS,
            f"the frame format needs a preamble of {_MIN_SYNC_SYMBOLS} symbols, or a starts method",
        )
        require(
            self.max_symbols <= MAX_FRAME_SYMBOLS,
            f"a frame has at most {MAX_FRAME_SYMBOLS} symbols, not {self.max_symbols}",
        )

    def starts(self, llrs: Array, first: int = 0) -> list[tuple[int, bool]]:
        """Each place from `first` on, and whether it is inverted: in the order to try them."""
        if self._has_starts:
            symbols = (llrs[first:] > 0).astype(np.uint8)
            return sorted(
                (first + start, inverted)
                for inverted in ([False] if self.shares_flags else [False, True])
                for start in self.format.starts(symbols ^ inverted)  # type: ignore[attr-defined]
                if 0 <= start < len(symbols)
            )
        wrong, inverted = self._mismatches(llrs[first:])
        places = np.flatnonzero(wrong <= _MAX_WRONG * len(self._sync))
        # A cyclic code passes a shifted copy too, so a better sync word just after goes first.
        places = places[np.argsort(places + 32 * wrong[places], kind="stable")]
        return [(first + int(place), bool(inverted[place])) for place in places]

    def length(self, llrs: Array, inverted: bool) -> int | None:
        """The symbols in the frame that starts here, if its format can tell. Zero is no frame."""
        if not hasattr(self.format, "extent"):
            return None
        llrs = llrs[: self.max_symbols]
        return self.format.extent((llrs > 0).astype(np.uint8) ^ inverted, llrs)

    def is_plausible(self, llrs: Array) -> bool:
        """Whether an upright frame that has failed is more than a chance match."""
        if self._has_starts or len(llrs) <= len(self._sync):
            return len(llrs) > 160
        agreement = llrs[: len(self._sync)] * self._sync
        wrong = agreement[agreement < 0]
        return bool(len(wrong) <= len(self._sync) // 16 or -wrong.sum() < _PLAUSIBLE_NATS)

    def count_sync_words(self, llrs: Array) -> tuple[int, int]:
        """Those too close to be chance: upright, and inverted."""
        wrong, inverted = self._mismatches(llrs)
        polarities = inverted[wrong <= len(self._sync) // 16 - (len(self._sync) < 32)]
        return int(np.sum(~polarities)), int(np.sum(polarities))

    def _mismatches(self, llrs: Array) -> tuple[Array, Array]:
        """At each place, the preamble's wrong symbols in the better polarity, and that polarity."""
        fits = 0 < len(self._sync) <= len(llrs)
        sums = np.correlate(np.where(llrs > 0, 1.0, -1.0), self._sync) if fits else np.empty(0)
        return (len(self._sync) - np.abs(sums)) / 2, sums < 0
