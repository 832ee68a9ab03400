"""Stream tags, counted from the stream's start: GNU Radio's counts restart at each `unlock()`."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import pmt

from .guard import Pmt


class Tag(NamedTuple):
    offset: int  # Items since the stream's start.
    key: str
    value: Pmt
    source: Pmt = pmt.PMT_F


def read_tags(tags: Iterable[Any], shift: int) -> list[Tag]:
    """GNU Radio's tags in the stream's order, `shift` items later. A key must be a symbol."""
    named = (tag for tag in tags if pmt.is_symbol(tag.key))
    found = (Tag(t.offset + shift, pmt.symbol_to_string(t.key), t.value, t.srcid) for t in named)
    return sorted(found, key=lambda tag: tag.offset)


def at_rate(tag: Tag, rate: float) -> Tag:
    """The tag in a stream with `rate` items for each of its own. `rx_rate` is kept true."""
    if tag.key == "rx_rate" and rate != 1 and pmt.is_real(tag.value):
        tag = tag._replace(value=pmt.from_double(pmt.to_double(tag.value) * rate))
    return tag._replace(offset=int(tag.offset * rate + 0.5))
