"""`viterbinet rx`: a file from the frames in a recording, or from a radio."""

import argparse
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from datetime import datetime, timezone
from typing import Any

import numpy as np
from gnuradio import gr

from ..base.arrays import SAMPLE_TYPES, Array
from ..base.errors import ViterbiNetError, require
from ..blocks.guard import GuardedBlock
from ..blocks.radio_receiver import radio_receiver
from ..blocks.receiver import receiver
from ..framing.link import LinkFormat
from ..likelihoods import kinds
from ..recordings.encoding import FORMATS, kind_of
from ..recordings.reading import open_recording
from ..recordings.streams import STANDARD, check_output
from ..recordings.writing import write_recording
from .devices import BUFFER_SAMPLES, Radio, driver_of
from .file_blocks import ChunkSource
from .link_options import (
    add_link_arguments,
    carrier_offset_of,
    check_radio_or_recording,
    frame_format_of,
    rates_of,
)
from .reception import Reception, Tuning
from .rehearsal import rehearse_radio

# A radio's stream never ends. If the last frame is lost, this much quiet ends the wait for it.
_QUIET_SECONDS, _QUIET_FRAMES = 10.0, 20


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
    parser.add_argument(
        "--likelihood",
        choices=kinds.NAMES,
        default="auto",
        help="the kind of model to learn (default: auto)",
    )
    parser.add_argument(
        "--save-model", metavar="FILE", help="write the model that was learned, as .npz"
    )
    parser.add_argument("--record", metavar="FILE", help="keep the radio's IQ, as SigMF")
    add_link_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    check_radio_or_recording(arguments, arguments.samples, "SAMPLES")
    receive = _from_recording if arguments.device is None else _from_radio
    return receive(arguments, frame_format_of(arguments))


def _from_recording(arguments: argparse.Namespace, frame_format: LinkFormat) -> int:
    require(arguments.record is None, "--record needs --device")
    recording = open_recording(arguments.samples, arguments.format)
    _check_outputs(arguments, None, recording.files)
    rates, constellation = rates_of(arguments, recording), frame_format.constellation
    if recording.sample_type == "float":
        real = f"{recording.name} holds real samples"
        require(rates.sps == 1, f"{real}, not IQ: give --sps 1 if there is one for each symbol")
        require(not constellation.is_complex, f"{real}, but {constellation.name} is complex")
    remark = " (it is cut off, or holds another type of sample)" * recording.cut_off
    offset = carrier_offset_of(arguments, rates)
    tuning = Tuning(f"in {recording.name}", frame_format, rates, offset, remark)
    block = _receiver(arguments, tuning, recording.sample_type, "lockstep")
    top = gr.top_block()
    reception = Reception(top, block, arguments.output, tuning)

    def chunks() -> Iterator[Array]:
        for chunk in recording.chunks():
            reception.observe(chunk)
            if not len(chunk):
                block.nudge()
            yield chunk

    source = ChunkSource(chunks(), SAMPLE_TYPES[recording.sample_type])
    top.connect(source, block)
    with _saving_model(block, arguments.save_model):
        return reception.run([source], lambda: source.count, recording.count)


def _from_radio(arguments: argparse.Namespace, frame_format: LinkFormat) -> int:
    record = None if arguments.record is None else _record_path(arguments.record)
    _check_outputs(arguments, record, ())
    rates = rates_of(arguments)
    offset = carrier_offset_of(arguments, rates)
    driver_of(arguments.device)  # A slip is refused before the wait for the rehearsal.
    _rehearse(arguments, frame_format, rates.sps)
    radio = Radio(arguments.device, False, arguments.freq, rates, arguments.gain)
    tuning = Tuning(f"on {radio.tuning},", frame_format, radio.rates, offset)
    block = _receiver(arguments, tuning, "complex", "live")
    top, tap = gr.top_block(), IqTap()
    radio.connect(top, tap)
    top.connect(tap, block)
    reception = Reception(top, block, arguments.output, tuning)
    tap.readers.append(reception.observe)
    patience = max(_QUIET_SECONDS, _QUIET_FRAMES * frame_format.max_symbols / rates.baud)

    def announce() -> None:
        if radio.wait_for_samples():
            print(f"listening {tuning}", file=sys.stderr, flush=True)

    keeping = _recorded(tap, radio, record, f"Received {tuning}") if record else nullcontext()
    with keeping, _saving_model(block, arguments.save_model):
        return reception.run(
            [radio, tap], radio.count, until=lambda: reception.is_over(patience), started=announce
        )


