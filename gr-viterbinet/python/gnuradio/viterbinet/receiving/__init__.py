"""The one receive loop: detect a capture, decode it, retry it, learn from it, report on it."""
