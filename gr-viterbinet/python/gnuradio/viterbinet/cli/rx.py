"""`viterbinet rx`: a file from the frames in a recording, or from a radio."""

import argparse
import math
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from datetime import datetime, timezone
from typing import Any

import numpy as np
import pmt
from gnuradio import gr

from ..base.arrays import SAMPLE_TYPES, Array
from ..base.errors import ViterbiNetError, require
from ..blocks.guard import GuardedBlock, Pmt
from ..blocks.messages import from_pdu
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
from .link import Link, add_link_arguments, check_radio_or_recording, check_real_samples, link_of
from .rehearsal import rehearse_radio
from .train import add_model_arguments

# A radio's stream never ends. If the last frame is lost, this much quiet ends the wait for it.
_QUIET_SECONDS, _QUIET_FRAMES = 10.0, 20

_READINGS = {"snr_db": "SNR {:.0f} dB", "level_db": "level {:.0f} dBFS"}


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
    add_model_arguments(parser)
    parser.add_argument(
        "--save-model", metavar="FILE", help="write the model that was learned, as .npz"
    )
    parser.add_argument("--record", metavar="FILE", help="keep the radio's IQ, as SigMF")
    add_link_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    check_radio_or_recording(arguments, arguments.samples, "SAMPLES")
    return _from_recording(arguments) if arguments.device is None else _from_radio(arguments)


def _from_recording(arguments: argparse.Namespace) -> int:
    require(arguments.record is None, "--record needs --device")
    recording = open_recording(arguments.samples, arguments.format)
    _check_outputs(arguments, None, recording.files)
    link = link_of(arguments, recording)
    check_real_samples(recording, link, "give --sps 1 if there is one for each symbol")
    remark = " (it is cut off, or holds another type of sample)" if recording.cut_off else ""
    place = f"in {recording.name} as {link}{remark}"
    reception = Reception(arguments, link, place, recording.sample_type, "lockstep")

    def chunks() -> Iterator[Array]:
        for chunk in recording.chunks():
            reception.observe(chunk)
            if not len(chunk):
                reception.receiver.nudge()
            yield chunk

    source = ChunkSource(chunks(), SAMPLE_TYPES[recording.sample_type])
    reception.top.connect(source, reception.receiver)
    return reception.run([source], progress=lambda: source.count, total=recording.count)


def _from_radio(arguments: argparse.Namespace) -> int:
    record = None if arguments.record is None else _record_path(arguments.record)
    _check_outputs(arguments, record, ())
    link = link_of(arguments)
    driver_of(arguments.device)  # A slip is refused before the wait for the rehearsal.
    # `auto` may turn to torch at any frame, and its import would make the radio overflow.
    for kind in ("density", "auto") if arguments.likelihood == "auto" else [arguments.likelihood]:
        rehearse_radio(link.format, link.sps, memory=arguments.memory, likelihood=kind)
    radio = Radio(arguments.device, False, arguments.freq, link, arguments.gain)
    place = f"on {radio.tuning}, as {radio.link}"
    reception = Reception(arguments, radio.link, place, "complex", "live")
    tap = IqTap(reception.observe)
    radio.connect(reception.top, tap)
    reception.top.connect(tap, reception.receiver)

    def announce() -> None:
        if radio.wait_for_samples():
            print(f"listening {place}", file=sys.stderr, flush=True)

    with _recorded(tap, radio, record, f"Received {place}") if record else nullcontext():
        return reception.run(
            [radio, tap], progress=radio.count, until=reception.is_over, started=announce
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


class IqTap(GuardedBlock):
    """Shows its input to each of `readers`, and then passes it on.

    Unlike a sink beside the receiver, it has seen every sample that the receiver has.
    """

    def __init__(self, read: Callable[[Array], object]) -> None:
        super().__init__("tap", [np.complex64], [np.complex64])
        self.set_min_output_buffer(0, BUFFER_SAMPLES)
        self.readers = [read]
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
        radio.link.samp_rate,
        description,
        inputs=(),
        fields={"core:frequency": radio.freq, "core:hw": radio.name, "core:datetime": began},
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
    """A flowgraph in which a receiver's frames go to the output file. The caller connects a source.

    Args:
        arguments: The command's.
        link: What to look for.
        place: Where the samples come from and how they are read, for messages.
        sample_type: "float" or "complex".
        feedback: As for `radio_receiver`.
    """

    def __init__(
        self, arguments: argparse.Namespace, link: Link, place: str, sample_type: str, feedback: str
    ) -> None:
        self._link, self._place, self._model_path = link, place, arguments.save_model
        self.top = gr.top_block()
        learning = {"memory": arguments.memory, "likelihood": arguments.likelihood}
        self.receiver = receiver_for(link, sample_type, feedback=feedback, **learning)
        self._reassembly = Reassembly(arguments.output, link.format.payload_bytes)
        self._excerpt: Excerpt | None = Excerpt()  # Until a frame decodes.
        self._part = b""  # What the early copies of a frame have given.
        self._pdus, self._statuses = MessageSink(self._on_pdu), MessageSink(self._on_status)
        self.top.msg_connect(self.receiver, "pdus", self._pdus, "in")
        self.top.msg_connect(self.receiver, "status", self._statuses, "in")
        self._found = self._decoded = 0
        self._status: Pmt = None
        self._decoded_at = math.inf  # The time of the latest frame.
        self._saw_last = False

    def observe(self, samples: Array) -> None:
        """The receiver's input, on which other settings are tried if nothing decodes."""
        if (excerpt := self._excerpt) is not None:
            excerpt.add(samples)

    def is_over(self) -> bool:
        """Whether the last frame has come, or frames came and have stopped."""
        frame_seconds = self._link.format.max_symbols / self._link.baud
        patience = max(_QUIET_SECONDS, _QUIET_FRAMES * frame_seconds)
        return self._saw_last or time.monotonic() - self._decoded_at > patience

    def run(self, sources: list[Any], **options: Any) -> int:
        """Receive, report and return the exit status. However it ends, frames and model are kept.

        Each of `sources` has an `error`. The options are those of `run_flowgraph`.
        """
        try:
            status = self._receive(sources, options)
        finally:
            if self._model_path and self.receiver.model:
                self.receiver.model.save(self._model_path)
        if self._model_path and not self.receiver.model:
            raise ViterbiNetError(f"no model was learned to write to {self._model_path}")
        return status

    def _receive(self, sources: list[Any], options: dict[str, Any]) -> int:
        watched = [*sources, self.receiver, self._pdus, self._statuses]
        with self._reassembly:
            try:
                run_flowgraph(self.top, watched, note=self._note, **options)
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
            baud = self._link.baud
            place = f"{offset * baud:+,.0f} Hz" if baud else f"{offset:+.1%} of the baud"
            readings.append(f"carrier {place}")
        count = f"{self._decoded} of {frames(max(self._found, self._decoded))} decoded"
        return ", ".join([count, *readings])

    def _nothing(self) -> str:
        if self._excerpt and (flags := flags_that_decode(self._excerpt.samples(), self._link)):
            return f"no frame decodes {self._place}, but frames do with {flags}"
        if self._found:
            return (
                f"a signal was found {self._place}, but it is too weak, too distorted or in "
                f"another frame format: {self._note()}"
            )
        band = "" if self._link.sps == 1 else ", and that the whole signal lies in the band"
        return (
            f"no frame found {self._place}, nor with another constellation, code or baud: check "
            f"the type of the samples, the gain and the cables{band}"
        )
