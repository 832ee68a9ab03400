"""`viterbinet decode`: a satellite's frames from a recording of its FSK.

The frames go to stdout. Stderr gets how the pass went and, if it gave nothing, what to try.
"""

import argparse
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cache
from itertools import chain, islice
from typing import Any

import numpy as np
from tqdm import tqdm

from ..base.arrays import Array
from ..base.errors import ViterbiNetError, require
from ..base.files import failing_to
from ..blocks.blas import Blas
from ..framing.ax25 import USUAL_BYTES, Ax25Format
from ..framing.ccsds import BASES, SCRAMBLERS, Ax100Format, CcsdsFormat, CodeblockFormat
from ..framing.format import FrameFormat
from ..framing.sync import FrameSearch
from ..framing.vetting import SCRAMBLER, SHORT, VettedFormat
from ..frontends.fm.front_end import FmFrontEnd
from ..receiving.loop import Receiver, Report
from ..receiving.settings import Settings
from ..receiving.trainer import Trainer
from ..recordings import STANDARD, Choice, Recording, check_output, frames, open_recording
from .options import (
    add_format_argument,
    add_samp_rate_argument,
    chunks_with_progress,
    signed_number,
)

_IDLE_CHUNKS = 5  # So many empty chunks are a pause. A pipe gives one for each 0.1 s of silence.
# The formats' parameters that are flags too, and the framings that take each.
_SETTINGS = {
    **dict.fromkeys(["frame_size", "interleaving", "basis"], ("ccsds",)),
    **dict.fromkeys(["scrambler", "sync_word"], ("ccsds", "ax100-asm")),
}

_SILENT_SIDE = 1e-6  # As a fraction of the other side's power. Higher would drop a weak signal.
_ALIKE = 0.7  # The correlation from which two sides hold one signal. Lower would mix I with Q.
_LOUDEST = 1e12  # Squares and their sums stay finite in float32.

# Noise passes for a signal now and then: for fewer symbols than this, and this fraction of all.
_MIN_SIGNAL_SYMBOLS, _CHANCE_FRACTION = 300, 0.002
_CLEAR_DB = 10.0  # With more SNR than this, noise is not why a frame failed.
_SAME_BAUD = 0.03  # A measured rate this near the given one is no reason for a failure.
_READINGS = ("snr_db", "clock_offset_ppm", "carrier_offset", "inverted")

FRAMINGS: dict[str, Callable[..., FrameFormat]] = {
    "ax100-asm": Ax100Format,
    "ccsds": CcsdsFormat,
    "ax25-g3ruh": Ax25Format,
}
_CCSDS_ADVICE = "Check --frame-size, --interleaving, --basis and --scrambler"

_MOST_SYNC_WORDS = 3  # In a burst. Trying every CCSDS setting takes about 0.1 s for each.


@dataclass(frozen=True)
class View:
    """One reading of the chunks, as audio or as IQ."""

    name: str
    samples: Callable[[Array], Array]
    is_iq: bool = False


_IQ = View("IQ", lambda chunk: chunk, True)
_LEFT, _RIGHT = View("the left side", np.real), View("the right side", np.imag)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "recording",
        metavar="RECORDING",
        help="FM audio (WAV, FLAC, Ogg, .f32), IQ (.cf32, .sigmf, WAV, ...) or - for stdin",
    )
    parser.add_argument("--baud", type=float, required=True, metavar="N", help="symbols a second")
    parser.add_argument("--framing", type=str.lower, choices=FRAMINGS, required=True)
    parser.add_argument("--kiss", metavar="FILE", help="write the frames to a KISS file too")
    parser.add_argument(
        "--iq", action="store_true", help="stereo is I and Q, or real samples are, in turn"
    )
    add_samp_rate_argument(parser)
    add_format_argument(parser)
    parser.add_argument(
        "--offset",
        type=signed_number,
        metavar="HZ",
        help="in IQ with several signals, about where this one is (default: found out)",
    )
    coded = parser.add_argument_group("with --framing ccsds or ax100-asm")
    coded.add_argument("--scrambler", type=str.lower, choices=SCRAMBLERS, help="(default: ccsds)")
    coded.add_argument("--sync-word", metavar="HEX", help="4 to 16 digits (default: the framing's)")
    ccsds = parser.add_argument_group("with --framing ccsds")
    ccsds.add_argument(
        "--frame-size",
        type=int,
        metavar="BYTES",
        help="data bytes in a frame (default: 223 times the interleaving)",
    )
    ccsds.add_argument("--interleaving", type=int, metavar="N", help="1 to 8 (default: 1)")
    ccsds.add_argument(
        "--basis", type=str.lower, choices=BASES, help="of the Reed-Solomon code (default: dual)"
    )


