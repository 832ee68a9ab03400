"""From a radio's `rx_time` and `rx_rate` tags to the time of any sample."""

import math
from bisect import bisect_right
from collections.abc import Iterable
from typing import Any, NamedTuple

import pmt

from .guard import Pmt
from .tags import Tag

_MAX_STAMPS = 1 << 14  # With more, the older half goes: frames before them get no time.


class _Stamp(NamedTuple):
    offset: int
    seconds: int
    fraction: float
    rate: float | None

    def moved_to(self, offset: int) -> "_Stamp":
        """The whole seconds stay apart, since a double holds today's time only to 0.2 us."""
        assert self.rate
        carry, fraction = divmod(self.fraction + (offset - self.offset) / self.rate, 1)
        if self.seconds + carry < 0:
            return _Stamp(offset, 0, 0.0, self.rate)
        return _Stamp(offset, self.seconds + int(carry), fraction, self.rate)


class RxClock:
    """One stream's clock. Give it every tag, in order.

    Args:
        rate: Samples a second, where the block is told them. Otherwise `rx_rate` tags give them.
    """

    def __init__(self, rate: float | None = None) -> None:
        self._rate, self._is_told = rate, rate is not None
        self._stamps: list[_Stamp] = []

    def note(self, tags: Iterable[Tag]) -> None:
        """Malformed tags are ignored."""
        for tag in tags:
            if tag.key == "rx_time" and (time := _time_in(tag.value)):
                self._add(_Stamp(tag.offset, *time, self._rate))
            elif tag.key == "rx_rate" and not self._is_told and (rate := _rate_in(tag.value)):
                self._rate = rate
                if self._stamps and (last := self._stamps[-1]).rate != rate:
                    self._add(
                        (last.moved_to(tag.offset) if last.rate else last)._replace(rate=rate)
                    )

    def metadata(self, offset: int) -> dict[str, Any]:
        """`rx_time` as (whole seconds, fraction) for the sample at `offset`; empty before any tag.

        With no rate it is the latest tag's, and `rx_time_offset` counts the samples since.
        """
        index = bisect_right(self._stamps, max(offset, 0), key=lambda stamp: stamp.offset)
        if not index:
            return {}
        stamp = self._stamps[index - 1]
        if not stamp.rate:
            return {"rx_time": stamp[1:3], "rx_time_offset": int(offset - stamp.offset)}
        return {"rx_time": stamp.moved_to(int(offset))[1:3]}

    def _add(self, stamp: _Stamp) -> None:
        if len(self._stamps) == _MAX_STAMPS:
            del self._stamps[: _MAX_STAMPS // 2]
        self._stamps.append(stamp)


def _time_in(value: Pmt) -> tuple[int, float] | None:
    """UHD and gr-soapy send a tuple. Others send a pair."""
    if pmt.is_tuple(value) and pmt.length(value) == 2:
        whole, fraction = pmt.tuple_ref(value, 0), pmt.tuple_ref(value, 1)
    elif pmt.is_pair(value):
        whole, fraction = pmt.car(value), pmt.cdr(value)
    else:
        return None
    if not ((pmt.is_uint64(whole) or pmt.is_integer(whole)) and pmt.is_real(fraction)):
        return None
    time = pmt.to_python(whole), pmt.to_double(fraction)
    return time if 0 <= time[0] < 1 << 62 and abs(time[1]) < 1 << 32 else None


def _rate_in(value: Pmt) -> float | None:
    is_number = pmt.is_real(value) or pmt.is_integer(value) or pmt.is_uint64(value)
    rate = float(pmt.to_python(value)) if is_number else math.nan
    return rate if 1e-3 < rate < math.inf else None
