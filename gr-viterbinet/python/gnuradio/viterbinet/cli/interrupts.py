"""Ctrl-C and `kill` end in KeyboardInterrupt, whatever code they land in.

Inside Numba's dispatcher the exception turns into a SystemError. In a ctypes callback or a
finaliser, Python prints it and goes on.
"""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_RETRY_SECONDS = 0.01  # Long enough for the callback that swallowed it to have returned.


@contextmanager
def clean_interrupts() -> Iterator[None]:
    signalled = False
    retries: list[threading.Timer] = []

    def interrupt(number: int, frame: object) -> None:
        nonlocal signalled
        signalled = True
        raise KeyboardInterrupt

    def on_unraisable(report: Any) -> None:
        if not signalled:
            usual_hook(report)
        elif report.exc_type is KeyboardInterrupt:
            retries.append(threading.Timer(_RETRY_SECONDS, signal.raise_signal, [signal.SIGTERM]))
            retries[-1].start()

    wanted = [
        signal.SIGTERM,
        *[signal.SIGINT] * (signal.getsignal(signal.SIGINT) != signal.SIG_IGN),
    ]
    usual_handlers = {number: signal.signal(number, interrupt) for number in wanted}
    usual_hook, sys.unraisablehook = sys.unraisablehook, on_unraisable
    try:
        yield
    except Exception:
        if signalled:
            raise KeyboardInterrupt from None
        raise
    finally:
        for retry in retries:
            retry.cancel()
        sys.unraisablehook = usual_hook
        for number, handler in usual_handlers.items():
            signal.signal(number, handler)
