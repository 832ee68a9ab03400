"""Simulated channels, each with its true likelihood."""

from .isi import IsiChannel, check_snr_db
from .noise import NOISES, StableNoise
from .taps import decaying_taps, fading_taps

__all__ = ["NOISES", "IsiChannel", "StableNoise", "check_snr_db", "decaying_taps", "fading_taps"]
