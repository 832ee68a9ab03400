"""Keeping BLAS to one thread while a receiver works.

The matrices here are tiny. OpenBLAS still shares them out, which can halve a receiver's speed.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import ThreadpoolController

_LIMITING = threading.Lock()


class Blas:
    """Make it outside `work`: its search can deadlock with a thread that loads a library."""

    def __init__(self) -> None:
        self._libraries = ThreadpoolController().select(user_api="blas")

    @contextmanager
    def single_threaded(self) -> Iterator[None]:
        """The limit is the whole process's. Two that overlapped would never put it back."""
        if not _LIMITING.acquire(blocking=False):
            yield
            return
        try:
            with self._libraries.limit(limits=1):
                yield
        finally:
            _LIMITING.release()
