"""The one table reader, for samples, symbols and taps. It streams in constant memory."""

import cmath
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import pairwise

import numpy as np

from ...base.arrays import Array
from ...base.errors import ViterbiNetError, require
from ..recording import MAX_CHANNELS, Recording
from . import cells as cell
from .layout import find_headings, find_layout

_SETTING_LINES = 32  # Below the header. Some scopes keep their settings beside the first rows.
_CLOCK = re.compile(r"(\d\d?):(\d\d):(\d\d(?:[.,]\d+)?)")
# A name, perhaps a channel, a number and perhaps its unit. The format field takes decimal marks.
_SETTING = (
    r"([a-z][a-zµμ_ /()\[\]]{{0,40}}?)[ \t:=,;\"]+(?:\w+:)?(\d*[{}]?\d+(?:e[-+]?\d+)?)"
    r"(?!\d|[,.]\d{{3}}\b)(?:[ \t,;\"]*([kmgunpµμ]?(?:hz|sa?/s|sps|sec\w*|s))\b)?"
)


class TextTable:
    """A text file's columns of numbers, under any header.

    Args:
        path: The file.
        item: What its numbers are, for messages.
    """

    def __init__(self, path: str, item: str = "values") -> None:
        self.path, self._item = path, item
        blocks = cell.text_blocks(path)
        self.start = next(blocks, "")  # The header and the first rows.
        self._is_short = next(blocks, None) is None
        lines = self.start.split("\n")
        self.layout = find_layout(path, lines)
        self.header = lines[: self.layout.first_line - 1]
        self.headings = find_headings(self.header, self.layout)

    def rows(self, columns: Sequence[int], finite: bool = False) -> Iterator[Array]:
        """Blocks of shape (rows, len(columns)), each float64 or complex128.

        Args:
            columns: Some of `layout.columns`.
            finite: Refuse missing values, which are otherwise NaN, and infinity.
        """
        number = 1
        for block in [self.start] if self._is_short else cell.text_blocks(self.path):
            if number == 1:
                number = self.layout.first_line
                block = block.split("\n", number - 1)[-1]
            count = block.count("\n")
            values = self._plain_rows(block, count, columns)
            if values is None or (finite and not np.isfinite(values).all()):
                values = self._any_rows(block, number, columns, finite)
            number += count
            yield values

    def _plain_rows(self, block: str, count: int, columns: Sequence[int]) -> Array | None:
        """NumPy's parser, which is ten times as fast, for a block with nothing odd in it."""
        separator, width = self.layout.separator, len(self.layout.typical)
        cells = len(block.split()) if separator is None else block.count(separator) + count
        if cells != count * width or "#" in block or "%" in block:
            return None
        if separator != ",":
            block = block.replace(",", ".")
        is_complex = ("j" in block or "i" in block) and cell.IMAGINARY.search(block)
        lines = (block.replace("i", "j") if is_complex else block).replace('"', "").split("\n")
        with suppress(ValueError, IndexError):
            return np.loadtxt(
                lines, complex if is_complex else float, None, separator, usecols=columns, ndmin=2
            )
        return None

    def _any_rows(self, block: str, first: int, columns: Sequence[int], finite: bool) -> Array:
        width, values = self.layout.width, []
        for number, line in enumerate(block.split("\n"), first):
            if cell.is_blank(line) or cell.is_comment(line):
                continue
            row = cell.split(cell.tidied(line), self.layout.separator)
            if len(row) <= max(columns) or any(row[width:]):
                self._require_numbers(number, row, range(len(row)), False)
                raise ViterbiNetError(
                    f"{self.path}: line {number} has {sum(map(bool, row))} {self._item}, "
                    f"and the first row has {len(self.layout.columns)}"
                )
            values.append(self._require_numbers(number, row, columns, finite))
        return np.array(values).reshape(-1, len(columns))

    def _require_numbers(
        self, number: int, row: list[str], columns: Sequence[int], finite: bool
    ) -> list[complex | None]:
        values = [cell.number_or_gap(row[at]) for at in columns]
        for at, value in zip(columns, values, strict=True):
            if value is None or (finite and not cmath.isfinite(value)):
                shown = repr(row[at][:20]) if row[at] else "an empty cell"
                raise ViterbiNetError(
                    f"{self.path}: line {number} has {shown}, which is not a number"
                )
        return values


def table_signals(path: str) -> list[Recording]:
    """Each column, or each row of a table that lies on its side, and the header's settings."""
    table = TextTable(path)
    columns, typical = table.layout.columns, table.layout.typical
    if len(columns) > MAX_CHANNELS or len(next(table.rows(columns[:1]))) == 1:
        rows: list[Array] = []
        for block in table.rows(columns):
            rows.extend(block)
            require(
                len(rows) <= MAX_CHANNELS,
                f"{path} has over {MAX_CHANNELS} rows and columns: save one column a signal",
            )
        return [Recording.of_array("", row) for row in rows] + _settings(table)

    def chunks(at: int) -> Iterator[Array]:
        return (block[:, 0] for block in table.rows([at]))

    signals = []
    for at, (text, heading) in enumerate(zip(typical, table.headings)):
        # A column that is nearly numbers is refused if it is read, and not passed over.
        if at in columns or cell.is_number_like(text):
            label, unit = heading.label, heading.stated_unit
            signals.append(Recording(label, unit, partial(chunks, at), number=at + 1))
        elif _CLOCK.search(text):
            signals.append(Recording("time", "s", partial(_clock, table), number=at + 1))
    return signals + _settings(table)


def _clock(table: TextTable) -> Iterator[Array]:
    """The first rows' times of day, in seconds."""
    lines = table.start.replace(table.layout.separator or " ", "\0").split("\n")
    found = [_CLOCK.search(line) for line in lines[len(table.header) :]]
    times = [[float(part.replace(",", ".")) for part in one.groups()] for one in found if one]
    yield np.reshape(times, (-1, 3)) @ [3600, 60, 1]


def _settings(table: TextTable) -> list[Recording]:
    """The numbers in the header that follow their name, or stand below it."""
    separator = table.layout.separator
    *lines, _ = table.start.split("\n", len(table.header) + _SETTING_LINES)
    lines = [line[:1000] for line in lines]
    for above, below in pairwise(lines[: len(table.header)]):
        if not any(map(cell.number, names := cell.split(above, separator))):
            lines += map("=".join, zip(names, cell.split(below, separator)))
    pattern = _SETTING.format("." if separator == "," else ".,")
    return [
        Recording.of_array(name, float(value.replace(",", ".")), stated_unit=unit)
        for name, value, unit in re.findall(pattern, "\n".join(lines), re.IGNORECASE)
    ]
