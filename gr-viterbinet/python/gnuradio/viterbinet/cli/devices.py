"""Radios, through gr-soapy."""

import math
import time
from collections.abc import Sequence
from typing import Any

from gnuradio import blocks, gr

from ..base.errors import ViterbiNetError, require
from .flowgraph import quiet_logs
from .link_options import Rates

_STALL_SECONDS = 5.0
# A pause in the receiver then delays frames, where it would have made the radio overflow.
_BUFFER_SAMPLES = 1 << 22


class Radio:
    """Channel 0 of a SoapySDR device, tuned and ready to connect.

    Args:
        device: SoapySDR's arguments. They must name a driver.
        transmit: Whether to open it as a sink, or as a source.
        freq: In Hz.
        rates: Those wanted. `self.rates` keeps their baud at the rate that the device reports.
        gain: In dB. None is the lowest to transmit, and the middle of the range to receive.
    """

    def __init__(
        self, device: str, transmit: bool, freq: float, rates: Rates, gain: float | None
    ) -> None:
        driver = _driver_of(device)
        from gnuradio import soapy  # Not every build of GNU Radio has it.

        self._transmit = transmit
        try:
            with quiet_logs():
                make = soapy.sink if transmit else soapy.source
                self._block = make(device, "fc32", 1, "", "", [""], [""])
                self._tune(freq, rates, gain)
                # A stream that fails to open under the scheduler would hang the flowgraph.
                self._block.start()
                self._block.stop()
        except ViterbiNetError:
            raise
        except (RuntimeError, ValueError) as error:
            reason = str(error)
            if "no match" in reason:
                reason = f"no such radio is plugged in, or SoapySDR has no {driver!r} module"
            raise ViterbiNetError(f"cannot open {device}: {reason}") from error
        self._tap = blocks.copy(gr.sizeof_gr_complex)
        if not transmit:
            self._tap.set_min_output_buffer(0, _BUFFER_SAMPLES)
        self._stall = _Stall()

    def connect(self, top: gr.top_block, block: Any) -> None:
        """Join the radio to the block that feeds it, or that it feeds."""
        chain = [block, self._tap, self._block]
        top.connect(*(chain if self._transmit else chain[::-1]))

    def count(self) -> int:
        """The samples that the radio has taken or delivered."""
        if self._block.detail() is None:
            return 0
        return int(self._block.nitems_read(0) if self._transmit else self._block.nitems_written(0))

    @property
    def error(self) -> Exception | None:
        """gr-soapy retries for ever when a radio is unplugged, so a stall counts as an error."""
        if self._tap.detail() is None or self._block.detail() is None:
            return None
        moved = self.count()
        if self._transmit:  # A radio that is only waiting for the flowgraph has not stalled.
            awaited = moved < self._tap.nitems_written(0)
        else:
            awaited = moved == self._tap.nitems_read(0)
        if not self._stall.check(moved, awaited):
            return None
        verb = "taken" if self._transmit else "delivered"
        return ViterbiNetError(f"the radio has {verb} no samples for {_STALL_SECONDS:g} s")

    def _tune(self, freq: float, rates: Rates, gain: float | None) -> None:
        block, samp_rate = self._block, rates.samp_rate or 0.0
        _check_range("--samp-rate", samp_rate, block.get_sample_rate_range(0))
        block.set_sample_rate(0, samp_rate)
        actual = float(block.get_sample_rate(0)) or samp_rate
        close = math.isclose(actual, samp_rate, rel_tol=1e-6)  # Far less than a crystal's error.
        self.rates = rates if close else Rates(rates.sps * actual / samp_rate, actual)
        # gr-soapy only logs a gain that is out of range, and a driver may clip a frequency.
        _check_range("--freq", freq, block.get_frequency_range(0))
        block.set_frequency(0, freq)
        gains = block.get_gain_range(0)
        if gain is None:
            gain = gains.minimum() if self._transmit else (gains.minimum() + gains.maximum()) / 2
        _check_range("--gain", gain, [gains])
        if not self._transmit and block.has_gain_mode(0):
            block.set_gain_mode(0, False)  # Automatic gain would step in the middle of frames.
        block.set_gain(0, gain)
        self.tuning = f"{freq / 1e6:.9g} MHz, gain {gain:g} dB"


class _Stall:
    """Notices that a count which should rise has stood still. Once noticed, it stays so."""

    def __init__(self) -> None:
        self._count, self._since, self._stalled = -1, 0.0, False

    def check(self, count: int, awaited: bool) -> bool:
        now = time.monotonic()
        if count != self._count or not awaited:
            self._count, self._since = count, now
        self._stalled |= now - self._since > _STALL_SECONDS
        return self._stalled


def _driver_of(device: str) -> str:
    pairs = (item.partition("=") for item in device.split(","))
    driver = {key.strip(): value.strip() for key, _, value in pairs}.get("driver", "")
    require(
        driver,
        "--device must name a driver, as in driver=rtlsdr: "
        "without one, SoapySDR searches the network and takes any radio that it finds",
    )
    return driver


def _check_range(flag: str, value: float, ranges: Sequence[Any]) -> None:
    limits = [(part.minimum(), part.maximum()) for part in ranges]
    allowed = ", ".join(
        f"{low:g}" if low == high else f"{low:g} to {high:g}" for low, high in limits
    )
    require(
        not limits or any(low <= value <= high for low, high in limits),
        f"this radio cannot take {flag} {value:g}: it allows {allowed}",
    )
