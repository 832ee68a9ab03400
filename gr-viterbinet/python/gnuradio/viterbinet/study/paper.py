"""The nine result figures of the paper's section V. docs/paper.md explains every curve."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

from ..base.arrays import Array
from ..channels import decaying_taps, fading_taps
from .figure import CODED_BER, SER, SNR, Figure, Labels, Part
from .points import FADING_DETECTORS, PAPER_BLOCKS, FadingPoint, StaticPoint
from .scenario import Scenario, tap_rows
from .scores import Score

# Channels go by their gamma in tenths. The smaller sets are the middles of equal groups.
_ALL, _FOUR, _TWO = range(1, 21), (3, 8, 13, 18), (5, 15)
_AWGN_SNRS = range(-6, 11, 2)
_REFERENCES = ("viterbi-traceback", "least-squares", "default")


@dataclass(frozen=True)
class Study:
    quick: bool = False
    seed: int = 0

    def awgn(self) -> Figure:
        return self._against_snr("ISI channel with Gaussian noise", "gaussian", _AWGN_SNRS, 8)

    def poisson(self) -> Figure:
        return self._against_snr("Poisson channel", "poisson", range(10, 35, 2), 28)

    def _against_snr(self, title: str, noise: str, snrs: range, quoted_snr: int) -> Figure:
        parts = [
            Part(self._static(name + csi, noise, snr))
            for name in ("viterbi", "viterbinet")
            for csi in ("", "-uncertain")
            for snr in snrs
        ]
        parts += [
            Part(self._static(name, noise, snr, _TWO if self.quick else _FOUR, 20_000))
            for name in ("sbrnn", "sbrnn-uncertain")
            for snr in (snrs[1::2] if self.quick else snrs)
        ]
        for name in (*_REFERENCES, "least-squares-uncertain"):
            parts += [Part(self._static(name, noise, snr)) for snr in snrs]
        if not self.quick:  # Where the paper quotes values, measure what each economy costs.
            parts += [
                Part(self._static("viterbinet-literal", noise, quoted_snr)),
                Part(self._static("sbrnn", noise, quoted_snr), "sbrnn-20-gammas"),
                Part(self._static("sbrnn-large", noise, quoted_snr, _FOUR, 20_000)),
            ]
        return Figure(Labels(title, SNR, SER), parts)

    def high_snr(self) -> Figure:
        def parts(name: str, curve: str, gammas: Iterable[int], pilots: int = 5000) -> list[Part]:
            symbols = 100_000 if self.quick else 1_000_000
            return [
                Part(self._static(name, "gaussian", snr, gammas, symbols, pilots=pilots), curve)
                for snr in range(12, 17)
            ]

        found = parts("viterbi", "viterbi", _ALL)
        for pilots in (2000, 5000, 15_000, 25_000):
            curve, gammas = f"viterbinet-{pilots}", _FOUR if self.quick else _ALL
            found += parts("viterbinet", curve, _ALL, pilots)
            found += parts("viterbinet-uncertain", f"{curve}-uncertain", gammas, pilots)
        for name in ("least-squares", "default"):
            found += parts(name, name, _ALL)
        return Figure(Labels("High SNR, by the number of pilots", SNR, SER), found)

    def alpha_stable(self) -> Figure:
        snrs = range(10, 31, 2)
        parts = [
            Part(self._static(name, "stable", snr, gammas=[2]))
            for name in ("viterbi-grid", "viterbi", "viterbinet", "sbrnn", *_REFERENCES)
            for snr in (snrs[::2] if self.quick and name == "sbrnn" else snrs)
        ]
        if not self.quick:
            parts.append(Part(self._static("viterbinet-literal", "stable", 22, gammas=[2])))
        return Figure(Labels("ISI channel with alpha-stable noise", SNR, SER), parts)

    def single_snr(self) -> Figure:
        def trained_at(snr: int, csi: str, steady_level: bool = True) -> StaticPoint:
            point = self._static(f"viterbinet{csi}", "gaussian", snr)
            return replace(point, tested_at=tuple(_AWGN_SNRS), steady_level=steady_level)

        parts = [
            Part(self._static(name, "gaussian", snr))
            for name in ("viterbi", "viterbinet", "viterbinet-uncertain", *_REFERENCES[1:])
            for snr in _AWGN_SNRS
        ]
        parts += [
            Part(trained_at(snr, csi), f"trained-at-{snr}dB{csi}".replace("--", "-minus-"))
            for snr in (-2, 4, 8)
            for csi in ("", "-uncertain")
        ]
        parts.append(Part(trained_at(4, "", steady_level=False), "trained-at-4dB-gain-varies"))
        return Figure(Labels("Training at one SNR, and at each", SNR, SER), parts)

    def taps(self) -> Figure:
        given = [
            Score(f"tap-{tap}", block, value)
            for block, row in enumerate(fading_taps(PAPER_BLOCKS).tolist(), 1)
            for tap, value in enumerate(row, 1)
        ]
        return Figure(Labels("The fading channel's taps", "Block", "Tap"), given=given)

    def fading_awgn(self) -> Figure:
        return self._fading_figure("Block fading with Gaussian noise", "gaussian", range(6, 14))

    def fading_poisson(self) -> Figure:
        return self._fading_figure("Block-fading Poisson channel", "poisson", range(26, 39, 2))

    def _fading_figure(self, title: str, noise: str, snrs: range) -> Figure:
        parts = [Part(self._fading(name, noise, snr)) for name in FADING_DETECTORS for snr in snrs]
        return Figure(Labels(title, SNR, CODED_BER), parts)

    def threshold(self) -> Figure:
        thresholds: tuple[float, ...] = (0.002, 0.005, 0.01, 0.02, 0.04, 0.06, 0.08)
        thresholds, parts = thresholds[::2] if self.quick else thresholds, []
        for snr in (8, 12):
            online = self._fading("viterbinet-online", "gaussian", snr)
            parts += [
                Part(replace(online, threshold=x, learning_rate=rate), f"rate-{rate}-{snr}dB", (x,))
                for rate in (0.002, 0.02)
                for x in thresholds
            ]
            parts += [
                Part(self._fading(name, "gaussian", snr), f"{name}-{snr}dB", thresholds)
                for name in ("viterbi-full-csi", "least-squares", "default")
            ]
        return Figure(Labels("Online training's threshold", "Error threshold", CODED_BER), parts)

    def _static(
        self,
        detector: str,
        noise: str,
        snr_db: float,
        gammas: Iterable[int] = _ALL,
        symbols: int = 50_000,
        **options: Any,
    ) -> StaticPoint:
        scenarios = (self._scenario(decaying_taps(n / 10), noise, snr_db, n) for n in gammas)
        return StaticPoint(tuple(scenarios), (detector,), symbols, **options)

    def _fading(self, detector: str, noise: str, snr_db: float) -> FadingPoint:
        scenario = self._scenario(fading_taps(PAPER_BLOCKS), noise, snr_db)
        return FadingPoint(scenario, (detector,), runs=1 if self.quick else 3)

    def _scenario(self, taps: Array, noise: str, snr_db: float, number: int = 0) -> Scenario:
        constellation = "ook" if noise == "poisson" else "bpsk"
        return Scenario(tap_rows(taps), snr_db, noise, constellation, self.seed, number)


FIGURES: dict[str, Callable[[Study], Figure]] = {
    "awgn": Study.awgn,
    "poisson": Study.poisson,
    "high-snr": Study.high_snr,
    "alpha-stable": Study.alpha_stable,
    "single-snr": Study.single_snr,
    "taps": Study.taps,
    "fading-awgn": Study.fading_awgn,
    "fading-poisson": Study.fading_poisson,
    "threshold": Study.threshold,
}
