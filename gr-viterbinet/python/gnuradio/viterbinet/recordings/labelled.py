"""A capture together with the symbols that were sent."""

import math
import os
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..base.arrays import Array
from ..base.constellation import Constellation
from ..base.errors import ViterbiNetError, require
from ..dsp.baud import measure_baud
from ..likelihoods.stages.synchronization import check_sps
from . import export
from .labels.levels import to_indices
from .labels.pairing import Pairing, pair_pattern, pair_prbs
from .labels.prbs import prbs_length
from .labels.search import SymbolStreams
from .labels.symbol_files import SymbolFile, read_symbols
from .names import split_name
from .reading import open_recording
from .recording import Recording
from .signals import Choice
from .streams import input_size

MAX_PATTERN = 1 << 22  # Symbols of a file in which the capture's start is looked for.
MAX_SAMPLES = 1 << 25

_FEWEST = 32  # Symbols in which anything can be found.
_MEASURED = 1 << 18  # Samples from which the symbol rate is measured, for advice.


@dataclass(frozen=True)
class Labelled:
    samples: Array  # float32 or complex64: shape (N,).
    symbols: Array  # Indices, uint8: shape (M,). Symbol k is near sample k * sps.
    sps: float
    constellation: Constellation
    files: tuple[str, ...]  # Those that were read.
    truncated: bool = False  # The capture holds more symbols than were asked for.
    notes: tuple[str, ...] = ()  # What was found out or assumed, as lines for the user.


@dataclass(frozen=True)
class LabelledSource:
    """What the user said of a capture. Whatever is None is taken from the files."""

    samples: str  # As for `open_recording`.
    symbols: str | None = None  # A file, or a name such as "prbs7".
    constellation: str | None = None
    sps: float | None = None
    baud: float | None = None  # With a capture that states its sample rate, it gives `sps`.
    raw_format: str | None = None
    samples_choice: Choice = Choice()  # noqa: RUF009
    symbols_choice: Choice = Choice(symbols=True)  # noqa: RUF009
    is_aligned: bool = False  # The delay is known, so files of equal length stay as they are.


def read_labelled(source: LabelledSource, max_symbols: int) -> Labelled:
    """The capture's first `max_symbols` symbols at most, and their samples."""
    stated = Constellation.of(source.constellation) if source.constellation else None
    choice = replace(source.samples_choice, is_complex=bool(stated and stated.is_complex))
    recording = open_recording(source.samples, source.raw_format, choice)
    recording.require_whole()
    if stated is None and export.CONSTELLATION in recording.fields:
        stated = Constellation.of(str(recording.fields[export.CONSTELLATION]))
    sps = _sps(source, recording)
    limit = min(math.ceil(max_symbols * sps), MAX_SAMPLES)
    samples = recording.head(limit + 1)
    count = len(samples) if len(samples) <= limit else recording.count
    samples, truncated = samples[:limit], len(samples) > limit
    require(
        np.isfinite(samples).sum() >= _FEWEST * sps,
        f"{recording.name} holds under {_FEWEST} symbols of finite samples",
    )
    notes = [_origin("samples", recording.part, recording.name)]
    files, streams = recording.files, SymbolStreams(samples, sps)
    length = None if os.path.lexists(source.symbols or "") else prbs_length(source.symbols or "")
    if length:
        constellation = stated or Constellation.of("bpsk")
        _check_type(recording, constellation)
        if (pairing := pair_prbs(length, streams, constellation)) is None:
            raise ViterbiNetError(
                f"prbs{length} is not in {recording.name} as {constellation.name} "
                f"at --sps {sps:g}: check the sequence, --sps and --constellation"
                + _sps_advice(samples, sps)
            )
    else:
        sent = _symbol_file(source, recording, choice.is_complex, max_symbols)
        symbols, constellation, note = to_indices(sent.name, sent.values, stated)
        require(not sent.cut_off, f"{sent.name} is cut off")
        _check_type(recording, constellation)
        notes += [_origin("symbols", sent.part, sent.name), note]
        files, total = (*files, *sent.files), sent.count
        if (held := _once_a_symbol(symbols, sps)) is not None:
            symbols, total = held, total and round(total / sps)
            notes.append(f"{sent.name} has a value for every sample: one of each symbol is used")
        agree = _lengths_agree(count, total, sps, streams.count, len(symbols))
        pairing = None
        if not (agree and source.is_aligned):
            pairing = pair_pattern(sent.name, symbols, streams, constellation, agree)
        if pairing is None and not agree:
            total, size = total or len(symbols), f"{count:,}" if count else f"over {limit:,}"
            raise ViterbiNetError(
                f"{recording.name} holds {size} samples but {sent.name} holds {total:,} symbols, "
                f"which neither cover them nor repeat in them at --sps {sps:g}"
                + _sps_advice(samples, sps, (count or 0) / total)
            )
        pairing = pairing or Pairing(0, symbols[: streams.count])  # Training says what is wrong.
    # A cut between two samples would move the timing that the model learns.
    skipped = min(range(16), key=lambda more: abs(math.remainder((pairing.first + more) * sps, 1)))
    symbols = pairing.symbols[skipped:][:max_symbols]
    samples = samples[round((pairing.first + skipped) * sps) :][: math.ceil(len(symbols) * sps)]
    said = tuple(note for note in (*notes, pairing.note) if note)
    return Labelled(samples, symbols, sps, constellation, files, truncated, said)


