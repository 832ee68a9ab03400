"""The signals in a file that may hold several, and the choice of the samples or the symbols."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..base.arrays import Array
from ..base.errors import ViterbiNetError, require

MAX_CHANNELS = 64  # A matrix with more rows and more columns than this is no set of signals.

_PREVIEW = 4096  # Values by which a signal is judged.
_SHORTEST = 32  # Fewer values beside longer signals are taps, settings or the like.
_MOST_LEVELS = 16
_PARTS = [("i", "q"), ("re", "im"), ("real", "imag"), ("real", "imaginary")]
_PARTS += [("inphase", "quadrature"), ("in-phase", "quadrature")]
_AXIS = re.compile(r"(.*\.)?(t|x|n|x-axis|index|sequence|seconds?|time.*|t_\w?s)", re.IGNORECASE)
_CHANNEL = re.compile(r"(c|ch|chan|channel)[ _]?[\da-d]", re.IGNORECASE)
_SENT = re.compile(r"(?<![a-z])(tx|sent|transmit|label|pattern|prbs)|tx$", re.IGNORECASE)
_RECEIVED = re.compile(r"(?<![a-z])(rx|receiv|recv|scored|mask)|rx$", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Signal:
    """A column or a variable."""

    name: str
    chunks: Callable[[], Iterator[Array]]  # Of shape (N,), in the file's own number type.
    count: int | None = None  # None until it has been read.
    number: int | None = None  # Its column, from 1.
    cut_off: bool = False

    @cached_property
    def preview(self) -> Array:
        """Its first values, without those that are missing."""
        values = first_items(self.chunks(), _PREVIEW)
        return values[np.isfinite(values)]

    @cached_property
    def levels(self) -> int:
        return len(np.unique(self.preview))

    @property
    def is_axis(self) -> bool:
        """Whether it holds times or sample numbers, which may have been rounded until equal."""
        if np.iscomplexobj(self.preview) or len(self.preview) < 2:
            return False
        steps = np.diff(self.preview.astype(float))
        if _AXIS.fullmatch(self.name):
            # It starts again with each segment of a capture. Held symbols seldom fall either.
            return np.mean(steps < 0) <= (0.02 if self.levels > _MOST_LEVELS else 0)
        is_first = self.name == "1" and self.preview[0] != 0  # Zeros are a signal's silence.
        return (steps >= 0).all() and (self.levels > 2 or is_first)


@dataclass(frozen=True)
class Choice:
    """Which of a file's signals is wanted."""

    name: str | None = None  # A name or a column's number, or those of I and Q as in "2,3".
    is_complex: bool = False  # Two real signals are then I and Q.
    symbols: bool = False  # The symbols are wanted, and not the samples.
    flag: str | None = None  # The flag that gives `name`, for messages.

    def ambiguous(self, path: str, names: Sequence[str]) -> ViterbiNetError:
        how = f"{path}:{names[0]}" + (f" or {self.flag} {names[0]}" if self.flag else "")
        pair = f"; {names[0]},{names[1]} takes two as I and Q"
        is_pair = len(names) > 1 and not path.lower().endswith(".sigmf")
        return ViterbiNetError(
            f"{path} holds {listed(names)}: name the {'symbols' if self.symbols else 'samples'}, "
            f"as in {how}{pair if is_pair else ''}"
        )


def choose(path: str, signals: list[Signal], choice: Choice) -> Signal:
    """The signal that is named, or else the only one that could be meant."""
    if choice.name is not None:
        named = _named(signals, choice.name)
        parts = [_named(signals, part) for part in choice.name.split(",")]
        if not named and [len(part) for part in parts] == [1, 1]:
            return _complex(path, parts[0][0], parts[1][0])
        names = listed([signal.name for signal in signals])
        require(named, f"{path} has no {choice.name!r}: it holds {names}")
        signals = named
    if len(signals) > 1:
        signals = _likeliest(_with_pairs_joined(path, signals), choice.symbols)
    if len(signals) == 2 and choice.is_complex and _may_pair(*signals):
        return _complex(path, *signals)
    if len(signals) > 1:
        raise choice.ambiguous(path, [signal.name for signal in signals])
    (signal,) = signals
    require(
        choice.name or not (_AXIS.fullmatch(signal.name) and signal.is_axis),
        f"{path} holds only {signal.name}, which counts up, and no signal",
    )
    return signal


