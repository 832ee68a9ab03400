"""ViterbiNet for GNU Radio: symbol detection that learns the channel."""

from importlib import import_module
from typing import Any

__version__ = "2.0.0"

# Each public name and its module. They load on first use, so that the command line starts quickly
# and `viterbinet doctor` runs even where GNU Radio does not import.
_PUBLIC = {
    # Blocks
    "bcjr_detector": "blocks.trellis_detectors",
    "blind_equalizer": "blocks.soft_symbols",
    "detector": "blocks.detector",
    "equalizer": "blocks.equalizer",
    "frame_decoder": "blocks.frame_decoder",
    "frame_encoder": "blocks.transmitters",
    "fsk_decoder": "blocks.receivers",
    "fsk_demodulator": "blocks.soft_symbols",
    "isi_channel": "blocks.isi_channel",
    "likelihood": "blocks.likelihood",
    "link_monitor": "blocks.link_monitor",
    "meta_trainer": "blocks.meta_trainer",
    "radio_receiver": "blocks.receivers",
    "radio_transmitter": "blocks.transmitters",
    "receiver": "blocks.receivers",
    "synchronizer": "blocks.synchronizer",
    "trellis_detector": "blocks.trellis_detectors",
    # Models
    "Likelihood": "likelihoods.protocol",
    "Model": "adaptive.model",
    "Pilots": "likelihoods.protocol",
    "Trellis": "trellis.structure",
    "load_model": "adaptive.model",
    "train": "adaptive.training",
    # Frames
    "Ax25Format": "framing.ax25",
    "Ax100Format": "framing.ccsds",
    "BareFormat": "framing.bare",
    "CcsdsFormat": "framing.ccsds",
    "Frame": "framing.format",
    "FrameFormat": "framing.format",
    "LinkFormat": "framing.link",
    # Errors
    "ViterbiNetError": "base.errors",
}

__all__ = list(_PUBLIC)


def __getattr__(name: str) -> Any:
    if name not in _PUBLIC:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_PUBLIC[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
