"""Chase decoding of a binary frame: its own check is tried on the next likeliest words.

See Chase, IEEE Trans. Information Theory 18(1), 1972. Each try is one more chance for a wrong word
to pass, so the caller sets how many there are.
"""

from itertools import combinations

import numpy as np

from ..base.arrays import Array
from .format import Frame, FrameFormat

_EVENTS = 8  # The likeliest error events that are combined. Later ones seldom reach the list.
_LEAST_ODDS = 1e-3  # Of a word against the detector's own. Below it, a try is nearly all risk.
# Under ISI an error event spans neighbouring symbols, and gives each about the same odds.
_EVENT_REACH, _EVENT_RATIO = 3, 1.5  # Symbols on each side, and the most that their odds differ.


def chase(frame_format: FrameFormat, symbols: Array, errors: Array, tries: int) -> Frame | None:
    """The first frame among the `tries` likeliest words after `symbols`, which has failed.

    Args:
        frame_format: Its `decode` sees a flipped symbol's error probability as over one half.
        symbols: Zeros and ones: shape (N,).
        errors: The probability that each is wrong: shape (N,).
        tries: The most calls of `decode`.
    """
    if not tries:
        return None
    events = _error_events(errors / (1 - errors))
    words = [
        (np.prod([odds for odds, _ in chosen]), np.concatenate([places for _, places in chosen]))
        for count in (1, 2, 3)
        for chosen in combinations(events, count)
    ]
    for odds, places in sorted(words, key=lambda word: -word[0])[:tries]:
        flipped = np.zeros(len(symbols), np.uint8)
        flipped[places] = 1
        if odds > _LEAST_ODDS and (
            frame := frame_format.decode(symbols ^ flipped, np.abs(flipped - errors))
        ):
            return frame
    return None


def _error_events(odds: Array) -> list[tuple[float, Array]]:
    """The odds and places of each, likeliest first. It clears those places in `odds`."""
    events: list[tuple[float, Array]] = []
    while len(events) < _EVENTS and odds[peak := int(odds.argmax())] > _LEAST_ODDS:
        near = np.arange(max(peak - _EVENT_REACH, 0), min(peak + _EVENT_REACH + 1, len(odds)))
        places = near[_EVENT_RATIO * odds[near] >= odds[peak]]
        events.append((float(odds[peak]), places))
        odds[places] = 0
    return events
