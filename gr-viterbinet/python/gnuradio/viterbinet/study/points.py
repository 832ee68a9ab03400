"""The three kinds of experiment, each of which gives one point of every detector's curve.

They count symbol errors on fixed taps, bit errors of the paper's bare frames under block fading,
and lost frames with the link's convolutional code.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..adaptive.model import Model
from ..base.arrays import Array
from ..framing.bare import BareFormat
from ..framing.link import LinkFormat
from ..receiving.loop import Receiver, Report
from ..receiving.settings import Settings
from ..receiving.trainer import Trainer
from ..receiving.turbo import MAX_ROUNDS
from ..trellis.bcjr import posteriors, symbol_probabilities
from .detectors import Detector, decode_in_rounds, default_model, model_of, prepare, search_costs
from .scenario import Scenario, Source
from .scores import Score

_ROUND = 10_000  # Symbols from each channel between looks at the error count.
_GUARD = 32  # Symbols at each end of a round, where a search lacks context. They are not counted.
_STATIC_STRETCH = 100  # Symbols: longer than a burst of errors.

PAPER_BLOCKS = 200

# Whether each is told every block's taps, and whether it traces back.
_FADING_INFORMED = {
    "viterbi-full-csi": (True, False),
    "viterbi-initial-csi": (False, False),
    "viterbi-traceback": (True, True),
}
# The likelihood and the tracking. Only soft tracking, which is not the paper's, traces back.
_FADING_LEARNERS = {
    "viterbinet-online": ("classifier", "paper"),
    "viterbinet-initial": ("classifier", "off"),
    "viterbinet-composite": ("classifier", "off"),
    "least-squares": ("linear", "soft"),
    "default": ("auto", "soft"),
}
FADING_DETECTORS = (*_FADING_INFORMED, *_FADING_LEARNERS)

_COMPOSITE_ROWS = 3 * np.arange(1, 11) - 1  # The paper's blocks 3, 6, ..., 30.
_FADING_STRETCH = 10  # Frames: a receiver that loses one is likely to lose the next.
_LEAST_BURST = 15  # A frame fails with 17 wrong bytes or more, and seven in eight are data.

_CODED_INFORMED = {"viterbi": MAX_ROUNDS, "viterbi-one-round": 1}  # The most rounds.
_CODED_LEARNERS = {"viterbinet": "classifier", "least-squares": "linear", "default": "auto"}
CODED_DETECTORS = (*_CODED_INFORMED, *_CODED_LEARNERS)

_CODED_STRETCH = 5  # Frames: a receiver that loses one is likely to lose the next.
_HELD_BACK = 2  # Frames that a receiver may not yet have reported.


@dataclass(frozen=True)
class StaticPoint:
    """Train detectors on each scenario, and count their errors on the same fresh samples."""

    scenarios: tuple[Scenario, ...]  # At one SNR. Their errors are added up.
    detectors: tuple[str, ...]
    symbols: int  # The most to test on each scenario.
    pilots: int = 5000
    target_errors: int | None = None  # Stop once every detector has made this many.
    tested_at: tuple[float, ...] = ()  # SNRs in dB, if not the one that was trained at.
    steady_level: bool = False  # Whether a test SNR changes the noise, and not the signal.

    def run(self) -> list[Score]:
        trained = {name: prepare(name, self.scenarios, self.pilots) for name in self.detectors}
        snrs = self.tested_at or (self.scenarios[0].snr_db,)
        return [score for snr_db in snrs for score in self._test(trained, snr_db)]

    def _test(self, trained: dict[str, list[Detector]], snr_db: float) -> list[Score]:
        sources = [Source(replace(one, snr_db=snr_db), "test") for one in self.scenarios]
        gain = 10 ** ((self.scenarios[0].snr_db - snr_db) / 20) if self.steady_level else 1.0
        rounds: dict[str, list[Array]] = {name: [] for name in trained}
        totals, tested = dict.fromkeys(trained, 0), 0
        while tested < self.symbols and min(totals.values()) < (self.target_errors or np.inf):
            count = min(_ROUND, self.symbols - tested)
            drawn = [source.draw(count + 2 * _GUARD) for source in sources]
            for name, detectors in trained.items():
                wrong = np.array(
                    [
                        (detect(gain * samples) != symbols)[_GUARD:-_GUARD]
                        for detect, (samples, symbols) in zip(detectors, drawn, strict=True)
                    ]
                )
                counts = np.add.reduceat(wrong, np.arange(0, count, _STATIC_STRETCH), 1, np.uint8)
                rounds[name].append(counts)
                totals[name] += int(counts.sum())
            tested += count
        return [
            Score.of(name, snr_db, np.hstack(counts), tested * len(sources))
            for name, counts in rounds.items()
        ]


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
        counts = np.add.reduceat(np.array(runs), np.arange(0, self.blocks, _FADING_STRETCH), axis=2)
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
            if name in _FADING_INFORMED:
                payloads = _decode_informed(
                    scenario, frame_format, samples, *_FADING_INFORMED[name]
                )
            else:
                model = _initial_model(name, scenario, self.pilots)
                payloads = self._receive(model, frame_format, samples, *_FADING_LEARNERS[name])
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
    return model_of(_FADING_LEARNERS[name][0], scenario.trellis, pilots)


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
            name: self._receiver(name, link) for name in self.detectors if name in _CODED_LEARNERS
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
        starts = np.arange(0, sent, _CODED_STRETCH)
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
        return Receiver(settings, Trainer(model, _CODED_LEARNERS[name]))

    def _decodes(self, link: LinkFormat, costs: Array, name: str) -> bool:
        trellis = self.scenario.trellis

        def detect(priors: Array) -> Array:
            return symbol_probabilities(trellis, posteriors(trellis, costs, priors).branches)

        return decode_in_rounds(link, detect, _CODED_INFORMED[name])[0] is not None
