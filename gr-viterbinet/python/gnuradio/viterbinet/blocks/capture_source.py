"""Where `likelihood` gets its captures: from `synchronizer`'s tags, or else by its own search."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from ..base.arrays import Array
from ..base.errors import require
from ..frontends.protocol import MARGIN, Capture, FrontEnd
from ..receiving.settings import Settings
from .loop_messages import CAPTURE_TAG, Metadata, TaggedSpans, read_capture_tag
from .no_frames import FOR_SAMPLES, NoFrames
from .rx_time import RxClock
from .tags import Tag

Captures = Iterable[tuple[Capture, Metadata]]


class CaptureSource:
    """One stream's captures, each with its metadata. `warn` is as `StreamBlock._warn`."""

    def __init__(self, settings: Settings, memory: int, warn: Callable[..., None]) -> None:
        self._format, self._memory, self._warn = settings.format, memory, warn
        self._search: FrontEnd | None = settings.symbol_rate_front_end()
        self._spans = TaggedSpans(
            CAPTURE_TAG,
            read_capture_tag,
            lambda problem: warn(f"ignored a capture tag: {problem}", "capture tag"),
        )
        self._clock, self._no_frames = RxClock(), NoFrames(settings.format, FOR_SAMPLES, warn)

    def push(self, offset: int, samples: Array, tags: list[Tag]) -> Captures:
        for header, length in self._spans.expect(tags):
            require(
                np.array_equal(header.capture.preamble, self._format.preamble)
                and length == self._format.max_symbols + 2 * MARGIN,
                "likelihood and synchronizer have different frame formats",
            )
            self._search = None
        if self._search:
            self._clock.note(tags)
            return self._found(self._search.push(samples), offset + len(samples), False)
        spans = self._spans.push(offset, samples)
        return [(self._fitted(header.filled(span)), header.metadata) for header, span in spans]

    def flush(self, count: int) -> Captures:
        """`count` is the stream's length."""
        return self._found(self._search.flush(), count, True) if self._search else ()

    def _found(self, captures: Iterable[Capture], count: int, has_ended: bool) -> Captures:
        for capture in captures:
            self._no_frames.note_frame(True)
            yield capture, self._clock.metadata(capture.offset)
        if count:  # Otherwise the block before has given nothing, as a synchronizer does on noise.
            self._no_frames.check(count, has_ended)

    def _fitted(self, capture: Capture) -> Capture:
        """The cost vector's length is fixed, and so the channel estimate's must be."""
        if not capture.channel:
            return capture
        taps = capture.channel.taps
        if len(taps) > self._memory:
            self._warn(
                f"synchronizer leaves a memory of {len(taps)}, and this block has {self._memory}: "
                "give both the same memory",
                "memory",
            )
            return replace(capture, channel=None)
        taps = np.pad(taps, (0, self._memory - len(taps)))
        return replace(capture, channel=capture.channel._replace(taps=taps))
