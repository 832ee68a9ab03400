"""Simulated channels, each with its true likelihood."""
