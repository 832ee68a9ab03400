"""What `decode` listens to: any recording, and the ways in which its signal may lie in it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from ..base.errors import ViterbiNetError, require
from ..recordings.audio import SoundFile
from ..recordings.names import split_name
from ..recordings.reading import kind_to_read, open_recording
from ..recordings.streams import STANDARD, input_name

_SILENT_SIDE = 1e-6  # As a fraction of the other side's power. Higher would drop a weak signal.
_ALIKE = 0.7  # The correlation from which two sides hold one signal. Lower would mix I with Q.
_LOUDEST = 1e12  # Squares and their sums stay finite in float32.


@dataclass(frozen=True)
class View:
    """One reading of the chunks, as audio or as IQ."""

    name: str
    samples: Callable[[Array], Array]
    is_iq: bool = False


@dataclass(frozen=True)
class Input:
    files: tuple[str, ...]
    chunks: Callable[[], Iterator[Array]]
    views: list[View]
    samp_rate: float | None
    count: int | None
    is_damaged: Callable[[], bool]


_STEREO_IQ = View("IQ", lambda chunk: np.ascontiguousarray(chunk).view(np.complex64)[:, 0], True)
_LEFT = View("the left side", lambda chunk: chunk[:, 0])
_RIGHT = View("the right side", lambda chunk: chunk[:, 1])


def open_input(path: str, raw_format: str | None, iq: bool) -> Input:
    real = f"--iq needs I and Q, but {input_name(path)} holds one real signal"
    if _is_sound(path, raw_format):
        sound = SoundFile(path)
        require(sound.channels == 2 or not iq, real)
        if sound.channels == 1:
            views = [View("audio", _LEFT.samples)]
        else:
            views = [_STEREO_IQ] if iq else _stereo_views(sound)
        return Input(
            (path,), sound.chunks, views, sound.samp_rate, sound.count, lambda: sound.damaged
        )
    raw = open_recording(path, raw_format)
    is_iq = raw.sample_type == "complex"
    require(is_iq or not iq, real)
    view = View("IQ" if is_iq else "audio", lambda chunk: chunk, is_iq)
    return Input(raw.files, raw.chunks, [view], raw.samp_rate, raw.count, lambda: raw.cut_off)


def _is_sound(path: str, raw_format: str | None) -> bool:
    try:
        return kind_to_read(split_name(path)[0], raw_format) == "sound"
    except ViterbiNetError:  # libsndfile knows its formats by their contents.
        if path == STANDARD or raw_format or ".sigmf." in path.lower():
            raise
        return True


def _finite(chunk: Array) -> Array:
    """With silence in place of NaN and infinity."""
    return np.where(abs(chunk) < _LOUDEST, chunk, np.float32(0))


def _stereo_views(sound: SoundFile) -> list[View]:
    """One view where the sides make it plain, and otherwise all that could hold the signal."""
    moments = np.zeros((2, 2))
    for chunk in filter(len, sound.chunks()):
        centred = _finite(chunk).astype(float)
        centred -= centred.mean(axis=0)
        moments += centred.T @ centred
    (left, shared), (_, right) = moments
    if min(left, right) <= _SILENT_SIDE * max(left, right):
        return [_LEFT if left >= right else _RIGHT]
    if abs(shared) > _ALIKE * np.sqrt(left * right):
        mix = np.array([0.5, np.sign(shared) / 2], np.float32)
        return [View("both sides", lambda chunk: _finite(chunk) @ mix)]
    return [_LEFT, _RIGHT, _STEREO_IQ] if 0.5 < left / right < 2 else [_LEFT, _RIGHT]
