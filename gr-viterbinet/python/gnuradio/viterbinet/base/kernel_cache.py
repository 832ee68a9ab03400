"""Numba's disk cache, with a file for each signature, named by all that went into its code.

Numba's own index watches only a kernel's file. It would serve stale code after an edit or an
upgrade of a kernel or a constant that the kernel uses, and two processes can corrupt it. Nor
does it notice damage to machine code, which then crashes, so each file here starts with a checksum.

This module alone uses Numba's private cache classes. Should they change, kernels compile uncached.
"""

import hashlib
import inspect
import pickle
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core import caching, registry, serialize

from .. import __version__
from .files import write_whole
from .kernel_list import describe

_PACKAGE = __name__.rsplit(".", 2)[0]
_CHECKSUM_BYTES = 32


class KernelCache(caching.FunctionCache):
    def __init__(self, function: Callable[..., Any], options: Mapping[str, Any]) -> None:
        super().__init__(function)
        self._function, self._options = function, options
        self._stem = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        self._processor = registry.cpu_target.target_context.codegen().magic_tuple()
        self._folder = Path(self.cache_path)
        self._cache_file = self  # Numba calls `load` and `save` on it, with an `_index_key`.

    def holds(self, signature: Any) -> bool:
        return self._index_key(signature).exists()

    @contextmanager
    def claim(self, signature: Any) -> Iterator[bool]:
        """Whether nobody else is compiling it. If so, nobody will until the block ends."""
        path = self._index_key(signature).with_suffix(".lock")
        with ExitStack() as stack:
            try:
                import fcntl

                lock = stack.enter_context(open(path, "a"))
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                is_ours = True
            except (ImportError, OSError) as error:  # Without locks, each compiles for itself.
                is_ours = not isinstance(error, BlockingIOError)
            yield is_ours

    def load_overload(self, *arguments: Any, **named: Any) -> Any:
        """Whatever goes wrong is a miss, and the kernel is compiled."""
        with suppress(Exception):
            return super().load_overload(*arguments, **named)

    def save_overload(self, *arguments: Any, **named: Any) -> None:
        """Whatever goes wrong, such as a full disk, only costs the next run its time."""
        with suppress(Exception):
            super().save_overload(*arguments, **named)

    def load(self, path: Path) -> Any:
        stored = path.read_bytes()
        checksum, code = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        return pickle.loads(code) if checksum == _checksum(path, code) else None

    def save(self, path: Path, data: Any) -> None:
        code = serialize.dumps(data)
        with write_whole(path) as stream:
            stream.write(_checksum(path, code) + code)
        path.with_suffix(".lock").unlink(missing_ok=True)
        for other in path.parent.glob(f"{self._stem}.*.nbc"):
            if self._fingerprint not in other.name:
                other.unlink()

    def _index_key(self, signature: Any, codegen: Any = None) -> Path:
        variant = _digest([describe(signature), self._processor, sys.version, numba.__version__])
        return self._folder / f"{self._stem}.{self._fingerprint}.{variant}.nbc"

    @cached_property
    def _fingerprint(self) -> str:
        """Made on first use, when the module's other names exist."""
        return _digest([__version__, _contents(dict(self._options)), _contents(self._function)])


def _checksum(path: Path, code: bytes) -> bytes:
    """It covers the name too, so that one kernel's file cannot pass for another's."""
    return hashlib.sha256(path.name.encode() + code).digest()


def _digest(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]


def _contents(value: Any) -> Any:
    """What the compiler sees of a value, as something with a lasting `repr`."""
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if isinstance(value, tuple | dict):
        return [_contents(one) for one in (value.items() if isinstance(value, dict) else value)]
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, _contents(value.co_consts)
    if isinstance(value, int | float | complex | str | range | np.generic | None):
        return value
    if not str(getattr(value, "__module__", "")).startswith(_PACKAGE):
        return getattr(value, "__name__", type(value).__name__)
    if inspect.isfunction(value):
        function = inspect.unwrap(value)
        code, used = function.__code__, _globals_of(function.__code__, function.__globals__)
        used = {name: one for name, one in used.items() if one is not value}
        return _contents((function.__module__, code, function.__defaults__, used))
    # An intrinsic or a class. Anything in its file may bear on it.
    return _digest(Path(inspect.getfile(sys.modules[value.__module__])).read_bytes())


def _globals_of(code: CodeType, names: Mapping[str, Any]) -> dict[str, Any]:
    """Those that the code uses, with what it takes from this package's modules."""
    used = {name: names[name] for name in code.co_names if name in names}
    for prefix, module in list(used.items()):
        if isinstance(module, ModuleType) and module.__name__.startswith(_PACKAGE):
            members = vars(module)
            used |= {f"{prefix}.{one}": members[one] for one in code.co_names if one in members}
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            used |= _globals_of(inner, names)
    return used
