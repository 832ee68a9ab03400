"""The names and units of a table's columns, from the lines above its numbers."""

import re
from typing import NamedTuple

from . import cells as cell
from .layout import Layout

_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "n": 1e-9, "p": 1e-12}
_SECONDS = re.compile(r"([muµμnp]?)(?:s|secs?|seconds?)", re.IGNORECASE)
_UNIT = re.compile(
    rf"[(\[].*[)\]]|{_SECONDS.pattern}|[muµμnk]?[VAW]|volts?|amperes?|watts?|dB\w*|deg\w*|rad\w*"
    r"|sequence|symbols?|samples?|UI|a\.?u\.?|lin(?:ear)?|V/V|-|",
    re.IGNORECASE,
)
_WORD_WITH_UNIT = re.compile(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?|[(\[][^)\]]*[)\]]")


class Heading(NamedTuple):
    name: str = ""
    unit: str = ""

    @property
    def seconds(self) -> float | None:
        """The unit in seconds, if it is one of time."""
        found = _SECONDS.fullmatch(self.unit) or _SECONDS.fullmatch(self.name.split("_")[-1])
        return _PREFIXES[found[1].lower()] if found else None


def find_headings(header: list[str], layout: Layout) -> list[Heading]:
    """One for each cell of a row. A line of units may stand below the names."""
    filled = [line for line in header if not cell.is_blank(line) and re.search(r"[^-=#\s]", line)]
    rows = [_cells(line, layout) for line in filled[-2:]]
    if not rows or rows[-1] is None:
        return [Heading()] * layout.width
    names, units = rows[-1], [""] * layout.width
    is_units = all(_UNIT.fullmatch(names[at]) for at in layout.columns)
    if is_units and len(rows) == 2 and rows[0] is not None:
        names, units = rows[0], names
    elif not all(names[at] for at in layout.columns[1:]):  # A setting, such as "Data:,,".
        return [Heading()] * layout.width
    return [_heading(name, unit) for name, unit in zip(names, units, strict=True)]


def _cells(line: str, layout: Layout) -> list[str] | None:
    """The line's cells, if it has one for each column."""
    text = cell.uncommented(line)
    if layout.separator is not None and len(row := cell.split(text, layout.separator)) > 1:
        return row[: layout.width] if len(row) >= layout.width else None
    if layout.width == 1:
        return [text.strip(' \t";')]
    for row in (cell.split(text, ","), _WORD_WITH_UNIT.findall(text), re.split(r"\s\s+", text)):
        if len(row) == layout.width:
            return [name.strip(' "') for name in row]
    return None


def _heading(name: str, unit: str) -> Heading:
    if found := re.fullmatch(r"(.+?)\s*(?:[(\[](.*)[)\]]|/\s*(\w+))", name):
        name, unit = found[1], unit or found[2] or found[3] or ""
    return Heading(name, unit.strip("()[]"))
