"""Closing a flowgraph that its program has dropped, and then freeing our blocks' buffers.

Our blocks are kept for good, and their buffers cannot be: each is System V shared memory, of which
Linux has 4,096 segments for all programs together. A block that has finished cannot free its own,
since running neighbours still read its `block_detail`. That is safe only once the flowgraph is
gone. GNU Radio does not tell a block which flowgraph it is in, so we note who connects it. In any
doubt, the buffers stay.

GNU Radio's own destructor would also wait for a running flowgraph while it holds the GIL, which
Python blocks need in order to stop. Here the flowgraph is stopped first, as it is at exit.
"""

import atexit
import inspect
import threading
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from gnuradio import gr

# The longest that dropping a flowgraph waits for it to stop. The garbage collector may be running
# in one of that flowgraph's own threads, which cannot stop until it returns.
_PATIENCE_SECONDS = 3
_EXIT_SECONDS = 60  # The same at exit, when a block may be in the middle of compiling.

_NODE = "_viterbinet_node"  # The attribute in which a block or a flowgraph has its `_Node`.

_lock = threading.RLock()


class _Node:
    """The place of a block, a hier block or a flowgraph in the hierarchy."""

    def __init__(self, release: Callable[[], None] | None = None) -> None:
        self.release = release
        self.parents: set[_Node] = set()
        self.children: set[_Node] = set()
        self.closed = threading.Event()
        self.close: Callable[[], object] = lambda: None

    def is_unused(self) -> bool:
        if self.parents:
            return all(parent.is_unused() for parent in self.parents)
        return self.closed.is_set()

    def release_if_unused(self) -> None:
        if self.release and self.is_unused():
            self.release()
        for child in list(self.children):
            child.release_if_unused()


_UNKNOWN_PARENT = _Node()
_open_flowgraphs: set[_Node] = set()


def release_with_flowgraphs(block: Any, release: Callable[[], None] | None) -> None:
    """Call `release` whenever all the flowgraphs that the block was connected in have closed."""
    node, basic_block = vars(block).setdefault(_NODE, _Node(release)), block.to_basic_block()

    def to_basic_block() -> Any:
        """`connect` and `msg_connect` call this on each block that they are given."""
        with _lock:
            parent = _connecting_node()
            if parent is not node:
                node.parents.add(parent)
                parent.children.add(node)
        return basic_block

    block.to_basic_block = to_basic_block


def close(flowgraph: gr.top_block) -> None:
    """Do now what dropping the flowgraph would do. It must not run again."""
    if node := vars(flowgraph).get(_NODE):
        node.close()


def _connecting_node() -> _Node:
    """That of the hier block or flowgraph whose method called `to_basic_block`."""
    frame: Any = inspect.currentframe()
    frame = frame.f_back.f_back
    while frame and frame.f_globals.get("__name__") == gr.hier_block2.__module__:
        if (parent := frame.f_locals.get("self")) is not None:
            return vars(parent).get(_NODE) or _new_node(parent)
        frame = frame.f_back
    return _UNKNOWN_PARENT


def _new_node(parent: gr.hier_block2) -> _Node:
    if isinstance(parent, gr.top_block):
        node = vars(parent)[_NODE] = _Node()
        node.close = weakref.finalize(parent, _close_in_thread, parent._impl, node)
        _open_flowgraphs.add(node)
    else:
        release_with_flowgraphs(parent, None)
    return vars(parent)[_NODE]


def _close_in_thread(flowgraph: Any, node: _Node) -> None:
    closer = threading.Thread(target=_close, args=(flowgraph, node), daemon=True)
    try:
        closer.start()
        closer.join(_PATIENCE_SECONDS)
    except RuntimeError:  # Python 3.12 starts no thread while it exits.
        closer.run()


def _close(flowgraph: Any, node: _Node) -> None:
    """`flowgraph` is the C++ object. These calls release the GIL."""
    gr.top_block_stop_unlocked(flowgraph)
    with suppress(RuntimeError):  # It ends the loop. A locked flowgraph would be awaited for ever.
        while True:
            gr.top_block_unlock_unlocked(flowgraph)
    gr.top_block_wait_unlocked(flowgraph)
    with _lock:
        node.closed.set()
        _open_flowgraphs.discard(node)
        node.release_if_unused()


@atexit.register
def _close_all() -> None:
    """A block that calls into Python while the interpreter ends aborts the process."""
    for node in list(_open_flowgraphs):
        node.close()
        node.closed.wait(_EXIT_SECONDS)  # Another thread may have begun to close it.
