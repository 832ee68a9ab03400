"""Where this package keeps its block definitions and examples, and where Companion looks."""

from pathlib import Path
from typing import Any

BLOCK_PATTERN = "viterbinet_*.block.yml"

_PACKAGE = Path(__file__).resolve().parent.parent


def block_files() -> list[Path]:
    return sorted(_shipped("grc", in_checkout="../../../grc").glob(BLOCK_PATTERN))


def example_files() -> list[Path]:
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