def _check_outputs(
    arguments: argparse.Namespace, record: str | None, inputs: tuple[str, ...]
) -> None:
    require(arguments.save_model != STANDARD, "--save-model needs a file's name")
    paths = [path for path in (arguments.output, arguments.save_model, record) if path is not None]
    for path in paths:
        check_output(path, inputs)
    require(
        len({os.path.realpath(path) for path in paths}) == len(paths),
        "-o, --save-model and --record must name different files",
    )


def _receiver(
    arguments: argparse.Namespace, tuning: Tuning, sample_type: str, feedback: str
) -> Any:
    options = {"memory": arguments.memory, "likelihood": arguments.likelihood, "feedback": feedback}
    if tuning.rates.sps == 1:
        return receiver(tuning.format, sample_type=sample_type, **options)
    return radio_receiver(
        tuning.format, tuning.rates.sps, carrier_offset=tuning.carrier_offset, **options
    )


@contextmanager
def _saving_model(block: Any, path: str | None) -> Iterator[None]:
    """However the reception ends, what was learned is kept."""
    try:
        yield
    finally:
        if path is not None and block.model is not None:
            block.model.save(path)
    require(path is None or block.model is not None, f"no model was learned to write to {path}")


def _rehearse(arguments: argparse.Namespace, frame_format: LinkFormat, sps: float) -> None:
    """`auto` may turn to torch at any frame, and its import would make the radio overflow."""
    chosen = arguments.likelihood
    for likelihood in ("density", chosen) if chosen == "auto" else (chosen,):
        rehearse_radio(frame_format, sps, memory=arguments.memory, likelihood=likelihood)


class IqTap(GuardedBlock):
    """Shows its input to each of `readers`, and then passes it on.

    Unlike a sink beside the receiver, it has seen every sample that the receiver has.
    """

    def __init__(self) -> None:
        super().__init__("tap", [np.complex64], [np.complex64])
        self.set_min_output_buffer(0, BUFFER_SAMPLES)
        self.readers: list[Callable[[Array], object]] = []
        self.count = 0

    def _work(self, inputs: list[Array], room: Array) -> int:
        samples = inputs[0][: len(room)]
        for read in self.readers:
            read(samples)
        room[: len(samples)] = samples
        self.consume(0, len(samples))
        self.count += len(samples)
        return len(samples)


def _record_path(name: str) -> str:
    """A name with no recording's extension stands for a SigMF pair."""
    require(name != STANDARD, "--record needs a file's name")
    kind = None
    with suppress(ViterbiNetError):
        kind = kind_of(name, None)
    require(kind not in FORMATS or FORMATS[kind].is_complex, f"{name} cannot hold IQ: use .sigmf")
    return name if kind else f"{name}.sigmf-meta"


@contextmanager
def _recorded(tap: IqTap, radio: Radio, path: str, description: str) -> Iterator[None]:
    """Record what passes `tap`. The file is kept after Ctrl-C or a failure to decode, too."""
    began = datetime.now(timezone.utc).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
    ending: BaseException | None = None
    with write_recording(
        path,
        None,
        "complex",
        radio.rates.samp_rate,
        description,
        inputs=(),
        frequency=radio.freq,
        fields={"core:hw": radio.name, "core:datetime": began},
    ) as write:
        tap.readers.append(write)
        try:
            yield
        except (KeyboardInterrupt, ViterbiNetError, OSError) as error:
            if tap.error or not tap.count:
                raise
            ending = error
    if ending:
        raise ending
