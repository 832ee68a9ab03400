"""From a text file's bytes to its lines, from a line to its cells, and from a cell to a number."""

import codecs
import csv
import io
import math
import re
from collections.abc import Iterator

from ..base.errors import require
from ..base.files import failing_to

_MAX_LINE_CHARACTERS = 8 << 20

# The first block must reach past the header. Larger ones leave the processor's cache.
_BLOCK_CHARACTERS = 1 << 18
_SNIFFED_BYTES = 4096
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")
_PLAIN: dict[str, str | int | None] = {
    "\N{MINUS SIGN}": "-",
    "\N{EN DASH}": "-",
    "\N{NO-BREAK SPACE}": " ",
    "\N{ZERO WIDTH SPACE}": "",
    "\N{BYTE ORDER MARK}": "",
    "\N{INFINITY}": "inf",
    "\N{IDEOGRAPHIC SPACE}": " ",
    **{chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)},  # The full-width forms.
}
_UNSIGNED = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_REAL = re.compile(rf"[-+]?(?:{_UNSIGNED}|inf|infinity|nan)", re.IGNORECASE)
_COMPLEX = re.compile(rf"\(?(?:[-+]?{_UNSIGNED}(?=[-+]))?[-+]?{_UNSIGNED}[ij]\)?")
_SPACED_COMPLEX = re.compile(r"(?<=[\d.]) *([-+]) +(?=[-\d.][-+\d.,eE]*[ij]\b)")
_PAIR = re.compile(rf"\(([-+]?{_UNSIGNED}), ?([-+]?{_UNSIGNED})\)")  # As C++ prints one.
_SPREADSHEET_ERROR = re.compile(r"#(?:[A-Z/0]+[!?]|N/A)")
_COMMENT_MARK = re.compile(r"\s*\"?(?:#+|%+|//|!)")
IMAGINARY = re.compile(r"[\d.][ij]\b|\d\)")
_QUANTITY = re.compile(r"(?<=[\d.])(?:[eE]([-+]?\d+))? ?([pnuµμmk]?)[VAWs]\b")
_EXPONENTS = {"p": -12, "n": -9, "u": -6, "µ": -6, "μ": -6, "m": -3, "": 0, "k": 3}
_OVER_RANGE = re.compile(r"([-+]?)(?:over ?(?:range|load|flow)?|ovld|ol|1\.#inf0*)", re.IGNORECASE)
# A number with a sign or a short word beside it, or with its digits in groups.
_NUMBER_LIKE = re.compile(r"[^\w#]{0,2}\d[\d.,' _]*(?:[eE][-+]?\d+)? ?\D{0,3}")


def text_blocks(path: str) -> Iterator[str]:
    """Whole lines, many at a time, each of which ends in a newline."""
    with failing_to("read", path), open(path, "rb") as stream:
        encoding = _encoding(stream.peek(_SNIFFED_BYTES))
        with io.TextIOWrapper(stream, encoding, errors="replace") as text:
            while block := text.read(_BLOCK_CHARACTERS):
                rest = text.readline(_MAX_LINE_CHARACTERS + 1)
                require(
                    len(block) - block.rfind("\n") - 1 + len(rest.rstrip("\n"))
                    <= _MAX_LINE_CHARACTERS,
                    f"{path} has a line of over {_MAX_LINE_CHARACTERS >> 20} MiB: "
                    "save one value a line",
                )
                block += rest
                require("\0" not in block.rstrip("\0\n"), f"{path} is not text")
                block = block if block.isascii() else block.translate(str.maketrans(_PLAIN))
                # DOS ends a file with Ctrl-Z.
                yield block.replace("\x1a", "").rstrip("\0").removesuffix("\n") + "\n"


def looks_like_text(path: str) -> bool:
    """Whether a file starts with digits among printable characters, as raw samples hardly do."""
    with failing_to("read", path), open(path, "rb") as stream:
        head = stream.read(_SNIFFED_BYTES)
    text = head.decode(_encoding(head), errors="replace")
    text = text.translate(str.maketrans(_PLAIN))
    plain = len(text.encode("ascii", errors="ignore"))
    return bool(re.search(r"[0-9]", text)) and not _CONTROL.search(text) and plain > 0.7 * len(text)


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > 0.4 * len(head) and not min(even, odd):
        return "utf-16-be" if even else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"  # Only headings hold other letters, so a wrong code page does no harm.
    return "utf-8"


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
    """Without a comment at its end, a list's brackets or SI units. Each number is one word."""
    line = _QUANTITY.sub(lambda unit: f"e{int(unit[1] or 0) + _EXPONENTS[unit[2]]}", line)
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
    """As `number`, with NaN for a missing value and infinity for one over the range."""
    if found := _OVER_RANGE.fullmatch(cell):
        return float(f"{found[1]}inf") if found[1] or "#" in cell else math.nan
    return math.nan if cell.upper() in ("", "NA", "N/A", "#N/A") else number(cell)


def is_number_like(cell: str) -> bool:
    """Whether it was meant as a number, so that it must not pass for a label if it is none."""
    return bool(_NUMBER_LIKE.fullmatch(cell)) and not re.match(r"\d+\.\d+\.\d{4}", cell)
