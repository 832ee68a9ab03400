"""gr-satellites as a peer, for the satellite tests and benchmark."""

import argparse
import os

import pmt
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


def decode(samples, samp_rate, baud, framing, flags=(), between=()):
    """The frames from its FSK demodulator, then the blocks `between`, then its deframer."""
    deframer_class, settings = DEFRAMERS[framing]
    parser = argparse.ArgumentParser()
    parser.add_argument("--input_gain", type=float, default=1.0)
    demodulators.fsk_demodulator.add_options(parser)
    if hasattr(deframer_class, "add_options"):
        deframer_class.add_options(parser)
    options = parser.parse_args(flags)
    iq = samples.dtype.kind == "c"
    source = blocks.vector_source_c if iq else blocks.vector_source_f
    chain = [
        source((options.input_gain * samples).tolist()),
        demodulators.fsk_demodulator(baud, samp_rate, iq, options=options),
        *between,
        deframer_class(**settings, options=options),
    ]
    top, store = gr.top_block(), blocks.message_debug()
    top.connect(*chain)
    top.msg_connect(chain[-1], "out", store, "store")
    top.run()
    messages = (store.get_message(index) for index in range(store.num_messages()))
    return [bytes(pmt.u8vector_elements(pmt.cdr(message))) for message in messages]
