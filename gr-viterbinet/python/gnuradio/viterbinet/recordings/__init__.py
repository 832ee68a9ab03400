"""Recordings and other files, read and written a chunk at a time. `-` is stdin or stdout."""

from .choice import Choice
from .labelled import Labelled, LabelledSource, read_labelled, read_symbols
from .reading import open_recording
from .reassembly import Reassembly, frames
from .recording import FORMATS, Recording, kind_of
from .streams import STANDARD, check_output, input_name, input_size, output_name, read_bytes
from .tap_table import read_taps
from .writing import SYMBOLS, write_export, write_recording, write_symbols

__all__ = [
    "FORMATS",
    "STANDARD",
    "SYMBOLS",
    "Choice",
    "Labelled",
    "LabelledSource",
    "Reassembly",
    "Recording",
    "check_output",
    "frames",
    "input_name",
    "input_size",
    "kind_of",
    "open_recording",
    "output_name",
    "read_bytes",
    "read_labelled",
    "read_symbols",
    "read_taps",
    "write_export",
    "write_recording",
    "write_symbols",
]
