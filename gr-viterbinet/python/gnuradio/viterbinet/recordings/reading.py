"""Opening a recording, whatever kind of file holds it."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..base.arrays import Array, as_samples
from ..base.errors import ViterbiNetError, require
from .columns import table_samp_rate, table_signals
from .encoding import FORMATS, Encoding, kind_of, raw_format_of
from .matlab_files import matlab_signals
from .names import facts_in_name, split_name
from .numpy_files import npy_signals, npz_signals
from .recording import Recording
from .signals import Choice, Signal, choose
from .streams import input_size
from .text.decoding import looks_like_text
from .text.table import TextTable

ARRAY_READERS = {
    "npy": npy_signals,
    "npz": npz_signals,
    "mat": matlab_signals,
    "h5": matlab_signals,
    "hdf5": matlab_signals,
}
TEXT_EXTENSIONS = ("csv", "tsv", "txt")

_SOUND_EXTENSIONS = ("wav", "flac", "ogg", "rf64", "w64")
_ANY = Choice()


def open_recording(path: str, raw_format: str | None = None, choice: Choice = _ANY) -> Recording:
    """Check a recording and say what it holds. Its samples are read later, a chunk at a time.

    Args:
        path: A file, whose kind its name gives; `FILE:NAME` for one column, variable or SigMF
            recording in it; or `-` for stdin.
        raw_format: A key of `FORMATS`, for raw samples whose name does not give it.
        choice: What is wanted from a file that holds several signals.
    """
    path, name = split_name(path)
    choice = replace(choice, name=name or choice.name)
    size, kind, facts = input_size(path), kind_to_read(path, raw_format), facts_in_name(path)
    if size is None and kind not in FORMATS:
        raise ViterbiNetError(f"{path} is a pipe, and only raw samples can be read from one")
    if kind in FORMATS or kind == "sound":
        require(choice.name is None, f"{path} holds one signal, and no {choice.name!r}")
        if kind == "sound":
            return replace(_open_sound(path), frequency=facts.frequency)
        recording = Recording.of_bytes((path,), FORMATS[kind], 0, size, facts.samp_rate)
        return replace(recording, frequency=facts.frequency)
    if kind == "text":
        signals = table_signals(table := TextTable(path))
        recording = _of_signal(path, signals, choice, False)
        return replace(recording, samp_rate=table_samp_rate(table, signals))
    if kind in ARRAY_READERS:
        return _of_signal(path, ARRAY_READERS[kind](path), choice, kind == "npy")
    from .sigmf_files import open_sigmf  # sigmf is slow to import.

    return open_sigmf(path, choice)


def kind_to_read(path: str, raw_format: str | None) -> str:
    """As `kind_of`, or a kind that is only read: "sound", "text" or a key of `ARRAY_READERS`."""
    extension = Path(path).suffix.lower()[1:]
    is_text = Path(path).is_file() and not raw_format_of(path) and looks_like_text(path)
    if raw_format is not None:
        require(
            extension not in ARRAY_READERS and not (is_text and extension in TEXT_EXTENSIONS),
            f"--format is for raw samples, and {path} states its own type",
        )
    elif extension in _SOUND_EXTENSIONS:
        return "sound"
    elif extension in ARRAY_READERS:
        return extension
    elif extension in TEXT_EXTENSIONS or (is_text and not extension.startswith("sigmf")):
        return "text"
    elif not raw_format_of(path) and not extension.startswith("sigmf"):
        raw_format = facts_in_name(path).raw_format
    return kind_of(path, raw_format)


def _of_signal(path: str, signals: list[Signal], choice: Choice, is_scaled: bool) -> Recording:
    """`is_scaled` makes an integer's full scale stand for 1, as it does in raw samples."""
    signal = choose(path, signals, choice)
    is_complex = np.iscomplexobj(signal.preview)
    is_scaled = is_scaled and signal.preview.dtype.kind in "iu" and not choice.symbols
    encoding = Encoding(signal.preview.dtype, False) if is_scaled else None

    def chunks() -> Iterator[Array]:
        for chunk in signal.chunks():
            require(
                is_complex or not np.iscomplexobj(chunk),
                f"{path} starts with real numbers and goes on with complex ones",
            )
            samples = encoding.scaled(chunk) if encoding else as_samples(chunk)
            yield samples.astype(np.complex64, copy=False) if is_complex else samples

    return Recording(
        (path,),
        "complex" if is_complex else "float",
        chunks,
        signal.count,
        cut_off=signal.cut_off,
        part=signal.name if len(signals) > 1 else None,
    )


def _open_sound(path: str) -> Recording:
    from .audio import SoundFile  # soundfile is slow to import.

    sound = SoundFile(path)
    is_iq = sound.channels == 2

    def chunks() -> Iterator[Array]:
        for chunk in sound.chunks():
            yield chunk.ravel().view(np.complex64) if is_iq else chunk.ravel()

    return Recording((path,), "complex" if is_iq else "float", chunks, sound.count, sound.samp_rate)
