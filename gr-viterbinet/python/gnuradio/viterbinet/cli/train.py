"""`viterbinet train`: a model from samples and the symbols that were sent."""

import argparse

import numpy as np

from ..base.errors import require
from ..likelihoods import kinds
from ..likelihoods.training import MAX_PILOTS, train
from ..recordings.streams import STANDARD, check_output
from .labelled_options import add_labelled_arguments, labelled_of
from .link_options import positive_number


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_labelled_arguments(parser)
    parser.add_argument("-o", "--output", required=True, metavar="MODEL", help="the model (.npz)")
    parser.add_argument(
        "--baud",
        type=positive_number,
        help="symbols a second: in place of --sps, where SAMPLES states its times or rate",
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


def run(arguments: argparse.Namespace) -> int:
    require(arguments.output != STANDARD, "a model goes to a file: name one with -o")
    require(not (arguments.sps and arguments.baud), "give --sps or --baud, not both")
    capture = labelled_of(arguments, MAX_PILOTS)
    check_output(arguments.output, capture.files)
    samples, symbols = capture.samples, capture.symbols
    model = train(
        samples,
        symbols,
        constellation=capture.constellation,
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
    pilots = f"the first {len(symbols):,}" if capture.truncated else f"{len(symbols):,}"
    print(f"SER {ser:.2g} on {pilots} pilots, which it was trained on")
    return 0
