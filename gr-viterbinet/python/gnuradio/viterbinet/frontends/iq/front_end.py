"""The radio's front end: a finder of bursts, and a demodulator that makes a capture of each."""

from collections.abc import Iterator
from typing import Protocol

from ...adaptive.model import Model
from ...base.arrays import Array
from ...framing.format import Frame
from ..protocol import Capture, Decisions, FrontEnd, Readings
from .bursts import Burst
from .decision_directed import DecisionDirected
from .finder import BurstFinder
from .pilot_aided import PilotAided
from .waveform import Waveform


class BurstDemodulator(Protocol):
    """Recovers the carrier, the clock and the channel of one burst at a time."""

    def capture(self, burst: Burst) -> Capture: ...

    def refine(self, capture: Capture, decisions: Decisions | None) -> Capture | None: ...

    def synchronized(self, capture: Capture) -> Array: ...


class IqFrontEnd(FrontEnd):
    """Finds frames of this waveform anywhere in the recorded band.

    Args:
        waveform: What the transmitter sends.
        memory: That of the channel which the captures have. None chooses for each frame.
        carrier_offset: Over the symbol rate: takes the signal nearest to it. None takes any.
        learns: Whether to learn the sender's amplifier from the frames, and cancel its distortion.
    """

    def __init__(
        self,
        waveform: Waveform,
        memory: int | None = None,
        carrier_offset: float | None = None,
        learns: bool = True,
    ) -> None:
        self._waveform, self.sps = waveform, waveform.sps
        self._finder = BurstFinder(waveform, waveform.checked_offset(carrier_offset))
        self._demodulator: BurstDemodulator = (
            DecisionDirected(waveform, memory, learns)
            if waveform.format.inner_code is None
            else PilotAided(waveform, memory)
        )

    def set_carrier_offset(self, carrier_offset: float | None) -> None:
        """Choose another signal. Any thread may call this."""
        self._finder.carrier_offset = self._waveform.checked_offset(carrier_offset)

    def push(self, samples: Array) -> Iterator[Capture]:
        return map(self._demodulator.capture, self._finder.push(samples))

    def flush(self) -> Iterator[Capture]:
        return map(self._demodulator.capture, self._finder.flush())

    def refine(self, capture: Capture, decisions: Decisions | None) -> Capture | None:
        return self._demodulator.refine(capture, decisions)

    def conclude(self, capture: Capture, frame: Frame | None, model: Model | None) -> Readings:
        if isinstance(self._demodulator, DecisionDirected):
            return self._demodulator.conclude(capture, frame)
        return capture.readings

    def synchronized(self, capture: Capture) -> Array:
        """The frame, matched-filtered, with no carrier or clock offset, and not equalized.

        It is complex64 with unit power, at two samples a symbol: shape (2 symbols + `TAPS`,).
        Symbol n's main path peaks within a sample of 2 n + `TAPS_BEFORE`.
        """
        return self._demodulator.synchronized(capture)
