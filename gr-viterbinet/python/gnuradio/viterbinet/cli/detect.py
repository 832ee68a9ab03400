"""`viterbinet detect`: symbols from samples, with a trained model."""

import argparse
import atexit
import gc
import sys

import numpy as np
from gnuradio import gr

from ..base.arrays import SAMPLE_TYPES, Array
from ..base.errors import require
from ..blocks.detector import detector
from ..likelihoods.model import Model, load_model
from ..recordings.reading import open_recording
from ..recordings.streams import output_name
from ..recordings.writing import write_symbols
from .file_blocks import ChunkSink, ChunkSource
from .file_options import add_column_argument, add_format_argument, samples_choice
from .flowgraph import run_flowgraph


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a model from `viterbinet train`")
    parser.add_argument(
        "samples", metavar="SAMPLES", help="a recording with one sample a symbol, or - for stdin"
    )
    parser.add_argument(
        "-o",
        "--output",
        required=True,
        metavar="SYMBOLS",
        help="one constellation index for each sample (.u8 or .npy), or - for stdout",
    )
    add_format_argument(parser)
    add_column_argument(parser)


def run(arguments: argparse.Namespace) -> int:
    model = load_model(arguments.model)
    choice = samples_choice(arguments, model.sample_type == "complex")
    recording = open_recording(arguments.samples, arguments.format, choice)
    require(
        recording.sample_type == model.sample_type,
        f"{arguments.model} was trained on {model.sample_type} samples, "
        f"but {recording.name} holds {recording.sample_type} ones",
    )
    recording.require_whole()
    level = _LevelWatch(model)
    with write_symbols(arguments.output, (arguments.model, *recording.files)) as write:
        source = ChunkSource(map(level.watch, recording.chunks()), SAMPLE_TYPES[model.sample_type])
        sink = ChunkSink(write, np.uint8)
        chain = [source, detector(model), sink]
        top = gr.top_block()
        top.connect(*chain)
        run_flowgraph(top, chain, lambda: sink.count, recording.count, "symbol")
    print(f"{output_name(arguments.output)}: {sink.count:,} symbols", file=sys.stderr)
    if misfit := level.misfit():
        print(
            f"warning: the samples are {misfit} than the pilots were, so the symbols are "
            "probably wrong: check their gain and their type",
            file=sys.stderr,
        )
    # All is closed, and collecting Numba's objects at exit would take a quarter of a short run.
    atexit.register(gc.freeze)
    return 0


class _LevelWatch:
    """Notices samples on quite another scale than the model's. Silence and impulses may pass."""

    def __init__(self, model: Model) -> None:
        self._span = model.likelihood.span()
        self._seen = self._far = 0
        self._widest = 0.0

    def watch(self, chunk: Array) -> Array:
        few = chunk[::17].astype(complex)  # An odd step, to see both halves of a wider type.
        few = few[np.isfinite(few)]
        if self._span and len(few):
            centre, reach = self._span
            self._seen += len(few)
            self._far += np.count_nonzero(abs(few - centre) > 4 * reach)
            self._widest = max(self._widest, abs(few - few[0]).max() / reach)
        return chunk

    def misfit(self) -> str | None:
        if self._seen < 20:
            return None
        if self._far > 0.2 * self._seen:
            return "far larger"
        return "far smaller" if self._widest < 0.3 else None
