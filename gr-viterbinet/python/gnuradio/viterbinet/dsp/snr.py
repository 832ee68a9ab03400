"""The one definition of SNR."""

import math


def snr_db(signal_power: float, noise_power: float) -> float:
    """In dB, from two powers that were measured on one frame at one sample a symbol.

    For complex samples this is Es/N0. Real ones hold half of the noise, so it is 3 dB more.

    Args:
        signal_power: What a linear response to the frame's symbols explains, echoes included.
        noise_power: What it leaves: noise, interference and distortion.
    """
    return 10 * math.log10(max(signal_power, 1e-30) / max(noise_power, 1e-10 * signal_power, 1e-20))
