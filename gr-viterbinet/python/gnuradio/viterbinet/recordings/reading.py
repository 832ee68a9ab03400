"""Opening a recording: a reader lists the file's signals, and the rules here hold for them all.

If the format states no sample rate, it comes from a time axis or a setting beside the signal.
"""

import math
import os
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..base.arrays import Array, as_samples
from ..base.errors import ViterbiNetError, one_of, require
from ..base.files import failing_to
from . import arrays, instruments
from .audio import SOUND, sound_signals
from .cells import looks_like_text
from .choice import AXIS, Choice, choose, is_axis
from .recording import FORMATS, PREVIEW, Recording, raw_channels, raw_format_of, unknown_type
from .sigmf_files import sigmf_signals
from .streams import STANDARD, input_size
from .tables import table_signals

TEXT_EXTENSIONS = ("csv", "tsv", "txt")

Reader = Callable[[str], list[Recording]]

# Each reader's extensions, and how its files start. No raw samples start so by chance.
_READERS: list[tuple[Reader, str, bytes]] = [
    (arrays.npy_signals, "npy", rb"\x93NUMPY"),
    (arrays.npz_signals, "npz", rb"PK\x03\x04.*\.npy"),
    (arrays.octave_signals, "", arrays.OCTAVE),
    (arrays.matlab_signals, "mat h5 hdf5", rb"MATLAB \d\.\d MAT|\x89HDF"),
    (sound_signals, "wav flac ogg rf64 w64 mp3", SOUND),
    (sigmf_signals, "sigmf sigmf-meta sigmf-data", rb"\s*{.*\"core:|.{257}ustar[\0 ]"),
    (instruments.file_meta_signals, "", instruments.FILE_META),
    (instruments.tdms_signals, "tdms", rb"TDSm"),
    (instruments.scope_signals, "wfm trc isf", instruments.SCOPE),
]
_SIGNATURE_BYTES = 2048
_GQRX_IQ = re.compile(r"gqrx_\d{8}_\d{6}_\d+_(\d+)_fc", re.IGNORECASE)
# The tuning in the names that gqrx, SDR#, HDSDR, SDRuno and SDR++ give.
_TUNED = re.compile(
    r"gqrx_\d{8}_\d{6}_(\d+)|(?:sdrsharp|hdsdr|sdruno|baseband|audio)_(?:.*?_)?(\d+)(k?)Hz", re.I
)
_ANY = Choice()

