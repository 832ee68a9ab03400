"""Equalization for links that have no frame format of ours: samples in, soft symbols out.

- `stream` cuts the stream into bursts and blocks, and lines the output up with the tags.
- `training` and `blind` give the initial channel estimate of a burst.
- `link` takes one block through the filter, the tracker and the model update.
- `channel` and `impairments` are what is learned, and `design` is the filter that follows from it.
- `soft` runs BCJR where the tracker was unsure, and `verified` learns from the user's symbols.
"""
