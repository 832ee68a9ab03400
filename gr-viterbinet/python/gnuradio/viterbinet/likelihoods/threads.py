"""Keeping torch from competing with the flowgraph's own threads."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def single_threaded_torch() -> Iterator[None]:
    """These models are too small to gain from threads, and one thread makes results repeat."""
    import torch

    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.enable_grad():  # The caller's thread may have turned gradients off.
            yield
    finally:
        torch.set_num_threads(before)
