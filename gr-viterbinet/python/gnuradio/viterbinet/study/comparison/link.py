"""Every detector on the frames of a recorded link, one frame at a time."""

from collections.abc import Callable, Iterable

import numpy as np

from ...base.arrays import Array
from ...dsp.buffer import SampleBuffer
from ...framing.link import LinkFormat
from ...frontends.iq.bursts import TAPS_BEFORE
from ...frontends.iq.front_end import IqFrontEnd
from ...frontends.iq.waveform import Waveform
from ...frontends.protocol import MARGIN, Capture
from ...receiving.loop import Receiver, Report
from ...receiving.settings import Settings
from ...receiving.trainer import Trainer
from ..classical.pulse import pulse_response
from .alignment import Aligner
from .network import describe_default
from .results import DETECTORS, Comparison, Views
from .rivals import Answer, ClassicalRivals, PaperRival
from .sent import SentFrames, data_symbols

_SHOWN_SYMBOLS = 4000  # In the picture of the samples.


class LinkComparison:
    """The default receiver finds and synchronizes each frame, and every detector then gets it.

    Args:
        frame_format: What was sent.
        sample_type: "float" or "complex".
        sps: Of the recording: 1 for plain points.
        carrier_offset: As for `IqFrontEnd`.
        sent: The truth. None takes it from each frame that any detector verifies.
        export: Gets each scored frame's samples, `export_sps` a symbol, and its symbols.
    """

    def __init__(
        self,
        frame_format: LinkFormat,
        sample_type: str,
        sps: float,
        carrier_offset: float | None = None,
        sent: SentFrames | None = None,
        export: Callable[[Array, Array], None] | None = None,
    ) -> None:
        self._format, self._sent, self._export = frame_format, sent, export
        self._radio = None
        if sps != 1:
            self._radio = IqFrontEnd(Waveform(frame_format, sps), None, carrier_offset)
        settings = Settings(frame_format, sample_type)
        self._receiver = Receiver(settings, Trainer(), front_end=self._radio)
        self._sps = export_sps(sps)
        self._aligner = Aligner(frame_format.constellation, frame_format.preamble, self._sps)
        self._classical = ClassicalRivals(frame_format, self._sps)
        self._paper = PaperRival(frame_format, self._sps)
        self._is_data = data_symbols(frame_format)
        self._shown: list[tuple[Array, Array, Array]] = []
        self.result = Comparison()
        self.found = self._unscored = self._missed = 0

    def run(self, chunks: Iterable[Array]) -> Comparison:
        for chunk in chunks:
            for report in self._receiver.push(chunk):
                self._take(report)
        for report in self._receiver.flush():
            self._take(report)
        if self._sent and self._shown:
            self._miss_until(self.result.frames + -self.result.frames % self._sent.count)
        self._summarise()
        return self.result

    def _take(self, report: Report) -> None:
        outcome, count = report.outcome, self._format.max_symbols
        capture, self.found = outcome.attempt.capture, self.found + 1
        samples = self._aligner.align(self._synchronized(capture), capture.tentative)
        answers = [*self._classical.receive(samples), self._paper.receive(samples)]
        answers.append(Answer(outcome.decisions, outcome.frame))
        decisions = [SampleBuffer(one.decisions).copy_of(0, count, 0) for one in answers]
        frame = next((one.frame for one in reversed(answers) if one.frame), None)
        truth = frame.symbols if frame else None
        if truth is not None:  # Only now, once every detector has answered.
            for learner in (self._aligner, self._classical, self._paper):
                learner.learn(samples, truth)
        if frame and frame.partial:  # An early copy: the whole frame follows.
            return
        if self._sent:
            if (number := self._sent.identify(capture.offset, frame, decisions)) is None:
                self._unscored += 1
                return
            self._miss_until(number)
            truth = self._sent.symbols(number)
        self.result.frames += 1
        self.result.delivered += [one.frame is not None for one in answers]
        if truth is None:
            self._unscored += 1
            self.result.tally.add(np.zeros(len(DETECTORS), np.int64), 0)
            return
        wrong = (np.array(decisions) != truth) & self._is_data
        self.result.tally.add(wrong.sum(axis=1), np.count_nonzero(self._is_data))
        own = samples[MARGIN * self._sps :][: count * self._sps]
        if self._export:
            self._export(own, truth)
        if len(self._shown) * count < _SHOWN_SYMBOLS:
            self._show(capture, own, truth)

    def _synchronized(self, capture: Capture) -> Array:
        """With `MARGIN` symbols on each side of the frame."""
        if not self._radio:
            return capture.samples
        length = 2 * (self._format.max_symbols + 2 * MARGIN)
        samples = SampleBuffer(self._radio.synchronized(capture))
        return samples.copy_of(TAPS_BEFORE - 2 * MARGIN, length, 0)

    def _miss_until(self, number: int) -> None:
        """A frame that was not found has no decisions, so it is scored as a row of zeros."""
        assert self._sent
        while self.result.frames < number:
            data, before = self._sent.symbols(self.result.frames)[self._is_data], self.result.missed
            errors = np.count_nonzero(data)
            self.result.tally.add(np.full(len(DETECTORS), errors), len(data))
            self.result.missed = (before[0] + errors, before[1] + len(data))
            self.result.frames += 1
            self._missed += 1

    def _show(self, capture: Capture, own: Array, truth: Array) -> None:
        full = self._radio.refine(capture, None) if self._radio and capture.is_rough else capture
        after = SampleBuffer((full or capture).samples).copy_of(MARGIN, len(truth))
        self._shown.append((own, after, truth))

    def _summarise(self) -> None:
        result, model = self.result, self._receiver.model
        if self._shown:
            own, after, truth = map(np.concatenate, zip(*self._shown, strict=True))
            pulse = pulse_response(own, truth, self._format.constellation, self._sps)
            points = self._format.constellation.points[truth]
            result.views = Views(*pulse, own[:: self._sps], after, points)
        result.details = {**self._classical.details, "viterbinet": self._paper.detail}
        if model:
            result.details["default"] = describe_default(model)
        if self._missed:
            result.notes.append(
                f"{self._missed:,} of the {result.frames:,} frames were not found at all. Scored "
                f"as rows of zeros, they give each detector {result.missed[0]:,} of its errors."
            )
        if self._unscored:
            result.notes.append(
                f"{self._unscored:,} of the preambles found began no frame of the file."
                if self._sent
                else f"No detector verified {self._unscored:,} of the {result.frames:,} frames "
                "found, so the SER leaves them out. With --sent FILE they count too."
            )


def export_sps(sps: float) -> int:
    """The samples a symbol that the rivals get, from a recording with `sps`."""
    return 1 if sps == 1 else 2
