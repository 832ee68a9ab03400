"""Samples in, branch costs out: the learned models and their files."""
