"""Recordings and other files, read and written a chunk at a time. `-` is stdin or stdout."""
