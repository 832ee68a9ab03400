"""From labelled samples to a model."""

import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import as_samples
from ..base.constellation import Constellation, ConstellationLike
from ..base.errors import ViterbiNetError, require, whole_number
from ..trellis.structure import Trellis
from .alignment import MAX_DELAY, estimate_alignment
from .kinds import LikelihoodChoice, fitter
from .model import Model
from .protocol import Pilots

MIN_PILOTS = 32
MAX_PILOTS = 200_000


def train(
    samples: ArrayLike,
    symbols: ArrayLike,
    *,
    constellation: ConstellationLike = "bpsk",
    memory: int | None = None,
    delay: int | None = None,
    likelihood: LikelihoodChoice = "auto",
) -> Model:
    """Learn a channel from pilots.

    Args:
        samples: One for each symbol, real or complex: shape (N,). NaN and infinity are skipped.
        symbols: The constellation indices that were sent: shape (N,). The first 200,000 are used.
        constellation: A name, a list of points or a GNU Radio constellation object.
        memory: How many symbols touch one sample. None estimates it.
        delay: Symbol t first touches sample t + delay. None estimates it.
        likelihood: "auto", "linear", "density", "classifier", "paper" (the classifier with the
            paper's recipe), or a subclass of `Likelihood`.
    """
    fit, alphabet = fitter(likelihood), Constellation.of(constellation)
    samples, symbols = as_samples(samples), np.asarray(symbols)
    require(
        samples.ndim == 1 and samples.shape == symbols.shape,
        f"each sample needs one symbol, but there are {samples.size} and {symbols.size}",
    )
    samples, symbols = samples[:MAX_PILOTS], symbols[:MAX_PILOTS]
    finite = samples[np.isfinite(samples)]
    require(len(finite) >= MIN_PILOTS, f"training needs {MIN_PILOTS} finite samples or more")
    require((finite != finite[0]).any(), "the samples are all the same: there is no signal")
    require(
        np.isin(symbols, np.arange(alphabet.order)).all(),
        f"symbols must be indices from 0 to {alphabet.order - 1} for {alphabet.name}: "
        "is that their constellation?",
    )
    require((symbols != symbols[0]).any(), "the symbols are all the same: they teach nothing")
    sample_type = "complex" if np.iscomplexobj(samples) else "float"
    require(
        sample_type == "complex" or not alphabet.is_complex,
        f"{alphabet.name} needs complex samples",
    )
    symbols = symbols.astype(np.uint8)
    if memory is not None:
        memory = Trellis.of(alphabet, memory).memory
    if delay is not None:
        delay = whole_number("delay", delay, -MAX_DELAY, MAX_DELAY)
    if memory is None or delay is None:
        found = estimate_alignment(alphabet, samples, symbols, memory, delay)
        if found is None:
            raise ViterbiNetError(
                "the symbols do not explain the samples: check that they belong together and "
                "that the constellation is right, or give both memory and delay"
            )
        memory, delay = found
    trellis = Trellis.of(alphabet, memory)
    pilots = Pilots.of(trellis, samples, symbols, delay)
    require(len(pilots.samples) > 2 * memory, f"too few pilots for memory {memory}, delay {delay}")
    return Model(fit(trellis, pilots), sample_type, delay)
