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
from ..framing.link import SEQUENCE_COUNT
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
from .link import HALF_WIDTH, Link, add_link_arguments, check_radio_or_recording, link_of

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
    link = link_of(arguments)
    _check_size(arguments.file, input_size(arguments.file) or 0, link)
    _check_offset(link)
    send = _to_recording if arguments.device is None else _to_radio
    print(send(arguments, link), file=sys.stderr)
    return 0


def _to_recording(arguments: argparse.Namespace, link: Link) -> str:
    sample_type = _sample_type(kind_of(arguments.output, arguments.format), link)
    with write_recording(
        arguments.output,
        arguments.format,
        sample_type,
        link.samp_rate,
        f"ViterbiNet frames: {link}",
        inputs=(arguments.file,),
    ) as write:
        sink = ChunkSink(write, SAMPLE_TYPES[sample_type])
        summary = _send(arguments.file, link, sample_type, sink)
    return f"{output_name(arguments.output)}: {summary}"


def _to_radio(arguments: argparse.Namespace, link: Link) -> str:
    # Compile now what any rate may need: later, the radio would run dry meanwhile.
    list(Modulator(Waveform(link.format, 2.5)).push(link.format.encode(b"")))
    radio = Radio(arguments.device, True, arguments.freq, link, arguments.gain)
    _check_offset(radio.link)  # The radio may have taken a lower sample rate.
    summary = _send(arguments.file, radio.link, "complex", _Padding(radio), radio)
    return f"sent on {radio.tuning}: {summary}"


def _send(path: str, link: Link, sample_type: str, sink: Any, radio: Radio | None = None) -> str:
    """Modulate a file into `sink`, which counts its samples and feeds any radio. Say what went."""
    size, payload_bytes = input_size(path), link.format.payload_bytes
    modulator: Any
    if link.sps == 1:
        modulator = frame_encoder(link.format, sample_type, source="stream")
    else:
        modulator = radio_transmitter(
            link.format,
            link.sps,
            source="stream",
            carrier_offset=link.carrier_offset or 0,
            buffer_samples=radio.buffer_samples if radio else 0,
        )

    def chunks() -> Iterator[Array]:
        for chunk in read_bytes(path):
            _check_size(path, source.count + len(chunk), link)
            yield np.frombuffer(chunk, np.uint8)
            # A radio cannot wait in mid-burst, so for one any wait for a pipe is a pause.
            if not chunk or (radio and size is None):
                modulator.nudge()

    source, top = ChunkSource(chunks(), np.uint8), gr.top_block()
    watched = [source, modulator, sink]
    top.connect(*watched)
    if radio:
        radio.connect(top, sink)
        watched.append(radio)
    total = size and round(math.ceil(size / payload_bytes) * link.format.max_symbols * link.sps)
    run_flowgraph(top, watched, lambda: sink.count, total)
    return f"{source.count:,} bytes in {frames(math.ceil(source.count / payload_bytes))} of {link}"


def _check_size(path: str, size: int, link: Link) -> None:
    most = SEQUENCE_COUNT * link.format.payload_bytes
    require(size <= most, f"{input_name(path)} is over {most:,} bytes, the most that can be sent")


def _check_offset(link: Link) -> None:
    most = (link.sps / 2 - HALF_WIDTH) * link.baud
    require(
        not link.offset or abs(link.offset) <= most,
        f"--offset can be at most {most:,.0f} Hz at this sample rate, "
        "or the signal would not fit in the band",
    )


def _sample_type(kind: str, link: Link) -> str:
    """Of the samples for this kind of file, which must be able to hold them."""
    constellation = link.format.constellation
    if link.sps != 1:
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
        length = math.ceil(_SILENCE_SECONDS * (radio.link.samp_rate or 0) / size) * size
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
