"""Following a channel's drift from the detector's own decisions, and noticing misfit."""
