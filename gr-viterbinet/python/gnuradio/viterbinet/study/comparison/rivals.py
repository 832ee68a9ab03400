"""The default receiver's rivals: the classical detectors, and the paper's network.

On a recording, each learns only from what came before a frame's data: its preamble, and earlier
frames that passed their CRC.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ...adaptive.model import Model
from ...base.arrays import Array, as_samples
from ...base.constellation import Constellation
from ...framing.format import Frame
from ...framing.link import LinkFormat
from ...frontends.protocol import MARGIN, Capture
from ...likelihoods.alignment import estimate_alignment
from ...likelihoods.classifier import MAX_CLASSES, Classifier
from ...likelihoods.protocol import Pilots
from ...receiving.decoding import Decoder
from ...receiving.settings import Settings
from ...receiving.trainer import Trainer
from ...trellis.structure import Trellis
from ..classical.conditioning import Judge, limited
from ..classical.equalizer import Run
from ..classical.receivers import KINDS, Baseline, Selection
from ..detectors import decode_in_rounds

_HISTORY_SYMBOLS = 12_000  # Verified ones that the classical sizes and weights come from.
_RESELECT_FRAMES = 128  # After the first few. Choosing sizes takes as long as this many frames.
_STALE = 1.5  # A preamble's error over the filter's usual one, at which the channel has changed.
_REFITS = 2  # To a failed frame's own decisions. A third hardly ever saves one.
_PAPER_PILOTS = 5000  # The network's initial training.

_PILOTS_A_CLASS = 12  # At least. With fewer, the network cannot place its branches.


class Answer(NamedTuple):
    decisions: Array  # From the frame's first symbol on.
    frame: Frame | None


class ClassicalRivals:
    """The five classical detectors, on aligned frames at `sps` samples a symbol."""

    def __init__(self, frame_format: LinkFormat, sps: int) -> None:
        self._format, self._sps = frame_format, sps
        self._history: deque[Run] = deque(maxlen=_HISTORY_SYMBOLS // frame_format.max_symbols + 1)
        self._verified, self._limit = 0, np.inf
        self._settled: dict[str, Baseline] = {}
        self.details: dict[str, str] = {}  # Each one's sizes on the latest frame.

    def receive(self, samples: Array) -> list[Answer]:
        samples = limited(samples, min(self._limit, 5 * np.quantile(abs(samples), 0.9) + 1e-30))
        trained = cache(self._selection(Run(samples, self._format.preamble, MARGIN)).train)
        return [self._answer(kind, samples, self._starts(kind, samples, trained)) for kind in KINDS]

    def learn(self, samples: Array, symbols: Array) -> None:
        self._history.append(Run(samples, symbols, MARGIN))
        self._verified += 1
        if self._verified not in (1, 2, 4, 8, 24) and self._verified % _RESELECT_FRAMES:
            return
        # Frames join well: each ends with the same known symbols, and starts with them too.
        span = slice(MARGIN * self._sps, (MARGIN + len(symbols)) * self._sps)
        joined = np.concatenate([run.samples[span] for run in self._history])
        pilots = np.concatenate([run.symbols for run in self._history])
        self._limit = Judge(self._format.constellation, self._sps, pilots).best_limit(joined)[0]
        selection = self._selection(Run(limited(joined, self._limit), pilots))
        self._settled = {kind: selection.train(kind) for kind in KINDS}

    def _selection(self, run: Run) -> Selection:
        return Selection(self._format.constellation, self._sps, run)

    def _starts(
        self, kind: str, samples: Array, trained: Callable[[str], Baseline]
    ) -> Iterator[tuple[Baseline, bool]]:
        """Detectors to try, each with whether it must first be refitted to this frame."""
        settled = self._settled.get(kind)
        is_fresh = settled and self._misfit(settled, samples) < _STALE * settled.equalizer.noise
        if settled and is_fresh:
            yield settled, False
            return
        # A preamble is too short for Volterra terms.
        starts = [trained("mlse" if kind == "volterra" else kind)]
        if settled:
            last = self._history[-1]
            last = last._replace(samples=limited(last.samples, self._limit))
            starts += [settled, self._selection(last).refit(kind, settled)]
        # The preamble flatters the filter that was fitted to it, so all the frame is judged too.
        starts.sort(key=lambda one: self._misfit(one, samples, self._format.max_symbols))
        yield from ((start, True) for start in starts[:2])

    def _misfit(self, baseline: Baseline, samples: Array, count: int = 0) -> float:
        """The mean square error on the preamble, and against its decisions up to `count`."""
        equalizer, preamble = baseline.equalizer, self._format.preamble
        filtered = equalizer.filter(samples, MARGIN, MARGIN + max(count, len(preamble)))
        errors = abs(filtered[: len(preamble)] - equalizer.expected(preamble)) ** 2
        misfit = errors[len(equalizer.echoes) :].mean()
        if count:
            misfit += np.mean(abs(filtered - equalizer.expected(equalizer.decide(filtered))) ** 2)
        return float(misfit)

    def _answer(self, kind: str, samples: Array, starts: Iterator[tuple[Baseline, bool]]) -> Answer:
        """Decision-directed least squares refits each start until the frame passes its CRC."""
        preamble, answers = self._format.preamble, []
        for baseline, is_stale in starts:
            for refits in range(_REFITS + 1):
                filtered = baseline.filtered(samples, MARGIN, MARGIN + self._format.max_symbols)
                self.details[kind] = baseline.describe()
                decisions = labels = self._decide(baseline, filtered)
                if refits or not is_stale:
                    frame, labels = self._decode(baseline, filtered, decisions)
                    if frame:
                        return Answer(decisions, frame)
                if refits < _REFITS:
                    labels = np.concatenate([preamble, labels[len(preamble) :]])
                    sized = self._settled.get(kind, baseline)
                    baseline = self._selection(Run(samples, labels, MARGIN)).refit(kind, sized)
            answers.append(Answer(decisions, None))
        return answers[0]

    def _decide(self, baseline: Baseline, filtered: Array) -> Array:
        """With an inner code, the learners' decisions are BCJR's, and so MLSE's are too."""
        equalizer, code = baseline.equalizer, self._format.inner_code
        if not (code and equalizer.searches):
            return equalizer.decide(filtered)
        return equalizer.probabilities(filtered, code.priors).argmax(axis=1).astype(np.uint8)

    def _decode(
        self, baseline: Baseline, filtered: Array, decisions: Array
    ) -> tuple[Frame | None, Array]:
        """With the default's soft retries: the frame, and the best account of its symbols."""
        link, equalizer = self._format, baseline.equalizer
        if link.inner_code and equalizer.searches:
            return decode_in_rounds(link, partial(equalizer.probabilities, filtered))
        if link.inner_code:
            return decode_in_rounds(
                link, lambda priors: priors * equalizer.probabilities(filtered), 1
            )
        if frame := link.decode(decisions):
            return frame, decisions
        found = equalizer.probabilities(filtered)
        second, first = np.argsort(found, axis=1)[:, -2:].T.astype(np.uint8)
        errors = 1 - found.max(axis=1)
        return link.decode(first, errors) or link.guess(first, errors, second), decisions


