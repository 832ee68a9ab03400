"""`viterbinet train`: a model from samples and the symbols that were sent."""

import argparse

import numpy as np

from ..adaptive.model import Model
from ..adaptive.training import MAX_PILOTS, train
from ..base.errors import require
from ..likelihoods import kinds
from ..recordings.labelled import Labelled
from ..recordings.streams import STANDARD, check_output
from .labelled_options import add_labelled_arguments, labelled_of
from .link_options import positive_number
from .plain_warnings import plain_warnings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_labelled_arguments(parser)
    parser.add_argument("-o", "--output", required=True, metavar="MODEL", help="the model (.npz)")
    parser.add_argument(
        "--baud",
        type=positive_number,
        help="symbols a second: with a sample rate, in place of --sps",
    )
    parser.add_argument(
        "--samp-rate",
        type=positive_number,
        metavar="HZ",
        help="samples a second, for --baud (default: the one that SAMPLES states)",
    )
    parser.add_argument(
        "--memory", type=int, metavar="N", help="symbols in the trellis (default: estimated)"
    )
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
    parser.add_argument(
        "--likelihood",
        choices=kinds.NAMES,
        default="auto",
        help="the kind of model (default: auto, which picks one from the pilots)",
    )


def run(arguments: argparse.Namespace) -> int:
    require(arguments.output != STANDARD, "a model goes to a file: name one with -o")
    require(not (arguments.sps and arguments.baud), "give --sps or --baud, not both")
    capture = labelled_of(arguments, MAX_PILOTS, print)
    check_output(arguments.output, capture.files)
    with plain_warnings():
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
