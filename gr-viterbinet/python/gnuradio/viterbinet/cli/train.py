"""`viterbinet train`: a model from samples and the symbols that were sent."""

import argparse

import numpy as np

from ..base import constellation
from ..base.errors import require
from ..likelihoods import kinds
from ..likelihoods.training import MAX_PILOTS, train
from ..recordings.reading import open_recording, read_symbols
from ..recordings.streams import STANDARD, check_output, input_name
from .file_options import add_format_argument


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("samples", metavar="SAMPLES", help="a recording with one sample a symbol")
    parser.add_argument(
        "symbols", metavar="SYMBOLS", help="the constellation indices that were sent (.u8 or .npy)"
    )
    parser.add_argument("-o", "--output", required=True, metavar="MODEL", help="the model (.npz)")
    parser.add_argument(
        "--constellation",
        default="bpsk",
        metavar="NAME",
        help=f"one of {', '.join(constellation.NAMES)} (default: bpsk)",
    )
    parser.add_argument(
        "--memory", type=int, metavar="N", help="symbols that touch one sample (default: estimated)"
    )
    parser.add_argument(
        "--delay",
        type=int,
        metavar="N",
        help="symbol t first touches sample t + N (default: estimated)",
    )
    parser.add_argument(
        "--likelihood",
        choices=kinds.NAMES,
        default="auto",
        help="the kind of model (default: auto, which picks one from the pilots)",
    )
    add_format_argument(parser)


def run(arguments: argparse.Namespace) -> int:
    require(arguments.output != STANDARD, "a model goes to a file: name one with -o")
    require(arguments.samples != arguments.symbols, "the samples and symbols must be two files")
    recording = open_recording(arguments.samples, arguments.format)
    recording.require_whole()
    symbols, total = read_symbols(arguments.symbols, MAX_PILOTS)
    check_output(arguments.output, (*recording.files, arguments.symbols))
    if recording.count is not None and total is not None:
        require(
            recording.count == total,
            f"{recording.name} holds {recording.count:,} samples but "
            f"{input_name(arguments.symbols)} holds {total:,} symbols: each sample needs one",
        )
    samples = recording.head(MAX_PILOTS)
    model = train(
        samples,
        symbols,
        constellation=arguments.constellation,
        memory=arguments.memory,
        delay=arguments.delay,
        likelihood=arguments.likelihood,
    )
    heard = slice(max(-model.delay, 0), len(symbols) - max(model.delay, 0))
    ser = np.mean((model.detect(samples) != symbols)[heard])
    model.save(arguments.output)
    print(f"{arguments.output}: {model.describe()}")
    if arguments.likelihood == "auto":
        print(f"auto picked {model.likelihood.kind}")
    pilots = f"the first {len(symbols):,}" if (total or 0) > len(symbols) else f"{len(symbols):,}"
    print(f"SER {ser:.2g} on {pilots} pilots, which it was trained on")
    return 0
