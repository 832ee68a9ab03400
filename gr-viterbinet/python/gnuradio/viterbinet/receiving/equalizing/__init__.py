"""Equalization for links that have no frame format of ours: samples in, soft symbols out.

One burst's way, which `stream.SoftEqualizer._step` drives:

1. `starts` finds where it begins, by a `training` sequence's fit. Without one, `blind` does.
2. `bursts` ends the burst before it, and keeps the channel if that still fits.
3. `block` filters up to 1,024 symbols with the `design`, and tracks them and the `carrier`.
4. `link` has `channel` and `impairments` learn from the decisions, and renews the design.
5. `block` makes the soft symbols, with BCJR wherever the tracker was unsure.

While the channel and carrier run on from burst to burst, 1 and 2 are skipped by `_run_on`.
`verified` learns from the user's symbols, which come back later.
"""
