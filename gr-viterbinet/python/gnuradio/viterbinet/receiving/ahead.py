"""Finding the next frames on a second core while this one is decoded."""

from collections.abc import Iterator
from queue import SimpleQueue
from threading import Event, Thread

from ..frontends.protocol import Capture


def ahead(captures: Iterator[Capture]) -> Iterator[Capture]:
    """The same captures in the same order, made in a thread that has ended once they have."""
    made: SimpleQueue[Capture | Exception | None] = SimpleQueue()
    abandoned = Event()

    def make() -> None:
        try:
            for capture in captures:
                made.put(capture)
                if abandoned.is_set():
                    break
            made.put(None)
        except Exception as error:
            made.put(error)

    thread = Thread(target=make, name="viterbinet-front-end", daemon=True)
    thread.start()
    try:
        while (item := made.get()) is not None:
            if isinstance(item, Exception):
                raise item
            yield item
    finally:
        abandoned.set()
        thread.join()
