"""Radios, through gr-soapy."""

import math
import time
from collections.abc import Sequence
from typing import Any

from gnuradio import blocks, gr
from gnuradio import filter as gr_filter

from ..base.errors import ViterbiNetError, require
from ..frontends.iq.waveform import MAX_SPS
from .link import Link

Limits = Sequence[tuple[float, float]]

_STALL_SECONDS = 5.0
# Between the radio and our blocks. A pause in them then costs time, and no samples.
BUFFER_SAMPLES = 1 << 22
# Between the start and the stop of a trial stream. A driver can lose a stop that comes before its
# own thread runs, and then hangs.
_TRIAL_SECONDS = 0.25
_CLOCK_ERROR = 1e-3  # The most that a radio's clock is slower than ours, with much to spare.

# gr-soapy's Python blocks do not give the driver's key, so a radio behind another driver, such as
# SoapyRemote, is known by the lowest and highest of its sample rates.
_KNOWN_BY_RATES = {(1e6, 20e6): "hackrf", (225001.0, 3.2e6): "rtlsdr"}
_LOWEST_GOOD_RATE = {"hackrf": 8e6}  # Below it, the maker says, its filters let images through.


class Radio:
    """Channel 0 of a SoapySDR device, tuned and ready to connect.

    Args:
        device: SoapySDR's arguments. They must name a driver.
        transmit: Whether to open it as a sink, or as a source.
        freq: In Hz.
        link: What is wanted. `self.link` has its baud, at the sample rate of the connected block.
        gain: In dB. None is the lowest to transmit, and the middle of the range to receive.

    Attributes:
        buffer_samples: What a transmitter sends at a time: its stream's MTU.
    """

    def __init__(
        self, device: str, transmit: bool, freq: float, link: Link, gain: float | None
    ) -> None:
        self.name, self.freq, self._transmit = driver_of(device), freq, transmit
        self.buffer_samples = 1
        try:
            self._open(device, link, gain)
            if self._model != "rtlsdr":  # Once it is open, its stream cannot fail to start.
                self._try_stream()
                # A stop undoes settings, such as a HackRF's amplifier and bias tee.
                del self._block
                self._open(device, link, gain)
        except ViterbiNetError:
            raise
        except (RuntimeError, ValueError) as error:
            reason = str(error)
            if "no match" in reason:
                reason = f"no such radio is plugged in, or SoapySDR has no {self.name!r} module"
            elif "number of channels" in reason:
                reason = f"this radio cannot {'transmit' if transmit else 'receive'}"
            raise ViterbiNetError(f"cannot open {device}: {reason}") from error
        self._tap = blocks.copy(gr.sizeof_gr_complex)
        self._tap.set_min_output_buffer(0, BUFFER_SAMPLES)
        self._moved, self._has_stalled = 0, False
        self._moved_at = math.inf  # When the count last rose, or had no reason to.
        self._drained_at = 0.0  # By then, a transmitter will have sent all that it has taken.

    def connect(self, top: gr.top_block, block: Any) -> None:
        """Join the radio to the block that feeds it, or that it feeds."""
        if self._transmit:
            top.connect(block, self._tap, self._block)
        else:
            top.connect(self._block, self._tap, *_decimator(self._decimation), block)

    def count(self) -> int:
        """The samples that the radio has taken or delivered."""
        return int(self._block.nitems_read(0) if self._transmit else self._block.nitems_written(0))

    def wait_for_samples(self) -> bool:
        """Whether a receiver's stream runs. Only then is it safe to stop an RTL-SDR."""
        while not self.count() and self.error is None:
            time.sleep(0.01)
        return self.error is None

    def has_sent(self, count: int) -> bool:
        """Whether a transmitter's first `count` samples have left it, however deep its queue.

        No driver tells that, so each sample that it takes is allowed its own duration.
        """
        behind = self._moved - count
        return behind >= 0 and time.monotonic() > self._drained_at - behind / self._samp_rate

    @property
    def error(self) -> Exception | None:
        """gr-soapy retries for ever when a radio is unplugged, so a stall counts as an error.

        Read this several times a second, since it also keeps the time for `has_sent`.
        """
        moved, now = self.count(), time.monotonic()
        if self._transmit:  # A radio that is only waiting for the flowgraph has not stalled.
            awaited = moved < self._tap.nitems_written(0)
        else:
            awaited = moved == self._tap.nitems_read(0)
        if moved != self._moved:
            seconds = (1 + _CLOCK_ERROR) * (moved - self._moved) / self._samp_rate
            self._drained_at = max(self._drained_at, now) + seconds
        if moved != self._moved or not awaited or now < self._moved_at:
            self._moved, self._moved_at = moved, now
        self._has_stalled |= now - self._moved_at > _STALL_SECONDS
        if not self._has_stalled:
            return None
        verb = "taken" if self._transmit else "delivered"
        return ViterbiNetError(f"the radio has {verb} no samples for {_STALL_SECONDS:g} s")

    def _open(self, device: str, link: Link, gain: float | None) -> None:
        from gnuradio import soapy  # Not every build of GNU Radio has it.

        make = soapy.sink if self._transmit else soapy.source
        self._block = make(device, "fc32", 1, "", "", [""], [""])
        limits = _limits(self._block.get_sample_rate_range(0))
        span = (min(limits)[0], max(limits)[1]) if limits else (0.0, 0.0)
        self._model = _KNOWN_BY_RATES.get(span, self.name)
        self._set_rate(link, limits)
        self._tune(self.freq, gain)

    def _set_rate(self, link: Link, limits: Limits) -> None:
        wanted = link.samp_rate or 0.0
        asked = _suitable_rate(link, limits, self._model) if link.is_negotiable else wanted
        _check_range("--samp-rate", asked, limits)
        self._block.set_sample_rate(0, asked)
        actual = float(self._block.get_sample_rate(0)) or asked
        if math.isclose(actual, asked, rel_tol=1e-6):  # Far less than a crystal's error.
            actual = asked
        self._samp_rate = actual
        decimates = link.is_negotiable and not self._transmit
        self._decimation = max(int(actual / wanted), 1) if decimates else 1
        self.link = link if actual == wanted else link.at(actual / self._decimation)
        require(
            self.link.sps >= 2,
            f"this radio's {actual:g} samples a second are too few for {link.baud:,.0f} baud",
        )

    def _tune(self, freq: float, gain: float | None) -> None:
        block = self._block
        # gr-soapy only logs a gain that is out of range, and a driver may clip a frequency.
        _check_range("--freq", freq, _limits(block.get_frequency_range(0)))
        block.set_frequency(0, freq)
        ((lowest, highest),) = gains = _limits([block.get_gain_range(0)])
        if gain is None:
            gain = lowest if self._transmit else (lowest + highest) / 2
        _check_range("--gain", gain, gains)
        if not self._transmit and block.has_gain_mode(0):
            block.set_gain_mode(0, False)  # Automatic gain would step in the middle of frames.
        # An SDRplay has only gain reductions, IFGR and RFGR, which SoapySDR adds up as gains.
        is_reduction = {name[-2:] for name in block.list_gains(0)} == {"GR"}
        block.set_gain(0, lowest + highest - gain if is_reduction else gain)
        self.tuning = f"{freq / 1e6:.9g} MHz, gain {gain:g} dB"

    def _try_stream(self) -> None:
        """A stream that fails to open under the scheduler would hang the flowgraph."""
        self._block.start()
        try:
            time.sleep(0 if self._transmit else _TRIAL_SECONDS)
        finally:
            self._block.stop()
        self.buffer_samples = max(int(self._block.max_noutput_items()), 1)


