"""Tracking a block again with other carriers, and keeping the one that leaves the least error."""

from collections.abc import Callable

from .block import Block
from .carrier import Carrier

Track = Callable[[Carrier], Block]

# The PLL's other width is tried after so many blocks, or at a mean error of so many noise powers.
# The wide one must leave less than this part of the errors: it always fits a little more noise.
_TRIAL_BLOCKS, _TRIAL_ERROR, _WIDE_ERROR = 48, 1.4, 0.92
_WIDE_MARGIN = 2.5  # Nats. With less, the wide PLL would slip.


def with_best_frequency(track: Track, block: Block, first: Carrier) -> tuple[Block, Carrier]:
    """A burst's first block, and the carrier that it starts with.

    In strong noise, a training sequence leaves the frequency too vague for a narrow PLL.
    """
    carrier, setting = first, (block.design.margin, block.design.alphabet.spacing)
    if not (rivals := first.rivals(*setting)):
        return block, first
    for rival in rivals:
        other = track(rival)
        if _is_better(other, block, 1.0):
            block, carrier = other, rival
    agreeing = first.judged(block.carrier, *setting)
    block.carrier = block.carrier._replace(agreeing=agreeing)
    return block, carrier._replace(agreeing=agreeing)


def with_best_width(track: Track, block: Block, carrier: Carrier) -> tuple[Block, Carrier]:
    """The same for any block, with the PLL wide where phase noise calls for that."""
    is_wide = carrier.is_wide
    is_due = carrier.blocks >= _TRIAL_BLOCKS or (not is_wide and block.error > _TRIAL_ERROR)
    if not (is_due and (is_wide or block.design.margin > _WIDE_MARGIN)):
        return block, carrier
    rival = carrier._replace(is_wide=not is_wide, blocks=0)
    other = track(rival)
    if _is_better(other, block, 1 / _WIDE_ERROR if is_wide else _WIDE_ERROR):
        return other, rival
    block.carrier = block.carrier._replace(blocks=0)
    return block, carrier._replace(blocks=0)


def _is_better(other: Block, block: Block, factor: float) -> bool:
    return (other.locked, -other.error) > (block.locked, -factor * block.error)
