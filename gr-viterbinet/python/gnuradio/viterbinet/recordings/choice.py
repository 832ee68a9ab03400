"""Choosing the samples or the symbols among a file's signals, by the same rules for every file."""

import re
import shlex
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import Array
from ..base.errors import ViterbiNetError, require
from .recording import Recording

AXIS = re.compile(r"(.*\.)?(t|x|n|x-axis|index|sequence|seconds?|time.*|t_\w?s)")

_SHORTEST = 32  # Fewer values beside longer signals are taps, settings or the like.
_ORDERS = (2, 4, 8, 16, 32, 64)  # The numbers of levels that symbols may have.
_PARTS = [("i", "q"), ("re", "im"), ("real", "imag"), ("real", "imaginary")]
_PARTS += [("inphase", "quadrature"), ("in-phase", "quadrature")]
_CHANNEL = re.compile(r"(c|ch|chan|channel)[ _]?[\da-d]")
_SENT = re.compile(r"(?<![a-z])(tx|sent|transmit|label|pattern|prbs)|tx$", re.IGNORECASE)
_RECEIVED = re.compile(r"(?<![a-z])(rx|receiv|recv|scored|mask)|rx$", re.IGNORECASE)


@dataclass(frozen=True)
class Choice:
    """Which of a file's signals is wanted."""

    name: str | None = None  # A label or a number, or those of I and Q as in "2,3".
    is_complex: bool = False  # Two real signals are then I and Q.
    symbols: bool = False  # The symbols are wanted, and not the samples.
    flag: str | None = None  # The flag that gives `name`, for messages.
    iq: bool = False  # One real signal is then I and Q in turn.


def choose(path: str, signals: list[Recording], choice: Choice) -> Recording:
    """The signal that is named, or else the only one that could be meant."""
    if choice.name is not None:
        named = _named(signals, choice.name)
        parts = [_named(signals, part) for part in choice.name.split(",")]
        if not named and [len(part) for part in parts] == [1, 1]:
            return _complex(path, parts[0][0], parts[1][0])
        held = _listed(signals) if len(signals) > 1 else "one signal"
        require(named, f"{path} has no {choice.name!r}: it holds {held}")
        signals = named
    signals = [signal for signal in signals if signal.is_default] or signals
    if len(signals) > 1:
        signals = _likeliest(_with_pairs_joined(path, signals), choice.symbols)
    if len(signals) == 2 and (choice.is_complex or choice.iq) and _may_pair(*signals):
        return _complex(path, *signals)
    first = signals[0].label
    if len(signals) > 1:
        role = "symbols" if choice.symbols else "samples"
        flag = f" or {choice.flag} {shlex.quote(first)}" if choice.flag else ""
        raise ViterbiNetError(
            f"{path} holds {_listed(signals)}: name the {role}, "
            f"as in {shlex.quote(f'{path}:{first}')}{flag}; "
            f"{first},{signals[1].label} takes two as I and Q"
        )
    require(
        choice.name or not (AXIS.fullmatch(signals[0].stem) and is_axis(signals[0])),
        f"{path} holds only {first}, which counts up, and no signal",
    )
    return signals[0]


def is_axis(signal: Recording) -> bool:
    """Whether it holds times or sample numbers, which may have been rounded until equal."""
    try:
        values = signal.preview
    except ViterbiNetError:  # A bad cell matters only in a signal that may be used.
        return False
    if np.iscomplexobj(values) or len(values) < 2:
        return False
    falls, levels = np.mean(np.diff(values.astype(float)) < 0), len(np.unique(values))
    if AXIS.fullmatch(signal.stem) or signal.seconds:
        # It starts again with each segment of a capture. Held symbols seldom fall either.
        return bool(falls <= (0.02 if levels > 16 else 0))
    is_first = signal.label == "1" and values[0] != 0  # Zeros are a signal's silence.
    return not falls and (levels > 2 or is_first)


