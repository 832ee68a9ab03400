"""Where tasks run: in joblib's processes on this machine, or on a Dask cluster."""

import logging
import signal
import threading
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import contextmanager
from typing import TypeVar

import joblib

from ..base.errors import ViterbiNetError

Answer = TypeVar("Answer")

_CONNECT_SECONDS, _WORKER_SECONDS = 10, 60
_ADVICE = "the same command goes on from the finished points"


def run_locally(
    tasks: Sequence[Callable[[], Answer]], workers: int | None
) -> Generator[Answer, None, None]:
    """Each task's answer, as it finishes. None is a worker for each core."""
    # joblib takes the import of torch for a leak and starts a new worker, which loses nothing.
    warnings.filterwarnings("ignore", "A worker stopped while some jobs", UserWarning)
    count = min(workers or joblib.cpu_count(), len(tasks))
    parallel = joblib.Parallel(count, return_as="generator_unordered", batch_size=1)
    try:
        with _interrupts_ignored():
            answers = parallel(joblib.delayed(task)() for task in tasks)
        yield from answers
    except BrokenExecutor as error:
        raise ViterbiNetError(f"a worker died, perhaps out of memory: {_ADVICE}") from error


@contextmanager
def _interrupts_ignored() -> Iterator[None]:
    """Workers started in here inherit it, so Ctrl-C reaches the parent alone, which ends them."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)


def run_on_cluster(
    tasks: Sequence[Callable[[], Answer]], address: str
) -> Generator[Answer, None, None]:
    """The same through a Dask scheduler. joblib's Dask backend would hang if that went away."""
    try:
        from distributed import Client, KilledWorker, as_completed
    except ImportError:
        raise ViterbiNetError("a scheduler needs Dask: pip install 'dask[distributed]'") from None
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)  # Failures are raised.
    try:
        client = Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise ViterbiNetError(f"no Dask scheduler answers at {address}: {error}") from error
    with client:
        try:
            client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        except TimeoutError:
            raise ViterbiNetError(f"the Dask scheduler at {address} has no workers") from None
        try:
            for future in as_completed([client.submit(task, pure=False) for task in tasks]):
                yield future.result()
        except (CancelledError, KilledWorker) as error:
            raise ViterbiNetError(f"the cluster at {address} failed: {_ADVICE}") from error
