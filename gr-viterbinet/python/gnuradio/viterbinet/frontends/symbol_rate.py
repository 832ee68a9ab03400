"""The front end for samples that come one a symbol: it only has to find the frames."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from ..base.arrays import Array, missing
from ..base.errors import require
from ..dsp import correlator
from ..dsp.buffer import SampleBuffer
from ..dsp.correlator import BLOCK, SPAN
from ..dsp.flywheel import Flywheel
from ..framing.coded import CodedFormat
from ..framing.format import FrameFormat
from .protocol import MARGIN, Capture, FrontEnd

_MIN_PREAMBLE = 32  # Symbols. With fewer, `SPAN` taps and the whitening fit noise just as well.
# Chi-square values: anywhere, and where a frame is due. Noise passes the first once in 10^8 samples
# or less. An inner code decodes weaker frames, which is worth a false alarm in 10^6.
_THRESHOLDS, _CODED_THRESHOLDS = (62, 27), (44, 18)
_STRIDE = 64 * BLOCK  # Samples scanned at a time. What follows a frame among them is wasted.
# The plain correlation must reach this share of the whitened one's threshold. Lower costs time.
_PLAIN_SHARE = 0.7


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
        """The last frame counts if nearly all of it was received, or if it may be a short one."""
        end, is_fixed = self._buffer.end, isinstance(self._format, CodedFormat)
        least = self._length * 9 // 10 if is_fixed else len(self._format.preamble)
        self._buffer.append(missing(self._length + 8 * BLOCK, self._buffer.samples))
        return self._captures(end + self._needed - least)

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
        preamble = frame_format.preamble
        require(
            len(preamble) >= _MIN_PREAMBLE and preamble.min() < preamble.max(),
            f"finding frames through an unknown channel takes a preamble of {_MIN_PREAMBLE} "
            f"symbols or more, not all the same, and {frame_format!r} has {len(preamble)}",
        )
        self._points = frame_format.constellation.points[preamble].astype(complex)
        self._pattern = pattern = np.real_if_close(self._points - self._points.mean())
        self._lookahead = (len(pattern) // BLOCK + 3) * BLOCK
        levels = _CODED_THRESHOLDS if frame_format.inner_code else _THRESHOLDS
        anywhere, when_due = 1 - np.exp(-np.array(levels) / (len(pattern) - SPAN))
        self._flywheel = Flywheel(frame_format.max_symbols, anywhere, when_due, (SPAN, SPAN))
        # In frames so short that the search's margins overlap, there is nothing to skip.
        is_fixed = isinstance(frame_format, CodedFormat) and frame_format.max_symbols > 8 * BLOCK
        self._fixed_length = frame_format.max_symbols if is_fixed else None
        self._due: int | None = None
        self.scanned = -BLOCK

    def scan(self, buffer: SampleBuffer) -> Iterator[int]:
        """Each new frame's start, which is where its strongest tap is."""
        end = (buffer.end - self._lookahead) // BLOCK * BLOCK
        while self.scanned < end:
            if self._due is None:
                yield from self._scan_to(buffer, min(end, (self.scanned // _STRIDE + 1) * _STRIDE))
                continue
            # If the next frame is on time, no whole frame can have begun inside this one.
            first, last = ((self._due + side * SPAN) // BLOCK * BLOCK for side in (-2, 1))
            if last + BLOCK > end:
                return
            due, self._due = self._due, None
            for start, correlation in self._candidates(buffer, first, last + BLOCK):
                if abs(start - due) <= SPAN:
                    yield self._accept(start, correlation)
                    break

    def _scan_to(self, buffer: SampleBuffer, end: int) -> Iterator[int]:
        first, self.scanned = self.scanned, end
        for start, correlation in self._candidates(buffer, first, end):
            yield self._accept(start, correlation)
            if self._due is not None:
                return

    def _accept(self, start: int, correlation: float) -> int:
        self._flywheel.note_frame(start, correlation)
        if self._fixed_length:
            self._due = start + self._fixed_length
            self.scanned = (start + SPAN) // BLOCK * BLOCK + BLOCK
        return start

    def _candidates(
        self, buffer: SampleBuffer, first: int, end: int
    ) -> Iterator[tuple[int, float]]:
        """The starts that pass the threshold, between two multiples of `BLOCK`."""
        origin, flywheel = first - 2 * BLOCK, self._flywheel
        samples = buffer.excerpt(origin, end + self._lookahead).samples
        clipped = correlator.clip_outliers(np.ascontiguousarray(samples.real))
        if samples.dtype.kind == "c":
            clipped = clipped + 1j * correlator.clip_outliers(np.ascontiguousarray(samples.imag))
        scores, margin = correlator.correlations(clipped, self._pattern), 2 * SPAN - 1
        sums = np.convolve(scores, np.ones(SPAN), "valid")
        sums = sums[2 * BLOCK - margin : end - origin + margin]
        for peak in correlator.peaks(sums, margin, flywheel.when_due):
            place = peak + 2 * BLOCK - margin
            near = scores[place : place + SPAN].tolist()
            start = origin + place + near.index(max(near))
            threshold = flywheel.threshold(start)
            if sum(near) > _PLAIN_SHARE * threshold:
                correlation = correlator.whitened_correlation(
                    clipped[place - BLOCK : place + self._lookahead] + 0j, self._points, BLOCK
                )
                if correlation > threshold:
                    yield start, correlation
