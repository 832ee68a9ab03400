"""The band search: where in the recorded band a preamble is worth looking for."""

import math
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...dsp.blanker import blank, block_length
from ...dsp.spectrum import find_bands, power_spectrum, without_lines
from .downconverter import Downconverter
from .search import CONTEXT, MAX_KNOWN
from .waveform import Waveform

# The spectrum spans two hops, so a frame that starts in the first fills half of it at least. It
# cannot be longer than a lone burst, which no samples may follow.
_MAX_HOP_SYMBOLS = 1024
_SLACK = 48  # Symbols of a lone burst that filters on the way may hold back.
_TOLERANCE = 3  # The blanker's. Lower would spread a strong neighbour over the floor.
_LINE_WIDTH = 0.28  # Symbol rates. Narrower peaks are carriers; a wider limit would cut signals.
# Standard deviations by which a signal stands over the floor, and over its lower flank. Lower
# wastes searches on noise; higher loses coded frames at -2 dB.
_OVER_FLOOR, _OVER_FLANK = 4.8, 2.5
_MAX_BANDS, _MAX_SEARCHED = 64, 8  # In one spectrum. Each search costs as much as a frame.
# A signal that gave no preamble in so many frames, and symbols, is someone else's. It is then
# searched in one hop of so many, until its power rises by this factor.
_PATIENCE_FRAMES, _PATIENCE_SYMBOLS, _FOREIGN_DUTY, _RISE = 4, 8192, 8, 1.5
_SAME_BAND = 0.3  # Symbol rates by which noise may move a centre from hop to hop.
_FLANK = 0.3  # Symbol rates. A wider flank would take in the next channel.
SAME_SIGNAL = 0.5  # Symbol rates. Centres that are closer belong to one signal.


class Candidate(NamedTuple):
    frequency: float  # In cycles a symbol. Echoes can put it 0.3 from the carrier.
    level: float  # The power in the band over the floor's.
    prominence: float  # The same over its higher flank's.
    since: int  # The hop from which it has been there with no preamble found.


class BandSearch:
    """An energy detector on a fixed grid of hops. Hop k begins at input sample k * `hop`."""

    def __init__(self, waveform: Waveform, stream: Downconverter) -> None:
        self._stream, self._sps = stream, waveform.sps
        self._block = block_length(waveform.sps)
        size = 2 * self._block  # About 32 bins a symbol rate.
        self._window = np.hanning(size + 2)[1:-1].astype(np.float32)
        room, known = waveform.burst_symbols - _SLACK, min(len(waveform.format.preamble), MAX_KNOWN)
        symbols = min(room // 2, room - known - 2 * CONTEXT, _MAX_HOP_SYMBOLS)
        self.hop = max(int(symbols * self._sps / size), 1) * size
        self._bins_a_baud = size / self._sps
        self._width = round(self._bins_a_baud)
        # Of the mean over one symbol rate, in noise. The window wastes half of the samples.
        self._deviation = math.sqrt(self._sps / self.hop)
        edge = (0.5 + waveform.rolloff / 4) * self._bins_a_baud
        self._flank = np.arange(round(edge), round(edge + _FLANK * self._bins_a_baud))
        patience = max(_PATIENCE_FRAMES * waveform.format.max_symbols, _PATIENCE_SYMBOLS)
        self._patience = patience * self._sps / self.hop
        self._spectra: dict[int, Array] = {}
        self._known: list[Candidate] = []

    def spectrum(self, hop: int) -> Array | None:
        """Of this hop and the next. None if it is flat, as that of noise alone is."""
        self._spectra = {one: self._spectrum_of(one) for one in (hop, hop + 1)}
        powers = self._spectra[hop] + self._spectra[hop + 1]
        sums = np.concatenate([powers, powers[: self._width]]).cumsum()
        means = sums[self._width :: 4] - sums[: -self._width : 4]
        means.sort()
        if means[-1] > means[len(means) // 5] * (1 + _OVER_FLOOR * self._deviation):
            return powers
        self._known = []
        return None

    def candidates(self, powers: Array, hop: int, wanted: float | None) -> list[Candidate]:
        """The bands to search in this hop: the strongest first, or the nearest to `wanted`."""
        known, self._known = self._known, []
        for band in self._bands(powers, hop):
            same = [
                one for one in known if self.distance(one.frequency, band.frequency) < _SAME_BAND
            ]
            if same and band.level < _RISE * same[0].level:
                band = band._replace(since=same[0].since, level=max(band.level, same[0].level))
            self._known.append(band)
        # An irrational step cannot fall in with the frames' period.
        is_their_turn = hop * (math.sqrt(5) - 1) / 2 % 1 < 1 / _FOREIGN_DUTY
        bands = [one for one in self._known if is_their_turn or hop - one.since < self._patience]
        if wanted is not None:
            bands.sort(key=lambda one: self.distance(one.frequency, wanted))
            return bands[:_MAX_SEARCHED]
        bands.sort(key=lambda one: (hop - one.since >= self._patience, -one.prominence))
        # A radio's I/Q imbalance makes a weaker, inverted image of the signal itself.
        return sorted(bands[:_MAX_SEARCHED], key=lambda one: -one.level)

    def note_frame(self, frequency: float) -> None:
        self._known = [
            one for one in self._known if self.distance(one.frequency, frequency) > SAME_SIGNAL
        ]

    def wrapped(self, frequency: float) -> float:
        """The same frequency inside the recorded band, whose two edges meet."""
        return math.remainder(frequency, self._sps)

    def distance(self, first: float, second: float) -> float:
        return abs(self.wrapped(first - second))

    def _spectrum_of(self, hop: int) -> Array:
        if hop in self._spectra:
            return self._spectra[hop]
        samples = self._stream.samples(hop * self.hop, self.hop)
        return power_spectrum(blank(samples, self._block, _TOLERANCE)[0], self._window)

    def _bands(self, powers: Array, hop: int) -> list[Candidate]:
        powers = without_lines(powers, round(_LINE_WIDTH * self._bins_a_baud))
        # With the quietest place at the ends, no signal lies across them.
        turn = int((powers + np.roll(powers, 1) + np.roll(powers, -1)).argmin())
        powers, bands = np.roll(powers, -turn), []
        floor = np.quantile(powers, 0.1) + 1e-9 * powers.mean()
        inner = np.arange(self._width) - self._width // 2
        for band in find_bands(powers, [self._width], min(_MAX_BANDS, round(self._sps))):
            centre = int(band.centre)
            if band.evidence < self._width * (_OVER_FLOOR * self._deviation) ** 2 / 3:
                break
            inside = powers[centre + inner]
            level = inside.mean()
            flanks = [
                powers.take(centre + way * self._flank, mode="wrap").mean() for way in (-1, 1)
            ]
            if level > min(flanks) * (1 + 2 * _OVER_FLANK * self._deviation):
                excess = np.sqrt(np.maximum(inside - min(flanks), 0)) * (inside > level / 4)
                place = round(centre + excess @ inner / excess.sum()) + turn - len(powers) // 2
                frequency = self.wrapped(place / self._bins_a_baud)
                bands.append(
                    Candidate(frequency, level / floor, level / (max(flanks) + floor), hop)
                )
        return bands
