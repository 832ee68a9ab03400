"""What every Python block needs to be safe under GNU Radio's scheduler.

An exception that escapes a block hangs the flowgraph, and a block that Python has collected
crashes it. So errors are kept, and so are blocks.
"""

import ctypes
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pmt
from gnuradio import gr

from ..base.arrays import Array
from ..base.errors import ViterbiNetError
from .lifetime import release_with_flowgraphs

Pmt = Any
Handlers = Mapping[str, Callable[[Pmt], None]]

WORK_DONE = -1

_NO_ROOM = np.empty(0)
_blocks: list["GuardedBlock"] = []
_ANY_BYTES = ctypes.c_char * (2**31 - 1)
_address_in = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def view_at(address: int, count: int, item: np.dtype) -> Array:
    """Of memory that GNU Radio owns."""
    return np.ndarray(count, item, _ANY_BYTES.from_address(address))


def _view(capsule: Any, count: int, item: np.dtype) -> Array:
    return view_at(_address_in(capsule, None), count, item)


def blocks_in_use() -> list["GuardedBlock"]:
    return list(_blocks)


class GuardedBlock(gr.basic_block):
    """A block whose first error is logged and left in `error`, and which then ends."""

    def __init__(
        self,
        name: str,
        input_types: list[Any] | None,
        output_types: list[Any] | None,
        handlers: Handlers | None = None,
        message_outputs: Iterable[str] = (),
    ) -> None:
        gr.basic_block.__init__(self, name=name, in_sig=input_types, out_sig=output_types)
        self._input_types, self._output_types = (
            [np.dtype(one) for one in types or ()] for types in (input_types, output_types)
        )
        self.error: Exception | None = None
        self._warned: set[str] = set()
        self._log = gr.logger(f"viterbinet.{name}")
        self._ports = {port: pmt.intern(port) for port in message_outputs}
        for port in self._ports.values():
            self.message_port_register_out(port)
        for port, handler in (handlers or {}).items():
            self._listen(port, handler)
        self.inner_blocks: list[Any] = []  # Stock blocks that serve this one alone.
        release_with_flowgraphs(self, self.release_buffers)
        _blocks.append(self)

    def publish(self, port: str, message: Pmt) -> None:
        self.message_port_pub(self._ports[port], message)

    def listeners(self, port: str) -> list[tuple[str, str]]:
        """The (block alias, port) of all that is connected to an output port."""
        found, rest = [], self.message_subscribers(self._ports.get(port, pmt.PMT_NIL))
        while pmt.is_pair(rest):
            found.append((str(pmt.caar(rest)), str(pmt.cdar(rest))))
            rest = pmt.cdr(rest)
        return found

    def post_to(self, port: str, message: Pmt = pmt.PMT_NIL) -> None:
        """Send this block a message, which wakes it. Any thread may."""
        self.gateway.to_basic_block()._post(pmt.intern(port), message)

    def warn(self, text: str, once: str | None = None) -> None:
        """Of the warnings with the same `once`, only the first is logged."""
        if once not in self._warned:
            self._log.warn(text)
        if once:
            self._warned.add(once)

    def forget_warnings(self) -> None:
        self._warned.clear()

    def fail(self, error: Exception) -> None:
        if self.error is None:
            self.error = error
            expected = isinstance(error, ViterbiNetError)
            self._log.error(str(error) if expected else f"{type(error).__name__}: {error}")

    def handle_general_work(
        self, room: int, counts: list[int], inputs: list[Any], outputs: list[Any]
    ) -> int:
        """What the scheduler calls. GNU Radio's own takes 50 us to make each array."""
        try:
            if self.error is None:
                room_view = _view(outputs[0], room, self._output_types[0]) if outputs else _NO_ROOM
                return self._work(list(map(_view, inputs, counts, self._input_types)), room_view)
        except Exception as error:
            self.fail(error)
        return WORK_DONE

    def _work(self, inputs: list[Array], room: Array) -> int:
        """`general_work`, where `room` is the one output stream. A sink's is empty."""
        raise NotImplementedError

    def release_buffers(self) -> None:
        """Called once this block's flowgraphs have all closed. GNU Radio 3.11 has no way to."""
        if hasattr(gr, "block_detail"):
            for block in (self, *self.inner_blocks):
                block.set_detail(None)

    def handle_message(self, handler: Callable[[Pmt], None], message: Pmt) -> None:
        try:
            handler(message)
        except Exception as error:
            self.fail(error)

    def _listen(self, port: str, handler: Callable[[Pmt], None]) -> None:
        def guarded(message: Pmt) -> None:
            self.handle_message(handler, message)

        guarded.__name__ = f"_on_{port}"  # The scheduler looks a handler up by its name.
        setattr(self, guarded.__name__, guarded)
        if not self.has_msg_port(pmt.intern(port)):
            self.message_port_register_in(pmt.intern(port))
        self.set_msg_handler(pmt.intern(port), guarded)
