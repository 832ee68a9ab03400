"""A text table's columns as signals, and the sample rate that an oscilloscope states."""

import re
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np

from ..base.arrays import Array
from ..base.errors import require
from .signals import MAX_CHANNELS, Signal
from .text import cells
from .text.table import TextTable

_INTERVAL = re.compile(
    r"(?:sample interval|[xt]inc)[\s:=,;\"]+(?:CH\d:)?(\d+(?:[.,]\d+)?e[-+]?\d+|\d*\.\d+)", re.I
)
_UNEVEN_STEPS = 3  # How far a time may lie from an even grid. Rounding alone moves it by one.


def table_signals(table: TextTable) -> list[Signal]:
    """One for each column, or for each row of a table that lies on its side."""
    columns = table.layout.columns
    start = next(table.rows(columns[:1]))
    if len(columns) > MAX_CHANNELS or len(start) == 1:
        return _row_signals(table)
    names = [table.headings[at].name for at in columns]
    return [
        Signal(
            name if name and (names.count(name) == 1 or name.lower() == "time") else str(at + 1),
            partial(_column, table, at),
            number=at + 1,
        )
        for at, name in zip(columns, names, strict=True)
    ]


def table_samp_rate(table: TextTable, signals: list[Signal]) -> float | None:
    """In Hz, from the header or the time column. Times that are not evenly spaced get a warning."""
    interval = _stated_interval(table)
    for signal in signals if len(signals) > 1 else []:
        if signal.number is None or not signal.is_axis:
            continue
        heading, times = table.headings[signal.number - 1], signal.preview
        if (np.diff(times) > 0).all():
            step = (times[-1] - times[0]) / (len(times) - 1)
            if abs((times - times[0]) / step - np.arange(len(times))).max() > _UNEVEN_STEPS:
                warnings.warn(
                    f"the times in {table.path} are not evenly spaced, but its samples are read "
                    "as if they were: resample them",
                    stacklevel=2,
                )
                return None
            unit = heading.seconds or (heading.name.lower() == "time" and not heading.unit)
            interval = interval or unit * step
    return float(f"{1 / interval:.9g}") if interval else None


def _stated_interval(table: TextTable) -> float | None:
    """Tektronix, Siglent and Keysight name it, and Rigol puts it under the heading Increment."""
    rows = [cells.split(line, table.layout.separator) for line in table.header[-2:]]
    text = ""
    if len(rows) == 2 and "Increment" in rows[0][: len(rows[1])]:
        text = rows[1][rows[0].index("Increment")]
    elif found := _INTERVAL.search(table.start):
        text = found[1]
    interval = cells.number(text)
    return interval if isinstance(interval, float) and 0 < interval < np.inf else None


def _column(table: TextTable, at: int) -> Iterator[Array]:
    return (block[:, 0] for block in table.rows([at]))


def _row_signals(table: TextTable) -> list[Signal]:
    rows: list[Array] = []
    for block in table.rows(table.layout.columns):
        rows.extend(block)
        require(
            len(rows) <= MAX_CHANNELS,
            f"{table.path} has over {MAX_CHANNELS} rows and columns: save one column a signal",
        )
    return [Signal(str(n), partial(iter, [row]), len(row)) for n, row in enumerate(rows, 1)]
