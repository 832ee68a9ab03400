"""From labelled samples to a model."""

import math
import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import Array, as_samples
from ..base.constellation import Constellation, ConstellationLike
from ..base.errors import ViterbiNetError, number, require, whole_number
from ..likelihoods import auto
from ..likelihoods.alignment import MAX_DELAY
from ..likelihoods.density.model import Density
from ..likelihoods.kinds import LikelihoodChoice, fitter
from ..likelihoods.linear import Linear
from ..trellis.structure import Trellis
from . import diagnosis
from .grid import Grid, check_sps, whole_grid
from .model import Model
from .pilots import MARGIN, synchronize
from .plain import fit_plain
from .selection import choose

MIN_PILOTS = 32
MAX_PILOTS = 200_000
MAX_FILTER_PILOTS = 50_000  # More would take minutes.

# Nats a symbol that a model with no prefilter leaves. Under the first, one would save under 3% of
# the errors. Over the second, most of those errors are interference.
_WORTHWHILE_NATS, _HOPELESS_NATS = 0.004, 0.25
_MANY_PILOTS = 4000  # With fewer, chance could pass for that, and a full fit is quick.
_SHORTFALL = 0.9  # The least that the samples must span of the symbols, with sps above one.
# A prefilter must have at most this fraction of the errors. It smears what the pilots did not show.
_PREFILTER_MARGIN = 0.97
_FIRST_SYMBOLS = 64  # That a model keeps, to know a stream that starts with its pilots.


class Trained(NamedTuple):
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
    rotation: float = 0,
) -> Model:
    """Learn a channel from pilots. It warns if the model is poor, with the likely cause.

    Args:
        samples: Real or complex: shape (N * sps,). NaN and infinity are skipped.
        symbols: The constellation indices that were sent: shape (N,), with NaN for any that is
            not known. They go with the start of the samples, give or take a delay. The first
            200,000 are used, or 50,000 for a prefilter.
        constellation: A name, a list of points or a GNU Radio constellation object.
        memory: How many symbols the trellis spans. None estimates it.
        delay: With `sps` 1, symbol t first touches sample t + delay, and there is no prefilter.
            None estimates it.
        likelihood: "auto", "linear", "density", "classifier", "paper" (the classifier with the
            paper's recipe), or a subclass of `Likelihood`. With `sps` 1, only "auto" tries a
            prefilter, and only "auto" ever tries products and a table.
        sps: Samples a symbol, from 1 to 1,000, whole or not.
        network: False keeps the table and the products out, which leaves a linear prefilter.
        rotation: Radians by which the modulation turns in each symbol: pi/2 for GMSK.
    """
    alphabet, sps = Constellation.of(constellation), check_sps(sps)
    fitter(likelihood)
    samples, symbols = _checked(as_samples(samples), np.asarray(symbols), alphabet, sps)
    rotation = check_rotation(rotation, np.iscomplexobj(samples))
    is_known = np.isfinite(symbols)
    if memory is not None:
        memory = Trellis.of(alphabet, memory).memory
    if delay is not None:
        delay = whole_number("delay", delay, -MAX_DELAY, MAX_DELAY)
        is_plain = sps == 1 and is_known.all() and not rotation
        require(
            is_plain,
            "with sps above 1, holes or a rotation, the pilots give the delay: leave it out",
        )

    values = np.where(is_known, alphabet.points[np.nan_to_num(symbols).astype(np.uint8)], np.nan)
    grid = whole_grid(samples, sps, rotation)
    trained = fit_model(grid, values, alphabet, likelihood, memory, delay, network, not rotation)
    if not trained:
        advice = diagnosis.other_rate(samples, values, alphabet, sps) or (
            "check that they belong together, and that the constellation and sps are right"
            + ", or give both memory and delay" * (sps == 1)
        )
        raise ViterbiNetError(f"the symbols do not explain the samples: {advice}")
    model, errors = trained
    if settings := model.synchronization:
        # The next stream starts after the samples given, unless these are the whole capture.
        count = len(values)
        length = grid.duration if abs(grid.duration - count) < 2 + count / 400 else count
        unused = max(count - MAX_FILTER_PILOTS, 0) if model.stages else 0
        first = symbols[:_FIRST_SYMBOLS] if is_known[:_FIRST_SYMBOLS].all() else symbols[:0]
        settings = replace(
            settings,
            sps=sps,
            rotation=rotation,
            next_start=settings.next_start + unused * settings.clock_offset + count - length,
            next_phase=settings.next_phase + unused * settings.frequency + length * rotation,
            first_symbols=first.astype(np.uint8),
        )
    if diagnosis.is_poor(errors, alphabet.order):
        cause = diagnosis.cause_of_errors(samples, values, alphabet, sps)
        warnings.warn(f"the SER on held-out pilots is {errors.mean():.2g}: {cause}", stacklevel=2)
    ser = float(errors.mean()) if len(errors) else None
    return replace(model, held_out_ser=ser, synchronization=settings)


