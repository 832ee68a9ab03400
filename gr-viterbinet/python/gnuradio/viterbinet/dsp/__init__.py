"""Signal processing that the front ends and the likelihoods share, on plain arrays.

*Planar I/Q* is float32 of shape (2, N): the real parts, then the imaginary ones. Filters vectorise
over it, as they do not over interleaved complex64.
"""
