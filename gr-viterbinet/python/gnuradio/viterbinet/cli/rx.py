"""`viterbinet rx`: a file from the frames in a recording, or from a radio."""

import argparse
import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from datetime import datetime, timezone
from typing import Any

import numpy as np
import pmt
from gnuradio import gr

from ..base.arrays import SAMPLE_TYPES, Array
from ..base.errors import ViterbiNetError, require
from ..blocks.guard import GuardedBlock, Pmt
from ..blocks.messages import from_pdu
from ..framing.link import LinkFormat
from ..likelihoods import kinds
from ..recordings import (
    FORMATS,
    STANDARD,
    Reassembly,
    check_output,
    frames,
    kind_of,
    open_recording,
    write_recording,
)
from .alternatives import Excerpt, flags_that_decode, receiver_for
from .devices import BUFFER_SAMPLES, Radio, driver_of
from .flowgraph import ChunkSource, MessageSink, run_flowgraph
from .options import (
    Rates,
    add_link_arguments,
    carrier_offset_of,
    check_radio_or_recording,
    check_real_samples,
    frame_format_of,
    name_of,
    rates_of,
)
from .rehearsal import rehearse_radio

# A radio's stream never ends. If the last frame is lost, this much quiet ends the wait for it.
_QUIET_SECONDS, _QUIET_FRAMES = 10.0, 20

_READINGS = {"snr_db": "SNR {:.0f} dB", "level_db": "level {:.0f} dBFS"}


@dataclass(frozen=True)
class Tuning:
    """Where the samples come from, and how they are read."""

    place: str
    format: LinkFormat
    rates: Rates
    carrier_offset: float | None  # Over the symbol rate. None is anywhere in the band.
    remark: str = ""

    def __str__(self) -> str:
        return f"{self.place} as {name_of(self.format)} at {self.rates.describe()}{self.remark}"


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
    rates = rates_of(arguments, recording)
    advice = "give --sps 1 if there is one for each symbol"
    check_real_samples(recording, frame_format, rates, advice)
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
    sps, offset = tuning.rates.sps, tuning.carrier_offset
    return receiver_for(tuning.format, sps, sample_type, offset, **options)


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


class Reception:
    """Connects a receiver's `pdus` and `status` ports, and writes the frames to `output`."""

    def __init__(self, top: gr.top_block, receiver: Any, output: str, tuning: Tuning) -> None:
        self._top, self._receiver, self._tuning = top, receiver, tuning
        self._reassembly = Reassembly(output, tuning.format.payload_bytes)
        self._excerpt: Excerpt | None = Excerpt()  # Until a frame decodes.
        self._part = b""  # What the early copies of a frame have given.
        self._pdus, self._statuses = MessageSink(self._on_pdu), MessageSink(self._on_status)
        top.msg_connect(receiver, "pdus", self._pdus, "in")
        top.msg_connect(receiver, "status", self._statuses, "in")
        self._found = self._decoded = 0
        self._status: Pmt = None
        self._decoded_at: float | None = None
        self._saw_last = False

    def observe(self, samples: Array) -> None:
        """The receiver's input, on which other settings are tried if nothing decodes."""
        if (excerpt := self._excerpt) is not None:
            excerpt.add(samples)

    def is_over(self, patience: float) -> bool:
        """Whether the last frame has come, or frames came and stopped `patience` seconds ago."""
        quiet = self._decoded_at is not None and time.monotonic() - self._decoded_at > patience
        return self._saw_last or quiet

    def run(
        self,
        sources: Iterable[Any],
        progress: Callable[[], int],
        total: int | None = None,
        **hooks: Any,
    ) -> int:
        """Receive, report, and return the exit status. However it ends, the frames are kept.

        Each of `sources` has an `error`. The rest is as for `run_flowgraph`.
        """
        watched = [*sources, self._receiver, self._pdus, self._statuses]
        with self._reassembly:
            try:
                run_flowgraph(self._top, watched, progress, total, note=self._note, **hooks)
                lines, whole = self._finish()
            except KeyboardInterrupt:
                print(*self._finish()[0] or [self._nothing()], sep="\n", file=sys.stderr)
                raise
            except ViterbiNetError as error:
                with suppress(ViterbiNetError):
                    self._finish()
                kept = [file.describe() for file in self._reassembly.files if file.count]
                raise ViterbiNetError("; ".join([str(error), *kept])) from error
        if not lines:
            raise ViterbiNetError(self._nothing())
        print(*lines, sep="\n", file=sys.stderr)
        return 0 if whole else 1

    def _finish(self) -> tuple[list[str], bool]:
        self._statuses.drain()
        self._pdus.drain()
        return self._reassembly.finish()

    def _on_pdu(self, pdu: Pmt) -> None:
        def field(key: str, default: Pmt) -> Pmt:
            return pmt.dict_ref(pmt.car(pdu), pmt.intern(key), default)

        sequence = pmt.to_long(field("sequence", pmt.PMT_NIL))
        payload = self._part[: pmt.to_long(field("start", pmt.from_long(0)))] + from_pdu(pdu)
        if pmt.to_bool(field("partial", pmt.PMT_F)):
            self._part = payload
            self._reassembly.add_part(sequence, payload)
        else:
            last = pmt.to_bool(field("last", pmt.PMT_F))
            self._reassembly.add(sequence, payload, last)
            self._saw_last |= last
        self._decoded, self._decoded_at, self._excerpt = self._decoded + 1, time.monotonic(), None

    def _on_status(self, status: Pmt) -> None:
        self._found, self._status = self._found + 1, status

    def _note(self) -> str:
        status = pmt.to_python(self._status) if self._found else {}
        readings = [form.format(status[key]) for key, form in _READINGS.items() if key in status]
        if (offset := status.get("carrier_offset")) is not None:
            baud = self._tuning.rates.baud
            place = f"{offset * baud:+,.0f} Hz" if baud else f"{offset:+.1%} of the baud"
            readings.append(f"carrier {place}")
        count = f"{self._decoded} of {frames(max(self._found, self._decoded))} decoded"
        return ", ".join([count, *readings])

    def _nothing(self) -> str:
        tuning, flags = self._tuning, None
        if self._excerpt is not None:
            samples = self._excerpt.samples()
            flags = flags_that_decode(samples, tuning.format, tuning.rates, tuning.carrier_offset)
        if flags:
            return f"no frame decodes {tuning}, but frames do with {flags}"
        if self._found:
            return (
                f"a signal was found {tuning}, but it is too weak, too distorted or in another "
                f"frame format: {self._note()}"
            )
        band = "" if tuning.rates.sps == 1 else ", and that the whole signal lies in the band"
        return (
            f"no frame found {tuning}, nor with another constellation, code or baud: check the "
            f"type of the samples, the gain and the cables{band}"
        )
