"""The link that `tx` sends, and that `rx` and `compare` look for: its flags and its settings."""

import argparse
import math
from dataclasses import dataclass, replace

from ..base.constellation import NAMES
from ..base.errors import require
from ..framing.link import CODES, LinkFormat
from ..recordings import Recording
from .options import add_format_argument, add_samp_rate_argument, positive_number, signed_number

DEFAULT_SPS = 4.0
HALF_WIDTH = 0.675  # Of the signal, in symbol rates, at the default roll-off.

_DEVICE_SAMP_RATE = 1e6  # With the default --sps, it sets the default baud.
_USABLE_BAND = 0.8  # Of the sample rate. A radio's filters spoil the rest.


@dataclass(frozen=True)
class Link:
    """The frames, the rates, and where the signal lies in the band."""

    format: LinkFormat
    sps: float  # At 1, the samples are plain points. Otherwise they are pulse-shaped IQ.
    samp_rate: float | None  # Hz. A recording needs none.
    offset: float | None  # Hz. None is the centre for a sender, and anywhere for a receiver.
    is_negotiable: bool = False  # The user named no sample rate, so a radio may pick another.

    @property
    def baud(self) -> float:
        """0 where there is no sample rate."""
        return (self.samp_rate or 0) / self.sps

    @property
    def carrier_offset(self) -> float | None:
        """The offset over the symbol rate, as the radio blocks take it."""
        return None if self.offset is None else self.offset / self.baud

    def at(self, samp_rate: float) -> "Link":
        """The same baud at another sample rate."""
        return replace(self, sps=samp_rate / self.baud, samp_rate=samp_rate)

    def __str__(self) -> str:
        code = f" with the {self.format.code} code" if self.format.code else ""
        sps = f"{self.sps:g} sample{'' if self.sps == 1 else 's'} a symbol"
        baud = f", {self.baud:,.0f} baud" if self.samp_rate else ""
        return f"{self.format.constellation.name}{code} at {sps}{baud}"


def add_link_arguments(parser: argparse.ArgumentParser) -> None:
    """All that `tx` and `rx` share."""
    add_format_argument(parser)
    parser.add_argument(
        "--constellation",
        metavar="NAME",
        help=f"one of {', '.join(NAMES)} (default: bpsk; ook needs --sps 1)",
    )
    add_signal_arguments(parser)
    rates = parser.add_argument_group("rates (any two give the third; a radio picks a --samp-rate)")
    rates.add_argument(
        "--sps",
        type=positive_number,
        help="samples a symbol: 2 or more for pulse-shaped IQ, 1 for plain points (default: 4)",
    )
    add_samp_rate_argument(rates)
    rates.add_argument("--baud", type=positive_number, help="symbols a second")
    radio = parser.add_argument_group("a radio in place of the recording")
    radio.add_argument("--device", metavar="ARGS", help="SoapySDR arguments, such as driver=hackrf")
    radio.add_argument(
        "--freq", type=positive_number, metavar="HZ", help="centre frequency (no default)"
    )
    radio.add_argument(
        "--gain",
        type=float,
        metavar="DB",
        help="overall gain (default: the lowest to transmit, the middle of the range to receive)",
    )


def add_signal_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--code",
        choices=CODES,
        default="none",
        help="the code inside Reed-Solomon: convolutional takes twice as long, and works at a "
        "lower SNR (default: none)",
    )
    parser.add_argument(
        "--offset",
        type=signed_number,
        metavar="HZ",
        help="the signal's distance from the centre of the band (default: sent at the centre, "
        "and found anywhere)",
    )


def check_radio_or_recording(
    arguments: argparse.Namespace, recording: str | None, how_named: str
) -> None:
    if arguments.device is None:
        require(recording is not None, f"give {how_named}, or --device for a radio")
        require(
            arguments.freq is None and arguments.gain is None, "--freq and --gain need --device"
        )
        return
    require(recording is None, f"give {how_named} or --device, not both")
    require(arguments.format is None, "--format is for recordings, not for --device")
    require(arguments.freq is not None, "--device needs --freq: there is no default frequency")


def check_real_samples(recording: Recording, link: Link, advice: str) -> None:
    """Real samples can only be the plain points of a real constellation."""
    if recording.sample_type == "float":
        real, constellation = f"{recording.name} holds real samples", link.format.constellation
        require(link.sps == 1, f"{real}, not IQ: {advice}")
        require(not constellation.is_complex, f"{real}, but {constellation.name} is complex")


def link_of(arguments: argparse.Namespace, recording: Recording | None = None) -> Link:
    """What the flags leave open comes from the recording being read, then from the defaults."""
    frame_format = LinkFormat(arguments.constellation or "bpsk", code=arguments.code)
    sps, samp_rate, baud = arguments.sps, arguments.samp_rate, arguments.baud
    is_radio = recording is None and arguments.device is not None
    if sps and baud:
        require(
            samp_rate is None or math.isclose(samp_rate, sps * baud, rel_tol=1e-6),
            "--samp-rate is not --sps times --baud: give two of the three",
        )
        samp_rate = sps * baud
    if recording is not None:
        samp_rate = samp_rate or recording.samp_rate
        require(samp_rate or not baud, f"{recording.name} states no sample rate: give --samp-rate")
    elif is_radio:
        is_fast = baud and 2 * baud > _DEVICE_SAMP_RATE
        samp_rate = samp_rate or (DEFAULT_SPS * baud if is_fast else _DEVICE_SAMP_RATE)
    elif baud:
        samp_rate = samp_rate or DEFAULT_SPS * baud
    sps = sps or (samp_rate / baud if baud else DEFAULT_SPS)
    require(
        sps >= 2 or (sps == 1 and not is_radio),
        f"{sps:g} samples a symbol is too few: use 2 or more, or exactly 1 with a recording",
    )
    offset, is_negotiable = arguments.offset, is_radio and not arguments.samp_rate
    link = Link(frame_format, sps, samp_rate, offset, is_negotiable)
    if offset is None:
        return link
    require(sps != 1, "--offset is for IQ, not for plain points at --sps 1")
    require(samp_rate, "--offset is in Hz, so it needs --samp-rate or --baud")
    if is_negotiable:
        needed = 2 * (abs(offset) + HALF_WIDTH * link.baud) / _USABLE_BAND
        return link.at(math.ceil(needed / samp_rate) * samp_rate)
    require(
        abs(offset) < samp_rate / 2,
        f"--offset {offset:,.0f} is outside the band, which reaches "
        f"{samp_rate / 2:,.0f} Hz to each side",
    )
    return link
