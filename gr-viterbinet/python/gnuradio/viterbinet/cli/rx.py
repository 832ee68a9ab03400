"""`viterbinet rx`: a file from the frames in a recording, or from a radio."""

import argparse
import sys
from typing import Any

import numpy as np
from gnuradio import blocks, channels, gr

from ..base.arrays import SAMPLE_TYPES
from ..base.errors import require
from ..blocks.radio_receiver import radio_receiver
from ..blocks.radio_transmitter import radio_transmitter
from ..blocks.receiver import receiver
from ..framing.link import LinkFormat
from ..recordings.reading import open_recording
from ..recordings.streams import check_output
from .devices import Radio
from .file_blocks import ChunkSource
from .flowgraph import run_flowgraph
from .link_options import add_link_arguments, check_radio_or_recording, rates_of
from .reception import Reception

# A radio's stream never ends. If the last frame is lost, this much quiet ends the wait for it.
_QUIET_SECONDS, _QUIET_FRAMES = 10.0, 20
_REHEARSAL_MAX_SPS = 32


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "samples",
        nargs="?",
        metavar="SAMPLES",
        help="a recording (.cf32, .sigmf, .wav, ...), or - for stdin",
    )
    parser.add_argument(
        "-o", "--output", required=True, metavar="FILE", help="the file to write, or - for stdout"
    )
    parser.add_argument(
        "--memory", type=int, metavar="N", help="symbols that touch one sample (default: estimated)"
    )
    add_link_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    check_radio_or_recording(arguments, arguments.samples, "SAMPLES")
    receive = _from_recording if arguments.device is None else _from_radio
    return receive(arguments, LinkFormat(arguments.constellation))


def _from_recording(arguments: argparse.Namespace, frame_format: LinkFormat) -> int:
    recording = open_recording(arguments.samples, arguments.format)
    check_output(arguments.output, recording.files)
    rates, constellation = rates_of(arguments, recording), frame_format.constellation
    if recording.sample_type == "float":
        real = f"{recording.name} holds real samples"
        require(rates.sps == 1, f"{real}, not IQ: give --sps 1 if there is one for each symbol")
        require(not constellation.is_complex, f"{real}, but {constellation.name} is complex")
    source = ChunkSource(recording.chunks(), SAMPLE_TYPES[recording.sample_type])
    block: Any
    if rates.sps == 1:
        block = receiver(frame_format, sample_type=recording.sample_type, memory=arguments.memory)
    else:
        block = radio_receiver(frame_format, rates.sps, memory=arguments.memory)
    top = gr.top_block()
    top.connect(source, block)
    heard = f"in {recording.name} as {constellation.name} at {rates.describe()}"
    if recording.cut_off:
        heard += " (it is cut off, or holds another type of sample)"
    reception = Reception(top, block, arguments.output, frame_format.payload_bytes)
    return reception.run(source, heard, lambda: source.count, recording.count)


def _from_radio(arguments: argparse.Namespace, frame_format: LinkFormat) -> int:
    check_output(arguments.output, ())
    radio = Radio(arguments.device, False, arguments.freq, rates_of(arguments), arguments.gain)
    block = radio_receiver(frame_format, radio.rates.sps, memory=arguments.memory, feedback="live")
    _rehearse(frame_format, radio.rates.sps, arguments.memory)
    top = gr.top_block()
    radio.connect(top, block)
    frame_seconds = frame_format.max_symbols * radio.rates.sps / (radio.rates.samp_rate or 1)
    patience = max(_QUIET_SECONDS, _QUIET_FRAMES * frame_seconds)
    heard = f"on {radio.tuning}, as {frame_format.constellation.name} at {radio.rates.describe()}"
    reception = Reception(top, block, arguments.output, frame_format.payload_bytes)
    print(f"listening {heard}", file=sys.stderr, flush=True)
    return reception.run(radio, heard, radio.count, until=lambda: reception.is_over(patience))


def _rehearse(frame_format: LinkFormat, sps: float, memory: int | None) -> None:
    """Receive simulated frames first: a radio would overflow while code is loaded and compiled.

    They have an echo and noise, and the fifth of the six fades, so that every path is taken.
    """
    sps = min(sps, _REHEARSAL_MAX_SPS)
    payload = np.random.default_rng(0).bytes(6 * frame_format.payload_bytes)
    transmitter = radio_transmitter(frame_format, sps, source="stream")
    gains = blocks.vector_source_c([1] * 9 + [0] + [1] * 3)  # One for each half of a frame.
    held = blocks.repeat(gr.sizeof_gr_complex, round(sps * frame_format.max_symbols / 2))
    fade = blocks.multiply_cc()
    channel = channels.channel_model(0.1 * sps**0.5, taps=[1, *[0] * round(sps), 0.7])
    block = radio_receiver(frame_format, sps, memory=memory)
    top = gr.top_block()
    top.connect(blocks.vector_source_b(list(payload)), transmitter, fade, channel, block)
    top.connect(gains, held, (fade, 1))
    run_flowgraph(top, [transmitter, block])
