"""gr-satellites as a peer, for the satellite tests and benchmark."""

import argparse
import os
import sys
import tempfile

import numpy as np
import pmt
import soundfile
from gnuradio import blocks, gr

os.environ["GR_SATELLITES_SUBMIT_TLM"] = "0"  # Or it uploads what it decodes.
blocks.byte_t = gr.types.byte_t  # gr-satellites 4.4 looks for it where GNU Radio 3.8 had it.

from satellites.components import deframers, demodulators  # noqa: E402

# The recordings' CCSDS frames are Astrocast's.
DEFRAMERS = {
    "ax100-asm": (deframers.ax100_deframer, {"mode": "ASM"}),
    "ccsds": (deframers.ccsds_rs_deframer, {"frame_size": 1115, "rs_interleaving": 5}),
    "ax25-g3ruh": (deframers.ax25_deframer, {"g3ruh_scrambler": True}),
}


def decode(samples, samp_rate, baud, framing, flags=(), between=(), demodulator=None):
    """The frames from its FSK demodulator or another, then the blocks `between`, then its deframer.

    `framing` is a key of `DEFRAMERS`, or a deframer's class with its settings.
    """
    deframer_class, settings = DEFRAMERS[framing] if isinstance(framing, str) else framing
    parser = argparse.ArgumentParser()
    parser.add_argument("--input_gain", type=float, default=1.0)
    demodulators.fsk_demodulator.add_options(parser)
    if hasattr(deframer_class, "add_options"):
        deframer_class.add_options(parser)
    options = parser.parse_args(flags)
    iq = samples.dtype.kind == "c"
    samples = (options.input_gain * samples).astype(np.complex64 if iq else np.float32)
    with tempfile.NamedTemporaryFile() as file:  # A vector source takes longer than the decoding.
        samples.tofile(file.name)
        chain = [
            blocks.file_source(samples.itemsize, file.name),
            demodulator or demodulators.fsk_demodulator(baud, samp_rate, iq, options=options),
            *between,
            deframer_class(**settings, options=options),
        ]
        top, store = gr.top_block(), blocks.message_debug()
        top.connect(*chain)
        top.msg_connect(chain[-1], "out", store, "store")
        top.run()
    messages = (store.get_message(index) for index in range(store.num_messages()))
    return [bytes(pmt.u8vector_elements(pmt.cdr(message))) for message in messages]


if __name__ == "__main__":  # WAV BAUD FRAMING, to time it as a command.
    gr.logging().set_default_level(gr.log_levels.off)
    for frame in decode(
        *soundfile.read(sys.argv[1], dtype="float32"), float(sys.argv[2]), sys.argv[3]
    ):
        print(frame.hex())
