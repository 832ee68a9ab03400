"""A capture together with the symbols that were sent."""

import math
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..adaptive.grid import check_sps
from ..base.arrays import Array
from ..base.constellation import Constellation
from ..base.errors import ViterbiNetError, require
from ..dsp.baud import measure_baud
from . import export
from .choice import Choice
from .labels.pairing import Pairing, pair_pattern, pair_prbs
from .labels.prbs import prbs_length
from .labels.search import SymbolStreams
from .labels.symbol_files import read_symbols, to_indices
from .reading import open_recording, split_name
from .recording import Recording
from .streams import input_size

MAX_PATTERN = 1 << 22  # Symbols of a file in which the capture's start is looked for.
MAX_SAMPLES = 1 << 25

_FEWEST = 32  # Symbols in which anything can be found.
_MEASURED = 1 << 18  # Samples from which the symbol rate is measured, for advice.


@dataclass(frozen=True)
class Labelled:
    samples: Array  # float32 or complex64: shape (N,).
    symbols: Array  # Indices, or NaN if unknown: shape (M,). Symbol k is near sample k * sps.
    sps: float
    constellation: Constellation
    files: tuple[str, ...]  # Those that were read.
    truncated: bool = False  # The capture holds more symbols than were asked for.


@dataclass(frozen=True)
class LabelledSource:
    """What the user said of a capture. Whatever is None is taken from the files."""

    samples: str  # As for `open_recording`.
    symbols: str | None = None  # A file, or a name such as "prbs7".
    constellation: str | None = None
    sps: float | None = None
    baud: float | None = None  # With a sample rate, it gives `sps`.
    samp_rate: float | None = None
    raw_format: str | None = None
    samples_choice: Choice = Choice()  # noqa: RUF009
    symbols_choice: Choice = Choice(symbols=True)  # noqa: RUF009
    is_aligned: bool = False  # The delay is known, so files of equal length stay as they are.


def read_labelled(source: LabelledSource, max_symbols: int, say: Callable[[str], None]) -> Labelled:
    """The capture's first `max_symbols` symbols at most, and their samples.

    `say` gets a line for each thing that is read or found, at once, so that a failure shows it too.
    """
    stated = Constellation.of(source.constellation) if source.constellation else None
    choice = replace(source.samples_choice, is_complex=bool(stated and stated.is_complex))
    recording = open_recording(source.samples, source.raw_format, choice)
    recording.require_whole()
    if stated is None and export.CONSTELLATION in recording.fields:
        stated = Constellation.of(str(recording.fields[export.CONSTELLATION]))
    sps, samp_rate = source.sps, source.samp_rate or recording.samp_rate
    if sps is None and source.baud and samp_rate:
        sps = float(f"{samp_rate / source.baud:.7g}")
    is_known = sps is not None or not source.baud
    sps = recording.fields.get(export.SPS, 1) if sps is None else sps
    limit = min(math.ceil(max_symbols * sps), MAX_SAMPLES) if 1 <= sps < math.inf else MAX_SAMPLES
    samples = recording.head(limit + 1)
    count = len(samples) if len(samples) <= limit else recording.count
    samples, truncated = samples[:limit], len(samples) > limit
    kind = "complex" if np.iscomplexobj(samples) else "real"
    size = f"{count:,}" if count else f"over {limit:,}"
    rate = f"at {samp_rate:,.13g} Hz" if samp_rate else "with no sample rate"
    say(f"{recording.origin}: {size} {kind} samples {rate}")
    require(is_known, f"{recording.name} states no sample rate: give --samp-rate or --sps")
    sps = check_sps(sps)
    require(
        np.isfinite(samples).sum() >= _FEWEST * sps,
        f"{recording.origin} holds under {_FEWEST} symbols of finite samples",
    )
    _warn_if_interleaved(recording.origin, samples)
    files, streams = recording.files, SymbolStreams(samples, sps)
    length = None if os.path.lexists(source.symbols or "") else prbs_length(source.symbols or "")
    if length:
        constellation = stated or Constellation.of("bpsk")
        _check_type(recording, constellation)
        if (pairing := pair_prbs(length, streams, constellation)) is None:
            raise ViterbiNetError(
                f"prbs{length} is not in {recording.origin} as {constellation.name} "
                f"at --sps {sps:g}: check the sequence, --sps and --constellation"
                + _advice(recording, samples, sps)
            )
    else:
        sent, values = _sent(source, recording, choice.is_complex, max_symbols)
        symbols, constellation, note = to_indices(sent.origin, values, stated)
        require(not sent.cut_off, f"{sent.name} is cut off")
        files, total, unknown = (*files, *sent.files), sent.count, np.isnan(symbols).sum()
        holes = f", {unknown:,} of them unknown" if unknown else ""
        say(f"{sent.origin}: {total or len(symbols):,} symbols of {constellation.name}{holes}")
        if note:
            say(note)
        _check_type(recording, constellation)
        if not unknown and (held := _once_a_symbol(symbols, sps)) is not None:
            symbols, total = held, total and round(total / sps)
            say(f"{sent.origin} has a value for every sample: one of each symbol is used")
        if constellation.order == 2 and count and total:
            _warn_if_bits(sent.origin, total * sps / count)
        agree = _lengths_agree(count, total, sps, streams.count, len(symbols))
        pairing = None
        if not unknown and not (agree and source.is_aligned):
            pairing = pair_pattern(sent.origin, symbols, streams, constellation, agree)
        if pairing is None and not agree:
            total = total or len(symbols)
            raise ViterbiNetError(
                f"{recording.origin} holds {size} samples but {sent.origin} holds {total:,} "
                f"symbols, which neither cover them nor repeat in them at --sps {sps:g}"
                + _advice(recording, samples, sps, (count or 0) / total)
            )
        pairing = pairing or Pairing(0, symbols[: streams.count])  # Training says what is wrong.
    if pairing.note:
        say(pairing.note)
    # A cut between two samples would move the timing that the model learns.
    skipped = min(range(16), key=lambda more: abs(math.remainder((pairing.first + more) * sps, 1)))
    symbols = pairing.symbols[skipped:][:max_symbols]
    samples = samples[round((pairing.first + skipped) * sps) :][: math.ceil(len(symbols) * sps)]
    return Labelled(samples, symbols, sps, constellation, files, truncated)


