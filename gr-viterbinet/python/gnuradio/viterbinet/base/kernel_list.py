"""Compiling on every core: helper processes work ahead through a list of what will be needed.

`kernels.json` has, for each kind of receiver, its kernels and their types in the order of first
use. `.ci/list-kernels` writes it. If it is out of date, the first run is only slower.
"""

import atexit
import json
import os
import subprocess
import sys
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

from numba import types

LIST_FILE = Path(__file__).with_name("kernels.json")

_PACKAGE = __name__.rsplit(".", 2)[0]
_MOST_HELPERS = 3  # Each takes 200 MB, and the longest kernel bounds the gain.
_RARE = "rare"  # An entry that separates what every run needs from the rest.

used: list[tuple[str, Any]] = []  # By this process, in the list's form.

_compilers: dict[str, Callable[[Any], bool]] = {}
_expected: set[str] = set()
_to_do: deque[tuple[str, Any]] = deque()


def register(function: Callable[..., Any], try_to_compile: Callable[[Any], bool]) -> str:
    """Returns the kernel's name in the list."""
    name = f"{function.__module__.removeprefix(_PACKAGE)}:{function.__name__}"
    _compilers[name] = try_to_compile
    return name


def note_rare_paths() -> None:
    """For a rehearsal: what follows is needed only when frames fail, or with other settings."""
    used.append((_RARE, []))


def note_use(name: str, signature: Any) -> None:
    used.append((name, describe(signature)))


@cache
def by_receiver() -> dict[str, list[Any]]:
    try:
        return dict(json.loads(LIST_FILE.read_text()))
    except (OSError, ValueError):
        return {}


def start_helpers_for(name: str) -> None:
    """A kernel that only one kind of receiver uses shows which is starting."""
    users = [
        part for part, kernels in by_receiver().items() if any(name == one for one, _ in kernels)
    ]
    if len(users) == 1:
        start_helpers(users)


def start_helpers(names: Iterable[str]) -> None:
    """They end with this process, or before."""
    new = [name for name in names if name not in _expected]
    _expect(new)
    code = f"import sys; sys.path[:] = {sys.path!r}; import {__name__} as k; k.help_with({new!r})"
    for _ in range(min(_cores() - 1, _MOST_HELPERS) if new and sys.executable else 0):
        with suppress(OSError):
            nowhere = subprocess.DEVNULL
            command = [sys.executable, "-c", code]
            helper = subprocess.Popen(command, stdin=nowhere, stdout=nowhere, stderr=nowhere)
            atexit.register(_end, helper)


def compile_next(even_if_rare: bool = False) -> bool:
    """Compile the next expected kernel that nobody has begun. False if there is none."""
    while True:
        try:
            name, described = _to_do.popleft()
        except IndexError:
            return False
        if name == _RARE and not even_if_rare:
            _to_do.appendleft((name, described))
            return False
        with suppress(Exception):  # The list is out of date.
            import_module(name.partition(":")[0], _PACKAGE)
            if _compilers[name](restore(described)):
                return True


def help_with(names: list[str]) -> None:
    """A helper's whole life."""
    parent = os.getppid()
    _expect(names)
    while os.getppid() == parent and compile_next(even_if_rare=True):
        pass


def _expect(names: list[str]) -> None:
    _expected.update(names)
    _to_do.extend(entry for name in names for entry in by_receiver()[name])


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _end(helper: subprocess.Popen[bytes]) -> None:
    helper.kill()
    helper.wait()


def describe(kind: Any) -> Any:
    """A Numba type, or a Python tuple of them, as plain JSON values."""
    if isinstance(kind, tuple):
        return [describe(one) for one in kind]
    if isinstance(kind, types.Array):
        flags = kind.layout + "r" * (not kind.mutable) + "u" * (not kind.aligned)
        return f"{kind.dtype} {kind.ndim} {flags}"
    if isinstance(kind, types.BaseNamedTuple):
        owner = kind.instance_class
        fields = dict(zip(kind.fields, describe(tuple(kind.types)), strict=True))
        return {f"{owner.__module__}:{owner.__name__}": fields}
    if isinstance(kind, types.BaseTuple):
        return {"tuple": describe(tuple(kind.types))}
    return str(kind)


def restore(described: Any) -> Any:
    """The inverse of `describe`. A type that it only names raises AttributeError or ValueError."""
    if isinstance(described, list):
        return tuple(restore(one) for one in described)
    if isinstance(described, dict):
        ((name, members),) = described.items()
        if name == "tuple":
            return types.BaseTuple.from_types(restore(members))
        module, _, owner = name.partition(":")
        kinds = restore(list(members.values()))
        return types.BaseTuple.from_types(kinds, getattr(import_module(module), owner))
    if " " not in described:
        return getattr(types, "boolean" if described == "bool" else described)
    item, dimensions, flags = described.split()
    return types.Array(
        restore(item), int(dimensions), flags[0], readonly="r" in flags, aligned="u" not in flags
    )
