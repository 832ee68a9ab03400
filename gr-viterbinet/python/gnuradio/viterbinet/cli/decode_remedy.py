"""`decode`'s framings, and the search among them for the flags that a failed burst needs."""

from collections.abc import Callable, Iterator
from itertools import chain, islice

import numpy as np

from ..base.arrays import Array
from ..framing.ax25 import Ax25Format
from ..framing.ax100 import Ax100Format
from ..framing.ccsds import CcsdsFormat, CodeblockFormat
from ..framing.format import FrameFormat
from ..framing.sync import FrameSearch
from ..framing.vetting import VettedFormat

FRAMINGS: dict[str, Callable[..., FrameFormat]] = {
    "ax100-asm": Ax100Format,
    "ccsds": CcsdsFormat,
    "ax25-g3ruh": Ax25Format,
}
CCSDS_ADVICE = "Check --frame-size, --interleaving, --basis and --scrambler"

_MOST_SYNC_WORDS = 3  # In a burst. Trying every CCSDS setting takes about 0.1 s for each.


def remedy_for(framing: str, given: FrameFormat, llrs: Array) -> str | None:
    """Advice with the flags under which these symbols do hold a frame, if there are any."""
    for name, base in [(framing, given), *((name, new()) for name, new in FRAMINGS.items())]:
        is_tried = name == framing and np.array_equal(base.preamble, given.preamble)
        found = None if is_tried and base is not given else next(_fitting(base, llrs), None)
        if found is None or found is given:
            continue
        flags = [f"--framing {name}"] * (name != framing)
        if name == framing and not is_tried:
            flags.append(f"--sync-word {np.packbits(found.preamble).tobytes().hex().upper()}")
        if isinstance(found, CcsdsFormat):
            flags.append(f"--frame-size {found.frame_size} --interleaving {found.interleaving}")
            flags.append(f"--basis {found.basis}")
        if isinstance(found, CodeblockFormat):
            flags.append(f"--scrambler {found.scrambler}")
        own = CCSDS_ADVICE if framing == "ccsds" and is_tried else "Check the flags"
        advice = own if name == framing else "Try another --framing"
        return f"{advice}: a frame decodes with {' '.join(flags)}"
    return None


def _fitting(base: FrameFormat, llrs: Array) -> Iterator[FrameFormat]:
    """Of this format and its other settings, those that decode a frame."""
    search = FrameSearch(base)
    upright = (
        -llrs[start:] if inverted else llrs[start:] for start, inverted in search.starts(llrs)
    )
    plausible = filter(search.is_plausible, upright)
    for each in islice(plausible, _MOST_SYNC_WORDS if len(base.preamble) else None):
        symbols = (each > 0).astype(np.uint8)
        variants = base.variants(symbols) if isinstance(base, CcsdsFormat | Ax100Format) else ()
        yield from (one for one in chain([base], variants) if VettedFormat(one).decode(symbols))
