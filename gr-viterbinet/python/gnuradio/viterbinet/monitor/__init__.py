"""Showing a link to its user: recent history, what it means, and pictures of a model."""
