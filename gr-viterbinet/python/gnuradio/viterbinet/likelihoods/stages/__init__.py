"""The stages before a likelihood (synchronization, prefilter, network), and their fitting."""
