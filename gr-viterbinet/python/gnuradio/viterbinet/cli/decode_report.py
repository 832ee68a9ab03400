"""What `decode` says on stderr: how the pass went and, if it gave nothing, what to try."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..framing import vetting
from ..framing.ax25 import USUAL_BYTES
from ..frontends.fm.front_end import FmFrontEnd
from .decode_remedy import CCSDS_ADVICE, remedy_for

# Noise passes for a signal now and then: for fewer symbols than this, and this fraction of all.
_MIN_SIGNAL_SYMBOLS, _CHANCE_FRACTION = 300, 0.002
_CLEAR_DB = 10.0  # With more SNR than this, noise is not why a frame failed.
_SAME_BAUD = 0.03  # A measured rate this near the given one is no reason for a failure.
_READINGS = ("snr_db", "clock_offset_ppm", "carrier_offset", "inverted")


@dataclass
class PassSummary:
    name: str
    framing: str
    baud: float
    samp_rate: float
    is_iq: bool = False
    offset: float | None = None  # Hz, as given.
    frames: int = 0
    _samples: int = 0
    _is_silent: bool = True
    _sums: dict[str, float] = field(default_factory=dict)

    def add_samples(self, chunk: Array) -> None:
        self._samples += len(chunk)
        if self._is_silent and len(chunk):
            self._is_silent = not (np.isfinite(chunk[1:]) & (chunk[1:] != chunk[:-1])).any()

    def add_frame(self, status: dict[str, Any]) -> None:
        self.frames += 1
        for key in (key for key in _READINGS if status[key] is not None):
            self._sums[key] = self._sums.get(key, 0) + status[key]

    def text(self, view: str, is_damaged: bool, front_end: FmFrontEnd) -> str:
        flaw = "; it is cut off, or its header is wrong" * is_damaged
        where = f"{self._seconds:.1f} s of {self.name} ({view} at {self.samp_rate:.0f} Hz{flaw})"
        notes = list(_withheld(front_end.format))
        if not self.frames:
            notes = notes or [self._findings(front_end)]
            if not (self.offset is None or self._is_silent or front_end.survey.sync_words.any()):
                notes.append(
                    f"Only signals near --offset {self.offset:+.0f} Hz were tried: check its sign, "
                    "or leave it out to search the whole band"
                )
            return f"no frames in {where}: {'. '.join(notes)}"
        means = self._described({key: total / self.frames for key, total in self._sums.items()})
        return ". ".join(
            [f"{self.frames} frame{'s' * (self.frames > 1)} in {where}: {means}", *notes]
        )

    @property
    def _seconds(self) -> float:
        return self._samples / self.samp_rate

    def _described(self, readings: dict[str, Any]) -> str:
        baud = self.baud * (1 + readings["clock_offset_ppm"] / 1e6)
        text = f"SNR {readings['snr_db']:.0f} dB, {baud:.0f} baud"
        if (offset := readings.get("carrier_offset")) is not None:
            text += f", {offset * self.baud:+.0f} Hz from the centre"
        return text + ", inverted" * ((readings["inverted"] or 0) > 0.5)

    def _findings(self, front_end: FmFrontEnd) -> str:
        if self._is_silent:
            return "it is silent. Check the recorder's input and the receiver's squelch"
        survey, frame_format = front_end.survey, front_end.format.inner
        upright, inverted = survey.sync_words
        rate = None if upright + inverted else survey.measure_rate()
        if rate and abs(rate - 1) > _SAME_BAUD:
            locks = (burst.readings.clock_offset_ppm or 0 for burst in survey.bursts[:1])
            if not any(abs(1 + ppm / 1e6 - rate) < 0.002 for ppm in locks):
                baud = float(f"{rate * self.baud:.3g}")
                return f"a signal of {baud:.0f} baud was seen. Try another --baud: {baud:.0f}"
        chance = _MIN_SIGNAL_SYMBOLS + _CHANCE_FRACTION * self._seconds * self.baud
        remedies = (remedy_for(self.framing, frame_format, burst.llrs) for burst in survey.bursts)
        remedy = next(filter(None, remedies), None)
        if not (upright + inverted or remedy or (survey.symbols > chance)):
            if rate:
                seen = f"a signal of {rate * self.baud:.0f} baud was seen"
                return f"{seen}, but it is too weak, or is not 2-FSK"
            check = (
                "--samp-rate and the tuning"
                if self.is_iq
                else "that the receiver was in FM mode and on frequency"
            )
            return (
                f"no lasting 2-FSK signal was seen, at {self.baud:g} baud or any other. "
                f"Check {check}"
            )
        readings = survey.bursts[0].readings._replace(inverted=bool(inverted > upright))
        seen = f"a signal was seen for {min(survey.symbols / self.baud, self._seconds):.1f} s"
        seen += f" ({self._described(readings._asdict())}{', upright' * bool(upright > inverted)})"
        is_clear = (readings.snr_db or 0) > _CLEAR_DB
        if upright + inverted:
            seen += f", with {upright + inverted} sync words whose frames failed their check"
            other = CCSDS_ADVICE if self.framing == "ccsds" else "The sender may use another mode"
        else:
            seen += f", but no {self.framing} frame"
            other = "Try another --framing" + " or --sync-word" * bool(len(frame_format.preamble))
        weak = "The signal may be too weak" + ": IQ may do better" * (
            readings.carrier_offset is None
        )
        return f"{seen}. {remedy or (other if is_clear else f'{weak}. {other}')}"


def _withheld(frame_format: vetting.VettedFormat) -> Iterator[str]:
    """Why frames that passed their check were not printed."""
    other = "ccsds" if getattr(frame_format.inner, "scrambler", "") == "none" else "none"
    reasons = {
        vetting.SCRAMBLER: f"their bytes suggest --scrambler {other}, and any others may be wrong",
        vetting.SHORT: f"short ones, under {USUAL_BYTES} bytes, need a third flag or a long frame",
    }
    for reason, text in reasons.items():
        if count := frame_format.count(reason):
            yield f"{count} frame{'s were' if count > 1 else ' was'} seen and withheld: {text}"
