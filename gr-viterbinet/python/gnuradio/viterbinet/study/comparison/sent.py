"""The frames that `tx` makes of a file, and which of them a received frame is."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from ...base.arrays import Array
from ...base.errors import require
from ...framing.format import Frame
from ...framing.link import LinkFormat

_NEAR = 3  # Frames to each side of where the time since the last says that a frame should be.
_FAR = 512  # Frames ahead that are searched too, as samples may be missing. More is slow.
_SIGMAS = 7.0  # Agreement beyond chance. Fewer could match noise with one of the frames searched.
_ON_TIME = 0.02  # Of a frame: one this close to its due time is that frame, whatever it holds.


class SentFrames:
    """Frames are numbered on through repeats of the file, so that a number never falls.

    Args:
        frame_format: What was sent.
        size: The file's, in bytes.
        read: `read(count, offset)` gives `count` bytes of the file.
        frame_samples: A frame's length in the recording.
    """

    def __init__(
        self,
        frame_format: LinkFormat,
        size: int,
        read: Callable[[int, int], bytes],
        frame_samples: float,
    ) -> None:
        self._format, self._read, self._frame_samples = frame_format, read, frame_samples
        self.count = -(-size // frame_format.payload_bytes)
        self.last = -1  # The latest frame that was identified.
        self._last_offset: int | None = None
        self._symbols = lru_cache(_FAR + 4 * _NEAR)(self._encode)

    def symbols(self, number: int) -> Array:
        return self._symbols(number % self.count)

    def identify(self, offset: int, frame: Frame | None, decisions: Sequence[Array]) -> int | None:
        """The number of the frame that starts at this sample, or None if it is none of the file's.

        Args:
            offset: In the recording.
            frame: What a detector verified, if one did.
            decisions: Each detector's symbols.
        """
        if frame is not None:
            index = frame.sequence or 0
            require(
                index < self.count and frame.payload == self._payload(index),
                f"frame {index} of the recording is not in the file that --sent names: "
                "was another file sent?",
            )
            number: int | None = self._next(index)
        else:
            number = self._match(offset, np.array(decisions))
        if number is not None:
            self.last, self._last_offset = number, offset
        return number

    def _next(self, index: int) -> int:
        return self.last + 1 + (index - self.last - 1) % self.count

    def _match(self, offset: int, decisions: Array) -> int | None:
        start = (
            0 if self._last_offset is None else self._last_offset - self._frame_samples * self.last
        )
        place = (offset - start) / self._frame_samples
        due, end = round(place), (max(self.last, 0) // self.count + 1) * self.count
        # A repeat of the file is believed only once one of its frames verifies.
        ahead = range(self.last + 1, min(self.last + 1 + _FAR, end))
        near = [one for one in range(due - _NEAR, due + _NEAR + 1) if self.last < one < end]
        on_time = self._last_offset is not None and abs(place - due) < _ON_TIME and due in near
        body = slice(len(self._format.preamble), self._format.max_symbols)
        is_data = data_symbols(self._format)[body]
        count, chance = np.count_nonzero(is_data), 1 / self._format.constellation.order
        least = count * chance + _SIGMAS * np.sqrt(count * chance * (1 - chance))
        numbers = [due] if on_time else [*ahead, *near]
        matches = [
            ((decisions[:, body] == self.symbols(one)[body]) & is_data).sum(axis=1).max()
            for one in numbers
        ]
        if on_time or max(matches, default=0) > least:
            return numbers[int(np.argmax(matches))]
        return None

    def _payload(self, index: int) -> bytes:
        return self._read(self._format.payload_bytes, index * self._format.payload_bytes)

    def _encode(self, index: int) -> Array:
        return self._format.encode(self._payload(index), index, last=index == self.count - 1)


def data_symbols(frame_format: LinkFormat) -> Array:
    """Whether each of a frame's symbols is unknown to the receiver: shape (max_symbols,)."""
    if frame_format.inner_code:
        return frame_format.inner_code.priors.max(axis=1) < 1
    places = np.arange(frame_format.max_symbols)
    last = frame_format.max_symbols - frame_format.tail_symbols
    return (places >= len(frame_format.preamble)) & (places < last)
