"""How a Python block learns that its input has ended, while it can still write.

The scheduler ends a block, with no last `work` call, when it waits on an input that has ended. So
the block waits on a second input, from `KeepOpen`, which has no items and outlasts it. A null
sink reads the real input too. When that sink is done, the scheduler tells its message subscribers
so on their `system` port, which `stop()` and `lock()` never do.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pmt
from gnuradio import blocks

from ..base.arrays import Array
from .guard import WORK_DONE, GuardedBlock

END_PORT = "end"

_SYSTEM_PORT = "system"


def end_watcher(item_size: int) -> Any:
    """The null sink. Connect its `END_PORT`, on which it never sends, to that of `KeepOpen`."""
    sink = blocks.null_sink(item_size)
    sink.message_port_register_out(pmt.intern(END_PORT))
    return sink


class KeepOpen(GuardedBlock):
    """A source of nothing, which calls `on_end` when the watcher is done."""

    def __init__(self, name: str, on_end: Callable[[], None]) -> None:
        handlers = {END_PORT: lambda _: None, _SYSTEM_PORT: lambda _: on_end()}
        super().__init__(f"{name}_keep_open", None, [np.uint8], handlers)

    def start(self) -> bool:
        self._is_closed, port = False, pmt.intern(_SYSTEM_PORT)
        while self.nmsgs(port):  # From a run that was stopped just as its stream ended.
            self.delete_head_nowait(port)
        return True

    def close(self) -> None:
        """The scheduler would end a source only once its buffer was full."""
        self._is_closed = True
        self.post_to(END_PORT)

    def _work(self, inputs: list[Array], room: Array) -> int:
        return WORK_DONE if self._is_closed else 0
