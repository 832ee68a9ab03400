"""Cutting a stream of samples into captures."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from ..base.arrays import Array, missing
from ..framing.format import FrameFormat
from . import preamble
from .capture import MARGIN, Capture
from .preamble import BLOCK, SPAN

_SCAN_AT_A_TIME = 256 * BLOCK
_FLYWHEEL_FRAMES = 3


class FrameFinder:
    """Finds frames by their preamble alone, so no model is needed and none can mislead it.

    The captures do not depend on how the stream is cut into calls. Frames with no preamble are
    taken to follow each other from sample `first_offset`.
    """

    def __init__(self, frame_format: FrameFormat, dtype: type, first_offset: int = 0) -> None:
        self._format = frame_format
        self._length = frame_format.max_symbols
        # A channel that stops with the frame's tail holds back its last few samples.
        self._needed = self._length + MARGIN
        if frame_format.tail_symbols:
            self._needed = self._length - frame_format.tail_symbols // 2
        self._search = _PreambleSearch(frame_format) if len(frame_format.preamble) else None
        self._next_offset = first_offset
        self._buffer_start = min(first_offset // BLOCK * BLOCK, 0) - 4 * BLOCK
        self._buffer: Array = np.full(-self._buffer_start, np.nan, dtype)
        self._starts: deque[int] = deque()

    def push(self, samples: Array) -> Iterator[Capture]:
        """The captures that these samples complete."""
        self._buffer = np.concatenate([self._buffer, samples])
        return self._captures(self._buffer_start + len(self._buffer))

    def flush(self) -> Iterator[Capture]:
        """The stream has ended: the last frame counts if nearly all of it was heard."""
        end = self._buffer_start + len(self._buffer)
        padding = missing(self._length + 8 * BLOCK, self._buffer)
        self._buffer = np.concatenate([self._buffer, padding])
        return self._captures(end + self._needed - self._length * 9 // 10)

    def _captures(self, end: int) -> Iterator[Capture]:
        if self._search:
            self._starts.extend(self._search.scan(self._buffer, self._buffer_start))
        while not self._search and self._next_offset < end:
            self._starts.append(self._next_offset)
            self._next_offset += self._length
        while self._starts and self._starts[0] + self._needed <= end:
            offset = self._starts.popleft()
            samples = missing(self._length + 2 * MARGIN, self._buffer)
            first = offset - MARGIN - self._buffer_start
            samples[: MARGIN + self._needed] = self._buffer[first : first + MARGIN + self._needed]
            yield Capture(samples, self._format.preamble, offset)
        wanted = min([self._search.scanned if self._search else self._next_offset, *self._starts])
        spent = min(max(wanted - 2 * BLOCK - self._buffer_start, 0), len(self._buffer))
        self._buffer, self._buffer_start = self._buffer[spent:], self._buffer_start + spent


class _PreambleSearch:
    def __init__(self, frame_format: FrameFormat) -> None:
        self._length = frame_format.max_symbols
        self._points = frame_format.constellation.points[frame_format.preamble].astype(complex)
        pattern = self._points - self._points.mean()
        self._pattern = np.array([pattern.real, pattern.imag]) / np.linalg.norm(pattern)
        self._lookahead = (len(pattern) // BLOCK + 3) * BLOCK
        # Noise passes the first about once in 10^8 samples. The second is for where a frame is due.
        self._anywhere, self._when_due = 1 - np.exp(-np.array([62, 27]) / (len(pattern) - SPAN))
        self._last_start, self._last_share = -(2**62), 0.0
        self.scanned = -BLOCK

    def scan(self, buffer: Array, buffer_start: int) -> Iterator[int]:
        """Each new frame's start, which is where its strongest tap is."""
        end = (buffer_start + len(buffer) - self._lookahead) // BLOCK * BLOCK
        while self.scanned < end:
            count, origin = min(end - self.scanned, _SCAN_AT_A_TIME), self.scanned - 2 * BLOCK
            samples = buffer[origin - buffer_start :][: 2 * BLOCK + count + self._lookahead]
            real = preamble.clip_outliers(np.ascontiguousarray(samples.real))
            imag = np.empty(0)
            if np.iscomplexobj(samples):
                imag = preamble.clip_outliers(np.ascontiguousarray(samples.imag))
            shares = preamble.correlation_shares(real, imag, self._pattern)
            for place in preamble.peaks(shares, 2 * BLOCK, 2 * BLOCK + count, self._when_due):
                start = origin + int(place + shares[place : place + SPAN].argmax())
                threshold = self._threshold(start)
                if shares[place : place + SPAN].sum() < 0.7 * threshold:
                    continue
                share = preamble.explained_share(real, imag, self._points, place)
                if share > threshold:
                    self._last_start, self._last_share = start, share
                    yield start
            self.scanned += count

    def _threshold(self, start: int) -> float:
        frames, slip = divmod(start - self._last_start + SPAN, self._length)
        if 0 < frames <= _FLYWHEEL_FRAMES and slip <= 2 * SPAN:
            return self._when_due
        if frames == 0:  # Inside a frame: only dropped samples can bring a true preamble here.
            return max(self._anywhere, 0.7 * self._last_share)
        return self._anywhere
