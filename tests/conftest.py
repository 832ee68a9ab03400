import os
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
# The benchmarks' simulated links serve the tests too. The folder goes last on the path, or its
# satellites.py would hide gr-satellites.
sys.path.append(str(ROOT / "benchmarks"))

# A command says when it compiles, so with a cold cache it would have one more line on stderr.
os.environ.setdefault("VITERBINET_QUIET", "1")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real recordings and captures, which is not part of the project."""
    folder = Path(os.environ.get("VITERBINET_DATA", ROOT.parent / "shared")).resolve()
    if not (folder / "recordings").is_dir():
        pytest.skip(f"no recordings in {folder}: set VITERBINET_DATA")
    return folder


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """In CI everything that a test needs is present, so a skip is a failure."""
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"skipped in CI: {report.longrepr}"
    return report
