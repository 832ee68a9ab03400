"""Stream tags, counted from the stream's start: GNU Radio's counts restart at each `unlock()`."""

from collections.abc import Iterable
from operator import attrgetter
from typing import Any

import pmt
from gnuradio import gr

from .guard import Pmt

_names: dict[int, tuple[Pmt, str]] = {}  # By `id`, which holding the symbol keeps unique.
_MOST_NAMES = 1024


class Tag:
    """`offset` counts items from the stream's start. `raw` is GNU Radio's tag, for the rest."""

    __slots__ = ("key", "offset", "raw")

    def __init__(self, offset: int, key: str, value: Pmt = None, raw: Any = None) -> None:
        if raw is None:
            raw = gr.tag_t()
            raw.key, raw.value, raw.srcid = pmt.intern(key), value, pmt.PMT_F
        self.offset, self.key, self.raw = offset, key, raw

    @property
    def value(self) -> Pmt:
        return self.raw.value

    def at(self, offset: int) -> "Tag":
        return Tag(offset, self.key, None, self.raw)


def read_tags(tags: Iterable[Any], shift: int) -> list[Tag]:
    """GNU Radio's tags in the stream's order, `shift` items later."""
    found = [Tag(raw.offset + shift, _name_of(raw.key), None, raw) for raw in tags]
    found.sort(key=attrgetter("offset"))
    return found


def at_rate(tag: Tag, rate: float) -> Tag:
    """The tag in a stream with `rate` items for each of its own. `rx_rate` is kept true."""
    offset = int(tag.offset * rate + 0.5)
    if tag.key == "rx_rate" and rate != 1 and pmt.is_real(tag.value):
        return Tag(offset, tag.key, pmt.from_double(pmt.to_double(tag.value) * rate))
    return Tag(offset, tag.key, None, tag.raw)


def _name_of(key: Pmt) -> str:
    if (known := _names.get(id(key))) is not None:
        return known[1]
    name = pmt.symbol_to_string(key) if pmt.is_symbol(key) else ""
    if len(_names) < _MOST_NAMES:
        _names[id(key)] = key, name
    return name
