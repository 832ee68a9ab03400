"""Running points in parallel, and keeping each one as it finishes."""

import hashlib
import json
import threading
import time
from collections.abc import Iterable
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import NamedTuple

from threadpoolctl import threadpool_limits
from tqdm import tqdm

from .. import __version__
from ..base.files import write_whole
from .coded import CodedPoint
from .fading import FadingPoint
from .scores import Score
from .static import StaticPoint
from .workers import run_locally, run_on_cluster

Point = StaticPoint | FadingPoint | CodedPoint

_ONE_AT_A_TIME = threading.Lock()  # Thread limits hold for a whole process.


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
    with _ONE_AT_A_TIME, threadpool_limits(1):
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
