"""Reading a tap table as people and spreadsheets save it."""

import codecs
import csv
import re

import numpy as np

from ..base.arrays import Array
from ..base.errors import ViterbiNetError, require
from ..base.files import PathLike

_MAX_BYTES = 16 << 20
_INDEX_HEADINGS = {"", "#", "block", "index", "frame", "row"}


def read_taps(path: PathLike) -> Array:
    """Shape (blocks, taps): a line for each block, newest symbol first.

    Cells are split by semicolons, tabs, commas or spaces. Lines of text above the numbers are
    headings, and a column headed "block" or "index" is left out. Complex taps are as in `1-2j`.
    """
    try:
        with open(path, "rb") as stream:
            data = stream.read(_MAX_BYTES + 1)
        require(len(data) <= _MAX_BYTES, f"it is over {_MAX_BYTES >> 20} MiB")
        return _parse(_decode(data))
    except OSError as error:
        raise ViterbiNetError(f"cannot read the tap table {path}: {error.strerror}") from error
    except (ViterbiNetError, csv.Error) as error:
        raise ViterbiNetError(f"{path} is not a tap table: {error}") from error


def _decode(data: bytes) -> str:
    # Only headings can hold other letters than ASCII's, so a wrong code page does no harm.
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return data.decode("utf-16" if wide else "utf-8-sig", errors="replace")


def _parse(text: str) -> Array:
    # A # starts a comment, unless it is a spreadsheet's error such as #DIV/0!.
    lines = [
        (number, line)
        for number, whole in enumerate(text.replace("\N{MINUS SIGN}", "-").splitlines(), 1)
        if (line := re.sub(r"^\s*#(?![A-Z/0]+[!?]|N/A).*|\s#\s.*", "", whole)).strip(
            ' \t,;"\x1a\xa0'
        )
    ]
    require(lines, "it holds no numbers")
    separator = _separator(*lines[-1])
    rows: list[list[complex]] = []
    first_column = 0
    for number, line in lines:
        cells = _cells(line, separator)
        values = [_number(cell) for cell in cells[first_column:]]
        if not rows and _is_heading(cells, values):
            first_column = int(len(cells) > 1 and cells[0].lower() in _INDEX_HEADINGS)
            ages = [int(found[1]) for cell in cells if (found := re.search(r"(\d+)$", cell))]
            require(ages == sorted(ages), f"the columns on line {number} are out of order")
            continue
        for cell, value in zip(cells[first_column:], values, strict=True):
            require(value is not None, f"line {number} has {cell[:20]!r}, which is not a number")
        rows.append([value for value in values if value is not None])
        require(
            len(values) == len(rows[0]),
            f"line {number} has {len(values)} taps, and the first row has {len(rows[0])}",
        )
    require(rows, "it holds no numbers")
    return np.array(rows)


def _cells(line: str, separator: str | None) -> list[str]:
    line = line.replace("\xa0", " ").strip(" ").rstrip(",;\t")
    if separator is None:
        return line.replace('"', "").split()
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _is_heading(cells: list[str], values: list[complex | None]) -> bool:
    """Words, or the column numbers that pandas writes after an empty corner."""
    numbered = cells == ["", *map(str, range(len(cells) - 1))]
    return numbered or all(value is None for value in values)


def _separator(number: int, line: str) -> str | None:
    """What splits the cells, judged by the last line. None is spaces."""
    for separator in ";\t|":
        if separator in line:
            return separator
    if '","' in line:
        return ","
    # Spaces may stand between numbers with decimal commas, as in "1 0,5".
    if "," not in line or (len(line.split()) > 1 and not re.search(r"\s,|,\s|\.", line)):
        return None
    require(
        not re.fullmatch(r"\s*[-+]?0,\d{2,}\s*", line),
        f"the comma on line {number} may be a decimal one: if so, end each line with a semicolon",
    )
    return ","


def _number(cell: str) -> complex | None:
    if re.fullmatch(r"\([^ij]*\)", cell):  # To a spreadsheet this is negative, to Python positive.
        return None
    try:
        value = complex(re.sub(r"(?<=[\d.])i\b", "j", cell.replace(",", ".").replace(" ", "")))
    except ValueError:
        return None
    return value if np.isfinite(value) else None
