"""The blocks that turn payloads into frames: of symbols, or of IQ for a radio."""

from collections import deque
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pmt
from gnuradio import gr

from ..base.arrays import SAMPLE_TYPES, Array
from ..base.errors import ViterbiNetError, number, one_of, require, whole_number
from ..framing.custom import as_format
from ..framing.format import FrameFormat
from ..framing.packets import Segmenter, Splitter, payload_size
from ..frontends.iq.modulator import Modulator
from ..frontends.iq.waveform import Waveform
from .guard import GuardedBlock, Pmt
from .messages import from_pdu
from .outlet import Outlet, Outputs
from .rings import OutputRing, address_of, ticks
from .stream import StreamBlock
from .tags import Tag

_OUTPUT_TYPES = {**SAMPLE_TYPES, "byte": np.uint8}
# Waiting PDUs join one burst up to this many symbols. More would delay its start while they are
# encoded; fewer would spend more of the time on the silence between bursts.
_BURST_SYMBOLS = 1 << 18

MAX_BUFFER_SAMPLES = 1 << 24

# Of the output's buffer. More would delay a slider's effect; fewer would cost more `work` calls.
_BUFFER_SYMBOLS = 8192


def frame_encoder(
    frame_format: FrameFormat | None = None, sample_type: str | None = None, source: str = "pdus"
) -> GuardedBlock | StreamBlock:
    """Payloads in; out, each frame's constellation points.

    Args:
        frame_format: Any `FrameFormat`. None is `LinkFormat()`.
        sample_type: "float", "complex", or "byte" for symbol indices. None follows the
            constellation.
        source: "pdus" takes PDUs of up to 65,536 bytes on the message port `pdus`; one that needs
            several frames is joined again by the receiver. "stream" takes a stream of bytes, fills
            each frame, marks the final one as the last, and makes its source wait.
    """
    constellation = as_format(frame_format).constellation
    usual = "complex" if constellation.is_complex else "float"
    sample_type = one_of("sample_type", sample_type or usual, _OUTPUT_TYPES)
    require(
        sample_type != "float" or not constellation.is_complex,
        f"{constellation.name} needs complex samples",
    )
    values = np.arange(constellation.order) if sample_type == "byte" else constellation.points
    mapper = SymbolMapper(values.astype(_OUTPUT_TYPES[sample_type]))
    return encoder_for("frame_encoder", frame_format, source, mapper)


class OutputTag(NamedTuple):
    """A stream tag for the item that follows it."""

    key: str
    value: Pmt


Items = Iterable[Array | OutputTag]


class SymbolMapper:
    """Makes an encoder's output from frames of symbol indices. This one looks each symbol up."""

    buffer_items = 1 << 18  # Of the output's buffer.

    def __init__(self, values: Array) -> None:
        self._values, self.dtype = values, values.dtype

    def reset(self) -> None:
        """A new stream begins."""

    def push(self, frame: Array) -> Items:
        return [self._values[frame]]

    def end(self) -> Items:
        """No frame follows for now."""
        return ()

    def burst(self, frames: list[Array]) -> Items:
        """Frames that are known from first to last before any goes out."""
        for frame in frames:
            yield from self.push(frame)
        yield from self.end()


def encoder_for(
    name: str, frame_format: FrameFormat | None, source: str, mapper: SymbolMapper
) -> GuardedBlock | StreamBlock:
    checked = as_format(frame_format)
    if one_of("source", source, ("pdus", "stream")) == "pdus":
        return _PduEncoder(name, checked, mapper)
    size = payload_size(checked, getattr(frame_format or checked, "payload_bytes", None))
    return _StreamEncoder(name, checked, size, mapper)


class _StreamEncoder(StreamBlock):
    def __init__(
        self, name: str, frame_format: FrameFormat, size: int, mapper: SymbolMapper
    ) -> None:
        self._format, self._size, self._mapper = frame_format, size, mapper
        buffer_bytes = mapper.buffer_items * mapper.dtype.itemsize
        super().__init__(name, np.uint8, mapper.dtype, tag_rate=None, buffer_bytes=buffer_bytes)

    def _begin(self) -> None:
        self._segmenter = Segmenter(self._format, self._size)
        self._mapper.reset()

    def _process(self, items: Array) -> Outputs:
        return self._send(self._segmenter.push(items.tobytes()), ends=False)

    def _idle(self) -> Outputs:
        return self._send(self._segmenter.pause(), ends=True)

    def _finish(self) -> Outputs:
        return self._send(self._segmenter.finish(), ends=True)

    def _send(self, frames: Iterable[Array], ends: bool) -> Outputs:
        for frame in frames:
            yield from _tagging(self._mapper.push(frame), self._tag_next)
        if ends:
            yield from _tagging(self._mapper.end(), self._tag_next)


def _tagging(items: Items, tag_next: Callable[[str, Pmt], None]) -> Outputs:
    for item in items:
        if isinstance(item, OutputTag):
            tag_next(*item)
        else:
            yield item


class _PduEncoder(GuardedBlock):
    def __init__(self, name: str, frame_format: FrameFormat, mapper: SymbolMapper) -> None:
        self._format, self._splitter, self._mapper = frame_format, Splitter(frame_format), mapper
        self._packets: deque[bytes] = deque()
        self._outlet = Outlet()
        self._ring: OutputRing | None = None  # Lets our next block save its input from `unlock()`.
        super().__init__(name, None, [mapper.dtype], {"pdus": self._take})
        self.set_min_output_buffer(0, mapper.buffer_items)

    def start(self) -> bool:
        if self._ring:
            self._ring.forget()
        self._ring, self._started_at = None, next(ticks)
        return True

    def stop(self) -> bool:
        if self._ring:
            self._ring.stop(self.nitems_written(0))
        return True

    def _take(self, pdu: Pmt) -> None:
        try:
            self._packets.append(from_pdu(pdu))
        except ViterbiNetError as problem:
            self.warn(f"dropped a message: {problem}")

    def _work(self, _: list[Array], room: Array) -> int:
        self._ring = self._ring or OutputRing(address_of(room))
        self._ring.show(room, self.nitems_written(0))
        if self._ring.is_abandoned(self._started_at):
            return 0
        if not self._outlet.is_busy:
            self._outlet.send(self._bursts())
        written, tags = self._outlet.write(room)
        for tag in tags:
            self.add_item_tag(
                0, self.nitems_written(0) + tag.offset, pmt.intern(tag.key), tag.value
            )
        return written

    def _bursts(self) -> Outputs:
        while frames := self._waiting_frames():
            yield from _tagging(self._mapper.burst(frames), self._tag_next)

    def _tag_next(self, key: str, value: Pmt) -> None:
        self._outlet.add_tag(Tag(self._outlet.items_yielded, key, value))

    def _waiting_frames(self) -> list[Array]:
        frames: list[Array] = []
        symbols = 0
        while self._packets and symbols < _BURST_SYMBOLS:
            try:
                more = list(self._splitter.frames(self._packets.popleft()))
                longest = self._format.max_symbols
                require(len(more[0]) <= longest, f"its frame would be over {longest} symbols")
            except ValueError as problem:  # A user's format may raise a plain one.
                self.warn(f"dropped a PDU: {problem}")
            else:
                frames += more
                symbols += sum(map(len, more))
        return frames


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