# A setting's name and unit, as lower-case letters alone, from the least trusted to the most. Ts may
# be a symbol's duration, and a rate may be that of the converter and not of what was saved.
_IN_SECONDS = r"(?:in)?(?:(?P<small>[munp]?)(?:s|secs?|seconds?))?"
_SETTINGS = (
    rf"ts{_IN_SECONDS}",
    r"(?:fs|sr|srate|fsamp(?:le)?|.*samp(?:le|ling)?(?:rate|freq|frequency))"
    r"(?:in)?(?P<large>[kmg]?)(?:hz|sa?s|sps|sampless)?",
    r"(?:dt|tsamp(?:le)?|delta[tx]|interval|increment|(?:.*sampl(?:e|ing)|time|horizontal|wf|[htx])"
    rf"(?:interval|incr?|increment|period|step|delta|resolution)|sampl(?:e|ing)time){_IN_SECONDS}",
)
_SMALL = {"m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12}
_LARGE = {"k": 1e3, "m": 1e6, "g": 1e9}
_UNEVEN_SAMPLES = 3  # How far a time may lie from an even grid. Rounding moves it by under one.
_MOST_TIMES = 1 << 21  # Times that are read, if they are rounded so coarsely that few differ.


def open_recording(path: str, raw_format: str | None = None, choice: Choice = _ANY) -> Recording:
    """Check a recording and say what it holds. Its samples are read later, a chunk at a time.

    Args:
        path: A file; `FILE:NAME` for one signal in it; or `-` for stdin.
        raw_format: A key of `FORMATS`, for samples with no header, whatever their extension.
        choice: What is wanted from a file that holds several signals.
    """
    path, name = split_name(path)
    everything = _numbered(_signals(path, raw_format))
    signals = [one for one in everything if one.count != 1] or everything
    signal = choose(path, signals, replace(choice, name=name or choice.name))
    used = signal.label.split(",")
    others = [one for one in signals if one.label not in (signal.label, *used)]
    tuned = _TUNED.search(Path(path).name)
    frequency = tuned and float(tuned[1] or tuned[2]) * (1000 if tuned[3] else 1)
    signal = replace(
        signal,
        files=(path, *signal.files),
        others=tuple(one.label for one in others if not is_axis(one)),
        frequency=signal.frequency or frequency,
    )
    if choice.symbols:
        return signal
    is_interleaved = choice.iq and signal.sample_type == "float"
    real = f"--iq needs I and Q, but {signal.origin} holds one real signal"
    require(not (is_interleaved and signal.samp_rate), real)  # Its own header says so.
    signal = replace(signal, samp_rate=signal.samp_rate or _samp_rate_of(path, signal, everything))
    return _as_samples(signal, is_interleaved)


def split_name(path: str) -> tuple[str, str | None]:
    """`FILE:NAME` as the file and the signal in it. A real file wins."""
    if not os.path.lexists(path):
        for colon in re.finditer(":", path):
            if os.path.isfile(path[: colon.start()]):
                return path[: colon.start()], path[colon.end() :] or None
    return path, None


def reader_of(path: str, raw_format: str | None = None) -> Reader | None:
    """None for bytes with no header. A file's contents come first, then the flag, then its name."""
    extension = Path(path).suffix.lower()[1:]
    named = next((one for one, names, _ in _READERS if extension in names.split()), None)
    if input_size(path) is None or path == STANDARD:
        is_raw = raw_format or not (named or extension in TEXT_EXTENSIONS)
        require(is_raw, f"{path} is a pipe, and only raw samples can be read from one")
        return None
    with failing_to("read", path), open(path, "rb") as stream:
        head = stream.read(_SIGNATURE_BYTES)
    for reader, _, signature in _READERS:
        if re.match(signature, head, re.DOTALL):
            return reader
    if instruments.has_detached_header(path):
        return instruments.file_meta_signals
    if extension in TEXT_EXTENSIONS:
        return table_signals if not raw_format or looks_like_text(path) else None
    if raw_format or raw_format_of(path) or extension == "u8":
        return None
    return table_signals if named is not sigmf_signals and looks_like_text(path) else named


def _signals(path: str, raw_format: str | None) -> list[Recording]:
    if reader := reader_of(path, raw_format):
        if raw_format:
            warnings.warn(f"{path} states its own type, so --format is not used", stacklevel=3)
        return reader(path)
    size, gqrx = input_size(path), _GQRX_IQ.search(Path(path).name)
    if raw_format := raw_format or raw_format_of(path) or (gqrx and "cf32"):
        encoding = FORMATS[one_of("--format", raw_format, FORMATS)]
        return raw_channels(path, encoding, size, samp_rate=(gqrx and float(gqrx[1])) or None)
    if Path(path).suffix.lower() == ".bin" and size:  # Some scopes' files have no signature.
        return instruments.scope_signals(path)
    raise unknown_type(path)


def _numbered(signals: list[Recording]) -> list[Recording]:
    """Each with a number, which takes the place of a label that is missing or used twice."""
    uses, numbered = Counter(one.label for one in signals), []
    for place, one in enumerate(sorted(signals, key=lambda one: one.count == 1), 1):
        is_kept = uses[one.label] == 1 or one.count == 1 or AXIS.fullmatch(one.stem) or one.seconds
        number = one.number or place
        label = one.label if one.label and is_kept else str(number)
        numbered.append(replace(one, label=label, stated_unit=one.unit, number=number))
    return numbered


def _as_samples(signal: Recording, is_interleaved: bool) -> Recording:
    """With chunks of float32 or complex64, in which infinities have become clipped samples."""
    is_complex = signal.sample_type == "complex"

    def floats() -> Iterator[Array]:
        for chunk in signal.chunks():
            if is_complex:
                yield as_samples(chunk).astype(np.complex64, copy=False).view(np.float32)
            elif np.iscomplexobj(chunk):
                raise ViterbiNetError(f"{signal.name} has complex numbers after its real ones")
            else:
                yield signal.encoding.scaled(chunk) if signal.encoding else as_samples(chunk)

    encoding = FORMATS["cf32" if is_complex or is_interleaved else "f32"]

    def chunks() -> Iterator[Array]:
        is_whole = signal.encoding and signal.encoding.component.kind in "iu"
        values = floats() if is_whole else _clipped(floats(), signal.origin)
        if is_interleaved:
            return encoding.decode(chunk.tobytes() for chunk in values)
        return (chunk.view(np.complex64) if is_complex else chunk for chunk in values)

    if is_interleaved:
        cut_off = signal.cut_off or bool((signal.count or 0) % 2)
        signal = replace(signal, count=signal.count and signal.count // 2, cut_off=cut_off)
    return replace(signal, chunks=chunks, encoding=encoding)


def _clipped(chunks: Iterator[Array], name: str) -> Iterator[Array]:
    """A value that is over the range becomes the lowest or highest that has been seen.

    SCPI instruments write 9.9e37 for infinity, and 9.91e37 for a missing value.
    """
    lowest, highest, has_warned = np.inf, -np.inf, False
    for chunk in chunks:
        is_usual = abs(chunk) < 9.89e37
        usual = chunk if is_usual.all() else chunk[is_usual]
        lowest, highest = usual.min(initial=lowest), usual.max(initial=highest)
        if usual is not chunk and (abs(chunk) >= 9.89e37).any():
            is_missing = (chunk == np.float32(9.91e37)) | (lowest > highest)
            chunk = np.where(is_missing, np.float32(np.nan), chunk.clip(lowest, highest))
            if not has_warned:
                warnings.warn(f"{name} goes over its range: it is read as clipped", stacklevel=2)
            has_warned = True
        yield chunk


def _samp_rate_of(path: str, signal: Recording, signals: list[Recording]) -> float | None:
    """In Hz. Where a setting disagrees with times that have a unit, the times are right."""
    stated = _stated_rate(path, signal, [one for one in signals if one.count == 1])
    axes = [one for one in signals if one.count == signal.count != 1 and one.label != signal.label]
    # Where each channel has its own times, they stand just before it.
    for axis in sorted(axes, key=lambda one: ((signal.number or 0) - (one.number or 0)) % 1000):
        if is_axis(axis) and (rate := _axis_rate(path, axis)):
            is_stated = stated and (not axis.seconds or math.isclose(rate, stated, rel_tol=2e-4))
            return stated if is_stated else rate
    return stated


def _stated_rate(path: str, signal: Recording, settings: list[Recording]) -> float | None:
    """From the most trusted setting of those nearest to the signal: `ch1.XInc` for `ch1.Data`."""
    rates: dict[tuple[int, int], set[float]] = {}
    for setting in settings:
        *parents, name = setting.stem.split(".")
        letters = re.sub("[^a-z]", "", (name + setting.unit).casefold().replace("μ", "u"))
        for trust, pattern in enumerate(_SETTINGS):
            found = re.fullmatch(pattern, letters)
            if found and 1e-30 < (value := float(setting.preview.real.sum())) < 1e30:
                if "large" in found.groupdict():
                    rate = value * _LARGE.get(found["large"], 1)
                else:
                    rate = 1 / (value * _SMALL.get(found["small"], 1))
                shared = sum(map(str.__eq__, parents, signal.stem.split(".")))
                rates.setdefault((shared, trust), set()).add(float(f"{rate:.7g}"))
    best = rates[max(rates)] if rates else set()
    if len(best) > 1:
        warnings.warn(f"{path} states several sample rates, so none is used", stacklevel=2)
    return best.pop() if len(best) == 1 else None


def _axis_rate(path: str, axis: Recording) -> float | None:
    """A line is fitted to the places where the time changes, which rounding does not move."""
    for limit in (PREVIEW, _MOST_TIMES >> 5, _MOST_TIMES):
        times = axis.head(limit).astype(float)
        times[np.isinf(times)] = np.nan
        times = times[: 1 + np.r_[np.diff(times) < 0, True].argmax()]  # The first segment.
        places = np.flatnonzero(np.diff(times) > 0)
        if len(times) < limit or len(places) > 0.9 * PREVIEW:
            break
    if len(places) < 2:
        return None
    middles = times[places] - times[places[0]] + np.diff(times)[places] / 2
    step, start = np.polyfit(places, middles, 1)
    errors = (middles - start) / step - places
    if abs(errors).max() > _UNEVEN_SAMPLES:
        warnings.warn(
            f"the times in {path} are not evenly spaced, but its samples are read as if they "
            "were: resample them",
            stacklevel=2,
        )
        return None
    are_counts = not (times[places] % 1).any() and axis.stem != "time"
    if not axis.seconds and (axis.unit.strip("-") or are_counts):
        return None
    # The roundest rate is taken that the rounding of the times leaves possible.
    rate = 1 / (step * (axis.seconds or 1))
    tolerance = max(errors.std() / places.std() / 3, 1e-9)
    rounded = (float(f"{rate:.{digits}e}") for digits in range(12))
    return next(one for one in rounded if math.isclose(one, rate, rel_tol=tolerance))
