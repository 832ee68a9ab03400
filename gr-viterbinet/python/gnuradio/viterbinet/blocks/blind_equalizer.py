"""The block that opens a closed eye, between any demodulator and any deframer."""

import numpy as np

from ..base.arrays import Array
from ..frontends.fm.soft_symbols import BlindEqualizer
from .stream import Outputs, StreamBlock


class blind_equalizer(StreamBlock):
    """Binary soft symbols in, better ones out, one for one, with no pilots and no settings.

    The output keeps the input's polarity, level, places and tags. Where there is no signal, or a
    clean one, the input passes as it is. About 3,000 symbols are held back until more come or the
    stream ends.
    """

    def __init__(self) -> None:
        super().__init__("blind_equalizer", np.float32, np.float32)

    def _begin(self) -> None:
        self._equalizer = BlindEqualizer()

    def _process(self, items: Array) -> Outputs:
        return [self._equalizer.push(items)]

    def _finish(self) -> Outputs:
        return [self._equalizer.flush()]
