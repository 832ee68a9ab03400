"""The one table reader, for samples, symbols and taps. It streams in constant memory."""

import cmath
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from ...base.arrays import Array
from ...base.errors import ViterbiNetError
from . import cells as cell
from .decoding import text_blocks
from .headings import find_headings
from .layout import find_layout


class TextTable:
    """A text file's columns of numbers, under any header.

    Args:
        path: The file.
        item: What its numbers are, for messages.
    """

    def __init__(self, path: str, item: str = "values") -> None:
        self.path, self._item = path, item
        blocks = text_blocks(path)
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
        for block in [self.start] if self._is_short else text_blocks(self.path):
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
