"""Running a flowgraph from the command line: a progress bar, Ctrl-C and block errors.

The sources and sinks here report their errors, which GNU Radio's file blocks do not.
"""

import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pmt
from gnuradio import gr
from tqdm import tqdm

from ..base.arrays import Array
from ..base.errors import ViterbiNetError
from ..blocks import lifetime
from ..blocks.guard import WORK_DONE, GuardedBlock, Pmt

_POLL_SECONDS = 0.1

_BUFFER_BYTES = 1 << 20


def run_flowgraph(
    top: gr.top_block,
    watched: Sequence[Any],
    progress: Callable[[], int] | None = None,
    total: int | None = None,
    unit: str = "sample",
    *,
    note: Callable[[], str] | None = None,
    until: Callable[[], bool] | None = None,
    started: Callable[[], None] | None = None,
) -> None:
    """Run to the end, and raise the first error of a block, or KeyboardInterrupt, once stopped.

    Args:
        top: The connected flowgraph. It is closed afterwards.
        watched: Its blocks that have an `error`.
        progress: How many units are done. The bar shows only on a terminal, on stderr.
        total: How many there will be, if that is known.
        unit: What `progress` counts.
        note: Text to show beside the bar.
        until: Whether to stop now, for a source that never ends.
        started: Called once the flowgraph runs. Nothing stops the flowgraph until it returns.
    """
    finished = threading.Event()

    def wait() -> None:
        top.wait()
        finished.set()

    hidden = None if progress else True  # None leaves it to whether stderr is a terminal.
    bar = tqdm(total=total, unit=unit, unit_scale=True, leave=False, disable=hidden, miniters=0)
    with bar, _interrupts() as interrupted:
        try:
            top.start()
        except RuntimeError as error:
            raise ViterbiNetError(f"the flowgraph cannot start: {error}") from error
        threading.Thread(target=wait, daemon=True).start()
        try:
            if started:
                started()
            while not finished.wait(_POLL_SECONDS):
                if interrupted or _first_error(watched) or (until and until()):
                    break
                if note:
                    bar.set_postfix_str(note(), refresh=False)
                if progress:
                    bar.update(progress() - bar.n)
        finally:
            top.stop()
            finished.wait()
            lifetime.close(top)
    if interrupted:
        raise KeyboardInterrupt
    failure = _first_error(watched)
    if isinstance(failure, ViterbiNetError | OSError):
        raise failure
    if failure:
        raise ViterbiNetError(f"{type(failure).__name__}: {failure}") from failure


@contextmanager
def _interrupts() -> Iterator[list[int]]:
    """Collect Ctrl-C and SIGTERM, so that neither cuts the flowgraph's start or stop in half."""
    caught: list[int] = []

    def catch(number: int, frame: object) -> None:
        caught.append(number)
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # A second Ctrl-C ends a stop that is stuck.

    before = {number: signal.signal(number, catch) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield caught
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _first_error(blocks: Sequence[Any]) -> Exception | None:
    return next((block.error for block in blocks if block.error is not None), None)


class ChunkSource(GuardedBlock):
    """Plays arrays of `item_type`. `count` is the number of items so far."""

    def __init__(self, chunks: Iterator[Array], item_type: type) -> None:
        super().__init__("source", None, [item_type])
        self.set_min_output_buffer(0, _BUFFER_BYTES // np.dtype(item_type).itemsize)
        self._chunks = chunks
        self._pending: Array = np.empty(0, item_type)
        self.count = 0

    def _work(self, inputs: list[Array], room: Array) -> int:
        chunk = self._pending if len(self._pending) else next(self._chunks, None)
        if chunk is None:
            return WORK_DONE
        count = min(len(chunk), len(room))
        room[:count], self._pending = chunk[:count], chunk[count:]
        self.count += count
        return count


class ChunkSink(GuardedBlock):
    """Hands its input to `write`. `count` is the number of items so far."""

    def __init__(self, write: Callable[[Array], object], item_type: type) -> None:
        super().__init__("sink", [item_type], None)
        self._write = write
        self.count = 0

    def _work(self, inputs: list[Array], room: Array) -> int:
        self._write(inputs[0])
        self.count += len(inputs[0])
        self.consume(0, len(inputs[0]))
        return 0


class MessageSink(GuardedBlock):
    """Hands each message on its port `in` to `handle`, until that fails."""

    def __init__(self, handle: Callable[[Pmt], None]) -> None:
        self._handle = handle
        super().__init__("messages", None, None, {"in": self._take})

    def drain(self) -> None:
        """Handle what is still queued once the flowgraph has stopped."""
        port = pmt.intern("in")
        while self.nmsgs(port):
            self._take(self.delete_head_nowait(port))

    def _take(self, message: Pmt) -> None:
        if self.error is None:
            self._handle(message)