def _origin(role: str, part: str | None, file: str) -> str | None:
    return None if part in (None, role) else f"the {role} are {part} of {file}"


def _sps(source: LabelledSource, recording: Recording) -> float:
    sps = source.sps
    if sps is None and source.baud:
        require(recording.samp_rate, f"{recording.name} states no sample rate: give --sps")
        sps = float(f"{(recording.samp_rate or 0) / source.baud:.7g}")
    return check_sps(recording.fields.get(export.SPS, 1) if sps is None else sps)


def _check_type(recording: Recording, constellation: Constellation) -> None:
    require(
        recording.sample_type == "complex" or not constellation.is_complex,
        f"{constellation.name} needs complex samples, but {recording.name} holds real ones",
    )


def _symbol_file(
    source: LabelledSource, recording: Recording, is_complex: bool, max_symbols: int
) -> SymbolFile:
    own = recording.files[0]
    path = source.symbols or own
    if path in recording.files and export.SYMBOLS in recording.fields:
        path = str(Path(own).with_name(Path(str(recording.fields[export.SYMBOLS])).name))
    alone = f"{recording.name} holds only samples: give SYMBOLS, as a file or a name such as prbs7"
    is_shared = split_name(path)[0] == own
    require(recording.part or not is_shared, alone)
    # A pipe may never end, so no more is read from it than is used.
    is_pipe = input_size(split_name(path)[0]) is None
    limit = max_symbols if is_pipe else max(max_symbols, MAX_PATTERN)
    sent = read_symbols(path, limit, replace(source.symbols_choice, is_complex=is_complex))
    require(not is_shared or sent.part != recording.part, alone)
    return sent


def _once_a_symbol(symbols: Array, sps: float) -> Array | None:
    """The middle of each symbol, if every one is held for `sps` values."""
    changes = np.flatnonzero(np.diff(symbols[: round(1000 * sps)])) + 1
    if sps < 2 or len(changes) < _FEWEST:
        return None
    rhythm = np.exp(2j * np.pi * changes / sps).mean()
    if abs(rhythm) < 0.6 or np.diff(changes).min() < int(sps):
        return None
    first = (np.angle(rhythm) / (2 * np.pi) + 0.5) * sps - 0.25
    return symbols[np.arange(max(first, 0), len(symbols), sps).astype(int)]


def _lengths_agree(count: int | None, total: int | None, sps: float, used: int, read: int) -> bool:
    """Whether there is a symbol for every `sps` samples, as far as both were read."""
    if count is None or total is None:
        return read >= used and count is None
    return abs(count / sps - total) <= (0 if sps == 1 else 2 + 1e-3 * total)


def _sps_advice(samples: Array, sps: float, ratio: float = 0.0) -> str:
    """Another --sps that the samples' spectrum or their number for each symbol points to."""
    baud = measure_baud(samples[:_MEASURED])
    # The line that was measured may be a harmonic of the symbol rate.
    is_likely = not baud or any(math.isclose(ratio * baud, k, rel_tol=0.01) for k in (1, 2, 3))
    if is_likely and 1.2 < ratio / sps < 100:
        return f" (their lengths suggest --sps {ratio:.4g})"
    if baud and not math.isclose(baud * sps, 1, rel_tol=5e-4):
        return f" (the samples suggest --sps {1 / baud:.4g})"
    return ""
