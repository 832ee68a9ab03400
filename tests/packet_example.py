"""GNU Radio's packet example, with the settings of its packet_loopback_hier.grc."""

import multiprocessing
import runpy
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np
import pmt
from gnuradio import blocks, digital, fec, gr, viterbinet
from gnuradio.filter import firdes

FOLDER = Path(gr.prefix()) / "share/gnuradio/examples/digital/packet"
SPS, FILTERS, ROLL_OFF = 2, 32, 0.22
CODE = 8000, 7, 2, [109, 79]
# The example's Amplitude slider. At 1, its correlator misses up to half of the clean packets.
AMPLITUDE = 1.1
ECHO = [1, 0, 0, 0, 0.7j]  # The taps are a sample apart.


@cache
def compiled():
    """The classes of the installed packet_tx and packet_rx."""
    names = "packet_tx", "packet_rx"
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, shutil.which("grcc"), "-o", folder]
        command += [FOLDER / f"{name}.grc" for name in names]
        subprocess.run(command, check=True, capture_output=True)
        return [runpy.run_path(f"{folder}/{name}.py")[name] for name in names]


def settings():
    """Those that both ends share."""
    header = digital.constellation_calcdist(*digital.psk_2(), 2, 1).base()
    payload = digital.constellation_calcdist(*digital.psk_4(), 4, 1).base()
    header.gen_soft_dec_lut(8)
    payload.gen_soft_dec_lut(8)
    form = digital.header_format_counter(digital.packet_utils.default_access_code, 3, 2)
    return {"hdr_const": header, "pld_const": payload, "hdr_format": form, "sps": SPS}


def packets(count, seed=0):
    rng = np.random.default_rng(seed)
    return [rng.bytes(2 * rng.integers(10, 101)) for _ in range(count)]


def transmit(payloads):
    """The samples of each packet's burst."""
    sender = compiled()[0](
        hdr_enc=fec.repetition_encoder_make(8000, 3),
        pld_enc=fec.cc_encoder_make(*CODE, 0, fec.CC_TERMINATED, False),
        psf_taps=firdes.root_raised_cosine(FILTERS, FILTERS, 1, ROLL_OFF, 5 * SPS * FILTERS),
        **settings(),
    )
    top, sink = gr.top_block(), blocks.vector_sink_c()
    top.connect(sender, sink)
    for port in 1, 2:
        top.connect((sender, port), blocks.null_sink(gr.sizeof_gr_complex))
    top.start()
    # The sender never ends by itself. The start of one more burst shows that the rest are whole.
    for payload in [*payloads, bytes(20)]:
        message = pmt.cons(pmt.make_dict(), pmt.init_u8vector(len(payload), list(payload)))
        sender.digital_crc32_async_bb_1.to_basic_block()._post(pmt.intern("in"), message)
    while len(sink.tags()) <= len(payloads):
        time.sleep(0.01)
    top.stop()
    top.wait()
    return np.split(np.array(sink.data()), [tag.offset for tag in sink.tags()])[1:-1]


def channel(bursts, taps=(1,), snr_db=25, gap=0, seed=0):
    """`gap` samples lie between bursts. The example itself has none."""
    signal = np.concatenate([np.pad(burst, (gap, 0)) for burst in bursts])
    signal = np.convolve(np.pad(signal, (1000, 8000)), taps)
    power = SPS * np.mean(abs(np.convolve(np.concatenate(bursts), taps)) ** 2)
    noise = np.random.default_rng(seed).normal(size=(len(signal), 2)) @ [1, 1j]
    return np.complex64(AMPLITUDE * (signal + noise * np.sqrt(power / 2 / 10 ** (snr_db / 10))))


def receiver():
    shared = settings()
    return compiled()[1](
        eb=ROLL_OFF,
        hdr_dec=fec.repetition_decoder.make(shared["hdr_format"].header_nbits(), 3, 0.5),
        pld_dec=fec.cc_decoder.make(*CODE, 0, -1, fec.CC_TERMINATED, False),
        psf_taps=firdes.root_raised_cosine(FILTERS, FILTERS * SPS, 1, ROLL_OFF, 11 * SPS * FILTERS),
        **shared,
    )


def insert_equalizer(rx):
    """Between the Polyphase Clock Sync and the Header/Payload Demux. Nothing else changes."""
    training = 2.0 * np.unpackbits(np.uint8(rx.preamble)) - 1
    rx.equalizer = viterbinet.equalizer(rx.pld_const, 1, training, "time_est")
    clock, demux = rx.digital_pfb_clock_sync_xxx_0, rx.digital_header_payload_demux_0
    rx.disconnect(clock, demux)
    rx.connect(clock, rx.equalizer, demux)
    return rx


def receive(samples, has_ours):
    """The payloads that pass the CRC."""
    rx = insert_equalizer(receiver()) if has_ours else receiver()
    top, store = gr.top_block(), blocks.message_debug()
    top.connect(blocks.vector_source_c(samples), rx)
    for port in range(5):
        top.connect((rx, port), blocks.null_sink(gr.sizeof_gr_complex))
    top.msg_connect(rx, "pkt out", store, "store")
    top.run()
    messages = map(store.get_message, range(store.num_messages()))
    return {bytes(pmt.u8vector_elements(pmt.cdr(message))) for message in messages}


def delivered(samples, sent, has_ours):
    """How many of the sent payloads arrive, or None if the receiver crashes.

    It has a process of its own, as GNU Radio's parser divides by zero on some damaged headers.
    """
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        try:
            return len(pool.submit(receive, samples, has_ours).result() & set(sent))
        except BrokenProcessPool:
            return None
