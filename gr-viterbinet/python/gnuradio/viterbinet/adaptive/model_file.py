"""The layout of a model file, versions 1 to 3. docs/model-files.md describes it."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from ..base.arrays import SAMPLE_TYPES, Array
from ..base.errors import ViterbiNetError, number, one_of, require, whole_number
from ..likelihoods.alignment import MAX_DELAY
from ..likelihoods.kinds import class_of
from ..likelihoods.parametric import Parametric
from ..likelihoods.protocol import Likelihood
from ..trellis.structure import Trellis
from . import archive
from .stages import Stages, Synchronization, prefixed, under

Made = TypeVar("Made")

_FORMAT, _VERSION = "viterbinet-model", 3
_GROUPS = ("synchronization.", "prefilter.", "feedback.", "network.", "stages.", "plain.")


def encode(model: Any) -> bytes:
    """A `Model`, in version 1 wherever that can hold it."""
    metadata, arrays = _parts(model)
    version = 1 if model.is_plain else _VERSION
    return archive.pack({"format": _FORMAT, "version": version, **metadata}, arrays)


def decode(data: bytes, make: Callable[..., Made]) -> Made:
    """`make` takes `Model`'s fields, in order."""
    metadata, arrays = archive.unpack(data)
    require(metadata.get("format") == _FORMAT, "it was not written by ViterbiNet")
    version = whole_number("its version", metadata.get("version", 0), 1, 2**31)
    require(version <= _VERSION, f"its format version {version} needs a newer gr-viterbinet")
    require(all(np.isfinite(one).all() for one in arrays.values()), "it holds NaN or infinity")
    try:
        with np.errstate(all="ignore"):
            return _assemble(metadata, arrays, version, make)
    except ViterbiNetError:
        raise
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise ViterbiNetError(f"a field is missing or wrong ({error})") from error


def _parts(model: Any) -> tuple[dict[str, Any], dict[str, Array]]:
    metadata = {
        "likelihood": model.likelihood.kind,
        "constellation": [[point.real, point.imag] for point in model.trellis.constellation.values],
        "memory": model.trellis.memory,
        "delay": model.delay,
        "sample_type": model.sample_type,
    }
    arrays = dict(model.likelihood.save())
    if model.held_out_ser is not None:
        metadata["held_out_ser"] = model.held_out_ser
    if model.synchronization:
        arrays |= prefixed("synchronization", model.synchronization.save())
    if model.stages:
        arrays |= model.stages.save()
    if model.fallback:
        metadata["plain"], plain_arrays = _parts(model.fallback)
        arrays |= prefixed("plain", plain_arrays)
    return metadata, arrays


def _assemble(
    metadata: dict[str, Any], arrays: Mapping[str, Array], version: int, make: Callable[..., Made]
) -> Made:
    points = [complex(real, imag) for real, imag in metadata["constellation"]]
    trellis = Trellis.of(points, metadata["memory"])
    own = {name: arrays[name] for name in arrays if version == 1 or not name.startswith(_GROUPS)}
    likelihood = class_of(str(metadata["likelihood"])).load(trellis, own)
    sample_type = one_of("sample_type", metadata["sample_type"], SAMPLE_TYPES)
    _check(likelihood, sample_type)
    delay = whole_number("delay", metadata["delay"], -MAX_DELAY, MAX_DELAY)
    ser = metadata.get("held_out_ser")
    ser = None if ser is None else number("held_out_ser", ser, 0, 1)
    synchronization = stages = plain = None
    if version > 1:
        is_complex = sample_type == "complex"
        synchronization = Synchronization.load(under("synchronization", arrays), is_complex)
        if synchronization.sps > 1 or under("prefilter", arrays):
            stages = Stages.load(arrays, synchronization.rate, trellis, is_complex)
        if "plain" in metadata:
            plain = _assemble(metadata["plain"], under("plain", arrays), 1, make)
    return make(likelihood, sample_type, delay, ser, synchronization, stages, plain)


def _check(likelihood: Likelihood, sample_type: str) -> None:
    if isinstance(likelihood, Parametric):
        is_complex = np.iscomplexobj(likelihood.means)
        require(is_complex == (sample_type == "complex"), "it mixes real and complex")
        require(all(np.isfinite(part).all() for part in likelihood.law), "its values overflow")
    costs = likelihood.costs(np.ones(1, SAMPLE_TYPES[sample_type]))
    branches = likelihood.trellis.branches
    require(costs.shape == (1, branches) and not np.isnan(costs).any(), "it gives no costs")
