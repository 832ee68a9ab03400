"""The block that turns branch costs into soft bits."""

import numpy as np

from ..base.constellation import Constellation, ConstellationLike
from ..trellis.bcjr import Bcjr
from ..trellis.structure import Trellis
from .cost_reader import CostReader


class bcjr_detector(CostReader):
    """Vectors of order**memory costs in; out, an LLR for each bit of each symbol.

    An LLR is log P(1) / P(0), so positive means 1, as GNU Radio's FEC decoders expect. A symbol's
    most significant bit comes first. The bits are those of the point's index or, for an object that
    applies a symbol map, of the map's entry at that index: as from `constellation_soft_decoder_cf`.

    Args:
        constellation: A name, a list of points or a GNU Radio constellation object.
        memory: Symbols that touch one sample.
    """

    def __init__(self, constellation: ConstellationLike = "bpsk", memory: int = 4) -> None:
        trellis = Trellis.of(Constellation.labelled(constellation), memory)
        bits = trellis.constellation.bits.shape[1]
        super().__init__(
            "bcjr_detector", trellis, lambda delay: Bcjr(trellis, delay), np.float32, bits
        )
