"""Tables of numbers as instruments, programs and spreadsheets save them.

This is the one table reader, for samples, symbols and taps, and it streams in constant memory.
`_find_layout` tells the separator, the header and the columns from the first lines.
"""

import cmath
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from ..base.arrays import Array
from ..base.errors import ViterbiNetError, require
from . import cells as cell
from .recording import MAX_CHANNELS, Heading, Recording

_SETTING_LINES = 32  # Below the header. Some scopes keep their settings beside the first rows.
_CLOCK = re.compile(r"(\d\d?):(\d\d):(\d\d(?:[.,]\d+)?)")
# A name, perhaps a channel, a number and perhaps its unit. The format field takes decimal marks.
_SETTING = (
    r"([a-z][a-zµμ_ /()\[\]]{{0,40}}?)[ \t:=,;\"]+(?:\w+:)?(\d*[{}]?\d+(?:e[-+]?\d+)?)"
    r"(?!\d|[,.]\d{{3}}\b)(?:[ \t,;\"]*([kmgunpµμ]?(?:hz|sa?/s|sps|sec\w*|s))\b)?"
)

Line = tuple[int, str]  # Its number, from 1, and its text.

_TYPICAL_LINES = 100  # How many of the last lines show what a row is like.
_DECIMAL_LINES = 4096  # How many of the first lines show whether commas are decimal ones.
_HEADER_NUMBER_LINES = 8  # Lines of numbers alone that may stand above the columns' names.
_TEKTRONIX_SETTINGS = 3  # Older Tektronix scopes keep their settings in this many first columns.
_UNIT = re.compile(
    r"[(\[].*[)\]]|[muµμnp]?s(?:ecs?)?|\w*seconds?|[muµμnk]?[VAW]|volts?|amperes?|watts?|dB\w*"
    r"|deg\w*|rad\w*|sequence|symbols?|samples?|UI|a\.?u\.?|lin(?:ear)?|V/V|-|",
    re.IGNORECASE,
)
_HAS_VALUE = re.compile(r"\d|#|^\W*(nan|n/?a|inf|infinity|[-+]o\w+)\W*$", re.IGNORECASE)
# A line of words and numbers above the rows may be a row with a bad cell. These words show that it
# is not: the first those of a setting, and the second those of a title or of numbered columns.
_SETTING_NAME = re.compile(
    r"[:=]\s*$|(rate|interval|incr?|increment|period|freq|frequency|length|size|points|samples"
    r"|offset|scale|resolution|step|delta[tx]?|sampl(e|ing)time|[ft]samp(le)?"
    r"|(?<![a-z])(fs|sr|ts|dt))(?![a-z])",
    re.IGNORECASE,
)
_TITLE = re.compile(
    r"(?<![a-z])(x-axis|time|seconds?|index|block|frame|tap|ch|channel|run|test|version)(?![a-z])",
    re.IGNORECASE,
)
_MISTYPED = re.compile(r"(?!\d+\.\d+\.\d{4})[-+(]?(\d+[.,]|[.,]\d)\S*")  # A date is not.
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_WORD_WITH_UNIT = re.compile(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?|[(\[][^)\]]*[)\]]")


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
        self.layout = _find_layout(path, lines)
        self.header = lines[: self.layout.first_line - 1]
        self.headings = _find_headings(self.header, self.layout)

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
        # A label may stand at either end, but a cell that is passed over would shift the rest.
        places = [at for at, text in enumerate(typical) if _is_meant_as_number(text)]
        rows: list[Array] = []
        for block in table.rows(range(min(*places, *columns), max(*places, *columns) + 1)):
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


@dataclass(frozen=True)
class Layout:
    separator: str | None  # None is white space.
    first_line: int  # The number of the first row's line.
    columns: tuple[int, ...]  # The cells that hold numbers, counted from 0.
    width: int  # No row has a filled cell beyond this many.
    typical: tuple[str, ...]  # The cells of one row.


