"""`viterbinet doctor`: checks the installation, and says how to mend each fault.

It must run where nothing else does, so it imports neither NumPy nor GNU Radio. Each import is tried
in a process of its own, because a mismatched library can crash Python.
"""

import argparse
import shlex
import shutil
import subprocess
import sys
import sysconfig
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from .. import __version__
from .install_blocks import BLOCK_PATTERN, block_files, user_folder, visible_block_files

# The module to import, and the package that pip knows it by.
_LIBRARIES = {
    "h5py": "h5py",
    "joblib": "joblib",
    "matplotlib": "matplotlib",
    "numba": "numba",
    "reedsolo": "reedsolo",
    "scipy": "scipy",
    "sigmf": "sigmf",
    "sklearn": "scikit-learn",
    "soundfile": "soundfile",
    "threadpoolctl": "threadpoolctl",
    "tqdm": "tqdm",
    "typing_extensions": "typing-extensions",
}
_GNU_RADIO = "from gnuradio import gr; print(gr.version())"
_NUMPY = "import numpy; print(numpy.__version__)"
_GTK = "import gi; gi.require_version('Gtk', '3.0'); gi.require_version('PangoCairo', '1.0')"
_PROBE_SECONDS = 120


@dataclass(frozen=True)
class _Finding:
    subject: str
    text: str
    remedy: str = ""
    is_fatal: bool = True  # Of a finding with a remedy: false where only Companion suffers.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Exits with 1 if a check says FAIL. A `warn` concerns only Companion."


def run(arguments: argparse.Namespace) -> int:
    failed = False
    for finding in _findings():
        verdict = "ok" if not finding.remedy else "FAIL" if finding.is_fatal else "warn"
        failed |= verdict == "FAIL"
        print(f"{verdict:5}{finding.subject:12}{finding.text}", flush=True)
        if finding.remedy:
            print(f"{'':17}To mend: {finding.remedy}", flush=True)
    return int(failed)


def _findings() -> Iterator[_Finding]:
    yield _Finding("viterbinet", f"{__version__} in {Path(__file__).parent.parent}")
    yield _Finding("Python", f"{sys.version.split()[0]} at {sys.executable}")
    has_numpy, numpy = _probe(_NUMPY)
    has_gnu_radio, gnu_radio = _probe(_GNU_RADIO)
    if not (has_numpy and has_gnu_radio):
        yield from _diagnose_gnu_radio(numpy if has_numpy else None, gnu_radio)
        return
    yield _Finding("NumPy", numpy)
    is_supported = tuple(gnu_radio.lstrip("v").split(".")[:2]) not in {("3", "8"), ("3", "9")}
    yield _Finding("GNU Radio", gnu_radio, "" if is_supported else "install GNU Radio 3.10")
    yield _check_libraries(numpy)
    yield _check_torch()
    yield _check_block_path()
    yield _check_companion()


def _diagnose_gnu_radio(numpy: str | None, error: str) -> Iterator[_Finding]:
    """Compare with the interpreter that GNU Radio's own programs run on."""
    native = _companion_python() or "/usr/bin/python3"
    if not _probe(_GNU_RADIO, native, isolated=True)[0]:
        yield _Finding("GNU Radio", error, "install it; on Debian, sudo apt-get install gnuradio")
        return
    native_numpy = _probe(_NUMPY, native, isolated=True)[1]
    if find_spec("gnuradio.gr") and numpy != native_numpy:
        text = f"{numpy or 'a broken copy'} hides the {native_numpy} that GNU Radio was built with"
        yield _Finding("NumPy", text, _pip_install(f"numpy=={native_numpy}"))
    else:
        venv = shlex.join([native, "-m", "venv", "--system-site-packages", "FOLDER"])
        text = f"imports in {native}, but not in this Python ({error})"
        yield _Finding("GNU Radio", text, f"install into a venv made by: {venv}")


