"""Keeping BLAS to one thread while a receiver works.

The matrices here are tiny. OpenBLAS still shares them out, which can halve a receiver's speed.
"""

import os
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from threadpoolctl import ThreadpoolController

_LIMITING = threading.Lock()
_MAPPED_FILES = Path("/proc/self/maps")


class _Pools(ThreadpoolController):
    def _find_libraries_with_dl_iterate_phdr(self) -> None:
        """Older threadpoolctl calls this on Linux, where it can deadlock.

        The original waits for the GIL while it holds the loader's lock, and a thread that imports
        an extension does the reverse. The kernel's list of mapped files needs no lock.
        """
        if not _MAPPED_FILES.exists():
            super()._find_libraries_with_dl_iterate_phdr()
            return
        for path in set(re.findall(rb" (/.*\.so.*)", _MAPPED_FILES.read_bytes())):
            if os.path.exists(path):
                self._make_controller_from_path(os.fsdecode(path))


class Blas:
    """Make it outside `work`, since the search for the libraries takes milliseconds."""

    def __init__(self) -> None:
        self._libraries = _Pools().select(user_api="blas")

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
