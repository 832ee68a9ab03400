"""A build hook that keeps pip from replacing the NumPy that GNU Radio runs on.

GNU Radio is compiled against its distribution's NumPy and fails to import with another major
version. It is no pip package, so pip cannot know that unless this package says so.
"""

import subprocess
import sys
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_PROBE = "from gnuradio import gr; import numpy; print(numpy.__version__)"


def numpy_requirement() -> str:
    # -E steps out of pip's isolated build environment, which hides what is installed.
    probe = subprocess.run([sys.executable, "-E", "-c", _PROBE], capture_output=True, text=True)
    if probe.returncode:  # A wheel for another machine. Distributions took NumPy 2 with 3.13.
        return "numpy<2; python_version < '3.13'"
    python = f"{sys.version_info.major}.{sys.version_info.minor}"
    return f"numpy=={probe.stdout.split()[-1]}; python_version == '{python}'"


class KeepNumpy(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        build_data["dependencies"].append(numpy_requirement())
