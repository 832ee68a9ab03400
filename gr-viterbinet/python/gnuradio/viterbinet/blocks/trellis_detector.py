"""The block that turns branch costs into symbols."""

import numpy as np

from ..base.constellation import ConstellationLike
from ..trellis.structure import Trellis
from ..trellis.viterbi import viterbi
from .cost_reader import CostReader


class trellis_detector(CostReader):
    """Vectors of order**memory costs in, in gr-trellis's order; a symbol index out for each.

    Args:
        constellation: A name, a list of points or a GNU Radio constellation object.
        memory: Symbols that touch one sample.
        traceback: False gives the paper's Algorithm 1, which decides sooner and errs more.
    """

    def __init__(
        self, constellation: ConstellationLike = "bpsk", memory: int = 4, traceback: bool = True
    ) -> None:
        trellis = Trellis.of(constellation, memory)
        super().__init__(
            "trellis_detector", trellis, lambda delay: viterbi(trellis, delay, traceback), np.uint8
        )
