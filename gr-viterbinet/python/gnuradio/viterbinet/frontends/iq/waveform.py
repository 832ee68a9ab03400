"""What both ends of a radio link agree on: the frames, the rate and the pulse."""

import numpy as np
from scipy.linalg import toeplitz

from ...base.arrays import Array
from ...base.errors import number, require
from ...dsp.resampler import root_raised_cosine
from ...dsp.snr import snr_db
from ...framing.custom import as_format
from ...framing.format import FrameFormat
from ...framing.link import LinkFormat

MAX_SPS = 10_000

_MIN_PREAMBLE = 16  # Symbols. Data would match a shorter one all the time.
_STOPBAND_NOISE = 0.02  # Assumed beyond the band. With less, equalizers would amplify it.


class Waveform:
    """The arguments are those of `radio_transmitter` and `radio_receiver`."""

    def __init__(
        self, frame_format: FrameFormat | None = None, sps: float = 4, rolloff: float = 0.35
    ) -> None:
        frame_format = as_format(frame_format)
        known = len(frame_format.preamble)
        require(
            known >= _MIN_PREAMBLE and len(set(frame_format.preamble.tolist())) > 1,
            f"a radio link finds frames by a preamble of at least {_MIN_PREAMBLE} symbols that are "
            f"not all alike, and {type(frame_format).__name__.strip('_')}'s has {known}",
        )
        points = frame_format.constellation.points
        require(
            len(points) <= 16 and abs(points.mean()) < 1e-3 * points.std(),
            "a radio link needs a constellation of up to 16 points that is centred on zero, "
            f"not {frame_format.constellation.name}",
        )
        self.format = frame_format
        # Of any other format, a frame may be shorter than the longest, and need not be scrambled.
        self.has_one_length = self.is_random = isinstance(frame_format, LinkFormat)
        # From a lone frame's start to the end of the silence that the transmitter puts after it.
        self.burst_symbols = max(frame_format.max_symbols + 128, 512)
        self.sps = number("sps", sps, 2, MAX_SPS)
        self.rolloff = number("rolloff", rolloff, 0.1, 1)
        self.reach = max(round(2 / self.rolloff), 4)  # Symbols on each side of the pulse's peak.

    @property
    def pulse_power(self) -> float:
        """The matched-filtered signal's mean power over Es."""
        return 1 - self.rolloff / 4

    def snr_db(self, signal: float, noise: float) -> float:
        """Es/N0 from two powers in a matched-filtered sample. It is -20 dB at least."""
        return snr_db(max(signal / self.pulse_power, 0.01 * noise), noise)

    def noise_shape(self, taps: int) -> Array:
        """The covariance of unit noise in `taps` matched-filtered samples, half a symbol apart."""
        pulse = self.pulse(np.arange(-taps, taps + 1) / 2)
        overlaps = np.correlate(pulse, pulse, "full")[2 * taps :][:taps]
        return np.asarray(toeplitz(overlaps / overlaps[0]) + _STOPBAND_NOISE * np.eye(taps))

    def checked_offset(self, carrier_offset: float | None) -> float | None:
        """A carrier offset over the symbol rate must lie in the recorded band."""
        if carrier_offset is None:
            return None
        return number("carrier_offset", carrier_offset, -self.sps / 2, self.sps / 2)

    def pulse(self, times: Array) -> Array:
        """The root-raised cosine, with unit energy, at times in symbols from its peak."""
        return root_raised_cosine(times, self.rolloff) * np.clip(self.reach - abs(times), 0, 1)
