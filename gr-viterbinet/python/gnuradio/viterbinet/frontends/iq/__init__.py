"""The radio front end: from oversampled, pulse-shaped IQ to captures.

`bursts` cuts the stream into frames at two samples a symbol, at the preambles that `search` finds.
`front_end` takes each through `preamble_fit`, `tracker` and `prefilter`.
"""
