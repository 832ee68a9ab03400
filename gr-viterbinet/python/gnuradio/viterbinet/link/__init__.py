"""The receive loop: find a frame, decode it, learn from it."""
