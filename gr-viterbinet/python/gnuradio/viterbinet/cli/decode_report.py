"""What `decode` says on stderr: how the pass went and, if it gave nothing, what to try."""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from ..frontends.fm.logbook import Logbook, Received

_MIN_SIGNAL_SYMBOLS = 512  # Noise passes for a signal now and then, but not for long.
_NOISE_SHARE = 0.02
_CLEAR_DB = 10.0
_USUAL_BAUDS = (1200, 2400, 4800, 9600, 19200)


@dataclass
class Report:
    name: str
    framing: str
    baud: float
    samp_rate: float
    samples: int = 0
    silent: bool = True
    frames: int = 0
    _inverted: int = 0
    _snr_db: float = 0.0
    _periods: float = 0.0

    def hear(self, chunk: Array) -> None:
        self.samples += len(chunk)
        if self.silent and len(chunk):
            self.silent = not (np.isfinite(chunk[1:]) & (chunk[1:] != chunk[:-1])).any()

    def add(self, received: Received) -> None:
        self.frames += 1
        self._inverted += received.inverted
        self._snr_db += received.snr_db
        self._periods += received.period

    def summary(self, view: str, damaged: bool) -> str:
        return (
            f"{self.frames} frame{'s' * (self.frames > 1)} in {self._heard(view, damaged)}: "
            f"SNR {self._snr_db / self.frames:.0f} dB, "
            f"{self.baud * self.frames / self._periods:.0f} baud"
            f"{', inverted' * (2 * self._inverted > self.frames)}"
        )

    def diagnosis(self, view: str, damaged: bool, logbook: Logbook) -> str:
        return f"no frames in {self._heard(view, damaged)}: {self._findings(logbook)}"

    def _heard(self, view: str, damaged: bool) -> str:
        flaw = "; it is cut off, or its header is wrong" * damaged
        seconds = self.samples / self.samp_rate
        return f"{seconds:.1f} s of {self.name} ({view} at {self.samp_rate:.0f} Hz{flaw})"

    def _findings(self, logbook: Logbook) -> str:
        if self.silent:
            return "it is silent. Check the recorder's input and the receiver's squelch"
        bauds = ", ".join(str(baud) for baud in _USUAL_BAUDS if baud != self.baud)
        snr_db = logbook.best_failure.channel.snr_db if logbook.best_failure else -np.inf
        chance = _NOISE_SHARE * self.samples * self.baud / self.samp_rate
        syncs = logbook.failed_sync_words
        if not syncs and logbook.failed_symbols < _MIN_SIGNAL_SYMBOLS + chance:
            return (
                f"no lasting 2-FSK signal at {self.baud:g} baud was seen. Try another --baud "
                f"({bauds}), and check that the receiver was in FM mode and on frequency"
            )
        seconds = min(logbook.failed_symbols / self.baud, self.samples / self.samp_rate)
        seen = f"a signal was seen for {seconds:.1f} s, at up to {snr_db:.0f} dB SNR"
        if syncs and self.framing == "ccsds":
            advice = "Check --frame-size, --interleaving and --basis"
        elif syncs and snr_db > _CLEAR_DB:
            advice = "The sender may use another mode of this radio"
        elif syncs:
            advice = "The signal is too weak: a recording of IQ may do better"
        else:
            return (
                f"{seen}, but no {self.framing} frame. Try another --framing or --baud ({bauds})"
                + "; the signal may also be too weak" * (snr_db < _CLEAR_DB)
            )
        return f"{seen}, with {syncs} sync words whose frames failed their check. {advice}"
