"""The time that a receiver may spend on failed frames."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

_RESERVE_SECONDS = 0.03  # A third of the block's buffer at 2.4 Msample/s. More risks an overflow.


class Budget:
    """No limit on time, so a replay is exact. The count of retries has its own limits."""

    @contextmanager
    def working(self) -> Iterator[None]:
        """The time outside this context is spent waiting for samples."""
        yield

    def allows_retry(self) -> bool:
        return True

    def settle(self) -> None:
        """A frame's retries have ended."""


class SpareTime(Budget):
    """A live receiver's: waiting for samples earns time, and retrying spends it."""

    def __init__(self) -> None:
        self._seconds, self._idle_since = _RESERVE_SECONDS, time.monotonic()
        self._retrying_since: float | None = None

    @contextmanager
    def working(self) -> Iterator[None]:
        idle = time.monotonic() - self._idle_since
        self._seconds = min(self._seconds + idle, max(idle, _RESERVE_SECONDS))
        yield
        self._idle_since = time.monotonic()

    def allows_retry(self) -> bool:
        """Asking starts the meter, which runs until `settle`."""
        now = time.monotonic()
        if self._retrying_since is None:
            self._retrying_since = now
        return now - self._retrying_since < self._seconds

    def settle(self) -> None:
        if self._retrying_since is not None:
            spent, self._retrying_since = time.monotonic() - self._retrying_since, None
            self._seconds = max(self._seconds - spent, -_RESERVE_SECONDS)
