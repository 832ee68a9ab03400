"""The paper's network as a comparison trains it: one sample a symbol, and no prefilter."""

from collections.abc import Sequence

import numpy as np

from ...adaptive.model import Model
from ...base.arrays import as_samples
from ...base.constellation import Constellation
from ...likelihoods.alignment import estimate_alignment
from ...likelihoods.classifier import MAX_CLASSES, Classifier
from ...likelihoods.protocol import Pilots
from ...trellis.structure import Trellis
from ..classical.design import Run

_PILOTS_A_CLASS = 12  # At least. With fewer, the network cannot place its branches.


def paper_network(constellation: Constellation, runs: Sequence[Run]) -> Model:
    """From runs at one sample a symbol. Its delay counts from each symbol's own sample."""
    samples = np.concatenate([run.samples[run.first :][: len(run.symbols)] for run in runs])
    symbols = np.concatenate([run.symbols for run in runs])
    classes = min(len(symbols) // _PILOTS_A_CLASS, MAX_CLASSES)
    found = estimate_alignment(constellation, samples, symbols, None, None, classes, range(1))
    memory, delay = found or (1, 0)
    trellis = Trellis.of(constellation, memory)
    sets = [
        Pilots.of(trellis, as_samples(one.samples), one.symbols, one.first + delay) for one in runs
    ]
    pilots = Pilots(*map(np.concatenate, zip(*sets, strict=True)))
    sample_type = "complex" if np.iscomplexobj(samples) else "float"
    return Model(Classifier.fit(trellis, pilots), sample_type, delay)


def describe_network(model: Model) -> str:
    return f"the paper's network, memory {model.trellis.memory}"


def describe_default(model: Model) -> str:
    stages = model.stages.describe(model.trellis.order) if model.stages else []
    return ", ".join([*stages, f"{model.likelihood.kind} with memory {model.trellis.memory}"])
