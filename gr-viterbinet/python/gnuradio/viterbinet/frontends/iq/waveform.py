"""What both ends of a radio link agree on: the frames, the rate and the pulse."""

import numpy as np

from ...base.arrays import Array
from ...base.errors import ViterbiNetError, number, require
from ...dsp.resampler import root_raised_cosine
from ...framing.custom import as_format
from ...framing.format import FrameFormat
from ...framing.link import LinkFormat

MAX_SPS = 10_000


class Waveform:
    """The arguments are those of `radio_transmitter` and `radio_receiver`."""

    def __init__(
        self, frame_format: FrameFormat | None = None, sps: float = 4, rolloff: float = 0.35
    ) -> None:
        frame_format = as_format(frame_format)
        if not isinstance(frame_format, LinkFormat):
            raise ViterbiNetError(
                f"a radio link needs LinkFormat frames, not {type(frame_format).__name__}"
            )
        points = frame_format.constellation.points
        require(
            len(points) <= 16 and abs(points.mean()) < 1e-3 * points.std(),
            "a radio link needs a constellation of up to 16 points that is centred on zero, "
            f"not {frame_format.constellation.name}",
        )
        self.format = frame_format
        self.parity_bytes = frame_format.codeword_bytes - frame_format.data_bytes
        self.sps = number("sps", sps, 2, MAX_SPS)
        self.rolloff = number("rolloff", rolloff, 0.1, 1)
        self.reach = max(round(2 / self.rolloff), 4)  # Symbols on each side of the pulse's peak.

    def checked_offset(self, carrier_offset: float | None) -> float | None:
        """A carrier offset over the symbol rate must lie in the recorded band."""
        if carrier_offset is None:
            return None
        return number("carrier_offset", carrier_offset, -self.sps / 2, self.sps / 2)

    def pulse(self, times: Array) -> Array:
        """The root-raised cosine, with unit energy, at times in symbols from its peak."""
        return root_raised_cosine(times, self.rolloff) * np.clip(self.reach - abs(times), 0, 1)