def _find_layout(path: str, lines: list[str]) -> Layout:
    """The layout of a table that starts with `lines`, which must reach well past its header."""
    filled = [
        (number, line)
        for number, line in enumerate(lines, 1)
        if not cell.is_comment(line) and _HAS_VALUE.search(line)
    ]
    require(filled, f"{path} holds no numbers")
    last = [(n, cell.tidied(line)) for n, line in filled[len(filled) // 2 :][-_TYPICAL_LINES:]]
    separator = Counter(_separator(line) for _, line in reversed(last)).most_common(1)[0][0]
    if separator == "," and _commas_are_decimal(path, lines, filled):
        separator = None
    rows = [cell.split(line, separator) for _, line in last]
    numeric = [_numeric(row) for row in rows]
    columns = set().union(*numeric)
    if not columns:
        shown = f"line {last[-1][0]} has {last[-1][1].strip()[:30]!r}, which is not a number"
        raise ViterbiNetError(f"{path} holds no numbers: {shown}")
    for column in zip(*rows):
        _refuse_thousands(path, column)
    typical = rows[max(range(len(rows)), key=lambda row: len(numeric[row]))]
    if separator is None and len(typical) > len(columns) + min(columns):  # As in "12 mV".
        word = next(text for text in typical[min(columns) :] if cell.number(text) is None)
        raise ViterbiNetError(f"{path}: its rows have {word[:20]!r}, which is not a number")
    first_line, first = _first_row(path, lines, filled, separator, columns, typical)
    width = max(len(_filled(typical)), max(columns) + 1)
    _refuse_row_in_header(path, lines[: first_line - 1], separator, columns, width)
    if len(first) <= max(columns):  # The rows differ in length, and the first one counts.
        return Layout(separator, first_line, tuple(sorted(_numeric(first))), len(first), (*first,))
    if _all_numbers(first):
        columns |= _numeric(first)
        width = max(width, max(columns) + 1)
    return Layout(separator, first_line, tuple(sorted(columns)), width, tuple(typical))


def _find_headings(header: list[str], layout: Layout) -> list[Heading]:
    """One for each cell of a row. A line of units may stand below the names."""
    filled = [line for line in header if not cell.is_blank(line) and re.search(r"[^-=#\s]", line)]
    rows = [_names(line, layout) for line in filled[-2:]]
    if not rows or rows[-1] is None:
        return [Heading()] * layout.width
    if len(rows) == 2 and rows[0] and all(_UNIT.fullmatch(rows[-1][at]) for at in layout.columns):
        return list(map(Heading, rows[0], rows[-1]))
    is_setting = not all(rows[-1][at] for at in layout.columns[1:])  # Such as "Data:,,".
    return [Heading("" if is_setting else name) for name in rows[-1]]


def _names(line: str, layout: Layout) -> list[str] | None:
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


def _separator(line: str) -> str | None:
    line = line.strip()
    inner = line.rstrip(",;")
    if ";" in inner or (line.endswith(";") and len(inner.split()) == 1):
        return ";"
    if "|" in line:
        return "|"
    if re.search(r'\d"?,\s|\s,|","', inner):
        return ","
    if "\t" in inner:
        return "\t"
    # Spaces may stand between numbers with decimal commas, as in "1 0,5".
    spaced = inner.split()
    return None if "," not in line or (len(spaced) > 1 and _all_numbers(spaced)) else ","


def _refuse_thousands(path: str, column: tuple[str, ...]) -> None:
    """Among whole numbers such as 566, `2.881` or `2,881` is more likely 2881 than a fraction."""
    grouped = [text for text in column if _GROUPED.fullmatch(text)]
    whole = [abs(int(text)) for text in column if re.fullmatch(r"[-+]?\d{1,3}", text)]
    if grouped and len(grouped) + len(whole) == len(column) and max(whole, default=0) >= 100:
        raise ViterbiNetError(f"{path}: {grouped[0]!r} may have a thousands separator: remove it")


def _commas_are_decimal(path: str, lines: list[str], filled: list[Line]) -> bool:
    """Whether lines such as `0,55` are one column and not two."""
    rows = [(n, cell.tidied(line).strip()) for n, line in filled[:_DECIMAL_LINES]]
    rows = [(n, row) for n, row in rows if re.fullmatch(r"[-+]?\d[-+\d,.eE\s]*", row)]
    if not rows or not all(re.fullmatch(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?", row) for _, row in rows):
        return False
    heading = lines[rows[0][0] - 2] if rows[0][0] > 1 else ""
    if any(re.match(r"-0,|.*,0\d|.*,\d+[eE]-", row) for _, row in rows):
        return True
    starts = [row.partition(",")[0] for _, row in rows]
    if re.search(r"\S,\s?\S", heading) or (
        len(rows) > 2 and starts in ([str(k + one) for k in range(len(rows))] for one in (0, 1))
    ):
        return False
    for number, row in rows:
        if re.fullmatch(r"\+?0,(?![01]$)\d+", row):
            require(
                any("," not in other for _, other in rows),
                f"{path}: the comma on line {number} may be a decimal one: if so, end each line "
                "with a semicolon, and if not, name the two columns in a line above",
            )
            return True
    return False


def _first_row(
    path: str,
    lines: list[str],
    filled: list[Line],
    separator: str | None,
    columns: set[int],
    like: list[str],
) -> tuple[int, list[str]]:
    def is_row(row: list[str]) -> bool:
        if _all_numbers(row):
            return row != ["", *map(str, range(len(row) - 1))]  # pandas numbers its columns so.
        if len(_filled(row)) == len(_filled(like)) > 0 and (
            0 in _numeric(row[:1]) or all(map(cell.is_number_like, _filled(row)))
        ):
            return True  # With a mistyped cell, which is then reported.
        if len(row) <= max(columns) or not all(_may_be_number(row[at]) for at in columns):
            return False
        if min(columns) >= _TEKTRONIX_SETTINGS or any(map(cell.is_spreadsheet_error, row)):
            return any(row[at] for at in columns)
        others = range(min(columns))
        return any(row[at] for at in columns) and all(
            _kind(row[at]) == _kind(like[at]) for at in others
        )

    def cells_of(line: str) -> list[str]:
        return cell.split(cell.tidied(line), separator)

    start = next((n for n, line in filled if is_row(cells_of(line))), filled[-1][0])
    # Numbers in the header, such as a count or a date, are known by the columns' names below them.
    for number, line in enumerate(lines[start : start + _HEADER_NUMBER_LINES], start + 1):
        row = _filled(cells_of(line))
        is_names = len(row) == len(_filled(like)) > 1 and not any(map(_may_be_number, row))
        below = [(n, text) for n, text in filled[: 4 * number] if n > number]
        if is_names and not cell.is_comment(line) and len(below) > number:
            widths = (len(_filled(cells_of(text))) for n, text in filled if start <= n < number)
            require(
                len(row) not in widths or _SETTING_NAME.search(" ".join(lines[: number - 1])),
                f"{path}: line {number} has {row[0][:20]!r}, which is not a number: if it names "
                "the columns, start the lines of numbers above it with #",
            )
            start = next((n for n, text in below if is_row(cells_of(text))), start)
            break
    return start, cells_of(lines[start - 1])


def _refuse_row_in_header(
    path: str, header: list[str], separator: str | None, columns: set[int], width: int
) -> None:
    """The header's last line must not be a first row that has a word in place of a number."""
    lines = [
        one
        for one in enumerate(header, 1)
        if not (cell.is_blank(one[1]) or cell.is_comment(one[1]))
    ]
    if not lines:
        return
    number, line = lines[-1]
    row = _filled(cell.split(cell.tidied(line), separator))
    if separator is None and _numeric(row):  # Several words may stand in one cell's place.
        first = min(_numeric(row))
        row = [" ".join(row[:first]), *row[first:]] if first else row
    words = [text for text in row if not _may_be_number(text)]
    numbers = [row[at] for at in sorted(_numeric(row) & columns)]
    counts = len(numbers) > 2 and (np.diff(list(map(cell.number, numbers))) == 1).all()
    is_named = any(_SETTING_NAME.search(text) or _TITLE.search(text) for text in words)
    if words and len(row) <= width and not (is_named or counts):
        require(
            not (numbers or _MISTYPED.fullmatch(words[0])),
            f"{path}: line {number} has {words[0][:20]!r}, which is not a number: "
            "if the line is a heading or a setting, start it with #",
        )


def _kind(text: str) -> str:
    return "empty" if not text else "date" if text[0].isdigit() else "word"


def _may_be_number(text: str) -> bool:
    return cell.number_or_gap(text) is not None or cell.is_spreadsheet_error(text)


def _is_meant_as_number(text: str) -> bool:
    return bool(text) and (_may_be_number(text) or cell.is_number_like(text))


def _numeric(row: list[str]) -> set[int]:
    return {at for at, text in enumerate(row) if cell.number(text) is not None}


def _all_numbers(row: list[str]) -> bool:
    return any(row) and all(not text or cell.number(text) is not None for text in row)


def _filled(row: list[str]) -> list[str]:
    """Without the empty cells at its end."""
    return row[: max((at + 1 for at, text in enumerate(row) if text), default=0)]