def _check_libraries(numpy: str) -> _Finding:
    held = f"numpy=={numpy}"  # Or pip would be free to replace it.
    missing = [package for module, package in _LIBRARIES.items() if not find_spec(module)]
    if missing:
        return _Finding("libraries", f"missing: {', '.join(missing)}", _pip_install(held, *missing))
    if _probe(f"import {', '.join(_LIBRARIES)}")[0]:
        return _Finding("libraries", ", ".join(_LIBRARIES.values()))
    probes = {package: _probe(f"import {module}") for module, package in _LIBRARIES.items()}
    broken = {package: error for package, (works, error) in probes.items() if not works}
    text = "; ".join(f"{package} does not import ({error})" for package, error in broken.items())
    return _Finding("libraries", text, _pip_install("--upgrade", held, *broken))


def _check_torch() -> _Finding:
    works, text = _probe("import torch; torch.zeros(1).numpy(); print(torch.__version__)")
    remedy = "install a CPU build; on Debian, sudo apt-get install python3-torch"
    return _Finding("torch", text, "" if works else remedy)


def _check_block_path() -> _Finding:
    visible, shipped = visible_block_files(), block_files()
    remedy = "viterbinet install-blocks"
    for block in shipped:
        copy = visible.get(block.name)
        if copy is None:
            return _Finding("block path", f"Companion does not find {block.name}", remedy, False)
        if copy.read_bytes() != block.read_bytes():
            if not copy.is_relative_to(user_folder()):
                remedy = f"delete {copy.with_name(BLOCK_PATTERN)}, then {remedy}"
            return _Finding("block path", f"{copy} is from another version", remedy, False)
    folders = sorted({str(path.parent) for path in visible.values()})
    return _Finding("block path", f"{len(shipped)} blocks in {', '.join(folders)}")


def _check_companion() -> _Finding:
    program, python = shutil.which("gnuradio-companion"), _companion_python()
    if not program or not python:
        return _Finding("Companion", "not on the PATH", "add GNU Radio's bin folder to it", False)
    has_gtk, error = _probe(_GTK)
    if not has_gtk:
        remedy = "install GTK 3 for Python; on Debian, sudo apt-get install gir1.2-gtk-3.0"
        return _Finding("Companion", f"cannot start ({error})", remedy, False)
    works, error = _probe("from gnuradio.viterbinet import receiver", python)
    if works:
        return _Finding("Companion", f"runs on {python}, where the blocks import")
    text = f"runs on {python}, where the blocks show but their import fails ({error})"
    remedy = f"start it as {shlex.join([sys.executable, program])}"
    return _Finding("Companion", text, "see above" if python == sys.executable else remedy, False)


def _companion_python() -> str | None:
    """The interpreter in the first line of Companion's script."""
    program = shutil.which("gnuradio-companion")
    if program is None:
        return None
    with open(program, errors="replace") as script:
        words = script.readline().removeprefix("#!").split()
    return next((shutil.which(word) for word in words if "python" in Path(word).name), None)


def _probe(code: str, python: str = sys.executable, isolated: bool = False) -> tuple[bool, str]:
    """Whether the code runs, and the last line of its output or of its error."""
    command = [python, *(["-I"] if isolated else []), "-c", code]
    try:
        result = subprocess.run(
            command, capture_output=True, text=True, errors="replace", timeout=_PROBE_SECONDS
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return False, str(error)
    lines = (result.stderr if result.returncode else result.stdout).strip().splitlines()
    return result.returncode == 0, lines[-1] if lines else f"exit status {result.returncode}"


def _pip_install(*words: str) -> str:
    """After a CMake install this is the distribution's Python, which pip guards."""
    is_guarded = Path(sysconfig.get_path("stdlib"), "EXTERNALLY-MANAGED").exists()
    in_venv = sys.prefix != sys.base_prefix
    flags = ["--user", "--break-system-packages"] if is_guarded and not in_venv else []
    return shlex.join([sys.executable, "-m", "pip", "install", *flags, *words])
