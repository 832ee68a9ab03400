"""The equalizer's hot loops.

A block's samples are float32 of shape (phases, 2, rows): planar I/Q, with one row a symbol and one
or two sampling phases. Tap l of the channel joins symbol t to row t + l.
"""

TAPS = 20  # Symbols that the channel, and the forward filter, span. Longer echoes count as noise.
CENTRE = 7  # The tap near which the channel's energy is kept: room for precursors before it.
