"""What a file's name says: the part of it that is meant, and what SDR programs write there."""

import os
import re
from pathlib import Path
from typing import NamedTuple

_GQRX_IQ = re.compile(r"gqrx_\d{8}_\d{6}_(\d+)_(\d+)_fc", re.IGNORECASE)
_GQRX_AUDIO = re.compile(r"gqrx_\d{8}_\d{6}_(\d+)()\.wav$", re.IGNORECASE)
# SDR#, HDSDR and SDRuno; SDR++'s IQ and audio.
_TUNED = re.compile(r"(?:sdrsharp|hdsdr|sdruno|baseband|audio)_(?:.*?_)?(\d+)(k?)Hz", re.IGNORECASE)


class NameFacts(NamedTuple):
    raw_format: str | None = None
    samp_rate: float | None = None  # Hz
    frequency: float | None = None  # Hz


def facts_in_name(path: str) -> NameFacts:
    name = Path(path).name
    if found := _GQRX_IQ.search(name):
        return NameFacts("cf32", float(found[2]) or None, float(found[1]))
    if found := _GQRX_AUDIO.search(name) or _TUNED.search(name):
        return NameFacts(frequency=float(found[1]) * (1000 if found[2] else 1))
    return NameFacts()


def split_name(path: str) -> tuple[str, str | None]:
    """`FILE:NAME` as the file and the column, variable or recording in it. A real file wins."""
    if not os.path.lexists(path):
        for colon in re.finditer(":", path):
            if os.path.isfile(path[: colon.start()]):
                return path[: colon.start()], path[colon.end() :] or None
    return path, None