def run(arguments: argparse.Namespace) -> int:
    frame_format = _frame_format(arguments)
    recording = open_recording(arguments.recording, arguments.format, Choice(iq=arguments.iq))
    name, samp_rate = recording.name, arguments.samp_rate or recording.samp_rate
    if samp_rate is None:
        raise ViterbiNetError(f"{name} does not state its sample rate: give --samp-rate")
    check_output(STANDARD, recording.files)
    views = _views(recording, arguments.iq, may_be_iq=samp_rate >= 2 * arguments.baud)
    if arguments.offset is not None:
        views = [view for view in views if view.is_iq]
        require(views, f"--offset is for IQ, but {name} holds audio")
    front_ends = {
        view: FmFrontEnd(
            frame_format,
            samp_rate,
            arguments.baud,
            "complex" if view.is_iq else "float",
            arguments.offset,
        )
        for view in views
    }
    is_iq = all(view.is_iq for view in views)
    summary = PassSummary(
        name, arguments.framing, arguments.baud, samp_rate, is_iq, arguments.offset
    )
    with Blas().single_threaded(), _kiss_writer(arguments.kiss, recording.files) as write_kiss:
        for outcome, status in _reports(recording, front_ends, summary):
            if outcome.frame:
                summary.add_frame(status)
                write_kiss(outcome.frame.payload)
                with tqdm.external_write_mode(sys.stdout):
                    print(outcome.frame.payload.hex(), flush=True)
    names = " or ".join(view.name for view in front_ends)
    fullest = max(
        front_ends.values(), key=lambda each: (*each.survey.sync_words, each.survey.symbols)
    )
    text = summary.text(names, recording.cut_off or recording.is_damaged(), fullest)
    require(summary.frames, text)
    print(text, file=sys.stderr)
    return 0


def _frame_format(arguments: argparse.Namespace) -> FrameFormat:
    settings = {name: value for name in _SETTINGS if (value := vars(arguments)[name]) is not None}
    for name in settings:
        flag, framings = name.replace("_", "-"), _SETTINGS[name]
        cause = f"flags such as --{flag} are for --framing {' or '.join(framings)}"
        require(arguments.framing in framings, cause)
    return FRAMINGS[arguments.framing](**settings)


def _reports(
    recording: Recording, front_ends: dict[View, FmFrontEnd], summary: "PassSummary"
) -> Iterator[Report]:
    """The first view to give a frame is the right one: the others leave `front_ends`."""
    receivers = {
        view: Receiver(Settings(front_end.format), Trainer(), front_end=front_end)
        for view, front_end in front_ends.items()
    }

    def receive(chunk: Array | None) -> Iterator[Report]:
        """None is the end of the stream, and an empty chunk a pause."""
        for view, receiver in receivers.items():
            if view not in front_ends:
                continue
            if chunk is None:
                reports = receiver.flush()
            else:
                reports = receiver.push(view.samples(chunk)) if len(chunk) else receiver.idle()
            for report in reports:
                for other in set(front_ends) - {view} if report.outcome.frame else ():
                    del front_ends[other]
                yield report

    empty = 0
    for chunk in chunks_with_progress(recording):
        empty = 0 if len(chunk) else empty + 1
        if empty in (0, _IDLE_CHUNKS):
            summary.add_samples(chunk)
            yield from receive(chunk)
    yield from receive(None)


@contextmanager
def _kiss_writer(path: str | None, inputs: tuple[str, ...]) -> Iterator[Callable[[bytes], None]]:
    """Each frame is written as it comes, so that Ctrl-C or a full disk loses none before it."""
    if path is None:
        yield lambda payload: None
        return
    require(path != STANDARD, "--kiss needs a file: stdout carries the frames in hex")
    check_output(path, inputs)
    with ExitStack() as stack:
        # Opened at the first frame, so that a run with none leaves an older file as it is.
        opened = cache(lambda: stack.enter_context(open(path, "wb", buffering=0)))

        def write(payload: bytes) -> None:
            escaped = payload.replace(b"\xdb", b"\xdb\xdd").replace(b"\xc0", b"\xdb\xdc")
            unwritten = b"\xc0\x00" + escaped + b"\xc0"
            with failing_to("write", path):
                while unwritten:
                    unwritten = unwritten[opened().write(unwritten) :]

        yield write


