"""Reading a channel's taps from a text table, whichever way round it was written."""

import os
import re

import numpy as np

from ..base.arrays import Array
from ..base.errors import ViterbiNetError, require
from ..base.files import PathLike, failing_to
from . import cells
from .choice import quadrature_name
from .recording import Heading
from .tables import TextTable

_MAX_BYTES = 16 << 20
_MAX_SPAN = 4096  # Symbols between the first delay and the last.
_BLOCK = re.compile(r"(block|frame)s?([ _]?(index|number|no\.?|#))?")
_TIME = re.compile(r"t|(time|date|second).*|t_\w?s")
_DELAY = re.compile(r"(.*[ _])?(delay|lag|tau|τ).*")
_COUNT = re.compile(r"#|index|idx|row|no\.?|[nkl]|(tap|path)[ _]?(index|number|no\.?|#)")
_NOT_LINEAR = re.compile(r"(?<![a-z])(db[a-z]?|phase|angle|deg[a-z]*|rad|radians?|power)(?![a-z])")


def read_taps(path: PathLike) -> Array:
    """Complex, of shape (blocks, taps), newest symbol first.

    The table has a line for each block, or a line for each tap of a channel that stays the same.
    A column of block numbers, times or delays is known by its heading.
    """
    name = os.fspath(path)
    with failing_to("read the tap table", name):
        require(os.stat(name).st_size <= _MAX_BYTES, f"{name} is over {_MAX_BYTES >> 20} MiB")
    table = TextTable(name, "taps")
    values = np.concatenate(list(table.rows(table.layout.columns, finite=True))).astype(complex)
    try:
        _check_text(table)
        return _taps([table.headings[at] for at in table.layout.columns], values)
    except ViterbiNetError as error:
        raise ViterbiNetError(f"{name} is not a tap table: {error}") from error


def _check_text(table: TextTable) -> None:
    """A mistyped number must not pass for a label."""
    layout = table.layout
    for text, heading in zip(layout.typical, table.headings, strict=False):
        is_label = heading.stem and not re.search(r"\d", heading.stem)  # Dates or remarks.
        require(
            not text or cells.number(text) is not None or is_label,
            f"it has {text[:20]!r}, which is not a number",
        )
    require(all(layout.typical[layout.columns[0] : layout.columns[-1]]), "it has an empty cell")


def _taps(headings: list[Heading], values: Array) -> Array:
    roles = [_role(heading, column) for heading, column in zip(headings, values.T, strict=True)]
    if len(roles) > 1 and not headings[0].stem and headings[1].stem:  # The index that pandas adds.
        roles[0] = "count"
    kept = [at for at, role in enumerate(roles) if role is None]
    require(kept, "it has no column of taps")
    for at in kept:
        require(
            not _NOT_LINEAR.search(_text(headings[at]).replace("in-phase", "")),
            f"the column {_text(headings[at])!r} is no linear gain: "
            "give each tap as a real or complex number",
        )
    names, taps = _joined([headings[at].stem for at in kept], values[:, kept])
    if len(kept) == len(roles) > 1 and not re.search(r"\d", names[0]):
        _refuse_unnamed_axis(values.real, any(names))
    if taps.shape[1] == 1 and "block" not in roles:
        if "delay" not in roles and re.fullmatch(r"h_?0", names[0]):
            return taps  # One tap, which changes from block to block.
        if not any(roles):
            return taps.T
        at = roles.index("delay" if "delay" in roles else next(filter(None, roles)))
        return _at_delays(headings[at], values[:, at].real, taps[:, 0])
    require(
        "delay" not in roles,
        "it has a column of delays and several others: keep one column of taps beside it",
    )
    ages = [int(found[1]) for name in names if (found := re.search(r"(\d+)$", name))]
    require(ages == sorted(ages), "its columns are out of order: put the newest tap, h0, first")
    return taps


def _text(heading: Heading) -> str:
    return f"{heading.stem} {heading.unit}".lower().strip()


def _role(heading: Heading, values: Array) -> str | None:
    """What a column that holds no taps does hold."""
    name = heading.stem
    for role, pattern in (("block", _BLOCK), ("delay", _DELAY), ("time", _TIME), ("count", _COUNT)):
        if pattern.fullmatch(name) and not (role == "delay" and re.search(r"\d", name)):
            return role
    counts = len(values) > 1 and (np.diff(values) == 1).all()
    if counts and name in ("tap", "path", "i", "x", "symbol", "sample"):
        return "count"
    return "time" if heading.seconds and not re.search(r"\d", name) else None


def _joined(names: list[str], values: Array) -> tuple[list[str], Array]:
    """Complex taps from columns that are named as real and imaginary parts."""
    partners = [quadrature_name(name, names) for name in names]
    pairs = [(at, names.index(partner)) for at, partner in enumerate(partners) if partner]
    if not pairs:
        return names, values
    require(2 * len(pairs) == len(names), "only some of its columns are real and imaginary parts")
    real, imaginary = np.transpose(pairs)
    return [names[at] for at in real], values[:, real] + 1j * values[:, imaginary]


def _refuse_unnamed_axis(values: Array, has_names: bool) -> None:
    def is_axis(line: Array) -> bool:
        if len(line) < 2 or (np.diff(line) <= 0).any():
            return False
        is_tiny = abs(line).max() < 1e-3 * abs(values).max()
        is_large = line[-1] > 4 and line[-1] == values.max()
        return is_tiny or (len(line) > 2 and (line[0] == 0 or is_large or not (line % 1).any()))

    require(
        not is_axis(values[:, 0]),
        "its first column may be times or delays, or taps: head it block, delay or h0",
    )
    require(
        has_names or len(values) == 1 or not is_axis(values[0]),
        "its first row may be delays, or taps: remove it, or put h0, h1 and so on above it",
    )


def _at_delays(heading: Heading, delays: Array, taps: Array) -> Array:
    """One block. Times must be evenly spaced, and are then taken to be a symbol apart."""
    order = np.argsort(delays)
    steps, label = np.diff(delays[order]), _text(heading)
    require((steps > 0).all(), "two of its taps have the same delay")
    if not heading.seconds and not (steps % 1).any() and not _TIME.fullmatch(heading.stem):
        require(
            (steps == 1).any() or not len(steps) or re.search(r"symbol|lag|tap|\bui\b", label),
            "its delays may be in symbols or in time: head them 'delay (symbols)' or 'delay (ns)'",
        )
        require(steps.sum() <= _MAX_SPAN, f"its delays span over {_MAX_SPAN} symbols")
        spread = np.zeros((1, int(steps.sum()) + 1), complex)
        spread[0, (delays - delays.min()).astype(int)] = taps
        return spread
    require(
        not re.search(r"symbol|\bui\b", label) and np.allclose(steps, steps[:1], 0.02, 0),
        "its delays are not one symbol apart: give them as whole numbers of symbols",
    )
    return taps[None, order]
