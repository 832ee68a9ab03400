"""Every detector on the frames of a recorded link, one frame at a time.

A detector that learns from earlier frames needs them all at the same timing, phase and gain, which
`Aligner` sees to. `SentFrames` tells which of a file's frames a received one is.
"""

import os
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import BinaryIO

import numpy as np
from scipy import fft, signal

from ...base.arrays import Array
from ...base.constellation import Constellation
from ...base.errors import require
from ...dsp.buffer import SampleBuffer
from ...dsp.response import pulse_response
from ...framing.format import Frame
from ...framing.link import LinkFormat
from ...frontends.iq.bursts import TAPS_BEFORE
from ...frontends.iq.front_end import IqFrontEnd
from ...frontends.iq.waveform import Waveform
from ...frontends.protocol import MARGIN, Capture
from ...likelihoods import robust
from ...receiving.loop import Receiver, Report
from ...receiving.settings import Settings
from ...receiving.trainer import Trainer
from ..classical.conditioning import limited
from .results import DETECTORS, Comparison, Views
from .rivals import Answer, ClassicalRivals, PaperRival, describe_default

_SHOWN_SYMBOLS = 4000  # In the picture of the samples.

_REACH = 8  # Symbols by which a frame may move: the strongest path may have become another.
_PHASES = 32  # Timings tried in each sample, where there are two a symbol.
_STEP = 0.5  # Of the way to each verified frame's pulse. Less is slower to follow fading.

_NEAR = 3  # Frames to each side of where the time since the last says that a frame should be.
_FAR = 512  # Frames ahead that are searched too, as samples may be missing. More is slow.
_SIGMAS = 7.0  # Agreement beyond chance. Fewer could match noise with one of the frames searched.
_ON_TIME = 0.02  # Of a frame: one this close to its due time is that frame, whatever it holds.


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
        sent: "SentFrames | None" = None,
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

    def push(self, samples: Array) -> None:
        for report in self._receiver.push(samples):
            self._take(report)

    def finish(self) -> Comparison:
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


class Aligner:
    """Matches each preamble to the waveform that the earlier frames lead it to expect.

    Frames have `sps` samples a symbol, 1 or 2, and `MARGIN` symbols more on each side.
    """

    def __init__(self, constellation: Constellation, preamble: Array, sps: int) -> None:
        self._constellation, self._preamble, self._sps = constellation, preamble, sps
        self._pulse = np.ones(1)  # About its middle.

    def align(self, samples: Array, tentative: Array | None = None) -> Array:
        """A front end's `tentative` symbols steady the timing and the phase. NaN is filled in."""
        valid = np.isfinite(samples)
        samples = np.where(valid, samples, np.median(samples[valid].real))
        symbols = self._preamble
        if tentative is not None:
            symbols = np.concatenate([symbols, tentative[len(symbols) :]])
        return self._aligned(samples.astype(np.result_type(samples, np.float64)), symbols)

    def learn(self, aligned: Array, symbols: Array) -> None:
        # A preamble's estimate has a small bias, which would add up from frame to frame.
        if len(self._pulse) > 1:
            aligned = self._aligned(aligned, symbols)
        tame = limited(aligned, 2 * np.quantile(abs(aligned), 0.9))[MARGIN * self._sps :]
        _, pulse = pulse_response(tame, symbols, self._constellation, self._sps, MARGIN)
        pulse = np.pad(pulse, (self._sps - 1, 0))
        if len(self._pulse) == len(pulse):  # The first frame has set the energy for good.
            pulse = self._pulse + _STEP * (pulse - self._pulse)
            pulse *= np.linalg.norm(self._pulse) / np.linalg.norm(pulse)
        self._pulse = pulse

    def _aligned(self, samples: Array, symbols: Array) -> Array:
        points = self._constellation.points - self._constellation.points.mean()
        impulses = np.zeros(len(symbols) * self._sps, points.dtype)
        impulses[:: self._sps] = points[symbols]
        expected = np.convolve(impulses, self._pulse, "same")
        samples = self._moved(samples, self._delay(samples, expected))
        own, known = samples[MARGIN * self._sps :], slice(len(self._preamble) * self._sps)
        design = np.column_stack([np.ones(len(expected)), expected])
        offset, gain = robust.regress(design[known], own[known])[0]
        if len(symbols) > len(self._preamble):  # Wrong ones shrink the gain, but do not turn it.
            offset, turn = robust.regress(design, own[: len(expected)])[0]
            gain = abs(gain) * turn / (abs(turn) or 1)
        # The radio's front end has taken DC out, over far more than a frame.
        return (samples - offset * (self._sps == 1)) / (gain or 1)

    def _delay(self, samples: Array, expected: Array) -> float:
        """In samples: the peak of the correlation."""
        first, count = (MARGIN - _REACH) * self._sps, 2 * _REACH * self._sps
        near = samples[first:][: len(expected) + count]
        near = near - np.median(near.real) * (self._sps == 1)
        near = limited(near, 2 * np.quantile(abs(near), 0.9) + 1e-30)
        size, phases = fft.next_fast_len(len(near) + count), _PHASES if self._sps > 1 else 1
        lags = fft.ifft(fft.fft(near, size) * fft.fft(expected, size).conj())[:count]
        peak = abs(signal.resample(lags, count * phases)).argmax()
        return peak / phases - _REACH * self._sps

    def _moved(self, samples: Array, delay: float) -> Array:
        if self._sps == 1:
            return SampleBuffer(samples).copy_of(
                round(delay), len(samples), np.median(samples.real)
            )
        size = fft.next_fast_len(len(samples) + 4 * MARGIN)
        turns = np.exp(2j * np.pi * delay * fft.fftfreq(size))
        return fft.ifft(fft.fft(samples, size) * turns)[: len(samples)]


class SentFrames:
    """Frames are numbered on through repeats of the file, so that a number never falls.

    Args:
        frame_format: What was sent.
        file: The file that `tx` sent, which must be seekable.
        frame_samples: A frame's length in the recording.
    """

    def __init__(self, frame_format: LinkFormat, file: BinaryIO, frame_samples: float) -> None:
        self._format, self._file, self._frame_samples = frame_format, file, frame_samples
        self.count = -(-file.seek(0, os.SEEK_END) // frame_format.payload_bytes)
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
        self._file.seek(index * self._format.payload_bytes)
        return self._file.read(self._format.payload_bytes)

    def _encode(self, index: int) -> Array:
        return self._format.encode(self._payload(index), index, last=index == self.count - 1)


def data_symbols(frame_format: LinkFormat) -> Array:
    """Whether each of a frame's symbols is unknown to the receiver: shape (max_symbols,)."""
    if frame_format.inner_code:
        return frame_format.inner_code.priors.max(axis=1) < 1
    places = np.arange(frame_format.max_symbols)
    last = frame_format.max_symbols - frame_format.tail_symbols
    return (places >= len(frame_format.preamble)) & (places < last)
