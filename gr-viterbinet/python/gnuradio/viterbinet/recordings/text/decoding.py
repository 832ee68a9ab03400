"""From a text file's bytes to its lines, in any common encoding and with any line ends."""

import codecs
import io
import re
from collections.abc import Iterator

from ...base.errors import require
from ..streams import failing_to

MAX_LINE_CHARACTERS = 8 << 20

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
_PLAIN = {
    "\N{MINUS SIGN}": "-",
    "\N{EN DASH}": "-",
    "\N{NO-BREAK SPACE}": " ",
    "\N{ZERO WIDTH SPACE}": "",
    "\N{BYTE ORDER MARK}": "",
    "\x1a": "",  # DOS ends a file with it.
}


def text_blocks(path: str) -> Iterator[str]:
    """Whole lines, many at a time, each of which ends in a newline."""
    with failing_to("read", path), open(path, "rb") as stream:
        encoding = _encoding(stream.peek(_SNIFFED_BYTES))
        with io.TextIOWrapper(stream, encoding, errors="replace") as text:
            while block := text.read(_BLOCK_CHARACTERS):
                rest = text.readline(MAX_LINE_CHARACTERS + 1)
                require(
                    len(block) - block.rfind("\n") - 1 + len(rest.rstrip("\n"))
                    <= MAX_LINE_CHARACTERS,
                    f"{path} has a line of over {MAX_LINE_CHARACTERS >> 20} MiB: "
                    "save one value a line",
                )
                block += rest
                require("\0" not in block.rstrip("\0\n"), f"{path} is not text")
                for odd, plain in _PLAIN.items():
                    block = block.replace(odd, plain)
                yield block.rstrip("\0").removesuffix("\n") + "\n"


def looks_like_text(path: str) -> bool:
    """Whether a file starts with digits among printable characters, as raw samples hardly do."""
    with failing_to("read", path), open(path, "rb") as stream:
        head = stream.read(_SNIFFED_BYTES)
    text = head.decode(_encoding(head), errors="replace")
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
