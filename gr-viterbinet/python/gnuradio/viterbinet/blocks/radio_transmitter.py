"""The block that turns payloads into IQ for a radio."""

from typing import Any

import numpy as np
from gnuradio import filter as gr_filter
from gnuradio import gr

from ..base.arrays import Array
from ..framing.format import FrameFormat
from ..frontends.iq.waveform import Waveform
from .frame_encoder import frame_encoder
from .stream import Outputs, StreamBlock

_PEAK = 0.9
_PHASES = 64  # Of the filter bank, where `sps` is not a whole number.
# Silence after a burst carries its end through this filter, a channel and a receiver's look-ahead.
_SILENCE_SYMBOLS, _MIN_BURST_SYMBOLS = 128, 512
_BUFFER_BYTES = 1 << 16


class radio_transmitter(gr.hier_block2):
    """Payloads in; out, root-raised-cosine IQ whose magnitude never exceeds 0.9.

    Args:
        frame_format: A `LinkFormat`. None is BPSK with its defaults.
        sps: Samples a symbol: the sample rate over the symbol rate, any number from 2 to 10,000.
        rolloff: The pulse's excess bandwidth. The signal is 1 + `rolloff` symbol rates wide.
        source: "pdus" takes PDUs on the message port `pdus`, and sends nothing between them.
            "stream" takes a stream of bytes. Both are as for `frame_encoder`.
    """

    def __init__(
        self,
        frame_format: FrameFormat | None = None,
        sps: float = 4,
        *,
        rolloff: float = 0.35,
        source: str = "pdus",
    ) -> None:
        waveform = Waveform(frame_format, sps, rolloff)
        self._encoder = frame_encoder(waveform.format, "complex", source)
        inputs = int(source == "stream")
        gr.hier_block2.__init__(
            self,
            "radio_transmitter",
            gr.io_signature(inputs, inputs, inputs),
            gr.io_signature(1, 1, gr.sizeof_gr_complex),
        )
        self._ending = _Ending(waveform.format.max_symbols, in_bursts=not inputs)
        self.connect(self._encoder, self._ending, _pulse_shaper(waveform), self)
        if inputs:
            self.connect(self, self._encoder)
        else:
            self.message_port_register_hier_in("pdus")
            self.msg_connect(self, "pdus", self._encoder, "pdus")

    @property
    def error(self) -> Exception | None:
        """What ended this block early, if anything did."""
        return self._encoder.error or self._ending.error


def _pulse_shaper(waveform: Waveform) -> Any:
    is_whole = waveform.sps.is_integer()
    phases = int(waveform.sps) if is_whole else _PHASES
    taps = waveform.pulse(np.arange(2 * waveform.reach * phases) / phases - waveform.reach)
    worst = abs(taps).reshape(-1, phases).sum(axis=0).max()
    taps *= _PEAK / (worst * abs(waveform.format.constellation.points).max())
    if is_whole:
        return gr_filter.interp_fir_filter_ccf(phases, taps.tolist())
    return gr_filter.pfb_arb_resampler_ccf(waveform.sps, taps.tolist(), phases)


class _Ending(StreamBlock):
    """Adds silence when the stream ends or, in bursts, whenever no frame is waiting."""

    def __init__(self, frame_symbols: int, in_bursts: bool) -> None:
        self._frame_symbols, self._in_bursts = frame_symbols, in_bursts
        count = max(_SILENCE_SYMBOLS, _MIN_BURST_SYMBOLS - frame_symbols)
        self._silence = np.zeros(count, np.complex64)
        super().__init__(
            "radio_transmitter",
            np.complex64,
            np.complex64,
            tag_rate=None,
            buffer_bytes=_BUFFER_BYTES,
        )

    def _begin(self) -> None:
        self._unfinished = 0  # Symbols since the last silence.

    def _process(self, items: Array) -> Outputs:
        self._unfinished += len(items)
        is_idle = self._in_bursts and self._unfinished % self._frame_symbols == 0
        return [items.copy(), *(self._finish() if is_idle else ())]

    def _finish(self) -> Outputs:
        unfinished, self._unfinished = self._unfinished, 0
        return [self._silence] if unfinished else []