def first_items(chunks: Iterable[Array], limit: int) -> Array:
    """The first `limit` items, or all if there are fewer. No more are read."""
    parts, count = [], 0
    for chunk in chunks:
        parts.append(chunk[: limit - count])
        count += len(parts[-1])
        if count == limit:
            break
    return np.concatenate(parts) if parts else np.empty(0, np.float32)


def listed(names: Sequence[str]) -> str:
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")


def quadrature_name(name: str, names: Sequence[str]) -> str | None:
    """Which of `names` is Q, if `name` is I: `rx_q` for `rx_i`. All are in lower case."""
    for real, imaginary in _PARTS:
        for found in re.finditer(rf"(?<![a-z]){real}|{real}(?![a-z])", name):
            partner = name[: found.start()] + imaginary + name[found.end() :]
            if partner in names:
                return partner
    return None


def _named(signals: list[Signal], name: str) -> list[Signal]:
    """Those with that name, or else those inside a struct or matrix of that name."""
    lower = name.strip().lower()
    tests: list[Callable[[Signal], bool]] = [
        lambda signal: signal.name == name,
        lambda signal: signal.name.lower() in (lower, re.sub(r"\s*[(\[].*", "", lower)),
        lambda signal: str(signal.number) == lower,
        lambda signal: f".{lower}." in f".{signal.name.lower()}.",
    ]
    return next((found for test in tests if (found := list(filter(test, signals)))), [])


def _with_pairs_joined(path: str, signals: list[Signal]) -> list[Signal]:
    by_name = {signal.name.lower(): signal for signal in signals}
    for name, signal in list(by_name.items()):
        partner = by_name.get(quadrature_name(name, list(by_name)) or "")
        if partner and _may_pair(signal, partner):
            joined = _complex(path, signal, partner)
            signals = [joined if one is signal else one for one in signals if one is not partner]
    return signals


def _likeliest(signals: list[Signal], symbols: bool) -> list[Signal]:
    """Drop what cannot be meant, for as long as something is left."""

    def is_discrete(signal: Signal) -> bool:
        return 2 <= signal.levels <= _MOST_LEVELS and signal.levels < len(signal.preview)

    tests: list[Callable[[Signal], object]] = [
        lambda signal: not signal.is_axis,
        lambda signal: signal.name.lower() == ("symbols" if symbols else "samples"),
        lambda signal: len(signal.preview) >= _SHORTEST or (symbols and is_discrete(signal)),
        # A scope's channel may show few levels too, and a tie must not be broken by chance.
        lambda signal: (
            is_discrete(signal) == symbols or (not symbols and _CHANNEL.match(signal.name))
        ),
        lambda signal: not (_RECEIVED if symbols else _SENT).search(signal.name),
    ]
    for test in tests:
        signals = list(filter(test, signals)) or signals
    return signals


def _may_pair(real: Signal, imaginary: Signal) -> bool:
    are_real = not np.iscomplexobj(real.preview) and not np.iscomplexobj(imaginary.preview)
    return are_real and real.count == imaginary.count


def _complex(path: str, real: Signal, imaginary: Signal) -> Signal:
    name = f"{real.name},{imaginary.name}"
    require(_may_pair(real, imaginary), f"{path}: as I and Q, {name} must be real and equally long")

    def chunks() -> Iterator[Array]:
        for first, second in zip(real.chunks(), imaginary.chunks(), strict=True):
            with np.errstate(over="ignore"):
                yield np.stack([first, second], 1).astype(np.float32).view(np.complex64)[:, 0]

    return replace(real, name=name, chunks=chunks, number=None)
