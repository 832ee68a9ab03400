"""Compiling: the cache, the notice, and the list that helpers work through."""

import os
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest
from gnuradio import viterbinet
from gnuradio.viterbinet.base import kernel_list
from gnuradio.viterbinet.base.jit import NOTICE
from gnuradio.viterbinet.base.kernel_list import describe, restore
from gnuradio.viterbinet.cli.rehearsal import REHEARSALS

CELL = """
from gnuradio.viterbinet.trellis import branch_law
print(branch_law.noise_cell(1.0))
"""
# Two more modules for the package. A kernel in one calls a kernel in the other.
MODULES = {
    "inner.py": "STEP = 1\n@kernel\ndef advance(value): return value + STEP",
    "outer.py": "from .inner import advance\n@kernel\ndef twice(value): return 2 * advance(value)",
}
WITH_STEP = """
from gnuradio import viterbinet
viterbinet.__path__.append({folder!r})
from gnuradio.viterbinet import inner, outer
inner.STEP = {step}
print(outer.twice(10))
"""


def python(code, cache):
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(cache), "VITERBINET_QUIET": ""}
    command = [sys.executable, "-c", code]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    return done.stdout.strip(), done.stderr.splitlines()


def test_compiling_is_announced_once_and_the_cache_never_serves_stale_code(tmp_path):
    for name, text in MODULES.items():
        (tmp_path / name).write_text(f"from .base.jit import kernel\n{text}\n")
    old, new = (WITH_STEP.format(folder=str(tmp_path), step=step) for step in (1, 2))
    assert python(old, tmp_path) == ("22", [NOTICE])
    assert python(old, tmp_path) == ("22", [])
    # A constant of a kernel in another file has changed, as in an upgrade.
    assert python(new, tmp_path) == ("24", [NOTICE])
    (cached,) = tmp_path.rglob("*.nbc")
    whole = cached.read_bytes()
    code = whole.index(b"\x7fELF") + 64  # Zeros here leave a valid pickle of broken machine code.
    for damaged in (whole[:100], whole[:code] + bytes(1024) + whole[code + 1024 :]):
        cached.write_bytes(damaged)
        assert python(new, tmp_path)[0] == "24"
        assert cached.read_bytes() != damaged


@pytest.mark.parametrize(
    "change",
    [
        "del caching.FunctionCache",
        "caching.FunctionCache._load_overload = caching.FunctionCache._save_overload = None",
    ],
)
def test_kernels_compile_uncached_if_numbas_private_classes_change(tmp_path, change):
    loaded = "import numba; numba.njit(lambda: 0)(); from numba.core import caching"
    code = f"{loaded}; {change}{CELL}"
    assert python(code, tmp_path) == ("256", [NOTICE])
    assert list(tmp_path.rglob("*.nbc")) == []


def test_a_helper_fills_the_cache_and_passes_over_what_is_out_of_date(tmp_path):
    helper = """
from gnuradio import viterbinet
from gnuradio.viterbinet.base import kernel_list
name = ".trellis.branch_law:noise_cell"
stale = [[".gone:gone", []], [name, ["uint8 1 C", "int64"]]]
kernel_list.by_receiver()["x"] = [*stale, ["rare", []], [name, ["float64"]]]
kernel_list.help_with(["x"])
"""
    assert python(helper, tmp_path) == ("", [])
    assert python(CELL, tmp_path) == ("256", [])


def test_the_list_of_kernels_is_current():
    """If not, run .ci/list-kernels."""
    assert list(kernel_list.by_receiver()) == list(REHEARSALS)
    for entries in kernel_list.by_receiver().values():
        assert entries
        for name, described in (entry for entry in entries if entry[0] != "rare"):
            module, _, function = name.partition(":")
            kernel = getattr(import_module(module, "gnuradio.viterbinet"), function).__wrapped__
            assert kernel.__code__.co_argcount == len(described), name
            assert describe(restore(described)) == described


def test_a_rehearsal_reaches_every_kernel():
    """If not, extend cli/rehearsal.py, and run .ci/list-kernels."""
    package, kernels = Path(viterbinet.__file__).parent, {}
    for path in package.rglob("*.py"):
        module = "." + ".".join(path.relative_to(package).with_suffix("").parts)
        for function in re.findall(r"^@kernel\ndef (\w+)", path.read_text(), re.M):
            kernel = getattr(import_module(module, "gnuradio.viterbinet"), function)
            kernels[f"{module}:{function}"] = kernel.__wrapped__.__code__.co_names
    called = {name for names in kernels.values() for name in names}
    listed = {name for entries in kernel_list.by_receiver().values() for name, _ in entries}
    assert len(kernels) > 50
    assert [one for one in kernels if one not in listed and one.split(":")[1] not in called] == []
