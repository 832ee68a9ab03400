"""Soft symbols: what a channel with no echoes would have delivered, at the same reliability.

Where the tracker was sure, that is the matched filter's output with the neighbours cancelled.
Elsewhere BCJR gives each symbol's probabilities, and the output is the sample that implies them.
A posterior mean would squeeze the log-likelihood ratios, and need not lie nearest the MAP point.
"""

import numpy as np

from ...base.arrays import Array
from ...trellis.bcjr import posteriors, symbol_probabilities
from ...trellis.branch_law import all_costs
from .block import Block
from .design import Design
from .kernels.estimates import scatter
from .kernels.passes import estimate

# A path that wins by this many nats is right 150 times to one. More runs BCJR more often.
_SURE_NATS = 5.0
# Under this margin in nats, a decision counts for so little in learning the distortion. With more,
# wrong decisions would hide it.
_TRUSTED_MARGIN, _LOW_TRUST = 7.0, 0.05


def soft_symbols(
    design: Design, block: Block, sent: Array, symbols: Array, is_sure: bool = False
) -> tuple[Array, Array]:
    """The block's own symbols on the alphabet's scale, and `Impairments.with_block`'s moves.

    `sent` and `symbols` are the block's decisions. If they are sure, BCJR is left out.
    """
    alphabet, trellis = design.alphabet, design.trellis
    trust = 1.0 if is_sure or design.margin > _TRUSTED_MARGIN else _LOW_TRUST
    # With no echoes, distortion or impulses, the filter's output says it all.
    is_plain = trellis.memory == 1 and not design.is_distorted and not len(design.noise_costs)
    least_margin = -1.0 if is_plain else _SURE_NATS * design.error / design.tracker_noise
    out, sums, (samples, kept, priors, places, is_weighted) = estimate(
        *(block.filtered(design), block.weights, sent, symbols, block.margins, block.count),
        (design.target, trellis.memory, alphabet.points, design.points),
        (design.error, trust, least_margin, np.inf if is_plain else alphabet.spacing / 4),
    )
    if len(samples) and not is_sure:
        costs = all_costs(design.law, samples)
        if is_weighted:
            costs *= kept[:, None]
        probabilities = symbol_probabilities(trellis, posteriors(trellis, costs, priors).branches)
        variance = design.bcjr_noise / (design.power - design.error)
        scatter(
            out, places, probabilities, alphabet.points, alphabet.faces, alphabet.beyond, variance
        )
    return out, sums
