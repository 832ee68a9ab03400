"""The radio front end: from oversampled, pulse-shaped IQ to captures.

`front_end` cuts the stream into `bursts`, with `scan`, which asks `bands` where signals are and
`search` where their preambles are. A demodulator then makes a capture of each burst:
`decision_directed`, which is the adaptive core, or `pilot_aided` for frames with an inner code.
"""
