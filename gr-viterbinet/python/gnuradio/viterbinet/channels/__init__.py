"""Simulated channels, each with its true likelihood."""

from .isi import IsiChannel, check_snr_db, decaying_taps, fading_taps
from .noise import NOISES, StableNoise

__all__ = ["NOISES", "IsiChannel", "StableNoise", "check_snr_db", "decaying_taps", "fading_taps"]
