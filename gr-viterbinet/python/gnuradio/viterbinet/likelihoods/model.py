"""A trained likelihood with all that a detector needs to use it, and its file."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import SAMPLE_TYPES, Array, as_samples
from ..base.errors import ViterbiNetError, one_of, require, whole_number
from ..base.files import PathLike, write_whole
from ..trellis.structure import Trellis
from . import archive
from .alignment import MAX_DELAY
from .detection import Detection
from .kinds import class_of
from .parametric import Parametric
from .protocol import Likelihood, costs_of
from .table import tabulate

_FORMAT, _VERSION = "viterbinet-model", 1


@dataclass(frozen=True)
class Model:
    likelihood: Likelihood
    sample_type: str  # "float" or "complex".
    delay: int = 0  # Symbol t first touches sample t + delay: negative for ISI from later symbols.

    @property
    def trellis(self) -> Trellis:
        return self.likelihood.trellis

    def costs(self, samples: ArrayLike) -> Array:
        """-log p(sample | branch) in nats: float32, shape (N, branches)."""
        return costs_of(self.likelihood, self._accept(samples))

    def detect(
        self, samples: ArrayLike, traceback: bool = True, survivors: int | None = None
    ) -> Array:
        """Symbol indices, lined up as in training: uint8, shape (N,). The same as `detector`'s."""
        table = tabulate(self.likelihood, self.sample_type)
        detection = Detection(self.likelihood, self.delay, traceback, survivors, table)
        return detection.run(self._accept(samples))

    def describe(self) -> str:
        return (
            f"{self.likelihood.kind} likelihood, {self.trellis.constellation.name}, "
            f"{self.sample_type} samples, memory {self.trellis.memory}, delay {self.delay}"
        )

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
    metadata = {
        "format": _FORMAT,
        "version": _VERSION,
        "likelihood": model.likelihood.kind,
        "constellation": [[point.real, point.imag] for point in model.trellis.constellation.values],
        "memory": model.trellis.memory,
        "delay": model.delay,
        "sample_type": model.sample_type,
    }
    return archive.pack(metadata, model.likelihood.save())


def model_from_bytes(data: bytes) -> Model:
    metadata, arrays = archive.unpack(data)
    require(metadata.get("format") == _FORMAT, "it was not written by ViterbiNet")
    version = whole_number("its version", metadata.get("version", 0), 1, 2**31)
    require(version <= _VERSION, f"its format version {version} needs a newer gr-viterbinet")
    require(all(np.isfinite(one).all() for one in arrays.values()), "it holds NaN or infinity")
    try:
        with np.errstate(all="ignore"):
            return _assemble(metadata, arrays)
    except ViterbiNetError:
        raise
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise ViterbiNetError(f"a field is missing or wrong ({error})") from error


def _assemble(metadata: dict[str, Any], arrays: dict[str, Array]) -> Model:
    points = [complex(real, imag) for real, imag in metadata["constellation"]]
    trellis = Trellis.of(points, metadata["memory"])
    likelihood = class_of(str(metadata["likelihood"])).load(trellis, arrays)
    model = Model(
        likelihood,
        one_of("sample_type", metadata["sample_type"], SAMPLE_TYPES),
        whole_number("delay", metadata["delay"], -MAX_DELAY, MAX_DELAY),
    )
    if isinstance(likelihood, Parametric):
        is_complex = np.iscomplexobj(likelihood.means)
        require(is_complex == (model.sample_type == "complex"), "it mixes real and complex")
        require(all(np.isfinite(part).all() for part in likelihood.law), "its values overflow")
    costs = likelihood.costs(np.ones(1, SAMPLE_TYPES[model.sample_type]))
    require(costs.shape == (1, trellis.branches) and not np.isnan(costs).any(), "it gives no costs")
    return model
