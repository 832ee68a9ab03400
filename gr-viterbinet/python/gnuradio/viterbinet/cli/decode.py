"""`viterbinet decode`: a satellite's frames from a recording of its FSK."""

import argparse
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from tqdm import tqdm

from ..base.arrays import Array
from ..base.errors import ViterbiNetError, require
from ..framing.ax25 import Ax25Format
from ..framing.ax100 import Ax100Format
from ..framing.ccsds import BASES, CcsdsFormat
from ..framing.format import FrameFormat
from ..frontends.fm.logbook import Received
from ..frontends.fm.receiver import FskReceiver
from ..recordings.streams import STANDARD, check_output, failing_to, input_name
from .decode_input import Input, View, open_input
from .decode_report import Report
from .file_options import add_format_argument
from .link_options import positive_number

FRAMINGS: dict[str, Callable[..., FrameFormat]] = {
    "ax100-asm": Ax100Format,
    "ccsds": CcsdsFormat,
    "ax25-g3ruh": Ax25Format,
}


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
        "--iq", action="store_true", help="stereo is I and Q (default: found out, more slowly)"
    )
    parser.add_argument(
        "--samp-rate",
        type=positive_number,
        metavar="HZ",
        help="samples a second (default: the file's own)",
    )
    add_format_argument(parser)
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
    receivers = {
        view: FskReceiver(frame_format, samp_rate, arguments.baud, view.is_iq)
        for view in source.views
        if not view.is_iq or len(source.views) == 1 or samp_rate >= 2 * arguments.baud
    }
    report = Report(name, arguments.framing, arguments.baud, samp_rate)
    with _kiss_writer(arguments.kiss, source.files) as write_kiss:
        for received in _frames(source, receivers, report):
            report.add(received)
            write_kiss(received.frame.payload)
            with tqdm.external_write_mode(sys.stdout):
                print(received.frame.payload.hex(), flush=True)
    views = " or ".join(view.name for view in receivers)
    if not report.frames:
        logbooks = [receiver.logbook for receiver in receivers.values()]
        fullest = max(logbooks, key=lambda logbook: logbook.failed_symbols)
        raise ViterbiNetError(report.diagnosis(views, source.is_damaged(), fullest))
    print(report.summary(views, source.is_damaged()), file=sys.stderr)
    return 0


def _frame_format(arguments: argparse.Namespace) -> FrameFormat:
    settings = {
        name: value
        for name in ("frame_size", "interleaving", "basis")
        if (value := getattr(arguments, name)) is not None
    }
    require(
        arguments.framing == "ccsds" or not settings,
        "--frame-size, --interleaving and --basis are for --framing ccsds",
    )
    return FRAMINGS[arguments.framing](**settings)


def _frames(
    source: Input, receivers: dict[View, FskReceiver], report: Report
) -> Iterator[Received]:
    """The first view to give a frame is the right one: the others leave `receivers`."""

    def heard(chunk: Array | None) -> Iterator[Received]:
        for view, receiver in list(receivers.items()):
            if view not in receivers:
                continue
            for received in (
                receiver.flush() if chunk is None else receiver.push(view.samples(chunk))
            ):
                receivers.clear()
                receivers[view] = receiver
                yield received

    with tqdm(total=source.count, unit="sample", unit_scale=True, leave=False, disable=None) as bar:
        for chunk in source.chunks():
            report.hear(chunk)
            yield from heard(chunk)
            bar.update(len(chunk))
        yield from heard(None)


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
