"""Turbo equalization for a detector that is not a likelihood: a baseline, or one told the truth."""

from collections.abc import Callable

import numpy as np

from ..base.arrays import Array
from ..framing.format import Frame
from ..framing.link import LinkFormat
from ..receiving.turbo import MAX_ROUNDS
from ..trellis.bcjr import MIN_PRIOR


def decode_in_rounds(
    link: LinkFormat, detect: Callable[[Array], Array], rounds: int = MAX_ROUNDS
) -> tuple[Frame | None, Array]:
    """The frame if its CRC holds, and the likeliest symbols.

    Args:
        link: With an inner code.
        detect: From each point's prior to its probability: both of shape (max_symbols, order).
        rounds: The most. They also stop once two have lessened the expected errors no further.
    """
    assert link.inner_code
    decoding, errors = None, [np.inf, np.inf]
    for _ in range(rounds):
        priors = np.maximum((decoding or link.inner_code).priors, MIN_PRIOR)
        likelihoods = (detect(priors) / priors).astype(np.float32)
        decoding = link.inner_code.decode(likelihoods, decoding)
        errors.append(decoding.byte_errors.sum())
        if (frame := link.decode_outer(decoding)) or errors[-1] >= errors[-3]:
            break
    assert decoding
    return frame, (likelihoods * decoding.priors).argmax(axis=1).astype(np.uint8)
