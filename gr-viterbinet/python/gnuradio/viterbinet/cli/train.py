"""`viterbinet train`: a model from samples and the symbols that were sent."""

import argparse
from collections.abc import Callable

import numpy as np

from ..adaptive.model import Model
from ..adaptive.training import MAX_PILOTS, train
from ..base.constellation import NAMES
from ..base.errors import require
from ..likelihoods import kinds
from ..recordings import STANDARD, Choice, Labelled, LabelledSource, check_output, read_labelled
from .options import (
    add_capture_arguments,
    add_samp_rate_argument,
    choice_flag,
    positive_number,
    samples_choice,
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_labelled_arguments(parser)
    parser.add_argument("-o", "--output", required=True, metavar="MODEL", help="the model (.npz)")
    add_model_arguments(parser)
    parser.add_argument(
        "--delay",
        type=int,
        metavar="N",
        help="at one sample a symbol: symbol t first touches sample t + N (default: estimated)",
    )
    parser.add_argument(
        "--rotation",
        type=float,
        default=0,
        metavar="RADIANS",
        help="by which the modulation turns in each symbol: 1.5708 for GMSK (default: 0)",
    )


def add_model_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--memory", type=int, metavar="N", help="symbols in the trellis (default: estimated)"
    )
    parser.add_argument(
        "--likelihood",
        choices=kinds.NAMES,
        default="auto",
        help="the kind of model (default: auto, which picks one from the known symbols)",
    )


def run(arguments: argparse.Namespace) -> int:
    require(arguments.output != STANDARD, "a model goes to a file: name one with -o")
    require(not (arguments.sps and arguments.baud), "give --sps or --baud, not both")
    capture = labelled_of(arguments, MAX_PILOTS, print)
    check_output(arguments.output, capture.files)
    model = train(
        capture.samples,
        capture.symbols,
        constellation=capture.constellation,
        memory=arguments.memory,
        delay=arguments.delay,
        likelihood=arguments.likelihood,
        sps=capture.sps,
        rotation=arguments.rotation,
    )
    model.save(arguments.output)
    print(f"{arguments.output}: {model.describe()}")
    if arguments.likelihood == "auto":
        print(f"auto picked {model.likelihood.kind}")
    print(_score(model, capture))
    return 0


def _score(model: Model, capture: Labelled) -> str:
    count, known = len(capture.symbols), ~np.isnan(capture.symbols)
    pilots = f"{'the first ' * capture.truncated}{known.sum():,} pilots"
    if model.held_out_ser is not None:
        return f"SER {model.held_out_ser:.2g} on a held-out part of {pilots}"
    received = slice(max(-model.delay, 0), count - max(model.delay, 0))
    wrong = model.detect(capture.samples, adapt=False) != capture.symbols
    ser = wrong[received][known[received]].mean()
    return f"SER {ser:.2g} on {pilots}, which it was trained on"


def add_labelled_arguments(parser: argparse.ArgumentParser) -> None:
    """Add SAMPLES, SYMBOLS, --constellation, the rates and the file flags."""
    parser.add_argument(
        "samples", metavar="SAMPLES", help="the capture: .csv, .mat, .npz, .f32, .sigmf, ..."
    )
    symbols = parser.add_argument(
        "symbols",
        metavar="[SYMBOLS]",
        help="what was sent: a file of indices or levels, or prbs7 to prbs31 "
        "(default: those that SAMPLES holds)",
    )
    symbols.required = False  # With nargs="?", no flag could stand between the two files.
    parser.add_argument(
        "--constellation",
        metavar="NAME",
        help=f"one of {', '.join(NAMES)} (default: that of the levels, or bpsk)",
    )
    parser.add_argument(
        "--sps", type=float, metavar="N", help="samples a symbol, whole or not (default: 1)"
    )
    parser.add_argument("--baud", type=positive_number, help="symbols a second, in place of --sps")
    add_samp_rate_argument(parser)
    add_capture_arguments(parser)
    parser.add_argument(
        "--symbols-column", "--symbols-variable", metavar="NAME", help="the same for the symbols"
    )


def labelled_of(
    arguments: argparse.Namespace, max_symbols: int, say: Callable[[str], None]
) -> Labelled:
    """The first `max_symbols` symbols that the arguments name, with their samples.

    The command may have --delay. `say` is told what was read.
    """
    flag = choice_flag(arguments.symbols or arguments.samples, "--symbols-")
    source = LabelledSource(
        arguments.samples,
        arguments.symbols,
        arguments.constellation,
        arguments.sps,
        arguments.baud,
        arguments.samp_rate,
        arguments.format,
        samples_choice(arguments),
        Choice(arguments.symbols_column, symbols=True, flag=flag),
        is_aligned=getattr(arguments, "delay", None) is not None,
    )
    return read_labelled(source, max_symbols, say)
