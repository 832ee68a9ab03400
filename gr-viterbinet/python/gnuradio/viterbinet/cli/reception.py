"""Running a receiver for `rx`: its payloads go to a file, and a report goes to the user."""

import sys
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import pmt
from gnuradio import gr

from ..base.arrays import Array
from ..base.errors import ViterbiNetError
from ..blocks.guard import Pmt
from ..blocks.messages import from_pdu
from ..framing.link import LinkFormat
from ..recordings.frame_file import frames
from ..recordings.reassembly import Reassembly
from .alternatives import Excerpt, flags_that_decode
from .file_blocks import MessageSink
from .flowgraph import run_flowgraph
from .link_options import Rates, name_of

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
