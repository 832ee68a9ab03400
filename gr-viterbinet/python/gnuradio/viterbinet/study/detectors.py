"""The detectors that the study compares. Learners get pilots alone; Viterbi is told the channel."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial

import numpy as np
from scipy import stats

from ..adaptive.model import Model
from ..adaptive.training import train
from ..base.arrays import Array
from ..base.errors import ViterbiNetError
from ..channels import IsiChannel, StableNoise
from ..framing.format import Frame
from ..framing.link import LinkFormat
from ..likelihoods.classifier import Classifier, PaperClassifier
from ..likelihoods.detection import Detection
from ..likelihoods.protocol import Pilots
from ..likelihoods.table import tabulate
from ..receiving.turbo import MAX_ROUNDS
from ..trellis.bcjr import MIN_PRIOR
from ..trellis.structure import Trellis
from ..trellis.viterbi import viterbi
from . import sbrnn
from .scenario import Labelled, Scenario

Detector = Callable[[Array], Array]  # Samples to symbol indices: both of shape (N,).

_PIECE = 1024  # Samples. Under CSI uncertainty, each piece has its own tap errors.


def prepare(name: str, scenarios: Sequence[Scenario], pilots: int) -> list[Detector]:
    """A detector for each scenario. "-uncertain" after a name puts it under CSI uncertainty."""
    kind = name.removesuffix("-uncertain")
    if kind in _INFORMED:
        return [_INFORMED[kind](scenario, uncertain=kind != name) for scenario in scenarios]
    teachers = [scenario if kind == name else scenario.uncertain() for scenario in scenarios]
    return _LEARNERS[kind](scenarios[0].trellis, [one.pilots(pilots) for one in teachers])


def default_model(trellis: Trellis, pilots: Labelled) -> Model:
    """`train` with no options: it is not even told the memory, unless the pilots show none."""
    try:
        return train(*pilots, constellation=trellis.constellation)
    except ViterbiNetError:
        return model_of("auto", trellis, pilots)


def model_of(likelihood: str, trellis: Trellis, pilots: Labelled) -> Model:
    constellation, memory = trellis.constellation, trellis.memory
    return train(
        *pilots, constellation=constellation, memory=memory, delay=0, likelihood=likelihood
    )


def search_costs(trellis: Trellis, costs: Iterable[Array], traceback: bool) -> Array:
    """Symbol indices from a stream of costs, each piece of shape (N, branches)."""
    search = viterbi(trellis, traceback=traceback)
    return np.concatenate([*map(search.push, costs), search.flush()])


def _informed(
    scenario: Scenario, uncertain: bool, traceback: bool = False, grid: bool = False
) -> Detector:
    trellis, rng = scenario.trellis, scenario.rng("viterbi taps")
    noise = _GridNoise() if grid else scenario.noise
    exact = IsiChannel(scenario.taps, scenario.snr_db, noise)

    def costs(piece: Array) -> Array:
        told = IsiChannel(scenario.noisy_taps(rng), scenario.snr_db, noise) if uncertain else exact
        return told.true_costs(piece, trellis)

    def detect(samples: Array) -> Array:
        pieces = np.split(samples, range(_PIECE, len(samples), _PIECE))
        return search_costs(trellis, map(costs, pieces), traceback)

    return detect


class _GridNoise(StableNoise):
    """The paper's stand-in for the density: its value at the nearest of 50 points in [-5, 5]."""

    def _costs(self, error: Array) -> Array:
        nearest = np.rint((error.clip(-5, 5) + 5) * 49 / 10).astype(int)
        return _grid_costs(self.alpha, self.beta)[nearest]


@cache
def _grid_costs(alpha: float, beta: float) -> Array:
    return -np.log(stats.levy_stable.pdf(np.linspace(-5, 5, 50), alpha, beta))


def frozen_detector(model: Model, traceback: bool) -> Detector:
    """`Model.detect`, frozen, with the table made once."""
    table = tabulate(model.likelihood, model.sample_type)

    def detect(samples: Array) -> Array:
        return Detection(model.likelihood, model.delay, traceback, table=table).run(samples)

    return detect


def _viterbinet(kind: type[Classifier], trellis: Trellis, sets: list[Labelled]) -> list[Detector]:
    sample_type = "complex" if np.iscomplexobj(sets[0][0]) else "float"
    classifiers = kind.fit_many(trellis, [Pilots.of(trellis, *pilots) for pilots in sets])
    return [frozen_detector(Model(one, sample_type), traceback=False) for one in classifiers]


def _sbrnn(design: sbrnn.SbrnnDesign, trellis: Trellis, sets: list[Labelled]) -> list[Detector]:
    return [sbrnn.Sbrnn(*pilots, trellis.order, design).detect for pilots in sets]


def _least_squares(trellis: Trellis, sets: list[Labelled]) -> list[Detector]:
    return [frozen_detector(model_of("linear", trellis, pilots), traceback=True) for pilots in sets]


def _default(trellis: Trellis, sets: list[Labelled]) -> list[Detector]:
    return [default_model(trellis, pilots).detect for pilots in sets]


_INFORMED: dict[str, Callable[..., Detector]] = {
    "viterbi": _informed,
    "viterbi-traceback": partial(_informed, traceback=True),
    "viterbi-grid": partial(_informed, grid=True),
}
_LEARNERS: dict[str, Callable[[Trellis, list[Labelled]], list[Detector]]] = {
    "viterbinet": partial(_viterbinet, Classifier),
    "viterbinet-literal": partial(_viterbinet, PaperClassifier),
    "sbrnn": partial(_sbrnn, sbrnn.SMALL),
    "sbrnn-large": partial(_sbrnn, sbrnn.AUTHORS),
    "default": _default,
    "least-squares": _least_squares,
}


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
