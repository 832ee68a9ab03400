"""The band search: where in the recorded band a preamble is worth looking for.

`Background` learns what the band holds when our signal is not there: a shaped floor, spurs, other
people's signals. Searching all of that all the time would take longer than the samples last.
"""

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
# A signal that gives no frame for `_PATIENCE_FRAMES` frames, and `_PATIENCE_SYMBOLS` at least, is
# someone else's. Less would give up on ours in a fade; more costs time.
_PATIENCE_FRAMES, _PATIENCE_SYMBOLS = 4, 8192
_STEP = 4  # Bins between the levels that are compared: an eighth of the symbol rate.
_FLANK = 0.3  # Symbol rates. A wider flank would take in the next channel.
SAME_SIGNAL = 0.5  # Symbol rates. Centres that are closer belong to one signal.

# Standard deviations by which a level rises if a signal has begun. Lower wastes searches on noise;
# higher loses coded frames at -2 dB.
_RISE = 4.0
_FALL = 4.0  # Standard deviations. A level that falls by more is followed at once.
_DUTY = 16  # The background too is searched in one hop of every `_DUTY`, in case it is ours.


class BandCandidate(NamedTuple):
    frequency: float  # In cycles a symbol. Echoes can put it 0.3 from the carrier.
    level: float  # The power in the band over the floor's.
    prominence: float  # The same over its higher flank's.


class BandSurvey(NamedTuple):
    powers: Array  # The spectrum, lowest frequency first.
    news: Array  # Whether the symbol rate's width from each `_STEP` bins on is worth a search.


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
        self._flanks = np.array([[-1], [1]]) * np.arange(
            round(edge), round(edge + _FLANK * self._bins_a_baud)
        )
        patience = max(_PATIENCE_FRAMES * waveform.format.max_symbols, _PATIENCE_SYMBOLS)
        self._patience = math.ceil(patience * self._sps / self.hop)
        self.background = Background(self._deviation, self._patience)
        self._spectra: dict[int, Array] = {}
        self._quiet_from = -self._patience  # The first hop after the last frame.

    def survey(self, hop: int) -> BandSurvey | None:
        """Of this hop and the next. None if no search is worth its time, as in noise alone."""
        self._spectra = {one: self._spectrum_of(one) for one in (hop, hop + 1)}
        powers = self._spectra[hop] + self._spectra[hop + 1] + 1e-12
        # Over logarithms, a mean is not ruled by a carrier in it.
        sums = np.log(np.concatenate([powers, powers[: self._width]])).cumsum()
        levels = (sums[self._width :: _STEP] - sums[: -self._width : _STEP]) / self._width
        ordered = np.sort(levels)
        is_flat = ordered[-1] - ordered[len(levels) // 5] < _OVER_FLOOR * self._deviation
        if is_flat and hop % self._patience:  # Now and then the background must learn even this.
            return None
        news = self.background.news(levels, hop, learns=hop >= self._quiet_from)
        is_recent = hop < self._quiet_from + self._patience
        return BandSurvey(powers, news) if not is_flat and (is_recent or news.any()) else None

    def candidates(self, survey: BandSurvey, wanted: float | None) -> list[BandCandidate]:
        """The bands to search: the strongest first, or the nearest to `wanted`."""
        bands = self._bands(survey) if survey.news.any() else []
        if wanted is not None:
            bands.sort(key=lambda one: self.distance(one.frequency, wanted))
            return bands[:_MAX_SEARCHED]
        bands.sort(key=lambda one: -one.prominence)
        # A radio's I/Q imbalance makes a weaker, inverted image of the signal itself.
        return sorted(bands[:_MAX_SEARCHED], key=lambda one: -one.level)

    def note_frame(self, end: int) -> None:
        """A frame was found that lasts until this symbol."""
        self._quiet_from = math.ceil(end * self._sps / self.hop)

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

    def _bands(self, survey: BandSurvey) -> list[BandCandidate]:
        powers = without_lines(survey.powers, round(_LINE_WIDTH * self._bins_a_baud))
        # With the quietest place at the ends, no signal lies across them.
        size, bands = len(powers), []
        turn = int(np.convolve(powers, np.ones(3), "same")[1:-1].argmin()) + 1
        powers = np.concatenate([powers[turn:], powers[:turn]])
        floor = np.partition(powers, size // 10)[size // 10]
        inner = np.arange(self._width) - self._width // 2
        for band in find_bands(powers, [self._width], min(_MAX_BANDS, round(self._sps))):
            centre = int(band.centre)
            if band.evidence < self._width * (_OVER_FLOOR * self._deviation) ** 2 / 3:
                break
            step = (centre + turn + inner[0]) % size // _STEP
            if not survey.news.take(range(step - 2, step + 4), mode="wrap").any():
                continue
            inside = powers[centre + inner]
            level = inside.sum() / self._width
            lower, higher = sorted(powers.take(centre + self._flanks, mode="wrap").mean(axis=1))
            if level > lower * (1 + 2 * _OVER_FLANK * self._deviation):
                excess = np.sqrt(np.maximum(inside - lower, 0)) * (inside > level / 4)
                place = round(centre + excess @ inner / excess.sum()) + turn - size // 2
                frequency = self.wrapped(place / self._bins_a_baud)
                bands.append(BandCandidate(frequency, level / floor, level / (higher + floor)))
        return bands


class Background:
    """The running mean of each frequency's level, as a logarithm.

    Args:
        deviation: That of a level from hop to hop, in noise.
        patience: The hops that a signal may last with no frame, and still be searched in each.
    """

    def __init__(self, deviation: float, patience: int) -> None:
        self._deviation, self._patience = deviation, patience
        self._levels: Array | float = 0.0
        self._hops = 0

    def forget(self) -> None:
        self._hops = 0

    def news(self, levels: Array, hop: int, learns: bool) -> Array:
        """Which of a hop's levels are worth a search. With `learns`, they join the mean."""
        rises = levels - self._levels
        rises -= np.sort(rises)[len(rises) // 2]  # The gain may have changed.
        # An irrational step cannot fall in with the frames' period.
        is_due = self._hops < self._patience or hop * (math.sqrt(5) - 1) / 2 % 1 < 1 / _DUTY
        if learns:
            self._hops += 1
            step = 1 / min(self._hops, self._patience)
            self._levels += rises * np.where(rises < -_FALL * self._deviation, 1, step)
        return np.asarray(rises > (-np.inf if is_due else _RISE * self._deviation))
