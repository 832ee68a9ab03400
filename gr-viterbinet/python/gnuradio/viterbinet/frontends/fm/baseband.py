"""FM audio or IQ at any rate in; a filtered signal out, to be read at any time."""

from collections.abc import Iterator

import numpy as np

from ...base.arrays import SAMPLE_TYPES, Array
from ...base.errors import number, one_of, require
from ...dsp.buffer import SampleBuffer
from ...dsp.interpolator import interpolate_cubic
from ...dsp.resampler import Resampler, root_raised_cosine
from .discriminator import Discriminator

SPS = 4

_MAX_INPUT_SPS = 20_000
_LOUDEST = 1e12  # Squares and their sums stay finite in float32.
_BATCH_SYMBOLS = 8192  # Filtered at a time, so that memory stays flat however large a call is.
_REACH = 4  # Symbols on each side of the pulse's centre.
_ROLLOFF = 0.5  # Close to an FSK pulse. Any root-raised cosine leaves white noise white.


def finite(samples: Array) -> Array:
    """Float32 samples in which NaN and infinity have become silence."""
    return np.where(np.abs(samples) < _LOUDEST, samples, 0).astype(np.float32, copy=False)


class Baseband(SampleBuffer):
    """`sps` samples for each nominal symbol. Beyond its ends, the end sample repeats."""

    def __init__(self, sps: int = SPS) -> None:
        super().__init__(np.empty(0, np.float32))
        self.sps = sps

    @property
    def start_time(self) -> float:
        return self.start / self.sps

    @property
    def end_time(self) -> float:
        return self.end / self.sps

    def read(self, times: Array) -> tuple[Array, Array]:
        """The signal at `times`, and its change for each symbol of delay."""
        return interpolate_cubic(self.samples, times, self.sps, self.start)

    def between(self, start: float, end: float) -> "Baseband":
        """A copy of what is held between two times."""
        held, part = self.excerpt(int(start * self.sps), int(end * self.sps)), Baseband(self.sps)
        part.samples, part.start = held.samples.copy(), held.start
        return part


class MatchedFilter:
    """Makes `baseband` from the input. The arguments are `fsk_decoder`'s."""

    def __init__(
        self, samp_rate: float, baud: float, sample_type: str, offset: float | None = None
    ) -> None:
        self.is_iq = one_of("sample_type", sample_type, SAMPLE_TYPES) == "complex"
        sps = number("the sample rate", samp_rate, 1, 1e9) / number("the baud rate", baud, 1, 1e8)
        lowest = 1 + self.is_iq
        require(
            lowest <= sps <= _MAX_INPUT_SPS,
            f"{baud:g} baud needs a sample rate from {lowest * baud:g} to "
            f"{_MAX_INPUT_SPS * baud:.0f} Hz, not {samp_rate:.0f}",
        )
        require(self.is_iq or offset is None, "an offset needs IQ: audio has no carrier")
        self.input_sps, self._batch = sps, min(int(_BATCH_SYMBOLS * sps), 1 << 20)
        self.discriminator = Discriminator(samp_rate, baud, offset) if self.is_iq else None
        self.audio_sps = sps = self.discriminator.sps if self.discriminator else sps
        # Slow audio holds less than the pulse's band, and what lies above is only its image.
        rolloff = min(max(sps - 1, 0.05), _ROLLOFF)

        def pulse(times: Array) -> Array:
            taper = np.sin(np.pi / 2 * np.clip(2 - 2 * np.abs(times) / _REACH, 0, 1))
            return root_raised_cosine(times, rolloff) * taper

        self.baseband = Baseband()
        self._resampler = Resampler(pulse, _REACH, sps, SPS, rows=1)
        self._filter(np.zeros(round(_REACH * sps), np.float32))

    def push(self, samples: Array) -> Iterator[Array]:
        """Add to `baseband` a batch at a time, and give each batch's unfiltered audio."""
        for start in range(0, len(samples), self._batch):
            batch = samples[start : start + self._batch]
            if self.discriminator:
                pairs = finite(np.ascontiguousarray(batch, np.complex64).view(np.float32))
                yield self._filter(self.discriminator.push(pairs.view(np.complex64)))
            else:
                yield self._filter(finite(batch))

    def flush(self) -> None:
        if self.discriminator:
            self._filter(self.discriminator.flush())
        self._filter(np.zeros(int(_REACH * self.audio_sps) + 16, np.float32))

    def _filter(self, audio: Array) -> Array:
        self.baseband.append(self._resampler.push(audio[None])[0])
        return audio
