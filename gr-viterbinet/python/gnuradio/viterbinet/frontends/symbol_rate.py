"""The front end for samples that come one a symbol: it only has to find the frames."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from ..base.arrays import Array, missing
from ..dsp import correlator
from ..dsp.buffer import SampleBuffer
from ..dsp.correlator import BLOCK, SPAN
from ..dsp.flywheel import Flywheel
from ..framing.format import FrameFormat
from .protocol import MARGIN, Capture, FrontEnd

_SCAN_AT_A_TIME = 256 * BLOCK  # Samples. They stay in the processor's cache.


class SymbolRateFrontEnd(FrontEnd):
    """Finds frames by their preamble alone, so no model is needed and none can mislead it.

    Frames with no preamble are taken to follow each other from sample `first_offset`.
    """

    def __init__(self, frame_format: FrameFormat, dtype: type, first_offset: int = 0) -> None:
        self._format = frame_format
        self._length = frame_format.max_symbols
        # A channel that stops with the frame's tail holds back its last few samples.
        self._needed = self._length + MARGIN
        if frame_format.tail_symbols:
            self._needed = self._length - frame_format.tail_symbols // 2
        self._search = _PreambleFinder(frame_format) if len(frame_format.preamble) else None
        self._next_offset = first_offset
        self._buffer = SampleBuffer(np.full(4 * BLOCK, np.nan, dtype), -4 * BLOCK)
        self._starts: deque[int] = deque()

    def push(self, samples: Array) -> Iterator[Capture]:
        self._buffer.append(samples)
        return self._captures(self._buffer.end)

    def flush(self) -> Iterator[Capture]:
        """The last frame counts if nearly all of it was received."""
        end = self._buffer.end
        self._buffer.append(missing(self._length + 8 * BLOCK, self._buffer.samples))
        return self._captures(end + self._needed - self._length * 9 // 10)

    def _captures(self, end: int) -> Iterator[Capture]:
        if self._search:
            self._starts.extend(self._search.scan(self._buffer))
        while not self._search and self._next_offset < end:
            self._starts.append(self._next_offset)
            self._next_offset += self._length
        while self._starts and self._starts[0] + self._needed <= end:
            offset = self._starts.popleft()
            frame = self._buffer.excerpt(offset - MARGIN, offset + self._needed)
            samples = frame.copy_of(offset - MARGIN, self._length + 2 * MARGIN)
            yield Capture(samples, self._format.preamble, offset)
        wanted = min([self._search.scanned if self._search else self._next_offset, *self._starts])
        self._buffer.forget(wanted - 2 * BLOCK)


class _PreambleFinder:
    """A cheap correlation at every sample, and the whitened one where that peaks."""

    def __init__(self, frame_format: FrameFormat) -> None:
        self._points = frame_format.constellation.points[frame_format.preamble].astype(complex)
        pattern = self._points - self._points.mean()
        self._pattern = np.array([pattern.real, pattern.imag]) / np.linalg.norm(pattern)
        self._lookahead = (len(pattern) // BLOCK + 3) * BLOCK
        # Noise passes the first about once in 10^8 samples. The second is for where a frame is due.
        anywhere, when_due = 1 - np.exp(-np.array([62, 27]) / (len(pattern) - SPAN))
        self._flywheel = Flywheel(frame_format.max_symbols, anywhere, when_due, (SPAN, SPAN))
        self.scanned = -BLOCK

    def scan(self, buffer: SampleBuffer) -> Iterator[int]:
        """Each new frame's start, which is where its strongest tap is."""
        end, flywheel = (buffer.end - self._lookahead) // BLOCK * BLOCK, self._flywheel
        while self.scanned < end:
            count, origin = min(end - self.scanned, _SCAN_AT_A_TIME), self.scanned - 2 * BLOCK
            samples = buffer.excerpt(origin, self.scanned + count + self._lookahead).samples
            real = correlator.clip_outliers(np.ascontiguousarray(samples.real))
            imag = np.empty(0)
            if np.iscomplexobj(samples):
                imag = correlator.clip_outliers(np.ascontiguousarray(samples.imag))
            scores = correlator.normalised_correlations(real, imag, self._pattern)
            for place in correlator.peaks(scores, 2 * BLOCK, 2 * BLOCK + count, flywheel.when_due):
                start = origin + int(place + scores[place : place + SPAN].argmax())
                threshold = flywheel.threshold(start)
                if scores[place : place + SPAN].sum() < 0.7 * threshold:
                    continue
                correlation = correlator.whitened_correlation(real, imag, self._points, place)
                if correlation > threshold:
                    flywheel.note_frame(start, correlation)
                    yield start
            self.scanned += count
