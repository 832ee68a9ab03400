"""FM audio in, verified frames out."""

from collections.abc import Iterator

from ...base.arrays import Array
from ...base.errors import number, require
from ...framing.format import FrameFormat
from .deframer import Deframer
from .logbook import Logbook, Received
from .matched_filter import SPS, MatchedFilter
from .reader import Reader
from .tape import Tape

_MAX_SAMPLES_A_SYMBOL = 10_000
_BATCH_SYMBOLS = 8192


def samples_a_symbol(samp_rate: float, baud: float) -> float:
    ratio = number("the sample rate", samp_rate, 1, 1e9) / number("the baud rate", baud, 1, 1e8)
    require(
        1 <= ratio <= _MAX_SAMPLES_A_SYMBOL,
        f"{baud:g} baud needs a sample rate from {baud:g} to "
        f"{_MAX_SAMPLES_A_SYMBOL * baud:.0f} Hz, not {samp_rate:.0f}",
    )
    return ratio


class FskReceiver:
    """Decodes 2-FSK from an FM discriminator's output, however it is cut into calls."""

    def __init__(self, frame_format: FrameFormat, samp_rate: float, baud: float) -> None:
        ratio = samples_a_symbol(samp_rate, baud)
        self.logbook = Logbook()
        self._batch = int(_BATCH_SYMBOLS * ratio)
        self._filter, self._tape = MatchedFilter(ratio), Tape(SPS)
        self._deframer = Deframer(frame_format)
        self._reader = Reader(self._tape, self._deframer, self.logbook)

    def push(self, audio: Array) -> Iterator[Received]:
        for start in range(0, len(audio), self._batch):
            self._tape.append(self._filter.push(audio[start : start + self._batch]))
            yield from self._reader.advance()
            self._tape.forget(self._reader.horizon)

    def flush(self) -> Iterator[Received]:
        """End the stream, and go back to what failed with all that later frames taught."""
        self._tape.append(self._filter.flush())
        yield from self._reader.advance(ended=True)
        logbook = self.logbook
        logbook.closed = True
        while logbook.failures:
            failure = logbook.failures.pop()
            if logbook.frames > failure.frames_known:
                yield from Reader(failure.tape, self._deframer, logbook).advance(ended=True)
