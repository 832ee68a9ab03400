"""Running a receiver for `rx`: its payloads go to a file, and the user hears how it went."""

import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import pmt
from gnuradio import gr

from ..base.errors import ViterbiNetError
from ..blocks.guard import Pmt
from ..blocks.messages import from_pdu
from ..recordings.frame_file import frames
from ..recordings.reassembly import Reassembly
from .file_blocks import MessageSink
from .flowgraph import run_flowgraph

_SEQUENCE, _LAST = pmt.intern("sequence"), pmt.intern("last")
_READINGS = {
    "snr_db": "SNR {:.0f} dB",
    "level_db": "level {:.0f} dBFS",
    "carrier_offset": "carrier {:+.1%}",
}


class Reception:
    """Connects a receiver's `pdus` and `status` ports, and writes the frames to `output`."""

    def __init__(self, top: gr.top_block, receiver: Any, output: str, frame_bytes: int) -> None:
        self._top, self._receiver = top, receiver
        self._reassembly = Reassembly(output, frame_bytes)
        self._pdus, self._statuses = MessageSink(self._on_pdu), MessageSink(self._on_status)
        top.msg_connect(receiver, "pdus", self._pdus, "in")
        top.msg_connect(receiver, "status", self._statuses, "in")
        self._found = self._decoded = 0
        self._status: Pmt = None
        self._decoded_at: float | None = None
        self._saw_last = False

    def is_over(self, patience: float) -> bool:
        """Whether the last frame has come, or frames came and stopped `patience` seconds ago."""
        quiet = self._decoded_at is not None and time.monotonic() - self._decoded_at > patience
        return self._saw_last or quiet

    def run(
        self,
        source: Any,
        heard: str,
        progress: Callable[[], int],
        total: int | None = None,
        until: Callable[[], bool] | None = None,
    ) -> int:
        """Receive, report, and return the exit status. However it ends, the frames are kept.

        `heard` says where the samples come from and how they are read. `source` has an `error`.
        The rest is as for `run_flowgraph`.
        """
        watched = [source, self._receiver, self._pdus, self._statuses]
        with self._reassembly:
            try:
                run_flowgraph(self._top, watched, progress, total, note=self._note, until=until)
                lines, whole = self._finish()
            except KeyboardInterrupt:
                print(*self._finish()[0] or [self._nothing(heard)], sep="\n", file=sys.stderr)
                raise
            except ViterbiNetError as error:
                with suppress(ViterbiNetError):
                    self._finish()
                kept = [file.describe() for file in self._reassembly.files if file.count]
                raise ViterbiNetError("; ".join([str(error), *kept])) from error
        if not lines:
            raise ViterbiNetError(self._nothing(heard))
        print(*lines, sep="\n", file=sys.stderr)
        return 0 if whole else 1

    def _finish(self) -> tuple[list[str], bool]:
        self._statuses.drain()
        self._pdus.drain()
        return self._reassembly.finish()

    def _on_pdu(self, pdu: Pmt) -> None:
        metadata = pmt.car(pdu)
        sequence = pmt.to_long(pmt.dict_ref(metadata, _SEQUENCE, pmt.PMT_NIL))
        last = pmt.to_bool(pmt.dict_ref(metadata, _LAST, pmt.PMT_F))
        self._reassembly.add(sequence, from_pdu(pdu), last)
        self._decoded, self._decoded_at = self._decoded + 1, time.monotonic()
        self._saw_last |= last

    def _on_status(self, status: Pmt) -> None:
        self._found, self._status = self._found + 1, status

    def _note(self) -> str:
        status = pmt.to_python(self._status) if self._found else {}
        readings = [form.format(status[key]) for key, form in _READINGS.items() if key in status]
        count = f"{self._decoded} of {frames(max(self._found, self._decoded))} decoded"
        return ", ".join([count, *readings])

    def _nothing(self, heard: str) -> str:
        if self._found:
            return (
                f"a signal was found {heard}, but it is too weak, too distorted or in another "
                f"frame format: {self._note()}"
            )
        return (
            f"no frame found {heard}: check --constellation, and --sps or --samp-rate with --baud, "
            "against the sender's; the type of the samples; and that the carrier is within 2.5% "
            "of the baud from the centre"
        )
