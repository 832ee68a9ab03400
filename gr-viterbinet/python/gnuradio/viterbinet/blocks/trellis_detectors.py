"""The blocks that search a stream of branch costs, for symbols or for soft bits."""

from collections.abc import Callable

import numpy as np
import pmt

from ..base.arrays import Array
from ..base.constellation import Constellation, ConstellationLike
from ..likelihoods.alignment import MAX_DELAY
from ..trellis.bcjr import Bcjr
from ..trellis.search import Search
from ..trellis.structure import Trellis
from ..trellis.viterbi import viterbi
from . import loop_messages
from .stream import Outputs, StreamBlock


class CostReader(StreamBlock):
    """Runs one search over the stream, or one over each frame that `likelihood` has tagged."""

    def __init__(
        self,
        name: str,
        trellis: Trellis,
        new_search: Callable[[int], Search],
        output_type: type,
        outputs_a_symbol: int = 1,
    ) -> None:
        self._new_search, self._search = new_search, new_search(0)
        costs = (np.float32, (trellis.branches,))
        super().__init__(name, costs, output_type, tag_rate=outputs_a_symbol)

    def _begin(self) -> None:
        self._search, self._is_first = self._new_search(0), True
        self._frame_left: int | None = None

    def _process(self, items: Array) -> Outputs:
        if self._is_first:
            self._is_first = False
            for _, delay in self._tags(loop_messages.DELAY_TAG, 1):
                if pmt.is_integer(delay) and abs(pmt.to_long(delay)) <= MAX_DELAY:
                    self._search = self._new_search(pmt.to_long(delay))
        outputs, done = [], 0
        for place, tag in self._tags(loop_messages.FRAME_TAG, len(items)):
            length = loop_messages.frame_length(tag)
            # A tag inside a frame is stray, or a repeat.
            if length and place - done >= (self._frame_left or 0):
                outputs += [*self._push(items[done:place]), self._restart()]
                done, self._frame_left = place, length
        return [output.ravel() for output in (*outputs, *self._push(items[done:]))]

    def _finish(self) -> Outputs:
        return [self._search.flush().ravel()]

    def _push(self, costs: Array) -> list[Array]:
        """A frame's decisions all go out at its end: in lockstep nothing follows until they do."""
        left = self._frame_left
        if left is None or len(costs) < left:
            self._frame_left = left and left - len(costs)
            return [self._search.push(costs)]
        self._frame_left = None
        return [self._search.push(costs[:left]), self._restart(), *self._push(costs[left:])]

    def _restart(self) -> Array:
        ended, self._search = self._search, self._new_search(0)
        return ended.flush()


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
