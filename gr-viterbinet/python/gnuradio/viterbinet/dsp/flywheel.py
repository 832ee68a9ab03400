"""The threshold of a preamble search: lower where a frame is due, as in a flywheel synchronizer."""

_COASTED_FRAMES = 3  # Frames that may be missed before the next one is no longer expected.
# Inside a frame, a preamble needs `_NEARLY_AS_GOOD` of that frame's correlation. It may leave
# `_NOISIER` times as much unexplained, plus `_SPARE`. With looser limits, data would pass for one.
_NEARLY_AS_GOOD, _NOISIER, _SPARE = 0.75, 3.0, 0.12


class Flywheel:
    """Thresholds on the normalised correlation, which runs from 0 to 1. Places are in symbols.

    Args:
        frame_symbols: From one frame's start to the next's, in an unbroken run.
        anywhere: The threshold where no frame is due. It sets the false alarms in noise.
        when_due: The threshold where one is.
        slack: The symbols by which a due frame may be early, and late.
    """

    def __init__(
        self, frame_symbols: int, anywhere: float, when_due: float, slack: tuple[int, int]
    ) -> None:
        self._length, self._slack = frame_symbols, slack
        self.anywhere, self.when_due = anywhere, when_due
        self._last_start, self._last_correlation = -(2**62), 0.0

    def threshold(self, place: int) -> float:
        frames, slip = divmod(place - self._last_start + self._slack[0], self._length)
        if 0 < frames <= _COASTED_FRAMES and slip <= sum(self._slack):
            return self.when_due
        if frames == 0:  # Inside the longest frame, a true preamble is about as good as the last.
            last = self._last_correlation
            return max(self.anywhere, _NEARLY_AS_GOOD * last, 1 - _NOISIER * (1 - last) - _SPARE)
        return self.anywhere

    def note_frame(self, start: int, correlation: float) -> None:
        self._last_start, self._last_correlation = start, correlation