def quadrature_name(name: str, names: Sequence[str]) -> str | None:
    """Which of `names` is Q, if `name` is I: `rx_q` for `rx_i`. All are in lower case."""
    for real, imaginary in _PARTS:
        for found in re.finditer(rf"(?<![a-z]){real}|{real}(?![a-z])", name):
            partner = name[: found.start()] + imaginary + name[found.end() :]
            if partner in names:
                return partner
    return None


def _listed(signals: list[Recording]) -> str:
    more = f" and {len(signals) - 8} more" if len(signals) > 8 else ""
    return ", ".join(signal.label for signal in signals[:8]) + more


def _named(signals: list[Recording], name: str) -> list[Recording]:
    """Those with that name or number, or else those inside a struct or matrix of that name."""

    def plain(text: str) -> str:
        return re.sub(r"[\s()\[\]]", "", text).lower().replace("/", ".")

    wanted = plain(name)
    tests: list[Callable[[Recording], bool]] = [
        lambda one: one.label == name,
        lambda one: wanted in map(plain, (one.label, one.stem, one.stem + one.unit)),
        lambda one: wanted == str(one.number),
        lambda one: f".{wanted.lstrip('.')}." in f".{plain(one.label)}.",
    ]
    return next((found for test in tests if (found := list(filter(test, signals)))), [])


def _with_pairs_joined(path: str, signals: list[Recording]) -> list[Recording]:
    by_name = {signal.label.lower(): signal for signal in signals}
    for name, signal in list(by_name.items()):
        partner = by_name.get(quadrature_name(name, list(by_name)) or "")
        if partner and _may_pair(signal, partner):
            joined = _complex(path, signal, partner)
            signals = [joined if one is signal else one for one in signals if one is not partner]
    return signals


def _likeliest(signals: list[Recording], symbols: bool) -> list[Recording]:
    """Drop what cannot be meant, for as long as something is left."""

    def is_discrete(signal: Recording) -> bool:
        """Symbols use their levels about equally often, which a coarse converter does not."""
        counts = np.unique(signal.preview, return_counts=True)[1]
        is_even = len(counts) in _ORDERS and counts.min() > max(counts.mean() / 4, 1)
        is_few = 2 <= len(counts) <= (16 if symbols else 2) and counts.max() > 1
        return is_even or is_few

    def is_measured(signal: Recording) -> bool:
        """An instrument's channel may show two levels too, and must not lose to an idle one."""
        return bool(signal.unit or signal.samp_rate or _CHANNEL.match(signal.stem))

    tests: list[Callable[[Recording], object]] = [
        lambda one: not is_axis(one),
        lambda one: one.stem == ("symbols" if symbols else "samples"),
        lambda one: len(one.preview) >= _SHORTEST or (symbols and is_discrete(one)),
        lambda one: (one.preview != one.preview[:1]).any() or is_measured(one),
        lambda one: is_discrete(one) == symbols or (not symbols and is_measured(one)),
        lambda one: not (_RECEIVED if symbols else _SENT).search(one.label),
    ]
    for test in tests:
        signals = list(filter(test, signals)) or signals
    return signals


def _may_pair(real: Recording, imaginary: Recording) -> bool:
    return real.sample_type == imaginary.sample_type == "float" and real.count == imaginary.count


def _complex(path: str, real: Recording, imaginary: Recording) -> Recording:
    name = f"{real.label},{imaginary.label}"
    require(_may_pair(real, imaginary), f"{path}: as I and Q, {name} must be real and equally long")

    def chunks() -> Iterator[Array]:
        for parts in zip(real.chunks(), imaginary.chunks(), strict=True):
            with np.errstate(over="ignore"):
                pairs = np.stack(parts, 1)
                pairs = real.encoding.scaled(pairs) if real.encoding else pairs.astype(np.float32)
            yield pairs.view(np.complex64)[:, 0]

    return replace(real, label=name, chunks=chunks, encoding=None)
