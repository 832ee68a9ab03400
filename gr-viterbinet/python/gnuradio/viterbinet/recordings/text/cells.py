"""Splitting a line into cells, and reading a cell as a number."""

import csv
import math
import re

_UNSIGNED = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_REAL = re.compile(rf"[-+]?(?:{_UNSIGNED}|inf|infinity|nan)", re.IGNORECASE)
_COMPLEX = re.compile(rf"\(?(?:[-+]?{_UNSIGNED}(?=[-+]))?[-+]?{_UNSIGNED}[ij]\)?")
_SPACED_COMPLEX = re.compile(r"(?<=[\d.]) *([-+]) +(?=[-\d.][-+\d.,eE]*[ij]\b)")
_PAIR = re.compile(rf"\(([-+]?{_UNSIGNED}), ?([-+]?{_UNSIGNED})\)")  # As C++ prints one.
_SPREADSHEET_ERROR = re.compile(r"#(?:[A-Z/0]+[!?]|N/A)")
_COMMENT_MARK = re.compile(r"\s*\"?(?:#+|%+|//|!)")
IMAGINARY = re.compile(r"[\d.][ij]\b|\d\)")


def is_comment(line: str) -> bool:
    return bool(_COMMENT_MARK.match(line)) and not is_spreadsheet_error(line.strip(' "'))


def uncommented(line: str) -> str:
    """A comment's text. NumPy writes the columns' names as one."""
    is_marked = is_comment(line) and not re.match(r'\s*"?#"?[,;\t]', line)
    return _COMMENT_MARK.sub("", line, count=1) if is_marked else line


def is_spreadsheet_error(cell: str) -> bool:
    return bool(_SPREADSHEET_ERROR.match(cell))


def is_blank(line: str) -> bool:
    return not line.strip(' \t\f,;|"[]')


def tidied(line: str) -> str:
    """Without a comment at its end or a list's brackets, and with each complex number in one."""
    if "#" in line:
        line = re.sub(r"\s#\s.*", "", line)
    if IMAGINARY.search(line):
        line = _SPACED_COMPLEX.sub(r"\1", _PAIR.sub(r"\1+\2j", line)).replace("+-", "-")
    if "[" in line or "]" in line:
        line = re.sub(r"^\s*\[+(?=\s*[-+(.\d])|(?<=[\d.)ij ])\]+(?=[,;]?\s*$)", "", line)
    return line


def split(line: str, separator: str | None) -> list[str]:
    """The cells, without quotes or spaces around them. A separator of None is any white space."""
    if separator is None:
        return line.replace('"', "").rstrip(" \t;").split()
    if '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            return [cell.strip() for cell in cells]
        except csv.Error:
            pass
    return [cell.strip() for cell in line.split(separator)]


def number(cell: str) -> complex | None:
    """A float, or a complex as in `1-2j` or `1-2i`. A comma in a cell is a decimal one.

    `(0.25)` is no number: to a spreadsheet it is negative, and to Python positive.
    """
    cell = cell.replace(",", ".")
    if _REAL.fullmatch(cell):
        return float(cell)
    if _COMPLEX.fullmatch(cell):
        return complex(cell.strip("()").replace("i", "j"))
    return None


def number_or_gap(cell: str) -> complex | None:
    """As `number`, with NaN for a cell that marks a missing value."""
    return math.nan if cell.upper() in ("", "NA", "N/A", "#N/A") else number(cell)