class PaperRival:
    """The paper's network, Algorithm 1 and Algorithm 2, on the sample at each symbol's peak.

    The paper starts from 5,000 pilots. Here they gather from preambles and verified frames, and the
    network is trained afresh each time that they have doubled.
    """

    def __init__(self, frame_format: LinkFormat, sps: int) -> None:
        self._format, self._sps = frame_format, sps
        self._pilots: list[Run] = []
        self._trained_on = 0
        self._trainer = Trainer()
        self.detail = ""

    def receive(self, samples: Array) -> Answer:
        capture = Capture(as_samples(samples[:: self._sps]), self._format.preamble, 0)
        if self._trained_on < _PAPER_PILOTS:
            self._pilots.append(Run(capture.samples, capture.preamble, MARGIN))
            count = sum(len(run.symbols) for run in self._pilots)
            if count >= min(2 * self._trained_on, _PAPER_PILOTS):
                model = paper_network(self._format.constellation, self._pilots)
                self._trainer, self._trained_on = Trainer(model, "classifier"), count
                self.detail = f"{describe_network(model)}, Algorithm 2"
        settings = Settings(self._format, model=self._trainer.model, tracking="paper")
        attempt = settings.attempt(capture, self._trainer.model)
        assert attempt
        outcome = Decoder(self._format).decode(attempt, traceback=False)
        self._trainer.learn(outcome)
        return Answer(outcome.decisions, outcome.frame)

    def learn(self, samples: Array, symbols: Array) -> None:
        """The frame just received, as pilots for the initial training only."""
        if self._trained_on < _PAPER_PILOTS:
            self._pilots[-1] = self._pilots[-1]._replace(symbols=symbols)


def paper_network(constellation: Constellation, runs: Sequence[Run]) -> Model:
    """From runs at one sample a symbol. Its delay counts from each symbol's own sample."""
    samples = np.concatenate([run.samples[run.first :][: len(run.symbols)] for run in runs])
    symbols = np.concatenate([run.symbols for run in runs])
    classes = min(len(symbols) // _PILOTS_A_CLASS, MAX_CLASSES)
    found = estimate_alignment(constellation, samples, symbols, None, None, classes, range(1))
    memory, delay = found or (1, 0)
    trellis = Trellis.of(constellation, memory)
    sets = [
        Pilots.of(trellis, as_samples(one.samples), one.symbols, one.first + delay) for one in runs
    ]
    pilots = Pilots(*map(np.concatenate, zip(*sets, strict=True)))
    sample_type = "complex" if np.iscomplexobj(samples) else "float"
    return Model(Classifier.fit(trellis, pilots), sample_type, delay)


def describe_network(model: Model) -> str:
    return f"the paper's network, memory {model.trellis.memory}"


def describe_default(model: Model) -> str:
    stages = model.stages.describe(model.trellis.order) if model.stages else []
    return ", ".join([*stages, f"{model.likelihood.kind} with memory {model.trellis.memory}"])
