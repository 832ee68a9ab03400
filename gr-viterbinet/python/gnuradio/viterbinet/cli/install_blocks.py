"""`viterbinet install-blocks`: Companion does not look inside Python packages, so copy to it."""

import argparse
import shlex
import shutil
import sys
from pathlib import Path
from typing import Any

from ..base.errors import require
from ..base.files import write_whole

BLOCK_PATTERN = "viterbinet_*.block.yml"

_PACKAGE = Path(__file__).resolve().parent.parent


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder",
        nargs="?",
        type=Path,
        help="a folder on Companion's block path (default: your own, which is always on it)",
    )


def run(arguments: argparse.Namespace) -> int:
    blocks, examples = block_files(), _example_files()
    require(blocks, "this installation holds no block definitions: install the package again")
    target = (arguments.folder or user_folder()) / "viterbinet"
    _copy(blocks, target)
    for path in target.glob(BLOCK_PATTERN):  # Left by another version.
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


def block_files() -> list[Path]:
    return sorted(_shipped("grc", in_checkout="../../../grc").glob(BLOCK_PATTERN))


def _example_files() -> list[Path]:
    return sorted(_shipped("examples", in_checkout="../../../../examples").glob("*.grc"))


def user_folder() -> Path:
    """The user's own block folder, whose place depends on GNU Radio's version."""
    return Path(_config().hier_block_lib_dir)


def visible_block_files() -> dict[str, Path]:
    """Our block definitions that Companion would load, by file name. A later copy wins."""
    folders = map(Path, _config().block_paths)
    return {path.name: path for folder in folders for path in folder.rglob(BLOCK_PATTERN)}


def _shipped(name: str, in_checkout: str) -> Path:
    return _PACKAGE / (name if (_PACKAGE / name).is_dir() else in_checkout)


def _config() -> Any:
    from gnuradio import gr
    from gnuradio.grc.core.Config import Config

    return Config(version=gr.version(), prefs=gr.prefs())