def _sides(chunk: Array) -> Array:
    """Shape (N, 2), with silence in place of NaN and of values that are far too large."""
    sides = np.c_[chunk.real, chunk.imag]
    return np.where(abs(sides) < _LOUDEST, sides, np.float32(0))


def _views(recording: Recording, is_iq: bool, may_be_iq: bool) -> list[View]:
    """One view where the file or its stereo sides make it plain, or else all that could do."""
    if recording.sample_type == "float":
        return [View("audio", np.real)]
    if is_iq or not recording.is_default:
        return [_IQ]
    moments = np.zeros((2, 2))
    for chunk in filter(len, recording.chunks()):
        centred = _sides(chunk).astype(float)
        centred -= centred.mean(axis=0)
        moments += centred.T @ centred
    (left, shared), (_, right) = moments
    if min(left, right) <= _SILENT_SIDE * max(left, right):
        return [_LEFT if left >= right else _RIGHT]
    if abs(shared) > _ALIKE * np.sqrt(left * right):
        mix = np.array([0.5, np.sign(shared) / 2], np.float32)
        return [View("both sides", lambda chunk: _sides(chunk) @ mix)]
    return [_LEFT, _RIGHT, _IQ] if may_be_iq and 0.5 < left / right < 2 else [_LEFT, _RIGHT]


@dataclass
class PassSummary:
    name: str
    framing: str
    baud: float
    samp_rate: float
    is_iq: bool = False
    offset: float | None = None  # Hz, as given.
    frames: int = 0
    _samples: int = 0
    _is_silent: bool = True
    _sums: dict[str, float] = field(default_factory=dict)

    def add_samples(self, chunk: Array) -> None:
        self._samples += len(chunk)
        if self._is_silent and len(chunk):
            self._is_silent = not (np.isfinite(chunk[1:]) & (chunk[1:] != chunk[:-1])).any()

    def add_frame(self, status: dict[str, Any]) -> None:
        self.frames += 1
        for key in (key for key in _READINGS if status[key] is not None):
            self._sums[key] = self._sums.get(key, 0) + status[key]

    def text(self, view: str, is_damaged: bool, front_end: FmFrontEnd) -> str:
        flaw = "; it is cut off, or its header is wrong" * is_damaged
        where = f"{self._seconds:.1f} s of {self.name} ({view} at {self.samp_rate:.0f} Hz{flaw})"
        notes = list(_withheld(front_end.format))
        if not self.frames:
            notes = notes or [self._findings(front_end)]
            if not (self.offset is None or self._is_silent or front_end.survey.sync_words.any()):
                notes.append(
                    f"Only signals near --offset {self.offset:+.0f} Hz were tried: check its sign, "
                    "or leave it out to search the whole band"
                )
            return f"no frames in {where}: {'. '.join(notes)}"
        means = self._described({key: total / self.frames for key, total in self._sums.items()})
        return ". ".join([f"{frames(self.frames)} in {where}: {means}", *notes])

    @property
    def _seconds(self) -> float:
        return self._samples / self.samp_rate

    def _described(self, readings: dict[str, Any]) -> str:
        baud = self.baud * (1 + readings["clock_offset_ppm"] / 1e6)
        text = f"SNR {readings['snr_db']:.0f} dB, {baud:.0f} baud"
        if (offset := readings.get("carrier_offset")) is not None:
            text += f", {offset * self.baud:+.0f} Hz from the centre"
        return text + ", inverted" * ((readings["inverted"] or 0) > 0.5)

    def _findings(self, front_end: FmFrontEnd) -> str:
        if self._is_silent:
            return "it is silent. Check the recorder's input and the receiver's squelch"
        survey, frame_format = front_end.survey, front_end.format.inner
        upright, inverted = survey.sync_words
        rate = None if upright + inverted else survey.measure_rate()
        if rate and abs(rate - 1) > _SAME_BAUD:
            locks = (burst.readings.clock_offset_ppm or 0 for burst in survey.bursts[:1])
            if not any(abs(1 + ppm / 1e6 - rate) < 0.002 for ppm in locks):
                baud = float(f"{rate * self.baud:.3g}")
                return f"a signal of {baud:.0f} baud was seen. Try another --baud: {baud:.0f}"
        chance = _MIN_SIGNAL_SYMBOLS + _CHANCE_FRACTION * self._seconds * self.baud
        remedies = (_remedy_for(self.framing, frame_format, burst.llrs) for burst in survey.bursts)
        remedy = next(filter(None, remedies), None)
        if not (upright + inverted or remedy or (survey.symbols > chance)):
            if rate:
                seen = f"a signal of {rate * self.baud:.0f} baud was seen"
                return f"{seen}, but it is too weak, or is not 2-FSK"
            check = (
                "--samp-rate and the tuning"
                if self.is_iq
                else "that the receiver was in FM mode and on frequency"
            )
            return (
                f"no lasting 2-FSK signal was seen, at {self.baud:g} baud or any other. "
                f"Check {check}"
            )
        readings = survey.bursts[0].readings._replace(inverted=bool(inverted > upright))
        seen = f"a signal was seen for {min(survey.symbols / self.baud, self._seconds):.1f} s"
        seen += f" ({self._described(readings._asdict())}{', upright' * bool(upright > inverted)})"
        is_clear = (readings.snr_db or 0) > _CLEAR_DB
        if upright + inverted:
            seen += f", with {upright + inverted} sync words whose frames failed their check"
            other = _CCSDS_ADVICE if self.framing == "ccsds" else "The sender may use another mode"
        else:
            seen += f", but no {self.framing} frame"
            other = "Try another --framing" + " or --sync-word" * bool(len(frame_format.preamble))
        weak = "The signal may be too weak"
        if readings.carrier_offset is None:
            weak += ": IQ may do better"
        return f"{seen}. {remedy or (other if is_clear else f'{weak}. {other}')}"


