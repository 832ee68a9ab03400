"""The equalizer's hot loops. Samples and symbols are contiguous complex64.

A block's samples have shape (phases, rows): one row a symbol, and one or two sampling phases.
Tap l of the channel joins symbol t to row t + l.
"""

TAPS = 20  # Symbols that the channel, and the forward filter, span. Longer echoes count as noise.
CENTRE = 7  # The tap near which the channel's energy is kept: room for precursors before it.
SILENT, KNOWN = 256, 257  # In place of a point's index: no symbol, and one that was not decided.
