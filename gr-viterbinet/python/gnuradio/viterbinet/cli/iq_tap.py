"""Keeping what a radio delivers, for `rx --record`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import datetime, timezone

import numpy as np

from ..base.arrays import Array
from ..base.errors import ViterbiNetError, require
from ..blocks.guard import GuardedBlock
from ..recordings.encoding import FORMATS, kind_of
from ..recordings.streams import STANDARD
from ..recordings.writing import write_recording
from .devices import BUFFER_SAMPLES, Radio


class IqTap(GuardedBlock):
    """Shows its input to each of `readers`, and then passes it on.

    Unlike a sink beside the receiver, it has seen every sample that the receiver has.
    """

    def __init__(self) -> None:
        super().__init__("tap", [np.complex64], [np.complex64])
        self.set_min_output_buffer(0, BUFFER_SAMPLES)
        self.readers: list[Callable[[Array], object]] = []
        self.count = 0

    def _work(self, inputs: list[Array], room: Array) -> int:
        samples = inputs[0][: len(room)]
        for read in self.readers:
            read(samples)
        room[: len(samples)] = samples
        self.consume(0, len(samples))
        self.count += len(samples)
        return len(samples)


def record_path(name: str) -> str:
    """A name with no recording's extension stands for a SigMF pair."""
    require(name != STANDARD, "--record needs a file's name")
    kind = None
    with suppress(ViterbiNetError):
        kind = kind_of(name, None)
    require(kind not in FORMATS or FORMATS[kind].is_complex, f"{name} cannot hold IQ: use .sigmf")
    return name if kind else f"{name}.sigmf-meta"


@contextmanager
def recorded(tap: IqTap, radio: Radio, path: str, description: str) -> Iterator[None]:
    """Record what passes `tap`. The file is kept after Ctrl-C or a failure to decode, too."""
    began = datetime.now(timezone.utc).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
    ending: BaseException | None = None
    with write_recording(
        path,
        None,
        "complex",
        radio.rates.samp_rate,
        description,
        inputs=(),
        frequency=radio.freq,
        fields={"core:hw": radio.name, "core:datetime": began},
    ) as write:
        tap.readers.append(write)
        try:
            yield
        except (KeyboardInterrupt, ViterbiNetError, OSError) as error:
            if tap.error or not tap.count:
                raise
            ending = error
    if ending:
        raise ending
