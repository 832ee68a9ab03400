"""FM audio or IQ in, captures out, and the count of tries that bounds the false frames."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...adaptive.model import Model
from ...base.arrays import Array, missing
from ...framing.format import Frame, FrameFormat
from ...framing.sync import FrameSearch
from ...framing.vetting import VettedFormat
from ...likelihoods.autoregressive import Autoregressive
from ..protocol import MARGIN, Capture, Decisions, FrontEnd, Readings
from .acquisition import Lock
from .baseband import SPS, MatchedFilter
from .clock import Clock
from .history import MAX_TRIES, FrameHistory, Span
from .scanner import FrameCandidate, Scanner
from .survey import FailureSurvey, measure
from .tracker import refined_llrs

_PRELUDE_SYMBOLS = 1 << 17  # Before the first frame, kept to try its model on: 2 MB.
_SPARE_TRIES = 2  # That Chase decoding leaves to a later lock, or to the final retry.
_MAX_CHASE_ERRORS = 4.0  # Expected in a frame. With more, a short list seldom holds it.


class _Origin(NamedTuple):
    candidate: FrameCandidate
    is_refined: bool = False


class FmFrontEnd(FrontEnd):
    """Finds 2-FSK frames with no pilots. The arguments are `fsk_decoder`'s.

    `format` is for the loop to decode with, and `survey` tells of what gave no frame.
    """

    def __init__(
        self,
        frame_format: FrameFormat,
        samp_rate: float,
        baud: float,
        sample_type: str = "float",
        offset: float | None = None,
    ) -> None:
        self._filter = MatchedFilter(samp_rate, baud, sample_type, offset)
        self._search, self._history = FrameSearch(frame_format), FrameHistory()
        self.format, self.sps = VettedFormat(self._search.format), self._filter.input_sps
        self.survey = FailureSurvey(self._search, self._filter.audio_sps, self._filter.is_iq)
        self._scanner = Scanner(self._filter.baseband, self._search, self._history, self.survey)

    def push(self, samples: Array) -> Iterator[Capture]:
        for audio in self._filter.push(samples):
            if not self._history.frames:
                self.survey.add_audio(audio)
            yield from self._captures(self._scanner.advance())
            prelude = 0 if self._history.frames else _PRELUDE_SYMBOLS
            self._filter.baseband.forget(int(SPS * (self._scanner.horizon - prelude)))

    def drain(self) -> Iterator[Capture]:
        self._filter.flush()
        return self._captures(self._scanner.advance(ended=True))

    def flush(self) -> Iterator[Capture]:
        """Then go back to what failed, with the model that later frames have trained."""
        yield from self.drain()
        while baseband := self._history.close():
            trained = self._scanner.tracker.acquirer.trained
            self._scanner = Scanner(baseband, self._search, self._history, self.survey)
            self._scanner.tracker.acquirer.trained = trained
            yield from self._captures(self._scanner.advance(ended=True))

    def refine(self, capture: Capture, decisions: Decisions | None) -> Capture | None:
        """Better soft decisions, once, with the tries that are left for Chase decoding."""
        candidate, is_refined = capture.origin
        assert capture.tentative is not None
        sign, length = 1 - 2 * candidate.inverted, candidate.length
        if is_refined or not (
            candidate.is_uncertain and self._search.is_plausible(sign * candidate.llrs[:length])
        ):
            return None
        llrs = refined_llrs(candidate.baseband, candidate.times, candidate.lock.model)
        symbols, errors = _decisions(sign * llrs, length)
        is_new = not np.array_equal(symbols[:length], capture.tentative[:length])
        span, tries = self._span(candidate), 0
        if is_new and not self._history.spend(span, 1):
            return None
        if errors.sum() < _MAX_CHASE_ERRORS:
            tries = self._history.spend(span, MAX_TRIES, _SPARE_TRIES)
        origin = _Origin(candidate, is_refined=True)
        return replace(capture, tentative=symbols, errors=errors, chase_tries=tries, origin=origin)

    def conclude(self, capture: Capture, frame: Frame | None, model: Model | None) -> None:
        if not frame:
            return
        candidate, (times, on_air) = capture.origin.candidate, _on_air(capture, frame)
        candidate.llrs[: len(times)] = 20 * on_air
        self._history.add_frame((times[0], times[-1]))
        if self._history.frames == 1:  # With no model yet, a burst may have gone by unlocked.
            self._history.keep(candidate.baseband, (times[0] - _PRELUDE_SYMBOLS, times[0]), 0)
        if model and isinstance(model.likelihood, Autoregressive):
            clock = Clock(times[0], (times[-1] - times[0]) / (len(times) - 1))
            self._scanner.tracker.acquirer.trained = Lock(model.likelihood, clock)

    def measure(self, capture: Capture, frame: Frame | None) -> Readings:
        candidate = capture.origin.candidate
        readings = measure(candidate.baseband, *_on_air(capture, frame), self._filter.is_iq)
        return readings._replace(inverted=candidate.inverted)

    def _captures(self, candidates: Iterator[FrameCandidate]) -> Iterator[Capture]:
        for candidate in candidates:
            if not self._history.spend(self._span(candidate), 1):
                continue
            times, model = candidate.times, candidate.lock.model
            sign = 1 - 2 * candidate.inverted
            symbols, errors = _decisions(sign * candidate.llrs, candidate.length)
            samples = candidate.baseband.read(times)[0].astype(np.float32)
            margin = missing(MARGIN, samples)
            yield Capture(
                np.concatenate([margin, samples, margin]),
                self.format.preamble,
                max(round((times[0] + model.main_tap()[0] - 0.5) * self.sps), 0),
                tentative=symbols,
                origin=_Origin(candidate),
                model=Model(model.with_taps(model.trellis, sign * model.taps), "float", MARGIN),
                errors=errors,
            )

    def _span(self, candidate: FrameCandidate) -> Span:
        """What two candidates overlap in if they are one frame: its start, or else its middle."""
        times, length = candidate.times, candidate.length
        if self._search.shares_flags:
            return times[length // 4], times[3 * length // 4]
        return times[0] - 4, times[0] + 4


def _on_air(capture: Capture, frame: Frame | None) -> tuple[Array, Array]:
    """Each symbol's time, and its sign as it was sent."""
    candidate = capture.origin.candidate
    assert capture.tentative is not None
    symbols = frame.symbols if frame else capture.tentative[: candidate.length]
    times = candidate.times[: len(symbols)]
    return times, 2.0 * (symbols[: len(times)] ^ candidate.inverted) - 1


def _decisions(llrs: Array, length: int) -> tuple[Array, Array]:
    """The symbols, and their error probabilities as far as the frame goes."""
    errors = 1 / (1 + np.exp(np.abs(llrs)))
    errors[length:] = 0
    return (llrs > 0).astype(np.uint8), errors
