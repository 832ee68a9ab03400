"""`viterbinet detect`: symbols from samples, with a trained model."""

import argparse
import atexit
import gc
import math
import sys
import warnings

import numpy as np
from gnuradio import gr

from ..adaptive.model import load_model
from ..base.arrays import SAMPLE_TYPES
from ..base.errors import require
from ..blocks.detector import detector
from ..recordings import open_recording, output_name, write_symbols
from .flowgraph import ChunkSink, ChunkSource, run_flowgraph
from .options import add_capture_arguments, samples_choice


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a model from `viterbinet train`")
    parser.add_argument(
        "samples", metavar="SAMPLES", help="a capture at the pilots' rate, or - for stdin"
    )
    parser.add_argument(
        "-o",
        "--output",
        required=True,
        metavar="SYMBOLS",
        help="a constellation index for each symbol (.u8, .npy, .csv or .txt), or - for stdout",
    )
    parser.add_argument(
        "--no-adapt", action="store_true", help="freeze the model, and follow no drift"
    )
    parser.add_argument(
        "--sps", type=float, metavar="N", help="samples a symbol, to check (default: the model's)"
    )
    add_capture_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    model = load_model(arguments.model)
    require(
        arguments.sps is None or math.isclose(arguments.sps, model.sps, rel_tol=1e-3),
        f"{arguments.model} was trained at --sps {model.sps:g}: train it again for another rate",
    )
    choice = samples_choice(arguments, model.sample_type == "complex")
    recording = open_recording(arguments.samples, arguments.format, choice)
    advice = ": give --iq if they are I and Q in turn" if recording.sample_type == "float" else ""
    require(
        recording.sample_type == model.sample_type,
        f"{arguments.model} was trained on {model.sample_type} samples, "
        f"but {recording.origin} holds {recording.sample_type} ones{advice}",
    )
    recording.require_whole()
    with write_symbols(arguments.output, (arguments.model, *recording.files)) as write:
        source = ChunkSource(recording.chunks(), SAMPLE_TYPES[model.sample_type])
        block = detector(model, adapt=not arguments.no_adapt)
        sink = ChunkSink(write, np.uint8)
        top = gr.top_block()
        top.connect(source, block, sink)
        total = recording.count and round(recording.count / model.sps)
        run_flowgraph(top, [source, block, sink], lambda: sink.count, total, "symbol")
    origin = f" from {recording.label}" if recording.others else ""
    print(f"{output_name(arguments.output)}: {sink.count:,} symbols{origin}", file=sys.stderr)
    if block.misfit:
        warnings.warn(block.misfit, stacklevel=1)
    # All is closed, and collecting Numba's objects at exit would take a quarter of a short run.
    atexit.register(gc.freeze)
    return 0