def _suitable_rate(link: Link, limits: Limits, model: str) -> float:
    """The lowest sample rate that is good for the radio and no less than wanted, or its highest."""
    target = max(link.samp_rate or 0, min(_LOWEST_GOOD_RATE.get(model, 0), MAX_SPS * link.baud))
    for low, high in sorted(limits):
        if low <= target <= high:
            return target
        if target < low:  # A whole number of samples a symbol is the cheapest to make.
            return min(math.ceil(low / link.baud) * link.baud, high)
    return max((high for _, high in limits), default=target)


def _decimator(decimation: int) -> list[Any]:
    """A low-pass filter that keeps 80% of the narrower band flat and free of aliases."""
    if decimation == 1:
        return []
    taps = gr_filter.firdes.low_pass_2(1, decimation, 0.5, 0.2, 60)
    return [gr_filter.fir_filter_ccf(decimation, taps)]


def driver_of(device: str) -> str:
    pairs = (item.partition("=") for item in device.split(","))
    driver = {key.strip(): value.strip() for key, _, value in pairs}.get("driver", "")
    require(
        driver,
        "--device must name a driver, as in driver=rtlsdr: "
        "without one, SoapySDR searches the network and takes any radio that it finds",
    )
    return driver


def _limits(ranges: Sequence[Any]) -> Limits:
    return [(part.minimum(), part.maximum()) for part in ranges]


def _check_range(flag: str, value: float, limits: Limits) -> None:
    allowed = ", ".join(
        f"{low:g}" if low == high else f"{low:g} to {high:g}" for low, high in limits
    )
    require(
        not limits or any(low <= value <= high for low, high in limits),
        f"this radio cannot take {flag} {value:g}: it allows {allowed}",
    )
