"""Coded bit error rates under block fading, with one of the paper's bare frames in each block."""

from dataclasses import dataclass, replace

import numpy as np

from ..adaptive.model import Model
from ..base.arrays import Array
from ..framing.bare import BareFormat
from ..receiving.loop import Receiver
from ..receiving.settings import Settings
from ..receiving.trainer import Trainer
from .detectors import default_model, model_of, search_costs
from .scenario import Scenario
from .scores import Score

PAPER_BLOCKS = 200

# Whether each is told every block's taps, and whether it traces back.
_INFORMED = {
    "viterbi-full-csi": (True, False),
    "viterbi-initial-csi": (False, False),
    "viterbi-traceback": (True, True),
}
# The likelihood and the tracking. Only soft tracking, which is not the paper's, traces back.
_LEARNERS = {
    "viterbinet-online": ("classifier", "paper"),
    "viterbinet-initial": ("classifier", "off"),
    "viterbinet-composite": ("classifier", "off"),
    "least-squares": ("linear", "soft"),
    "default": ("auto", "soft"),
}
DETECTORS = (*_INFORMED, *_LEARNERS)

_COMPOSITE_ROWS = 3 * np.arange(1, 11) - 1  # The paper's blocks 3, 6, ..., 30.
_STRETCH = 10  # Frames: a receiver that loses one is likely to lose the next.
_LEAST_BURST = 15  # A frame fails with 17 wrong bytes or more, and seven in eight are data.


@dataclass(frozen=True)
class FadingPoint:
    """Train receivers before the first block, and give them all the same run of frames."""

    scenario: Scenario
    detectors: tuple[str, ...]
    runs: int  # The most. Each has new pilots, payloads and noise.
    blocks: int = PAPER_BLOCKS  # In each run.
    pilots: int = 5000
    target_errors: int | None = None  # Stop after the run in which every detector has this many.
    threshold: float = 0.02  # Algorithm 2's, like the learning rate.
    learning_rate: float = 0.002

    def run(self) -> list[Score]:
        frame_format = BareFormat(self.scenario.constellation)
        runs: list[Array] = []
        while len(runs) < self.runs:
            runs.append(self._bit_errors(replace(self.scenario, number=len(runs)), frame_format))
            if self.target_errors and np.sum(runs, axis=(0, 2)).min() >= self.target_errors:
                break
        counts = np.add.reduceat(np.array(runs), np.arange(0, self.blocks, _STRETCH), axis=2)
        bits = len(runs) * self.blocks * 8 * frame_format.payload_bytes
        return [
            Score.of(name, self.scenario.snr_db, counts[:, index], bits, _LEAST_BURST)
            for index, name in enumerate(self.detectors)
        ]

    def _bit_errors(self, scenario: Scenario, frame_format: BareFormat) -> Array:
        """Shape (detectors, blocks)."""
        size = (self.blocks, frame_format.payload_bytes)
        sent = scenario.rng("payloads").integers(256, size=size, dtype=np.uint8)
        symbols = np.concatenate([frame_format.encode(payload.tobytes()) for payload in sent])
        channel = scenario.channel("test", frame_format.max_symbols)
        samples = channel(frame_format.constellation.points[symbols]).reshape(self.blocks, -1)
        errors = []
        for name in self.detectors:
            if name in _INFORMED:
                payloads = _decode_informed(scenario, frame_format, samples, *_INFORMED[name])
            else:
                model = _initial_model(name, scenario, self.pilots)
                payloads = self._receive(model, frame_format, samples, *_LEARNERS[name])
            received = np.frombuffer(b"".join(payloads), np.uint8).reshape(size)
            errors.append(np.unpackbits(received ^ sent, axis=1).sum(1, np.int64))
        return np.array(errors)

    def _receive(
        self, model: Model, frame_format: BareFormat, samples: Array, likelihood: str, tracking: str
    ) -> list[bytes]:
        """Each block's payload, from the loop that the `receiver` block runs."""
        soft = tracking == "soft"
        trainer = Trainer(model, likelihood, None if soft else self.threshold, self.learning_rate)
        front = Settings(frame_format, model=model, tracking=tracking)
        receiver = Receiver(front, trainer, traceback=soft)
        payloads = [bytes(frame_format.payload_bytes)] * self.blocks
        for outcome, _ in (*receiver.push(samples.ravel()), *receiver.flush()):
            block = round(outcome.attempt.capture.offset / frame_format.max_symbols)
            uncorrected = frame_format.uncorrected_payload(outcome.decisions)
            payloads[block] = outcome.frame.payload if outcome.frame else uncorrected
        return payloads


def _initial_model(name: str, scenario: Scenario, count: int) -> Model:
    rows = _COMPOSITE_ROWS % len(scenario.taps) if name == "viterbinet-composite" else [0]
    pilots = scenario.with_taps(np.array(scenario.taps)[rows]).pilots(count)
    if name == "default":
        model = default_model(scenario.trellis, pilots)
        # The receiver takes its samples as they come, with no prefilter.
        return model if model.is_plain else model_of("auto", scenario.trellis, pilots)
    return model_of(_LEARNERS[name][0], scenario.trellis, pilots)


def _decode_informed(
    scenario: Scenario, frame_format: BareFormat, samples: Array, current: bool, traceback: bool
) -> list[bytes]:
    trellis, channel = scenario.trellis, scenario.channel("test")
    costs = (
        channel.true_costs(received, trellis, block if current else 0)
        for block, received in enumerate(samples)
    )
    payloads = []
    for decisions in search_costs(trellis, costs, traceback).reshape(samples.shape):
        frame = frame_format.decode(decisions)
        payloads.append(frame.payload if frame else frame_format.uncorrected_payload(decisions))
    return payloads
