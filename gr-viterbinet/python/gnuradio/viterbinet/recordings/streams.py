"""Bytes in and out of files and pipes, and the checks that come before any is read or written."""

import os
import queue
import stat
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import takewhile
from pathlib import Path
from typing import BinaryIO

from ..base.errors import ViterbiNetError, require
from ..base.files import failing_to, write_whole

STANDARD = "-"

_CHUNK_BYTES = 1 << 20
_IDLE_SECONDS = 0.1


def input_name(path: str) -> str:
    return "stdin" if path == STANDARD else path


def output_name(path: str) -> str:
    return "stdout" if path == STANDARD else path


@contextmanager
def parsing(path: str, kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into "<path> is not <kind>: <reason>"."""
    try:
        yield
    except (ViterbiNetError, ImportError):
        raise
    except Exception as error:
        reason = (str(error).splitlines() or [type(error).__name__])[0].rstrip(":")
        raise ViterbiNetError(f"{path} is not {kind}: {reason[:120]}") from error


def input_size(path: str) -> int | None:
    """The bytes that an input holds, or None for a pipe or a device. It must hold some."""
    name = input_name(path)
    with failing_to("read", name):
        status = _status(path, 0)
    require(not stat.S_ISDIR(status.st_mode), f"{name} is a folder")
    require(path != STANDARD or not os.isatty(0), "stdin is a terminal: pipe the input in")
    if not stat.S_ISREG(status.st_mode):
        return None
    require(status.st_size, f"{name} is empty")
    return status.st_size


def read_bytes(path: str, offset: int = 0, size: int | None = None) -> Iterator[bytes]:
    """An input's bytes. An idle pipe gives empty chunks, so that its reader can be stopped."""

    def chunks() -> Iterator[bytes]:
        name, count = input_name(path), 0
        source = 0 if path == STANDARD else path
        with failing_to("read", name), open(source, "rb", 0, closefd=source != 0) as stream:
            if offset:
                stream.seek(offset)
            while wanted := _CHUNK_BYTES if size is None else min(_CHUNK_BYTES, size - count):
                if (data := stream.read(wanted)) is None:  # The pipe was left non-blocking.
                    time.sleep(_IDLE_SECONDS / 100)
                elif data:
                    count += len(data)
                    yield data
                else:
                    break
        require(count, f"{name} is empty")

    return chunks() if input_size(path) else _without_blocking(chunks())


def _without_blocking(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """A thread does the waiting, since Windows cannot `select` on a pipe."""
    ready, is_dropped = queue.Queue[bytes | Exception | None](4), threading.Event()

    def pump() -> None:
        try:
            for chunk in takewhile(lambda _: not is_dropped.is_set(), chunks):
                ready.put(chunk)
            ready.put(None)
        except Exception as error:
            ready.put(error)

    threading.Thread(target=pump, daemon=True).start()
    try:
        while True:
            try:
                item = ready.get(timeout=_IDLE_SECONDS)
            except queue.Empty:
                item = b""
            if item is None:
                return
            if isinstance(item, Exception):
                raise item
            yield item
    finally:
        is_dropped.set()
        while not ready.empty():  # The thread may be waiting for room.
            ready.get()


def check_output(path: str, inputs: Iterable[str]) -> None:
    """Refuse, before any work is done, an output that cannot be written or that is an input."""
    if path != STANDARD:
        target = Path(os.path.realpath(path))
        with failing_to("write", path):
            require(not target.is_dir(), f"cannot write {path}: it is a folder")
            if not os.path.exists(path):
                require(target.parent.is_dir(), f"cannot write {path}: its folder does not exist")
                require(os.access(target.parent, os.W_OK), f"cannot write {path}: no permission")
                return
        require(os.access(path, os.W_OK), f"cannot write {path}: no permission")
    output = _status(path, 1)
    for source in inputs:
        require(
            not (stat.S_ISREG(output.st_mode) and os.path.samestat(output, _status(source, 0))),
            f"the output would overwrite the input {input_name(source)}",
        )


@contextmanager
def open_output(path: str) -> Iterator[BinaryIO]:
    """Stdout, or a file that appears only once it is whole."""
    if path != STANDARD:
        with write_whole(path) as stream:
            yield stream
        return
    require(not os.isatty(1), "stdout is a terminal: redirect it, or name a file")
    with failing_to("write", "stdout"):
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()


def _status(path: str, standard_descriptor: int) -> os.stat_result:
    return os.fstat(standard_descriptor) if path == STANDARD else os.stat(path)