def _check_type(recording: Recording, constellation: Constellation) -> None:
    require(
        recording.sample_type == "complex" or not constellation.is_complex,
        f"{constellation.name} needs complex samples, but {recording.origin} holds real ones: "
        "give --iq if they are I and Q in turn",
    )


def _warn_if_interleaved(name: str, samples: Array) -> None:
    """In a real baseband signal, a sample is more like its neighbour than like the one beyond."""
    if not np.iscomplexobj(samples):
        values = np.nan_to_num(samples[:_MEASURED] - np.nanmean(samples[:_MEASURED], dtype=float))
        power, near, far = (values[lag:].astype(float) @ values[: -lag or None] for lag in range(3))
        if far > max(0.55 * power, abs(near) + 0.1 * power):
            warnings.warn(f"{name} looks like I and Q in turn: if so, give --iq", stacklevel=2)


def _warn_if_bits(name: str, values_a_symbol: float) -> None:
    """Every other bit of a PRBS is the same PRBS, so such bits would pass for BPSK."""
    width = round(values_a_symbol)
    if 2 <= width <= 6 and math.isclose(values_a_symbol, width, rel_tol=0.002):
        warnings.warn(
            f"{name} has {width} values for each symbol of the capture: if they are the bits of "
            f"{1 << width} levels, save the levels that were sent",
            stacklevel=2,
        )


def _sent(
    source: LabelledSource, recording: Recording, is_complex: bool, max_symbols: int
) -> tuple[Recording, Array]:
    own = recording.files[0]
    path = source.symbols or own
    if path in recording.files and export.SYMBOLS in recording.fields:
        path = str(Path(own).with_name(Path(str(recording.fields[export.SYMBOLS])).name))
    alone = f"{recording.name} holds only samples: give SYMBOLS, as a file or a name such as prbs7"
    is_shared = split_name(path)[0] == own
    require(recording.others or not is_shared, alone)
    # A pipe may never end, so no more is read from it than is used.
    is_pipe = input_size(split_name(path)[0]) is None
    limit = max_symbols if is_pipe else max(max_symbols, MAX_PATTERN)
    sent, values = read_symbols(path, limit, replace(source.symbols_choice, is_complex=is_complex))
    require(not is_shared or sent.label != recording.label, alone)
    return sent, values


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


def _advice(recording: Recording, samples: Array, sps: float, ratio: float = 0.0) -> str:
    """Another signal, or an --sps that the samples' spectrum or their number points to."""
    other = f"; or try --column {recording.others[0]}" if recording.others else ""
    baud = measure_baud(samples[:_MEASURED])
    # The line that was measured may be a harmonic of the symbol rate.
    is_likely = not baud or any(math.isclose(ratio * baud, k, rel_tol=0.01) for k in (1, 2, 3))
    if recording.sample_type == "float" and math.isclose(ratio, 2 * sps, rel_tol=0.01):
        other = f"; or give --iq, if they are I and Q in turn{other}"
    if is_likely and 1.2 < ratio / sps < 100:
        return f" (their lengths suggest --sps {ratio:.4g}){other}"
    if baud and not math.isclose(baud * sps, 1, rel_tol=5e-4):
        return f" (the samples suggest --sps {1 / baud:.4g}){other}"
    return other
