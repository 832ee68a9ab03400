"""The one exception that bad input raises, and the checks that raise it."""

from collections.abc import Collection
from numbers import Integral, Real


class ViterbiNetError(ValueError):
    """Bad input. The message is one line that names the cause."""


def require(condition: object, message: str) -> None:
    if not condition:
        raise ViterbiNetError(message)


def one_of(name: str, value: str, choices: Collection[str]) -> str:
    require(
        isinstance(value, str) and value in choices,
        f"{name} must be one of {', '.join(choices)}, not {value!r}",
    )
    return value


def whole_number(name: str, value: float, lowest: int, highest: int) -> int:
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    require(
        whole and lowest <= value <= highest,
        f"{name} must be a whole number from {lowest} to {highest}, not {value!r}",
    )
    return int(value)


def number(name: str, value: float, lowest: float, highest: float) -> float:
    require(
        isinstance(value, Real) and lowest <= value <= highest,
        f"{name} must be a number from {lowest:g} to {highest:g}, not {value!r}",
    )
    return float(value)
