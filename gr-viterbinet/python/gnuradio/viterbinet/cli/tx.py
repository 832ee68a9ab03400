"""`viterbinet tx`: a file as frames, to a recording or a radio."""

import argparse
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from gnuradio import gr

from ..base.arrays import SAMPLE_TYPES, Array
from ..base.errors import require
from ..blocks.frame_encoder import frame_encoder
from ..blocks.radio_transmitter import radio_transmitter
from ..blocks.stream import Outputs, StreamBlock
from ..framing.link import SEQUENCE_COUNT, LinkFormat
from ..recordings.encoding import FORMATS, kind_of
from ..recordings.frame_file import frames
from ..recordings.streams import input_name, input_size, output_name, read_bytes
from ..recordings.writing import write_recording
from .devices import Radio
from .file_blocks import ChunkSink, ChunkSource
from .flowgraph import run_flowgraph
from .link_options import Rates, add_link_arguments, check_radio_or_recording, rates_of

# A radio needs time to settle, and drops what its buffers still hold when the stream closes.
_SILENCE_SECONDS = 0.5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="the file to send, or - for stdin")
    parser.add_argument(
        "-o",
        "--output",
        metavar="SAMPLES",
        help="the recording to write (.cf32, .sigmf, .wav, ...), or - for stdout",
    )
    add_link_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    check_radio_or_recording(arguments, arguments.output, "-o SAMPLES")
    rates, frame_format = rates_of(arguments), LinkFormat(arguments.constellation)
    size = input_size(arguments.file)
    _check_size(arguments.file, size or 0, frame_format)
    source = ChunkSource(_file_chunks(arguments.file, frame_format), np.uint8)
    count = None if size is None else -(-size // frame_format.payload_bytes)
    samples = count and round(count * frame_format.max_symbols * rates.sps)
    send = _to_recording if arguments.device is None else _to_radio
    place = send(arguments, source, frame_format, rates, samples)
    count = -(-source.count // frame_format.payload_bytes)
    print(
        f"{place}: {source.count:,} bytes in {frames(count)}, {rates.describe()}", file=sys.stderr
    )
    return 0


def _to_recording(
    arguments: argparse.Namespace,
    source: ChunkSource,
    frame_format: LinkFormat,
    rates: Rates,
    samples: int | None,
) -> str:
    sample_type = _sample_type(arguments, frame_format, rates)
    modulator = _modulator(frame_format, rates.sps, sample_type)
    description = f"ViterbiNet frames: {frame_format.constellation.name}, {rates.describe()}"
    with write_recording(
        arguments.output,
        arguments.format,
        sample_type,
        rates.samp_rate,
        description,
        inputs=(arguments.file,),
    ) as write:
        sink = ChunkSink(write, SAMPLE_TYPES[sample_type])
        top = gr.top_block()
        top.connect(source, modulator, sink)
        run_flowgraph(top, [source, modulator, sink], lambda: sink.count, samples)
    return output_name(arguments.output)


def _to_radio(
    arguments: argparse.Namespace,
    source: ChunkSource,
    frame_format: LinkFormat,
    rates: Rates,
    samples: int | None,
) -> str:
    radio = Radio(arguments.device, True, arguments.freq, rates, arguments.gain)
    modulator = _modulator(frame_format, radio.rates.sps, "complex")
    padding = _Padding(radio.rates)
    top = gr.top_block()
    top.connect(source, modulator, padding)
    radio.connect(top, padding)
    run_flowgraph(top, [source, modulator, padding, radio], lambda: padding.count, samples)
    return f"sent on {radio.tuning}"


def _modulator(frame_format: LinkFormat, sps: float, sample_type: str) -> Any:
    if sps == 1:
        return frame_encoder(frame_format, sample_type, source="stream")
    return radio_transmitter(frame_format, sps=sps, source="stream")


def _sample_type(arguments: argparse.Namespace, frame_format: LinkFormat, rates: Rates) -> str:
    kind, constellation = kind_of(arguments.output, arguments.format), frame_format.constellation
    if rates.sps != 1:
        require(
            kind not in FORMATS or FORMATS[kind].is_complex,
            f"{kind} cannot hold IQ: write .cf32, or give --sps 1 for plain points",
        )
        return "complex"
    require(
        kind != "wav" and (kind not in FORMATS or FORMATS[kind].component.kind == "f"),
        f"{kind} would clip plain points: at --sps 1, write .f32, .cf32, .npy or SigMF",
    )
    require(
        kind != "f32" or not constellation.is_complex,
        f"f32 cannot hold {constellation.name}, which is complex: write .cf32",
    )
    return "complex" if kind == "cf32" or constellation.is_complex else "float"


def _file_chunks(path: str, frame_format: LinkFormat) -> Iterator[Array]:
    size = 0
    for chunk in read_bytes(path):
        size += len(chunk)
        _check_size(path, size, frame_format)
        yield np.frombuffer(chunk, np.uint8)


def _check_size(path: str, size: int, frame_format: LinkFormat) -> None:
    limit = SEQUENCE_COUNT * frame_format.payload_bytes
    require(size <= limit, f"{input_name(path)} is over {limit:,} bytes, the most that can be sent")


class _Padding(StreamBlock):
    """Puts silence before and after the signal. `count` is the signal's samples so far."""

    def __init__(self, rates: Rates) -> None:
        super().__init__("padding", np.complex64, np.complex64, tag_rate=None)
        length = round(_SILENCE_SECONDS * (rates.samp_rate or 0))
        self._silence = np.zeros(length, np.complex64)
        self.count = 0

    def _process(self, items: Array) -> Outputs:
        signal = items.copy()
        if not self.count:
            yield self._silence
        yield signal
        self.count += len(signal)

    def _finish(self) -> Outputs:
        yield self._silence
