"""A trained likelihood with all that a detector needs to use it."""

import os
import warnings
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import SAMPLE_TYPES, Array, as_samples
from ..base.errors import ViterbiNetError, require
from ..base.files import PathLike, write_whole
from ..likelihoods.protocol import costs_of
from . import archive, model_file
from .detector import Detector
from .parts import Parts


@dataclass(frozen=True)
class Model(Parts):
    fallback: "Model | None" = None  # The best model with no stages, if the pilots gave one.

    @property
    def plain(self) -> "Model | None":
        """This channel's model for a receiver that has no stages, if there is one."""
        if self.stages:
            return self.fallback
        return replace(self, synchronization=None) if self.synchronization else self

    def costs(self, samples: ArrayLike) -> Array:
        """-log p(sample | branch) in nats: float32, shape (symbols, branches)."""
        samples = self._accept(samples) if self.is_plain else self.filtered(samples)
        return costs_of(self.metric, samples)

    def filtered(self, samples: ArrayLike, adapt: bool = True) -> Array:
        """The samples as the likelihood sees them: one a symbol, behind all the stages."""
        return Detector(self, adapt=adapt).run(self._accept(samples)).samples

    def detect(
        self,
        samples: ArrayLike,
        traceback: bool = True,
        survivors: int | None = None,
        adapt: bool = True,
    ) -> Array:
        """One symbol index for each symbol period, lined up as in training: uint8.

        They are the same as `detector`'s. It warns if the samples do not fit the model.
        """
        detector = Detector(self, traceback, survivors, adapt)
        pieces = chain(detector.push(self._accept(samples)), detector.flush())
        symbols = np.concatenate([np.empty(0, np.uint8), *(piece.symbols for piece in pieces)])
        if detector.misfit:
            warnings.warn(detector.misfit, stacklevel=2)
        return symbols

    def describe(self) -> str:
        parts = [
            f"{self.likelihood.kind} likelihood",
            self.trellis.constellation.name,
            f"{self.sample_type} samples",
            f"memory {self.trellis.memory}",
            *[f"delay {self.delay}"] * (not self.stages),
        ]
        if self.synchronization:
            parts += self.synchronization.describe(with_delay=self.stages is not None)
        return ", ".join(parts + (self.stages.describe(self.trellis.order) if self.stages else []))

    def save(self, path: PathLike) -> None:
        """Write a model file, whole or not at all."""
        data = model_to_bytes(self)
        with write_whole(path) as stream:
            stream.write(data)

    def _accept(self, values: ArrayLike) -> Array:
        samples = as_samples(values)
        require(samples.ndim == 1, f"samples must have shape (N,), not {samples.shape}")
        require(
            samples.dtype == SAMPLE_TYPES[self.sample_type],
            f"the model was trained on {self.sample_type} samples, and these are not",
        )
        return samples


ModelLike = Model | PathLike


def load_model(path: PathLike) -> Model:
    """Read a model file. Nothing in it is executed."""
    require(isinstance(path, str | os.PathLike), f"a model is a Model or a path, not {path!r}")
    require(path != "", "no model file is given")
    try:
        with open(path, "rb") as stream:
            data = stream.read(archive.MAX_BYTES + 1)
        require(len(data) <= archive.MAX_BYTES, f"it is over {archive.MAX_BYTES >> 20} MiB")
        return model_from_bytes(data)
    except OSError as error:
        raise ViterbiNetError(f"cannot read the model {path}: {error.strerror}") from error
    except ViterbiNetError as error:
        raise ViterbiNetError(f"{path} is not a usable model: {error}") from error


def as_model(model: ModelLike) -> Model:
    return model if isinstance(model, Model) else load_model(model)


def model_to_bytes(model: Model) -> bytes:
    return model_file.encode(model)


def model_from_bytes(data: bytes) -> Model:
    return model_file.decode(data, Model)
