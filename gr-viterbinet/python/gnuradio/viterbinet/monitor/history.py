"""What a link has done lately, in bounded memory."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..adaptive.model import Model
from ..base.arrays import Array
from ..framing.link import SEQUENCE_COUNT

SHOWN_SECONDS = 60

_SLOT_SECONDS = 0.25
_RECENT_FRAMES = 16  # With more, the verdict would lag; with fewer, it would flicker.
_MAX_GAP = 10_000  # A longer jump in the sequence numbers is another transmission.

Status = dict[str, Any]


@dataclass
class Slot:
    """The frames of a quarter of a second."""

    time: float
    frames: int = 0
    lost: int = 0
    ser_sum: float = 0
    most_corrected: int | None = None


class Picture(NamedTuple):
    """What there is to draw. An equalizer has no `model` or `samples`, a receiver no `response`."""

    symbols: Array | None = None  # Equalized.
    response: Array | None = None
    model: Model | None = None
    samples: Array | None = None  # Those that `model` last detected.


class Snapshot(NamedTuple):
    """What the window shows at one moment."""

    delivered: int
    lost: int
    recent: list[Status]
    slots: list[Slot]
    picture: Picture


def is_from_equalizer(recent: Sequence[Status]) -> bool:
    """An equalizer knows nothing of frames."""
    return bool(recent) and "decoded" not in recent[-1]


class History:
    def __init__(self) -> None:
        self.delivered = self.failed = 0
        self.missed = 0  # Frames that only a gap in the sequence numbers shows.
        self.slots: deque[Slot] = deque(maxlen=round(SHOWN_SECONDS / _SLOT_SECONDS))
        self.recent: deque[Status] = deque(maxlen=_RECENT_FRAMES)  # With `time` and `missed`.
        self._due: int | None = None  # The next frame's sequence number.

    def add(self, status: Status, now: float) -> None:
        if is_from_equalizer([status]) != is_from_equalizer(self.recent):
            self.recent.clear()
        if is_from_equalizer([status]):
            self.recent.append({**status, "time": now})
            return
        sequence, missed = status.get("sequence"), 0
        if sequence is not None and self._due is not None:
            gap = (sequence - self._due) % SEQUENCE_COUNT
            missed = gap if gap <= _MAX_GAP else 0
        self._due = self._due if sequence is None else sequence
        if self._due is not None:
            self._due += 1
        self.delivered += status["decoded"]
        self.failed += not status["decoded"]
        self.missed += missed
        self.recent.append({**status, "time": now, "missed": missed})

        if not self.slots or now >= self.slots[-1].time + _SLOT_SECONDS:
            self.slots.append(Slot(now))
        slot = self.slots[-1]
        slot.frames += 1
        slot.lost += missed + (not status["decoded"])
        slot.ser_sum += status["ser"]
        if (corrected := status.get("corrected_bytes")) is not None:
            slot.most_corrected = max(slot.most_corrected or 0, corrected)
