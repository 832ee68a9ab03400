"""`viterbinet install-blocks`: Companion does not look inside Python packages, so copy to it."""

import argparse
import shlex
import shutil
import sys
from pathlib import Path

from ..base.errors import require
from ..base.files import write_whole
from . import companion


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder",
        nargs="?",
        type=Path,
        help="a folder on Companion's block path (default: your own, which is always on it)",
    )


def run(arguments: argparse.Namespace) -> int:
    blocks, examples = companion.block_files(), companion.example_files()
    require(blocks, "this installation holds no block definitions: install the package again")
    target = (arguments.folder or companion.user_folder()) / "viterbinet"
    _copy(blocks, target)
    for path in target.glob(companion.BLOCK_PATTERN):  # Left by another version.
        if path.name not in {block.name for block in blocks}:
            path.unlink()
    # Companion saves an edited example where it found it, so one that is there stays.
    target_examples = target / "examples"
    _copy(
        [path for path in examples if not (target_examples / path.name).exists()], target_examples
    )

    program = shutil.which("gnuradio-companion") or "gnuradio-companion"
    print(f"{len(blocks)} blocks are in {target}")
    print(f"{len(examples)} examples are in {target_examples}")
    print(f"Start Companion with: {shlex.join([sys.executable, program])}")
    return 0


def _copy(files: list[Path], folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for path in files:
        with write_whole(folder / path.name) as stream:
            stream.write(path.read_bytes())
