"""Symbol error rates on channels that do not change."""

from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import Array
from .detectors import Detector, prepare
from .scenario import Scenario, Source
from .scores import Score

_ROUND = 10_000  # Symbols from each channel between looks at the error count.
_GUARD = 32  # Symbols at each end of a round, where a search lacks context. They are not counted.
_STRETCH = 100  # Symbols: longer than a burst of errors.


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
                counts = np.add.reduceat(wrong, np.arange(0, count, _STRETCH), 1, np.uint8)
                rounds[name].append(counts)
                totals[name] += int(counts.sum())
            tested += count
        return [
            Score.of(name, snr_db, np.hstack(counts), tested * len(sources))
            for name, counts in rounds.items()
        ]
