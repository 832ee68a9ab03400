"""`viterbinet tx`: a file as frames, to a recording or a radio."""

import argparse
import math
import sys
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from gnuradio import gr

from ..base.arrays import SAMPLE_TYPES, Array
from ..base.errors import require
from ..blocks.stream import Outputs, StreamBlock
from ..blocks.transmitters import frame_encoder, radio_transmitter
from ..framing.link import SEQUENCE_COUNT, LinkFormat
from ..frontends.iq.modulator import Modulator
from ..frontends.iq.waveform import Waveform
from ..recordings import (
    FORMATS,
    frames,
    input_name,
    input_size,
    kind_of,
    output_name,
    read_bytes,
    write_recording,
)
from .devices import Radio
from .flowgraph import ChunkSink, ChunkSource, run_flowgraph
from .options import (
    HALF_WIDTH,
    Rates,
    add_link_arguments,
    carrier_offset_of,
    check_radio_or_recording,
    frame_format_of,
    name_of,
    rates_of,
)

_SILENCE_SECONDS = 0.5  # For a radio to settle in, and for its latency.
_POLL_SECONDS = 0.02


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
    file = _File(arguments.file, frame_format_of(arguments))
    send = _to_recording if arguments.device is None else _to_radio
    place, rates = send(arguments, file, rates_of(arguments))
    count = frames(file.frames_of(file.count))
    print(f"{place}: {file.count:,} bytes in {count}, {rates.describe()}", file=sys.stderr)
    return 0


class _File:
    """What is to be sent. `count` is the number of bytes read so far."""

    def __init__(self, path: str, frame_format: LinkFormat) -> None:
        self.format, self.count = frame_format, 0
        self._path, self._size = path, input_size(path)
        self._check_size(self._size or 0)

    def frames_of(self, size: int) -> int:
        return -(-size // self.format.payload_bytes)

    def samples(self, rates: Rates) -> int | None:
        """About how many the whole file makes. None for a pipe."""
        return self._size and round(
            self.frames_of(self._size) * self.format.max_symbols * rates.sps
        )

    def source(self, modulator: Any, is_live: bool) -> ChunkSource:
        return ChunkSource(self._chunks(modulator, is_live), np.uint8)

    def _chunks(self, modulator: Any, is_live: bool) -> Iterator[Array]:
        """A radio cannot wait in mid-burst, so for one any wait for a pipe is a pause."""
        for chunk in read_bytes(self._path):
            self.count += len(chunk)
            self._check_size(self.count)
            yield np.frombuffer(chunk, np.uint8)
            if not chunk or (is_live and self._size is None):
                modulator.nudge()

    def _check_size(self, size: int) -> None:
        limit = SEQUENCE_COUNT * self.format.payload_bytes
        name = input_name(self._path)
        require(size <= limit, f"{name} is over {limit:,} bytes, the most that can be sent")


def _to_recording(arguments: argparse.Namespace, file: _File, rates: Rates) -> tuple[str, Rates]:
    sample_type, offset = _sample_type(arguments, file.format, rates), _offset(arguments, rates)
    modulator: Any
    if rates.sps == 1:
        modulator = frame_encoder(file.format, sample_type, source="stream")
    else:
        modulator = radio_transmitter(
            file.format, rates.sps, source="stream", carrier_offset=offset
        )
    with write_recording(
        arguments.output,
        arguments.format,
        sample_type,
        rates.samp_rate,
        f"ViterbiNet frames: {name_of(file.format)}, {rates.describe()}",
        inputs=(arguments.file,),
    ) as write:
        source = file.source(modulator, is_live=False)
        sink = ChunkSink(write, SAMPLE_TYPES[sample_type])
        top = gr.top_block()
        top.connect(source, modulator, sink)
        run_flowgraph(top, [source, modulator, sink], lambda: sink.count, file.samples(rates))
    return output_name(arguments.output), rates


def _to_radio(arguments: argparse.Namespace, file: _File, rates: Rates) -> tuple[str, Rates]:
    _offset(arguments, rates)  # A wrong one is refused before the radio opens.
    # Compile now what any rate may need: later, the radio would run dry meanwhile.
    list(Modulator(Waveform(file.format, 2.5)).push(file.format.encode(b"")))
    radio = Radio(arguments.device, True, arguments.freq, rates, arguments.gain)
    modulator = radio_transmitter(
        file.format,
        radio.rates.sps,
        source="stream",
        carrier_offset=_offset(arguments, radio.rates),
        buffer_samples=radio.buffer_samples,
    )
    source, padding = file.source(modulator, is_live=True), _Padding(radio)
    top = gr.top_block()
    top.connect(source, modulator, padding)
    radio.connect(top, padding)
    watched = [source, modulator, padding, radio]
    run_flowgraph(top, watched, lambda: padding.count, file.samples(radio.rates))
    return f"sent on {radio.tuning}", radio.rates


def _offset(arguments: argparse.Namespace, rates: Rates) -> float:
    offset = carrier_offset_of(arguments, rates) or 0.0
    most = rates.sps / 2 - HALF_WIDTH
    require(
        not offset or abs(offset) <= most,
        f"--offset can be at most {most * rates.baud:,.0f} Hz at this sample rate, "
        "or the signal would not fit in the band",
    )
    return offset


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


class _Padding(StreamBlock):
    """Puts silence before and after the signal. `count` is the signal's samples so far.

    A driver discards its queue when the stream closes, so this block ends only once the signal and
    the silence have left the radio. Silence is whole buffers, which keeps bursts in step with them.
    """

    def __init__(self, radio: Radio) -> None:
        super().__init__("padding", np.complex64, np.complex64, tag_rate=None)
        size = radio.buffer_samples
        length = math.ceil(_SILENCE_SECONDS * (radio.rates.samp_rate or 0) / size) * size
        self._radio, self._silence = radio, np.zeros(length, np.complex64)
        self.count = 0

    def _process(self, items: Array) -> Outputs:
        signal = items.copy()
        if not self.count:
            yield self._silence
        yield signal
        self.count += len(signal)

    def _finish(self) -> Outputs:
        yield self._silence
        yield self._silence  # The radio is stopped during this one, so it never runs dry.
        while not self._radio.has_sent(self.count + 2 * len(self._silence)):
            time.sleep(_POLL_SECONDS)
            yield None