def fit_model(
    grid: Grid,
    values: Array,
    constellation: Constellation,
    likelihood: LikelihoodChoice,
    memory: int | None = None,
    delay: int | None = None,
    nonlinear: bool = True,
    may_be_plain: bool = True,
    near: int = 0,
) -> Trained | None:
    """`train`, for points that start about time `near` on a grid. None if they are not there."""
    fit, is_auto = fitter(likelihood), likelihood == "auto"
    is_fixed, may_filter = memory is not None and delay is not None, is_auto and delay is None
    # Where a prefilter is sure to win, the best likelihood without one is not worth its seconds.
    is_rough, plain = may_filter and len(values) >= _MANY_PILOTS, None
    may_be_plain = may_be_plain and grid.rate == 1 and np.isfinite(values).all()
    if may_be_plain:
        found = (
            None
            if is_fixed and not is_auto
            else synchronize(grid, values, constellation, near, False)
        )
        samples, symbols = grid.read(near, len(values))[:, 0], constellation.nearest(values)
        first_fit = Density.fit_roughly if is_rough else fit
        plain = fit_plain(samples, symbols, constellation, memory, delay, first_fit, found, near)
    structure = plain.structure_left() if plain and may_filter else math.inf
    if plain and is_rough and structure < _HOPELESS_NATS:
        plain, is_rough = plain.refitted(fit), False
        structure = plain.structure_left()

    head = values[:MAX_FILTER_PILOTS]
    wants_filter = not may_be_plain or (may_filter and structure > _WORTHWHILE_NATS)
    if wants_filter and (found := synchronize(grid, head, constellation, near)):
        behind = [Linear.fit, auto.choose_parametric] if is_auto else [fit]
        chosen = choose(
            found.samples,
            found.values,
            constellation,
            found.settings,
            behind,
            memory,
            is_auto and nonlinear,
            is_decided=bool(np.isnan(head).any()),
        )
        if not plain or chosen.cost < _PREFILTER_MARGIN * plain.cost():
            fallback = plain.model.plain if plain else None
            return Trained(replace(chosen.model, fallback=fallback), chosen.score.wrong)
    if not plain:
        return None
    plain = plain.refitted(fit) if is_rough else plain
    # The paper's study fits many classifiers, and needs no second fit of each.
    is_cheap = not is_fixed or likelihood in ("auto", "linear", "density")
    return Trained(plain.model, plain.held_out_errors(fit) if is_cheap else np.zeros(0))


def check_rotation(rotation: float, is_complex: bool) -> float:
    rotation = number("rotation", rotation, -math.pi, math.pi)
    require(is_complex or not rotation, "a rotation needs complex samples")
    return rotation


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
    require(symbols.dtype.kind in "biufc", "symbols must be numbers: the constellation's indices")
    known = symbols[~np.isnan(symbols)]
    require(len(known) >= MIN_PILOTS, f"training needs {MIN_PILOTS} symbols or more")
    require((finite != finite[0]).any(), "the samples are all the same: there is no signal")
    require(
        np.isin(known, np.arange(alphabet.order)).all(),
        f"symbols must be indices from 0 to {alphabet.order - 1} for {alphabet.name}: "
        "is that their constellation?",
    )
    require((known != known[0]).any(), "the symbols are all the same: they teach nothing")
    require(
        np.iscomplexobj(samples) or not alphabet.is_complex,
        f"{alphabet.name} needs complex samples",
    )
    return samples, symbols.real.astype(float)
