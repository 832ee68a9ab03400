"""The blocks that give binary soft symbols to any deframer: from 2-FSK, or from a closed eye."""

from functools import partial

import numpy as np

from ..base.arrays import SAMPLE_TYPES, Array
from ..frontends.fm.soft_symbols import BlindEqualizer, FskDemodulator
from .blas import Blas
from .outlet import Pause
from .stream import Outputs, StreamBlock

# By sample type. With more than 0.7 s of audio, a file source on a live pipe waits to fill it.
FSK_BUFFER_BYTES = {"float": 1 << 17, "complex": 1 << 19}

_VITERBI_SYMBOLS = 200  # Enough to come out of gr-satellites' Viterbi decoder, which takes 160.


class fsk_demodulator(StreamBlock):
    """FM audio or IQ in, one soft symbol out for each that was sent, with no knowledge of frames.

    It takes the place of gr-satellites' FSK demodulator before any of its deframers. The higher
    frequency, or positive audio, gives about 1, and the lower about -1. About 6,500 symbols are
    held back until more come or the stream ends. No tag passes.

    Args:
        samp_rate: Samples a second.
        baud: Symbols a second.
        sample_type: "float" for an FM receiver's audio, "complex" for IQ.
        offset: In IQ that holds several signals, about where this one is: Hz from the centre.
    """

    def __init__(
        self, samp_rate: float, baud: float, sample_type: str = "float", offset: float | None = None
    ) -> None:
        self._new_demodulator = partial(FskDemodulator, samp_rate, baud, sample_type, offset)
        self._blas = Blas()
        self._begin()  # Bad arguments raise here, not in the running flowgraph.
        item, size = SAMPLE_TYPES[sample_type], FSK_BUFFER_BYTES[sample_type]
        super().__init__("fsk_demodulator", item, np.float32, tag_rate=None, buffer_bytes=size)

    def _begin(self) -> None:
        self._demodulator = self._new_demodulator()

    def _process(self, items: Array) -> Outputs:
        with self._blas.single_threaded():
            return [self._demodulator.push(items)]

    def _finish(self) -> Outputs:
        # gr-satellites' `fixedlen_tagger` drops frames that it has yet to write when its input runs
        # out. The last symbols, sent after a pause, keep it going until it has written them.
        most, block, last = np.split(self._demodulator.flush(), [-_VITERBI_SYMBOLS, -1])
        return [most, Pause.FOR_MESSAGE, block, Pause.FOR_MESSAGE, last]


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
