"""What `decode` listens to: any recording, and the ways in which its signal may lie in it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from ..recordings.choice import Choice
from ..recordings.reading import open_recording
from ..recordings.recording import Recording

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


_IQ = View("IQ", lambda chunk: chunk, True)
_LEFT, _RIGHT = View("the left side", np.real), View("the right side", np.imag)


def open_input(path: str, raw_format: str | None, iq: bool) -> Input:
    recording = open_recording(path, raw_format, Choice(iq=iq))
    if recording.sample_type == "float":
        views = [View("audio", np.real)]
    else:
        views = _stereo_views(recording) if recording.is_default and not iq else [_IQ]
    return Input(
        recording.files,
        recording.chunks,
        views,
        recording.samp_rate,
        recording.count,
        lambda: recording.cut_off or recording.is_damaged(),
    )


def _sides(chunk: Array) -> Array:
    """Shape (N, 2), with silence in place of NaN and of values that are far too large."""
    sides = np.c_[chunk.real, chunk.imag]
    return np.where(abs(sides) < _LOUDEST, sides, np.float32(0))


def _stereo_views(sound: Recording) -> list[View]:
    """One view where the sides make it plain, and otherwise all that could hold the signal."""
    moments = np.zeros((2, 2))
    for chunk in filter(len, sound.chunks()):
        centred = _sides(chunk).astype(float)
        centred -= centred.mean(axis=0)
        moments += centred.T @ centred
    (left, shared), (_, right) = moments
    if min(left, right) <= _SILENT_SIDE * max(left, right):
        return [_LEFT if left >= right else _RIGHT]
    if abs(shared) > _ALIKE * np.sqrt(left * right):
        mix = np.array([0.5, np.sign(shared) / 2], np.float32)
        return [View("both sides", lambda chunk: _sides(chunk) @ mix)]
    return [_LEFT, _RIGHT, _IQ] if 0.5 < left / right < 2 else [_LEFT, _RIGHT]
