"""The radio front end: from oversampled, pulse-shaped IQ to captures.

`front_end` joins two halves. `finder` cuts the stream into `bursts`, with `scan`, which asks
`bands` where signals are and `search` where their preambles are. A demodulator then makes a capture
of each burst: `pilot_aided` for coded frames, and otherwise `decision_directed`, which goes through
`preamble_fit`, `tracker`, `measurement`, `prefilter` and `amplifier`.
"""
