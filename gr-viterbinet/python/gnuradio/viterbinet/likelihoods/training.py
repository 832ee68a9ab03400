"""From labelled samples to a model."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import Array, as_samples
from ..base.constellation import Constellation, ConstellationLike
from ..base.errors import ViterbiNetError, require, whole_number
from ..trellis.structure import Trellis
from . import auto, diagnosis
from .alignment import MAX_DELAY
from .density.model import Density
from .kinds import LikelihoodChoice, fitter
from .model import Model
from .plain_fit import PlainFit, fit_plain
from .stages import contest, selection
from .stages.pilot_search import MARGIN
from .stages.pilot_sync import Synchronized, synchronize
from .stages.synchronization import check_sps

MIN_PILOTS = 32
MAX_PILOTS = 200_000
MAX_FILTER_PILOTS = 50_000  # More would take minutes, and detection goes on refining the filter.

# Nats a symbol that a model with no prefilter leaves. Under the first, one would save under 3% of
# the errors. Over the second, most of those errors are interference.
_WORTHWHILE_NATS, _HOPELESS_NATS = 0.004, 0.25
_MANY_PILOTS = 4000  # With fewer, chance could pass for that, and a full fit is quick.
_SHORTFALL = 0.9  # The least that the samples must span of the symbols, with sps above one.
# A prefilter must have at most this fraction of the errors. It smears what the pilots did not show.
_PREFILTER_MARGIN = 0.995


class _Trained(NamedTuple):
    model: Model
    errors: Array  # For each pilot held out, whether it was wrong.


def train(
    samples: ArrayLike,
    symbols: ArrayLike,
    *,
    constellation: ConstellationLike = "bpsk",
    memory: int | None = None,
    delay: int | None = None,
    likelihood: LikelihoodChoice = "auto",
    sps: float = 1,
    network: bool = True,
) -> Model:
    """Learn a channel from pilots. It warns if the model is poor, with the likely cause.

    Args:
        samples: Real or complex: shape (N * sps,). NaN and infinity are skipped.
        symbols: The constellation indices that were sent: shape (N,). They go with the start of the
            samples, give or take a delay. The first 200,000 are used, or 50,000 for a prefilter.
        constellation: A name, a list of points or a GNU Radio constellation object.
        memory: How many symbols the trellis spans. None estimates it.
        delay: With `sps` 1, symbol t first touches sample t + delay, and there is no prefilter.
            None estimates it.
        likelihood: "auto", "linear", "density", "classifier", "paper" (the classifier with the
            paper's recipe), or a subclass of `Likelihood`. With `sps` 1, only "auto" tries a
            prefilter, and only "auto" ever tries products and a network.
        sps: Samples a symbol, from 1 to 1,000, whole or not.
        network: False keeps the network out.
    """
    fit, alphabet, sps = fitter(likelihood), Constellation.of(constellation), check_sps(sps)
    samples, symbols = _checked(as_samples(samples), np.asarray(symbols), alphabet, sps)
    if memory is not None:
        memory = Trellis.of(alphabet, memory).memory
    if delay is not None:
        delay = whole_number("delay", delay, -MAX_DELAY, MAX_DELAY)
        require(sps == 1, "with sps above 1 the delay is found from the pilots: leave it out")

    is_auto, is_fixed = likelihood == "auto", memory is not None and delay is not None
    may_filter, plain = is_auto and delay is None, None
    # Where a prefilter is sure to win, the best likelihood without one is not worth its seconds.
    is_rough = may_filter and len(symbols) >= _MANY_PILOTS
    if sps == 1:
        found = (
            None if is_fixed and not is_auto else synchronize(samples, symbols, alphabet, 1, False)
        )
        first_fit = Density.fit_roughly if is_rough else fit
        plain = fit_plain(samples, symbols, alphabet, memory, delay, first_fit, found)
    if plain and is_rough and plain.structure_left() < _HOPELESS_NATS:
        plain, is_rough = plain.refitted(fit), False
    trained = None
    if sps > 1 or (may_filter and (not plain or plain.structure_left() > _WORTHWHILE_NATS)):
        head = symbols[:MAX_FILTER_PILOTS]
        if found := synchronize(samples, head, alphabet, sps):
            behind = auto.choose_parametric if is_auto else fit
            best = selection.linear_candidate(found, head, alphabet, memory, behind)
            best = selection.best_candidate(best, is_auto, network, may_grow=memory is None)
            if not plain or _wins(best, plain, found):
                trained = _with_stages(best, found, plain.model.plain if plain else None)
    if not trained and plain:
        plain = plain.refitted(fit) if is_rough else plain
        # The paper's study fits many classifiers, and needs no second fit of each.
        is_cheap = not is_fixed or likelihood in ("auto", "linear", "density")
        trained = _Trained(plain.model, plain.held_out_errors(fit) if is_cheap else np.zeros(0))
    if not trained:
        advice = diagnosis.other_rate(samples, symbols, alphabet, sps) or (
            "check that they belong together, and that the constellation and sps are right"
            + ", or give both memory and delay" * (sps == 1)
        )
        raise ViterbiNetError(f"the symbols do not explain the samples: {advice}")

    model, errors = trained
    if diagnosis.is_poor(errors, alphabet.order):
        cause = diagnosis.cause_of_errors(samples, symbols, alphabet, sps)
        warnings.warn(f"the SER on held-out pilots is {errors.mean():.2g}: {cause}", stacklevel=2)
    return replace(model, held_out_ser=float(errors.mean()) if len(errors) else None)


def _checked(
    samples: Array, symbols: Array, alphabet: Constellation, sps: float
) -> tuple[Array, Array]:
    ratio = samples.size / max(symbols.size, 1)
    if sps == 1:
        advice = f": if the samples are oversampled, give sps, about {ratio:.4g}" * (ratio > 1.05)
        require(
            samples.ndim == 1 and samples.shape == symbols.shape,
            f"each sample needs one symbol, but there are {samples.size} and {symbols.size}"
            + advice,
        )
    require(samples.ndim == symbols.ndim == 1, "the samples and the symbols must have shape (N,)")
    require(
        ratio > _SHORTFALL * sps or not symbols.size,
        f"{samples.size} samples are too few for {symbols.size} symbols at sps {sps:g}: "
        f"their ratio is {ratio:.4g}",
    )
    symbols = symbols[: min(MAX_PILOTS, round(len(samples) / sps * 1.003))]
    samples = samples[: len(symbols) if sps == 1 else int((len(symbols) + MARGIN) * sps)]
    finite = samples[np.isfinite(samples)]
    fewest = round(MIN_PILOTS * sps)
    require(len(finite) >= fewest, f"training needs {fewest} finite samples or more")
    require(len(symbols) >= MIN_PILOTS, f"training needs {MIN_PILOTS} symbols or more")
    require((finite != finite[0]).any(), "the samples are all the same: there is no signal")
    require(
        np.isin(symbols, np.arange(alphabet.order)).all(),
        f"symbols must be indices from 0 to {alphabet.order - 1} for {alphabet.name}: "
        "is that their constellation?",
    )
    require((symbols != symbols[0]).any(), "the symbols are all the same: they teach nothing")
    require(
        np.iscomplexobj(samples) or not alphabet.is_complex,
        f"{alphabet.name} needs complex samples",
    )
    return samples, symbols.astype(np.uint8)


def _wins(candidate: selection.Candidate, plain: PlainFit, found: Synchronized) -> bool:
    """Both detectors get the same added noise, each on the samples as it takes them."""
    settings, own = found.synchronization, candidate.designer.samples
    start, count = round(settings.start), len(own)

    def detect_plainly(samples: Array) -> Array:
        added = np.roll(np.nan_to_num(samples - own), start) * np.float32(settings.scale)
        return plain.detect(plain.samples[:count] + added)

    is_valid = candidate.designer.is_used | np.isfinite(own)
    detectors = [detect_plainly, candidate.detect]
    without, behind = contest.scores(detectors, own, candidate.symbols, is_valid, candidate.noise())
    # Added noise can hurt a likelihood that relies on the noise's shape, so real errors count too.
    real = [contest.errors_of(one(own), candidate.symbols, is_valid).sum() for one in detectors]
    return bool(behind < _PREFILTER_MARGIN * without and real[1] <= real[0] + real[0] ** 0.5 + 1)


def _with_stages(
    candidate: selection.Candidate, found: Synchronized, plain: Model | None
) -> _Trained:
    sample_type = "complex" if np.iscomplexobj(found.samples) else "float"
    model = Model(
        candidate.likelihood, sample_type, 0, None, found.synchronization, candidate.stages(), plain
    )
    return _Trained(model, candidate.held_out_errors())
