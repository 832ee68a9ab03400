"""Frame loss with the link's convolutional code, on fixed or fading taps."""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from ..framing.link import LinkFormat
from ..receiving.loop import Receiver, Report
from ..receiving.settings import Settings
from ..receiving.trainer import Trainer
from ..receiving.turbo import MAX_ROUNDS
from ..trellis.bcjr import posteriors, symbol_probabilities
from .detectors import model_of
from .rounds import decode_in_rounds
from .scenario import Scenario
from .scores import Score

_INFORMED = {"viterbi": MAX_ROUNDS, "viterbi-one-round": 1}  # The most rounds.
_LEARNERS = {"viterbinet": "classifier", "least-squares": "linear", "default": "auto"}
DETECTORS = (*_INFORMED, *_LEARNERS)

_STRETCH = 5  # Frames: a receiver that loses one is likely to lose the next.
_HELD_BACK = 2  # Frames that a receiver may not yet have reported.


@dataclass(frozen=True)
class CodedPoint:
    """Gives every receiver the same run of frames, each through the next row of taps."""

    scenario: Scenario
    detectors: tuple[str, ...]
    frames: int  # The most.
    pilots: int = 5000  # For the paper's network. The other learners start from the first preamble.
    target_errors: int | None = None  # Stop once every receiver has lost this many frames.

    def run(self) -> list[Score]:
        scenario = self.scenario
        link, rng = LinkFormat(scenario.constellation, code="convolutional"), scenario.rng("data")
        channel = scenario.channel("test", link.max_symbols)
        learners = {
            name: self._receiver(name, link) for name in self.detectors if name in _LEARNERS
        }
        delivered: dict[str, set[int | None]] = {name: set() for name in self.detectors}

        def note(name: str, reports: list[Report]) -> None:
            delivered[name] |= {one.outcome.frame.sequence for one in reports if one.outcome.frame}

        sent = 0
        while sent < self.frames and not self._has_enough(sent, max(map(len, delivered.values()))):
            symbols = link.encode(rng.bytes(link.payload_bytes), sent)
            samples = channel(link.constellation.points[symbols])
            for name in self.detectors:
                if name in learners:
                    note(name, list(learners[name].push(samples)))
                elif self._decodes(link, channel.true_costs(samples, scenario.trellis, sent), name):
                    delivered[name].add(sent)
            sent += 1
        for name, receiver in learners.items():
            note(name, list(receiver.flush()))
        lost = {name: ~np.isin(np.arange(sent), list(got)) for name, got in delivered.items()}
        starts = np.arange(0, sent, _STRETCH)
        return [
            Score.of(name, scenario.snr_db, np.add.reduceat(1 * frames, starts)[None], sent)
            for name, frames in lost.items()
        ]

    def _has_enough(self, sent: int, most_delivered: int) -> bool:
        """A run through a table of taps is never cut short, or its first rows would count more."""
        lost = sent - _HELD_BACK - most_delivered
        return lost >= (self.target_errors or np.inf) and sent % len(self.scenario.taps) == 0

    def _receiver(self, name: str, link: LinkFormat) -> Receiver:
        scenario, model = self.scenario, None
        pilots = scenario.with_taps(scenario.taps[0]).pilots(self.pilots)
        if name == "viterbinet":
            model = model_of("classifier", scenario.trellis, pilots)
        sample_type = "complex" if np.iscomplexobj(pilots[0]) else "float"
        settings = Settings(link, sample_type, model, tracking="paper" if model else "soft")
        return Receiver(settings, Trainer(model, _LEARNERS[name]))

    def _decodes(self, link: LinkFormat, costs: Array, name: str) -> bool:
        trellis = self.scenario.trellis

        def detect(priors: Array) -> Array:
            return symbol_probabilities(trellis, posteriors(trellis, costs, priors).branches)

        return decode_in_rounds(link, detect, _INFORMED[name])[0] is not None
