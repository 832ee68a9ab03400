"""`viterbinet compare`: classical and learned detectors on the same samples."""

import argparse
import os
import sys
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
from tqdm import tqdm

from ..base.constellation import Constellation
from ..base.errors import ViterbiNetError, require
from ..base.files import failing_to, write_csv, write_picture
from ..recordings import SYMBOLS, Recording, check_output, open_recording, write_export
from ..study.comparison.capture import compare_capture, usual_pilots
from ..study.comparison.link import LinkComparison, SentFrames, export_sps
from ..study.comparison.results import DETECTORS, PICTURES, Comparison
from .alternatives import Excerpt, flags_that_decode
from .link import add_signal_arguments, check_real_samples, link_of
from .options import add_folder_option, chunks_with_progress, samples_choice
from .train import add_labelled_arguments, labelled_of

_TABLE = "compare.csv"
# A capture is held in memory, several times over. These keep that within about 1 GB.
_MAX_SYMBOLS, _MAX_SAMPLES = 500_000, 8_000_000
_LINK_FLAGS = ("sent", "export", "offset")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "With SYMBOLS, each detector trains on the first part of SAMPLES and is scored on the "
        "rest. Without, SAMPLES is a recording of `viterbinet tx`, and --sps is 4 by default."
    )
    add_labelled_arguments(parser)
    add_signal_arguments(parser)
    add_folder_option(parser, "the table and the pictures")
    parser.add_argument(
        "--pilots",
        type=int,
        metavar="N",
        help="symbols of a capture to train on (default: a quarter of them, up to 20,000)",
    )
    parser.add_argument(
        "--sent", metavar="FILE", help="the file that tx sent, so that lost frames count too"
    )
    parser.add_argument(
        "--export",
        metavar="NAME",
        help="write a recording's synchronized samples and their symbols as SigMF, for train",
    )


def run(arguments: argparse.Namespace) -> int:
    recording = _recording_of_tx(arguments)
    comparison = _compare_link(arguments, recording) if recording else _compare_capture(arguments)
    print(*comparison.table(), "", comparison.verdict(), *comparison.notes, sep="\n", flush=True)
    with failing_to("make", arguments.out):
        arguments.out.mkdir(parents=True, exist_ok=True)
    write_csv(arguments.out / _TABLE, comparison.csv_rows())
    for name, draw in PICTURES.items():
        with write_picture(arguments.out / name, (9, 4)) as figure:
            draw(figure, comparison)
    print(f"Wrote {', '.join([_TABLE, *PICTURES])} in {arguments.out}")
    return 0


def _recording_of_tx(arguments: argparse.Namespace) -> Recording | None:
    """None for a capture: it comes with SYMBOLS, or its file holds other signals."""
    flags = [name for name in _LINK_FLAGS if getattr(arguments, name) is not None]
    flags += ["code"] * (arguments.code != "none")
    if not arguments.symbols and (flags or arguments.symbols_column is None):
        is_complex = Constellation.of(arguments.constellation or "bpsk").is_complex
        choice = samples_choice(arguments, is_complex)
        recording = open_recording(arguments.samples, arguments.format, choice)
        holds_both = recording.others and not (flags or recording.is_default or recording.fields)
        if SYMBOLS not in recording.fields and not holds_both:
            require(arguments.pilots is None, "--pilots is for a capture: give its SYMBOLS too")
            return recording
    named = ", ".join(f"--{flag}" for flag in flags)
    require(not flags, f"only a recording of tx, with no SYMBOLS, takes {named}")
    return None


def _check_folder(folder: Path, inputs: tuple[str, ...]) -> None:
    """Before any work is done, and without making it."""
    if folder.is_dir():
        for name in (_TABLE, *PICTURES):
            check_output(str(folder / name), inputs)
        return
    nearest = next(one for one in (folder, *folder.absolute().parents) if os.path.lexists(one))
    require(nearest.is_dir(), f"cannot write in {folder}: {nearest} is not a folder")
    require(os.access(nearest, os.W_OK), f"cannot write in {folder}: no permission")


def _compare_capture(arguments: argparse.Namespace) -> Comparison:
    sps = arguments.sps if arguments.sps and arguments.sps > 1 else 1
    say = partial(print, file=sys.stderr)
    labelled = labelled_of(arguments, int(min(_MAX_SYMBOLS, _MAX_SAMPLES / sps)), say)
    require(not np.isnan(labelled.symbols).any(), "compare needs every symbol, to count the errors")
    _check_folder(arguments.out, labelled.files)
    count = len(labelled.symbols)
    if labelled.truncated:
        say(f"Only the first {count:,} symbols are used.")
    pilots = usual_pilots(count) if arguments.pilots is None else arguments.pilots
    with tqdm(total=len(DETECTORS), unit="detector", leave=False, disable=None) as bar:
        comparison = compare_capture(
            labelled.samples,
            labelled.symbols,
            labelled.constellation,
            labelled.sps,
            pilots,
            bar.update,
        )
    trials = comparison.tally.trials.sum()
    print(f"Trained on the first {pilots:,} symbols, and scored on the next {trials:,}.\n")
    return comparison


def _compare_link(arguments: argparse.Namespace, recording: Recording) -> Comparison:
    link = link_of(arguments, recording)
    offset = link.carrier_offset
    constellation, sample_type = link.format.constellation, recording.sample_type
    advice = "give the SYMBOLS of a capture, or --sps 1 for tx's plain points"
    check_real_samples(recording, link, advice)
    inputs = (*recording.files, *filter(None, [arguments.sent]))
    _check_folder(arguments.out, inputs)
    place = f"in {recording.name} as {link}"
    with ExitStack() as stack:
        sent = export = None
        if arguments.sent is not None:
            require(not Path(arguments.sent).is_fifo(), "--sent must be a file, not a pipe")
            file = stack.enter_context(open(arguments.sent, "rb"))
            sent = SentFrames(link.format, file, link.format.max_symbols * link.sps)
            require(sent.count, f"{arguments.sent} is empty")
        if arguments.export is not None:
            sps, baud = export_sps(link.sps), link.baud or None
            writer = write_export(arguments.export, sample_type, sps, constellation, inputs, baud)
            export = stack.enter_context(writer)
        scorer = LinkComparison(link.format, sample_type, link.sps, offset, sent, export)
        excerpt = Excerpt()
        for chunk in chunks_with_progress(recording):
            scorer.push(chunk)
            excerpt.add(chunk)
        comparison = scorer.finish()
        if not comparison.tally.trials.any():
            cause = f"no frame was found {place}"
            advice = "check tx's flags, or give the SYMBOLS of a capture"
            if scorer.found:
                cause = f"none of the {scorer.found:,} frames found {place} "
                cause += f"matches {arguments.sent}" if sent else "was verified"
                advice = "is it the file that was sent?" if sent else "give --sent FILE"
            flags = flags_that_decode(excerpt.samples(), link)
            raise ViterbiNetError(f"{cause}: {f'frames decode with {flags}' if flags else advice}")
    trials = comparison.tally.trials.sum()
    print(f"{comparison.frames:,} frames {place}: scored on {trials:,} data symbols.\n")
    return comparison
