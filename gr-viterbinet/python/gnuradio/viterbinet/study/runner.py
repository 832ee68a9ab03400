"""Running points in joblib's processes or on a Dask cluster, and keeping each as it finishes."""

import hashlib
import json
import logging
import signal
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeVar

import joblib
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from .. import __version__
from ..base.errors import ViterbiNetError
from ..base.files import write_whole
from .points import CodedPoint, FadingPoint, StaticPoint
from .scores import Score

Point = StaticPoint | FadingPoint | CodedPoint

_ONE_AT_A_TIME = threading.Lock()  # Thread limits and warning filters hold for a whole process.

Answer = TypeVar("Answer")

_CONNECT_SECONDS, _WORKER_SECONDS = 10, 60
_ADVICE = "the same command goes on from the finished points"


class Result(NamedTuple):
    scores: list[Score]
    cpu_seconds: float


def run_points(
    points: Iterable[Point], folder: Path, workers: int | None = None, scheduler: str | None = None
) -> dict[Point, Result]:
    """Every point's result. One that is already in `folder` is not run again.

    Args:
        points: Equal ones are run once.
        folder: Gets a small file for each finished point.
        workers: Processes on this machine. None is one for each core.
        scheduler: The address of a Dask scheduler, whose workers then run the points.
    """
    folder.mkdir(parents=True, exist_ok=True)
    paths = {point: _path(point, folder) for point in points}
    results = {point: result for point, path in paths.items() if (result := _load(path))}
    pending = [point for point in paths if point not in results]
    if not pending:
        return results
    tasks = [partial(_run, *numbered) for numbered in enumerate(pending)]
    finished = run_on_cluster(tasks, scheduler) if scheduler else run_locally(tasks, workers)
    progress = tqdm(total=len(paths), initial=len(results), unit="point", disable=None)
    with closing(finished), progress:
        for index, result in finished:
            with write_whole(paths[pending[index]]) as stream:
                stream.write(json.dumps(result._asdict()).encode())
            results[pending[index]] = result
            progress.update()
    return results


def _run(index: int, point: Point) -> tuple[int, Result]:
    # The number of threads changes how sums are rounded, and so what a network learns.
    with _ONE_AT_A_TIME, threadpool_limits(1), warnings.catch_warnings():
        # A curve starts where the SNR is too low, and a warning there would be no news.
        warnings.simplefilter("ignore", UserWarning)
        start = time.process_time()
        return index, Result(point.run(), time.process_time() - start)


def _path(point: Point, folder: Path) -> Path:
    """Named for all that decides the result, so that other settings never find it."""
    return folder / f"{hashlib.sha256(f'{__version__} {point!r}'.encode()).hexdigest()[:24]}.json"


def _load(path: Path) -> Result | None:
    try:
        saved = json.loads(path.read_bytes())
        return Result([Score(*row) for row in saved["scores"]], saved["cpu_seconds"])
    except (FileNotFoundError, ValueError, TypeError, KeyError):
        return None  # Missing or damaged: it is run again.


def run_locally(
    tasks: Sequence[Callable[[], Answer]], workers: int | None
) -> Generator[Answer, None, None]:
    """Each task's answer, as it finishes. None is a worker for each core."""
    # joblib takes the import of torch for a leak and starts a new worker, which loses nothing.
    warnings.filterwarnings("ignore", "A worker stopped while some jobs", UserWarning)
    count = min(workers or joblib.cpu_count(), len(tasks))
    parallel = joblib.Parallel(count, return_as="generator_unordered", batch_size=1)
    try:
        # The workers inherit this, so Ctrl-C reaches the parent alone, which ends them.
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            answers = parallel(joblib.delayed(task)() for task in tasks)
        finally:
            signal.signal(signal.SIGINT, handler)
        yield from answers
    except BrokenExecutor as error:
        raise ViterbiNetError(f"a worker died, perhaps out of memory: {_ADVICE}") from error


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
