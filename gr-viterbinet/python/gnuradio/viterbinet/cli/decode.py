"""`viterbinet decode`: a satellite's frames from a recording of its FSK."""

import argparse
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from tqdm import tqdm

from ..base.arrays import Array
from ..base.errors import ViterbiNetError, require
from ..blocks.blas import Blas
from ..framing.codeblock import BASES, SCRAMBLERS
from ..framing.format import FrameFormat
from ..frontends.fm.front_end import FmFrontEnd
from ..receiving.loop import Receiver, Report
from ..receiving.settings import Settings
from ..receiving.trainer import Trainer
from ..recordings.streams import STANDARD, check_output, failing_to, input_name
from .decode_input import Input, View, open_input
from .decode_remedy import FRAMINGS
from .decode_report import PassSummary
from .file_options import add_format_argument
from .link_options import positive_number, signed_number

_IDLE_CHUNKS = 5  # A pipe gives an empty one for each 0.1 s of silence.
# The formats' parameters, the framings that take them, and their flags.
_SETTINGS = (
    (
        ("frame_size", "interleaving", "basis"),
        ("ccsds",),
        "--frame-size, --interleaving and --basis",
    ),
    (("scrambler", "sync_word"), ("ccsds", "ax100-asm"), "--scrambler and --sync-word"),
)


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
    parser.add_argument(
        "--samp-rate",
        type=positive_number,
        metavar="HZ",
        help="samples a second (default: the file's own)",
    )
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
    source = open_input(arguments.recording, arguments.format, arguments.iq)
    name = input_name(arguments.recording)
    samp_rate = source.samp_rate if arguments.samp_rate is None else arguments.samp_rate
    if samp_rate is None:
        raise ViterbiNetError(f"{name} does not state its sample rate: give --samp-rate")
    check_output(STANDARD, source.files)
    views = [
        view
        for view in source.views
        if not view.is_iq or len(source.views) == 1 or samp_rate >= 2 * arguments.baud
    ]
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
    with Blas().single_threaded(), _kiss_writer(arguments.kiss, source.files) as write_kiss:
        for outcome, status in _reports(source, front_ends, summary):
            if outcome.frame:
                summary.add_frame(status)
                write_kiss(outcome.frame.payload)
                with tqdm.external_write_mode(sys.stdout):
                    print(outcome.frame.payload.hex(), flush=True)
    names = " or ".join(view.name for view in front_ends)
    fullest = max(
        front_ends.values(), key=lambda each: (*each.survey.sync_words, each.survey.symbols)
    )
    text = summary.text(names, source.is_damaged(), fullest)
    require(summary.frames, text)
    print(text, file=sys.stderr)
    return 0


def _frame_format(arguments: argparse.Namespace) -> FrameFormat:
    settings: dict[str, object] = {}
    for names, framings, flags in _SETTINGS:
        given = {name: value for name in names if (value := getattr(arguments, name)) is not None}
        require(
            arguments.framing in framings or not given,
            f"{flags} are for --framing {' or '.join(framings)}",
        )
        settings |= given
    return FRAMINGS[arguments.framing](**settings)


def _reports(
    source: Input, front_ends: dict[View, FmFrontEnd], summary: PassSummary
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

    with tqdm(total=source.count, unit="sample", unit_scale=True, leave=False, disable=None) as bar:
        empty = 0
        for chunk in source.chunks():
            empty = 0 if len(chunk) else empty + 1
            if empty in (0, _IDLE_CHUNKS):
                summary.add_samples(chunk)
                yield from receive(chunk)
                bar.update(len(chunk))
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
