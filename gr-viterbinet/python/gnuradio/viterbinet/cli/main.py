"""The `viterbinet` command: picks a subcommand, and turns every failure into one line.

A subcommand is a module with `add_arguments(parser)` and `run(arguments)`, which returns the exit
status. Only the chosen one is imported, so each starts as quickly as it can.
"""

import argparse
import io
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from importlib import import_module
from typing import Any, NoReturn

from .. import __version__
from ..base.errors import ViterbiNetError

COMMANDS = {
    "demo": "compare receivers on a simulated fading channel",
    "train": "learn a model from samples and the symbols that were sent",
    "detect": "turn samples into symbols with a model",
    "compare": "score classical and learned detectors on your own capture or recording",
    "tx": "send a file as frames, to a recording or a radio",
    "rx": "get a file back from a recording or a radio",
    "inspect": "describe and draw a saved model",
    "decode": "recover satellite frames from an FSK recording",
    "reproduce": "redraw the figures of the ViterbiNet paper",
    "sweep": "measure error rates against SNR on your own channel",
    "compile": "compile every inner loop now, so that no later run waits for it",
    "doctor": "check the installation and say how to mend it",
    "install-blocks": "copy the blocks to where GNU Radio Companion looks",
}

_FAILED, _MISUSED, _INTERRUPTED = 1, 2, 130

_RETRY_SECONDS = 0.01  # Long enough for the callback that swallowed it to have returned.


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviated flag that works today would break when a similar flag is added.
        super().__init__(allow_abbrev=False, **options)
        # Before Python 3.14, argparse takes -20k, -2e4 and -6:10:2 for flags.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(_MISUSED, f"{self.prog}: {_one_line(message)} (see {self.prog} --help)\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    command = words[0] if words and words[0] in COMMANDS else None
    _prepare_stdout()
    try:
        with _clean_interrupts(), _quiet_logs(), _plain_warnings():
            status = _run(command, words)
            sys.stdout.flush()
        return status
    except KeyboardInterrupt:
        cause, status = "interrupted", _INTERRUPTED
    except (ViterbiNetError, OSError, MemoryError, ImportError) as error:
        cause, status = _cause(error), _FAILED
    _settle_stdout()
    print(f"viterbinet{f' {command}' if command else ''}: {_one_line(cause)}", file=sys.stderr)
    return status


def _run(command: str | None, words: list[str]) -> int:
    parser = _Parser(prog="viterbinet", description="Symbol detection that learns the channel.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    choices = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name, purpose in COMMANDS.items():
        choices.add_parser(name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.")
    try:
        if command is None:
            parser.parse_args(words)
            parser.print_help()
            return _MISUSED
        module = import_module(f".{command.replace('-', '_')}", __package__)
        module.add_arguments(choices.choices[command])
        arguments = choices.choices[command].parse_args(words[1:])
    except SystemExit as stop:  # After --help, or a misused flag.
        return int(stop.code or 0)
    return int(module.run(arguments))


def _cause(error: Exception) -> str:
    if isinstance(error, BrokenPipeError):
        return "the program that reads the output has closed the pipe"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, MemoryError):
        return "out of memory"
    if isinstance(error, ImportError):
        return f"{error}: `viterbinet doctor` says how to mend the installation"
    return str(error)


def _one_line(text: str) -> str:
    return " ".join(text.splitlines())


def _prepare_stdout() -> None:
    """A path that the locale cannot spell must not fail a `print`, nor must a closed stdout."""
    if sys.stdout is None:
        sys.stdout = open(os.devnull, "w")  # noqa: SIM115
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")


def _settle_stdout() -> None:
    """Python flushes stdout as it exits, and complains at length if that fails again."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@contextmanager
def _quiet_logs() -> Iterator[None]:
    """Silence GNU Radio's log. It goes to stdout, which may be carrying the command's data."""
    gr = sys.modules.get("gnuradio.gr")
    if gr is None:
        os.environ["GR_CONF_LOG_LOG_LEVEL"] = "off"  # GNU Radio reads this when it is imported.
    with ExitStack() as stack:
        if gr and hasattr(gr.logging, "set_default_level"):  # It came with GNU Radio 3.10.5.
            stack.callback(gr.logging().set_default_level, gr.logging().default_level())
            gr.logging().set_default_level(gr.log_levels.off)
        yield


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Print each warning once, as one line. A file that is read twice would give it twice."""
    say_once = cache(lambda text: print(f"warning: {_one_line(text)}", file=sys.stderr))
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: say_once(str(message))
        yield


@contextmanager
def _clean_interrupts() -> Iterator[None]:
    """Ctrl-C and `kill` end in KeyboardInterrupt, whatever code they land in.

    Inside Numba's dispatcher the exception turns into a SystemError. In a ctypes callback or a
    finaliser, Python prints it and goes on.
    """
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

    wanted = [signal.SIGTERM]
    if signal.getsignal(signal.SIGINT) != signal.SIG_IGN:  # A background job ignores Ctrl-C.
        wanted.append(signal.SIGINT)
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
