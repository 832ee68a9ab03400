"""Likelihoods by name."""

from collections.abc import Callable

from ..base.errors import ViterbiNetError, one_of
from ..trellis.structure import Trellis
from . import auto, autoregressive  # noqa: F401  (so that its model files load)
from .classifier import Classifier, PaperClassifier
from .density.model import Density
from .linear import Linear
from .protocol import Likelihood, Pilots

Fitter = Callable[[Trellis, Pilots], Likelihood]
LikelihoodChoice = str | type[Likelihood]

_FITTERS: dict[str, Fitter] = {
    "auto": auto.choose,
    **{built_in.kind: built_in.fit for built_in in (Linear, Density, Classifier, PaperClassifier)},
}
NAMES = tuple(_FITTERS)


def fitter(choice: LikelihoodChoice) -> Fitter:
    """The function that fits a named likelihood, or a user's class."""
    if isinstance(choice, type) and issubclass(choice, Likelihood):
        return choice.fit
    return _FITTERS[one_of("likelihood", choice, NAMES)]


def class_of(kind: str) -> type[Likelihood]:
    """The class for a model file's kind. Only classes that are already defined are found."""
    if kind not in Likelihood._classes:
        raise ViterbiNetError(f"its likelihood {kind[:40]!r} is unknown: import that class first")
    return Likelihood._classes[kind]
