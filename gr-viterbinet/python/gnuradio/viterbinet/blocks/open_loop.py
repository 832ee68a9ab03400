"""Finding out at once that a lockstep loop is open, where `likelihood` would wait in vain.

A block knows only who listens to it. So the one that finds its output unwired tells the
`likelihood` whose stream it is serving, past the flowgraph.
"""

import uuid
from weakref import WeakValueDictionary

from .guard import GuardedBlock, blocks_in_use
from .loop_messages import model_message

_waiting: WeakValueDictionary[str, GuardedBlock] = WeakValueDictionary()


def new_stream_id(block: GuardedBlock) -> str:
    """For the frames of one run of a `likelihood`."""
    for earlier in [key for key, other in _waiting.items() if other is block]:
        del _waiting[earlier]
    _waiting[stream_id := uuid.uuid4().hex] = block
    return stream_id


def abort(stream_id: str, reason: str) -> None:
    """End that stream's `likelihood`, if it is in this process."""
    if (block := _waiting.get(stream_id)) is not None:
        block.post_to("model", model_message(None, reason))


def has_trainer(block: GuardedBlock) -> bool:
    """Whether a `meta_trainer` is wired straight to this block."""
    return any((block.alias(), "model") in other.listeners("model") for other in blocks_in_use())
