"""The block that turns payloads into IQ for a radio."""

from typing import Any

import numpy as np
import pmt
from gnuradio import gr

from ..base.arrays import Array
from ..base.errors import number, require, whole_number
from ..framing.format import FrameFormat
from ..frontends.iq.modulator import Modulator
from ..frontends.iq.waveform import Waveform
from .frame_encoder import Items, OutputTag, SymbolMapper, encoder_for

MAX_BUFFER_SAMPLES = 1 << 24

# Of the output's buffer. More would delay a slider's effect; fewer would cost more `work` calls.
_BUFFER_SYMBOLS = 8192


class radio_transmitter(gr.hier_block2):
    """Payloads in; out, bursts of root-raised-cosine IQ.

    A burst has the tag `tx_sob` on its first sample and `tx_eob` on its last, for a UHD sink.

    Args:
        frame_format: Any `FrameFormat` that `radio_receiver` takes. None is `LinkFormat()`.
        sps: Samples a symbol: the sample rate over the symbol rate, any number from 2 to 10,000.
        rolloff: The pulse's excess bandwidth. The signal is 1 + `rolloff` symbol rates wide.
        source: "pdus" takes PDUs on the message port `pdus`, and sends nothing between them.
            "stream" takes a stream of bytes. Both are as for `frame_encoder`.
        carrier_offset: Where the signal lies, in symbol rates from the centre of the band.
        amplitude: The magnitude that no sample exceeds, up to 1.
        length_tag_name: The key of a tag with the length of each burst of PDUs, in samples, for a
            Soapy or UHD sink that is given the same name. With "" there is none.
        buffer_samples: Silence fills each burst to a multiple of this, for a radio that sends only
            whole buffers: 131,072 for a HackRF. With 0 there is no filling.
    """

    def __init__(
        self,
        frame_format: FrameFormat | None = None,
        sps: float = 4,
        *,
        rolloff: float = 0.35,
        source: str = "pdus",
        carrier_offset: float = 0,
        amplitude: float = 0.9,
        length_tag_name: str = "packet_len",
        buffer_samples: int = 0,
    ) -> None:
        waveform = Waveform(frame_format, sps, rolloff)
        multiple = whole_number("buffer_samples", buffer_samples, 0, MAX_BUFFER_SAMPLES)
        require(isinstance(length_tag_name, str), "length_tag_name must be a string")
        self._sps, self._modulator = waveform.sps, Modulator(waveform, multiple or 1)
        self.set_carrier_offset(carrier_offset)
        self.set_amplitude(amplitude)
        mapper = _BurstMapper(self._modulator, waveform.sps, length_tag_name)
        self._encoder: Any = encoder_for("radio_transmitter", frame_format, source, mapper)
        self._is_stream = source == "stream"
        inputs = int(self._is_stream)
        gr.hier_block2.__init__(
            self,
            "radio_transmitter",
            gr.io_signature(inputs, inputs, inputs),
            gr.io_signature(1, 1, gr.sizeof_gr_complex),
        )
        self.connect(self._encoder, self)
        if inputs:
            self.connect(self, self._encoder)
        else:
            self.message_port_register_hier_in("pdus")
            self.msg_connect(self, "pdus", self._encoder, "pdus")

    @property
    def error(self) -> Exception | None:
        """What ended this block early, if anything did."""
        error: Exception | None = self._encoder.error
        return error

    def set_carrier_offset(self, carrier_offset: float) -> None:
        edge = self._sps / 2
        self._modulator.carrier_offset = number("carrier_offset", carrier_offset, -edge, edge)

    def set_amplitude(self, amplitude: float) -> None:
        """It takes effect from the next frame."""
        self._modulator.peak = number("amplitude", amplitude, 0, 1)

    def nudge(self) -> None:
        """The stream has paused: send the bytes that are held back, and end the burst."""
        if self._is_stream:
            self._encoder.nudge()


class _BurstMapper(SymbolMapper):
    """Modulates the frames, and tags the ends of each burst."""

    def __init__(self, modulator: Modulator, sps: float, length_tag_name: str) -> None:
        self._modulator, self._length_tag_name = modulator, length_tag_name
        self.dtype = np.dtype(np.complex64)
        self.buffer_items = min(round(_BUFFER_SYMBOLS * sps), SymbolMapper.buffer_items)

    def reset(self) -> None:
        self._modulator.reset()

    def push(self, frame: Array) -> Items:
        if not self._modulator.in_burst:
            yield OutputTag("tx_sob", pmt.PMT_T)
        yield from self._modulator.push(frame)

    def end(self) -> Items:
        if self._modulator.in_burst:
            yield from self._modulator.end()
            yield OutputTag("tx_eob", pmt.PMT_T)
            yield np.zeros(1, np.complex64)

    def burst(self, frames: list[Array]) -> Items:
        if self._length_tag_name:
            length = self._modulator.burst_samples(sum(map(len, frames)), len(frames[-1]))
            yield OutputTag(self._length_tag_name, pmt.from_long(length))
        yield from super().burst(frames)
