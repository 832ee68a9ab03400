"""Simulated radio channels, made of GNU Radio's own blocks."""

import tempfile
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from gnuradio import analog, blocks, channels, gr, viterbinet
from gnuradio.viterbinet.base.arrays import Array

SPS = 4
IDLE_SYMBOLS = 300  # Of noise alone, before the first frame.


@dataclass(frozen=True)
class Channel:
    """In the order in which they act."""

    saturation: float = 0  # Rapp's amplifier: its largest magnitude, over the signal's RMS.
    compression: float = 0  # x (1 - compression |x|^2), at unit mean power.
    echoes: tuple[tuple[float, complex], ...] = ()  # (delay in symbols, gain)
    doppler: float = 0  # Over the symbol rate, for three Rician paths.
    carrier_offset: float = 0  # Over the symbol rate.
    clock_offset_ppm: float = 0
    phase_noise_degrees: float = 0  # RMS, correlated over 100 symbols.
    impulses: float = 0  # The fraction of samples hit by noise 20 dB above the signal.
    carrier: float = 0  # A steady one's power over the signal's, 0.2 symbol rates from zero.
    dc_offset: complex = 0  # Over the signal's RMS.
    bits: int = 0  # Of the converter, with the RMS 12 dB below its full scale.
    gain: float = 1


_OFFSETS = Channel(carrier_offset=0.002, clock_offset_ppm=20)
COMPARED = {
    "clean": _OFFSETS,
    "strong echoes": replace(_OFFSETS, echoes=((1.1, 0.9 * np.exp(0.5j)), (2.3, 0.5 * np.exp(1j)))),
    # Deep multipath, with nulls in the band: Proakis's textbook channels.
    "Proakis B": replace(_OFFSETS, echoes=((1, 2), (2, 1))),
    "Proakis C": replace(_OFFSETS, echoes=((1, 2.03), (2, 3.03), (3, 2.03), (4, 1))),
    "slow fading": replace(_OFFSETS, doppler=5e-5),
    "compression": replace(_OFFSETS, compression=0.2),
    "impulses": replace(_OFFSETS, impulses=0.01),
    "late echo": replace(_OFFSETS, echoes=((16, 0.7j),)),
    "carrier": replace(_OFFSETS, carrier=10),
    "amplifier": replace(_OFFSETS, saturation=0.8),
}


def everything_at_once(rng: np.random.Generator) -> Channel:
    """The echoes' delays and phases, the gain and the offsets' signs are drawn afresh."""
    turns, signs = np.exp(2j * np.pi * rng.random(3)), rng.choice([-1, 1], 2)
    return Channel(
        compression=0.1,
        echoes=tuple(zip(rng.uniform(0.3, 3, 2), [0.7 * turns[0], 0.35 * turns[1]], strict=True)),
        carrier_offset=0.02 * signs[0],
        clock_offset_ppm=100 * signs[1],
        phase_noise_degrees=5,
        dc_offset=0.5 * turns[2],
        bits=8,
        gain=10 ** rng.uniform(-3, 3),
    )


def through(values: Array, *chain: Any) -> Array:
    """The complex output of a chain of blocks. Files are much quicker than vector blocks."""
    with tempfile.TemporaryDirectory() as folder:
        values.tofile(f"{folder}/in")
        graph, sink = gr.top_block(), blocks.file_sink(gr.sizeof_gr_complex, f"{folder}/out")
        graph.connect(blocks.file_source(values.itemsize, f"{folder}/in"), *chain, sink)
        graph.run()
        sink.close()
        return np.fromfile(f"{folder}/out", np.complex64)


def transmit(frame_format: Any, frames: int, seed: int) -> tuple[list[bytes], Array]:
    """Random payloads, and their IQ at unit power."""
    shape = (frames, frame_format.payload_bytes)
    data = np.random.default_rng(seed).integers(256, size=shape, dtype=np.uint8)
    iq = through(data.ravel(), viterbinet.radio_transmitter(frame_format, SPS, source="stream"))
    iq /= iq[: frames * frame_format.max_symbols * SPS].std()
    return [row.tobytes() for row in data], np.pad(iq, (IDLE_SYMBOLS * SPS, 0))


def propagate(iq: Array, channel: Channel, seed: int) -> Array:
    """All that comes before the noise. The result has unit mean power again."""
    if channel.saturation:
        drive = abs(iq) ** 2 / channel.saturation**2
        iq = iq * (1 + drive**2) ** -0.25 * np.exp(0.5j * drive / (1 + drive)).astype(np.complex64)
    chain = [channels.distortion_3_gen(-channel.compression)] if channel.compression else []
    if channel.doppler:
        paths = ([1.0, 4.6, 9.4], [1.0, 0.7, 0.35], 16)  # Delays in samples, gains, filter length.
        chain.append(
            channels.selective_fading_model(8, channel.doppler / SPS, True, 4, seed, *paths)
        )
    times = np.arange(-8, max([28, *(SPS * delay + 9 for delay, _ in channel.echoes)]))
    taps = sum(
        gain * np.sinc(times - delay * SPS) * np.sinc((times - delay * SPS) / 8).clip(0) ** 2
        for delay, gain in ((0, 1), *channel.echoes)
    )
    clock = 1 + 1e-6 * channel.clock_offset_ppm
    chain.append(channels.channel_model(0, channel.carrier_offset / SPS, clock, taps.tolist()))
    if channel.phase_noise_degrees:
        pole = 1 / (100 * SPS)
        size = np.radians(channel.phase_noise_degrees) * np.sqrt(2 / pole)
        chain.append(channels.phase_noise_gen(size, pole))
    received = through(iq, *chain)
    return received / received[IDLE_SYMBOLS * SPS : -128 * SPS].std()


def add_noise(iq: Array, channel: Channel, snr_db: float, seed: int) -> Array:
    """`snr_db` is the received Es/N0, echoes counted as signal and impulses not counted.

    The noise is not channel_model's, which draws from a pool of only 8,192 values.
    """
    rng = np.random.default_rng(seed)
    noise = rng.standard_normal(2 * len(iq), np.float32).view(np.complex64) / np.float32(2**0.5)
    power = SPS / 10 ** (snr_db / 10) + 100 * (rng.random(len(iq)) < channel.impulses)
    if channel.carrier:
        iq = iq + np.sqrt(channel.carrier) * np.exp(0.4j * np.pi / SPS * np.arange(len(iq)))
    iq = (iq + noise * np.sqrt(power) + channel.dc_offset).astype(np.complex64)
    if channel.bits:
        graph, sink = gr.top_block(), blocks.vector_sink_f()
        source = blocks.vector_source_f((iq.view(np.float32) / (4 * iq.std())).tolist())
        graph.connect(source, analog.rail_ff(-1, 1), channels.quantizer(channel.bits), sink)
        graph.run()
        iq = np.array(sink.data(), np.float32).view(np.complex64)
    return iq * np.float32(channel.gain)