def _withheld(frame_format: VettedFormat) -> Iterator[str]:
    """Why frames that passed their check were not printed."""
    other = "ccsds" if getattr(frame_format.inner, "scrambler", "") == "none" else "none"
    reasons = {
        SCRAMBLER: f"their bytes suggest --scrambler {other}, and any others may be wrong",
        SHORT: f"short ones, under {USUAL_BYTES} bytes, need a third flag or a long frame",
    }
    for reason, text in reasons.items():
        if count := frame_format.count(reason):
            yield f"{count} frame{'s were' if count > 1 else ' was'} seen and withheld: {text}"


def _remedy_for(framing: str, given: FrameFormat, llrs: Array) -> str | None:
    """Advice with the flags under which these symbols do hold a frame, if there are any."""
    for name, base in [(framing, given), *((name, new()) for name, new in FRAMINGS.items())]:
        is_tried = name == framing and np.array_equal(base.preamble, given.preamble)
        found = None if is_tried and base is not given else next(_fitting(base, llrs), None)
        if found is None or found is given:
            continue
        flags = [f"--framing {name}"] * (name != framing)
        if name == framing and not is_tried:
            flags.append(f"--sync-word {np.packbits(found.preamble).tobytes().hex().upper()}")
        if isinstance(found, CcsdsFormat):
            flags.append(f"--frame-size {found.frame_size} --interleaving {found.interleaving}")
            flags.append(f"--basis {found.basis}")
        if isinstance(found, CodeblockFormat):
            flags.append(f"--scrambler {found.scrambler}")
        own = _CCSDS_ADVICE if framing == "ccsds" and is_tried else "Check the flags"
        advice = own if name == framing else "Try another --framing"
        return f"{advice}: a frame decodes with {' '.join(flags)}"
    return None


def _fitting(base: FrameFormat, llrs: Array) -> Iterator[FrameFormat]:
    """Of this format and its other settings, those that decode a frame."""
    search = FrameSearch(base)
    upright = (
        -llrs[start:] if inverted else llrs[start:] for start, inverted in search.starts(llrs)
    )
    plausible = filter(search.is_plausible, upright)
    for each in islice(plausible, _MOST_SYNC_WORDS if len(base.preamble) else None):
        symbols = (each > 0).astype(np.uint8)
        variants = base.variants(symbols) if isinstance(base, CcsdsFormat | Ax100Format) else ()
        yield from (one for one in chain([base], variants) if VettedFormat(one).decode(symbols))
