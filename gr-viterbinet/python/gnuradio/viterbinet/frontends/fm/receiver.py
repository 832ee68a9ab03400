"""FM audio or IQ in, verified frames out."""

from collections.abc import Iterator

from ...base.arrays import Array
from ...base.errors import number, require
from ...framing.format import FrameFormat
from .deframer import Deframer
from .discriminator import Discriminator
from .logbook import Logbook, Received
from .matched_filter import SPS, MatchedFilter
from .reader import Reader
from .tape import Tape

_MAX_SAMPLES_A_SYMBOL = 20_000
_BATCH_SYMBOLS = 8192
_PRELUDE_SYMBOLS = 1 << 17


def _samples_a_symbol(samp_rate: float, baud: float, lowest: int) -> float:
    ratio = number("the sample rate", samp_rate, 1, 1e9) / number("the baud rate", baud, 1, 1e8)
    require(
        lowest <= ratio <= _MAX_SAMPLES_A_SYMBOL,
        f"{baud:g} baud needs a sample rate from {lowest * baud:g} to "
        f"{_MAX_SAMPLES_A_SYMBOL * baud:.0f} Hz, not {samp_rate:.0f}",
    )
    return ratio


class FskReceiver:
    """Decodes 2-FSK from FM audio or from IQ. The frames do not depend on how it is cut up."""

    def __init__(
        self, frame_format: FrameFormat, samp_rate: float, baud: float, iq: bool = False
    ) -> None:
        ratio = _samples_a_symbol(samp_rate, baud, lowest=2 if iq else 1)
        self._discriminator = Discriminator(samp_rate, baud) if iq else None
        if self._discriminator:
            ratio = self._discriminator.samp_rate / baud
        self.logbook = Logbook()
        self._batch = int(_BATCH_SYMBOLS * ratio)
        self._filter, self._tape = MatchedFilter(ratio), Tape(SPS)
        self._deframer = Deframer(frame_format)
        self._reader = Reader(self._tape, self._deframer, self.logbook)

    def push(self, samples: Array) -> Iterator[Received]:
        return self._listen(self._discriminator.push(samples) if self._discriminator else samples)

    def flush(self) -> Iterator[Received]:
        """End the stream, and go back to what failed with all that later frames taught."""
        if self._discriminator:
            yield from self._listen(self._discriminator.flush())
        self._tape.append(self._filter.flush())
        yield from self._read(ended=True)
        logbook = self.logbook
        logbook.closed = True
        while logbook.failures:
            failure = logbook.failures.pop()
            if logbook.frames > failure.frames_known:
                yield from Reader(failure.tape, self._deframer, logbook).advance(ended=True)

    def _listen(self, audio: Array) -> Iterator[Received]:
        for start in range(0, len(audio), self._batch):
            self._tape.append(self._filter.push(audio[start : start + self._batch]))
            yield from self._read(ended=False)
            unlearned = 0 if self.logbook.frames else _PRELUDE_SYMBOLS
            self._tape.forget(self._reader.horizon - unlearned)

    def _read(self, ended: bool) -> Iterator[Received]:
        for received in self._reader.advance(ended):
            if self.logbook.frames == 1:
                # Before the first lesson, a burst may have gone by without even a lock.
                self.logbook.keep(self._tape, received.time - _PRELUDE_SYMBOLS, received.time, 0)
            yield received
