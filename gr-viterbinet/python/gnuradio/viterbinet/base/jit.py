"""How hot loops are compiled: by Numba, on first use, cached on disk, with the GIL released."""

import functools
import gc
import os
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.extending import overload

from . import kernel_list

Function = TypeVar("Function", bound=Callable[..., Any])

NOTICE = "viterbinet: compiling what this needs, once (`viterbinet compile` does it all ahead)"

# Sums may be reordered, which vectorises them. NaN and infinity keep their meaning.
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "arcp"},
    "no_cfunc_wrapper": True,
}
_PATIENCE_SECONDS = 30  # For another process's compile. Longer, it has probably been suspended.

_announced, _wants_all = threading.Event(), threading.Event()


def kernel(function: Function) -> Function:
    """Compile on first use. In another kernel it becomes part of that one's code."""
    dispatcher = Kernel(function).dispatcher

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        return dispatcher(*arguments, **named)

    overload(call, jit_options=_OPTIONS, strict=False)(lambda *arguments, **named: function)
    return cast(Function, call)


def subkernel(function: Function) -> Function:
    """A part of a kernel's hot loop. It makes no array, so it need not count references to any."""
    return _part_of_kernels(function, _nrt=False)


def inlined(function: Function) -> Function:
    """A `subkernel` whose code is copied into its callers, which spares passing whole tuples."""
    return _part_of_kernels(function, _nrt=False, forceinline=True)


def _part_of_kernels(function: Function, **options: bool) -> Function:
    register = overload(function, jit_options={**_OPTIONS, **options}, strict=False)
    register(lambda *arguments, **named: function)
    return function


class Kernel:
    """Compiles one function, sharing the work with other processes through the cache."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.name = kernel_list.register(function, self.try_to_compile)
        self.dispatcher: Any = numba.njit(**_OPTIONS)(function)
        self._cache = None
        # There is no cache if no folder can be written, or if Numba's private parts have changed.
        with suppress(Exception):
            self._load_or_compile, self.dispatcher.compile = self.dispatcher.compile, self._compile
            from .kernel_cache import KernelCache

            self._cache = self.dispatcher._cache = KernelCache(function, _OPTIONS)

    def try_to_compile(self, signature: Any) -> bool:
        """Fill the cache. False if it is filled, or another process or thread is filling it."""
        if self._cache is None or self._cache.holds(signature):
            return False
        with self._cache.claim(signature) as is_ours:
            if is_ours:
                self._compile_now(signature)
        return is_ours

    def _compile(self, signature: Any) -> Any:
        """What the dispatcher calls when it meets new types."""
        kernel_list.note_use(self.name, signature)
        if self._cache and self._cache.holds(signature):
            return self._load_or_compile(signature)
        _announce()
        if self._cache:
            kernel_list.start_helpers_for(self.name)
            deadline = time.monotonic() + _PATIENCE_SECONDS
            while not self._cache.holds(signature) and time.monotonic() < deadline:
                if not (
                    self.try_to_compile(signature) or kernel_list.compile_next(_wants_all.is_set())
                ):
                    time.sleep(0.02)
                if signature in self.dispatcher.overloads:  # Even if the disk is full.
                    break
        return self._compile_now(signature)

    def _compile_now(self, signature: Any) -> Any:
        was_collecting = gc.isenabled()
        gc.disable()  # Its passes over the compiler's objects take a tenth of the time.
        try:
            return self._load_or_compile(signature)
        finally:
            if was_collecting:
                gc.enable()


def expect_all() -> None:
    """Every kernel is about to be used, by a command that says so itself."""
    _announced.set()
    _wants_all.set()
    kernel_list.start_helpers(kernel_list.by_receiver())


def _announce() -> None:
    """Never in GNU Radio's log, which goes to stdout: that may be carrying data."""
    if sys.stderr and not (_announced.is_set() or os.environ.get("VITERBINET_QUIET")):
        _announced.set()
        with suppress(OSError, ValueError):
            print(NOTICE, file=sys.stderr, flush=True)
