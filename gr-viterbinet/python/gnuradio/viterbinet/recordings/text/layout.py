"""Finding, from a table's first lines, its separator, its header and its columns."""

import re
from collections import Counter
from dataclasses import dataclass

from ...base.errors import ViterbiNetError, require
from ..recording import Heading
from . import cells as cell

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
_HAS_VALUE = re.compile(r"\d|#|^\W*(nan|n/?a|inf|infinity)\W*$", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_WORD_WITH_UNIT = re.compile(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?|[(\[][^)\]]*[)\]]")


@dataclass(frozen=True)
class Layout:
    separator: str | None  # None is white space.
    first_line: int  # The number of the first row's line.
    columns: tuple[int, ...]  # The cells that hold numbers, counted from 0.
    width: int  # No row has a filled cell beyond this many.
    typical: tuple[str, ...]  # The cells of one row.


def find_layout(path: str, lines: list[str]) -> Layout:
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
    first_line, first = _first_row(lines, filled, separator, columns, typical)
    if len(first) <= max(columns):  # The rows differ in length, and the first one counts.
        return Layout(separator, first_line, tuple(sorted(_numeric(first))), len(first), (*first,))
    if _all_numbers(first):
        columns |= _numeric(first)
    width = max(len(_filled(typical)), max(columns) + 1)
    return Layout(separator, first_line, tuple(sorted(columns)), width, tuple(typical))


def find_headings(header: list[str], layout: Layout) -> list[Heading]:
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
    lines: list[str], filled: list[Line], separator: str | None, columns: set[int], like: list[str]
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
            start = next((n for n, text in below if is_row(cells_of(text))), start)
            break
    return start, cells_of(lines[start - 1])


def _kind(text: str) -> str:
    return "empty" if not text else "date" if text[0].isdigit() else "word"


def _may_be_number(text: str) -> bool:
    return cell.number_or_gap(text) is not None or cell.is_spreadsheet_error(text)


def _numeric(row: list[str]) -> set[int]:
    return {at for at, text in enumerate(row) if cell.number(text) is not None}


def _all_numbers(row: list[str]) -> bool:
    return any(row) and all(not text or cell.number(text) is not None for text in row)


def _filled(row: list[str]) -> list[str]:
    """Without the empty cells at its end."""
    return row[: max((at + 1 for at, text in enumerate(row) if text), default=0)]
