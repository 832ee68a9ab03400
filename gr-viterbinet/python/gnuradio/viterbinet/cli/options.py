"""What several commands share: the flags for files and links, and what follows from them."""

import argparse
import math
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from tqdm import tqdm

from ..base.arrays import Array
from ..base.constellation import NAMES
from ..base.errors import require
from ..framing.link import CODES, LinkFormat
from ..recordings import FORMATS, Choice, Recording

DEFAULT_SPS = 4.0
HALF_WIDTH = 0.675  # Of the signal, in symbol rates, at the default roll-off.

_EXPONENTS = {"k": "e3", "M": "e6", "G": "e9"}
_DEVICE_SAMP_RATE = 1e6  # With the default --sps, it sets the default baud.
_USABLE_BAND = 0.8  # Of the sample rate. A radio's filters spoil the rest.


def add_format_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--format",
        type=str.lower,
        choices=FORMATS,
        help="the type of raw samples, whatever the file's extension",
    )


def add_choice_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--column",
        "--variable",
        metavar="NAME",
        help="the samples' column, variable or channel, by name or number, where a file holds "
        "several; two, as in CH1,CH2, are I and Q",
    )
    parser.add_argument("--iq", action="store_true", help="real samples are I and Q in turn")


def add_folder_option(parser: argparse.ArgumentParser, contents: str) -> None:
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("results"),
        metavar="DIR",
        help=f"where {contents} go (default: results)",
    )


def samples_choice(arguments: argparse.Namespace, is_complex: bool = False) -> Choice:
    return Choice(
        arguments.column, is_complex, flag=choice_flag(arguments.samples), iq=arguments.iq
    )


def choice_flag(path: str, prefix: str = "--") -> str:
    """Of the flag's two names, the one that suits the file."""
    has_variables = path.lower().endswith((".mat", ".npz", ".h5", ".hdf5", ".sigmf"))
    return prefix + ("variable" if has_variables else "column")


@dataclass(frozen=True)
class Rates:
    sps: float
    samp_rate: float | None  # Hz. A recording needs none.
    is_negotiable: bool = False  # The user named no sample rate, so a radio may pick another.

    @property
    def baud(self) -> float:
        """0 where there is no sample rate."""
        return (self.samp_rate or 0) / self.sps

    def at(self, samp_rate: float) -> "Rates":
        """The same baud at another sample rate."""
        return Rates(samp_rate / self.baud, samp_rate)

    def describe(self) -> str:
        text = f"{self.sps:g} sample{'' if self.sps == 1 else 's'} a symbol"
        return f"{text}, {self.baud:,.0f} baud" if self.samp_rate else text


def add_link_arguments(parser: argparse.ArgumentParser) -> None:
    """All that `tx` and `rx` share."""
    add_format_argument(parser)
    parser.add_argument(
        "--constellation",
        default="bpsk",
        metavar="NAME",
        help=f"one of {', '.join(NAMES)} (default: bpsk; ook needs --sps 1)",
    )
    add_signal_arguments(parser)
    _add_radio_arguments(parser)


def add_signal_arguments(parser: argparse.ArgumentParser) -> None:
    """--code, --offset and the three rates. `frame_format_of` also needs a --constellation."""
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
    rates = parser.add_argument_group("rates (any two give the third)")
    rates.add_argument(
        "--sps",
        type=positive_number,
        help="samples a symbol: 2 or more for pulse-shaped IQ, 1 for plain points (default: 4)",
    )
    rates.add_argument(
        "--samp-rate",
        type=positive_number,
        metavar="HZ",
        help="samples a second (default: the recording's own; for a radio, one that suits it)",
    )
    rates.add_argument("--baud", type=positive_number, help="symbols a second")


def _add_radio_arguments(parser: argparse.ArgumentParser) -> None:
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


def check_real_samples(
    recording: Recording, frame_format: LinkFormat, rates: Rates, advice: str
) -> None:
    """Real samples can only be the plain points of a real constellation."""
    if recording.sample_type == "float":
        real, constellation = f"{recording.name} holds real samples", frame_format.constellation
        require(rates.sps == 1, f"{real}, not IQ: {advice}")
        require(not constellation.is_complex, f"{real}, but {constellation.name} is complex")


def frame_format_of(arguments: argparse.Namespace) -> LinkFormat:
    """The frames that --constellation and --code describe."""
    return LinkFormat(arguments.constellation or "bpsk", code=arguments.code)


def name_of(frame_format: LinkFormat) -> str:
    name = frame_format.constellation.name
    return f"{name} with the {frame_format.code} code" if frame_format.code else name


def carrier_offset_of(arguments: argparse.Namespace, rates: Rates) -> float | None:
    """--offset over the symbol rate, as the radio blocks take it. None if it was not given."""
    if arguments.offset is None:
        return None
    require(rates.sps != 1, "--offset is for IQ, not for plain points at --sps 1")
    samp_rate = rates.samp_rate or 0.0
    require(samp_rate, "--offset is in Hz, so it needs --samp-rate or --baud")
    require(
        abs(arguments.offset) < samp_rate / 2,
        f"--offset {arguments.offset:,.0f} is outside the band, which reaches "
        f"{samp_rate / 2:,.0f} Hz to each side",
    )
    return float(arguments.offset * rates.sps / samp_rate)


def rates_of(arguments: argparse.Namespace, recording: Recording | None = None) -> Rates:
    """What the flags leave open comes from the recording being read, then from the defaults."""
    sps, samp_rate, baud = arguments.sps, arguments.samp_rate, arguments.baud
    device = getattr(arguments, "device", None)
    if sps and baud:
        require(
            samp_rate is None or math.isclose(samp_rate, sps * baud, rel_tol=1e-6),
            "--samp-rate is not --sps times --baud: give two of the three",
        )
        samp_rate = sps * baud
    if recording is not None:
        samp_rate = samp_rate or recording.samp_rate
        require(samp_rate or not baud, f"{recording.name} states no sample rate: give --samp-rate")
    elif device is not None:
        is_fast = baud and 2 * baud > _DEVICE_SAMP_RATE
        samp_rate = samp_rate or (DEFAULT_SPS * baud if is_fast else _DEVICE_SAMP_RATE)
    elif baud:
        samp_rate = samp_rate or DEFAULT_SPS * baud
    sps = sps or (samp_rate / baud if baud else DEFAULT_SPS)
    require(
        sps >= 2 or (sps == 1 and device is None),
        f"{sps:g} samples a symbol is too few: use 2 or more, or exactly 1 with a recording",
    )
    rates = Rates(sps, samp_rate)
    if device is None or arguments.samp_rate:
        return rates
    if arguments.offset:
        needed = 2 * (abs(arguments.offset) + HALF_WIDTH * rates.baud) / _USABLE_BAND
        rates = rates.at(math.ceil(needed / samp_rate) * samp_rate)
    return replace(rates, is_negotiable=True)


def positive_number(text: str) -> float:
    """It may end in k, M or G, as in GNU Radio."""
    with suppress(argparse.ArgumentTypeError):
        if (value := signed_number(text)) > 0:
            return value
    raise argparse.ArgumentTypeError(f"{text!r} is not a number above 0, such as 4, 2.4e6 or 2.4M")


def signed_number(text: str) -> float:
    """As `positive_number`, with either sign."""
    with suppress(ValueError):
        value = float(text[:-1] + _EXPONENTS[text[-1]] if text[-1:] in _EXPONENTS else text)
        if math.isfinite(value):
            return value
    raise argparse.ArgumentTypeError(f"{text!r} is not a number, such as -20000, 2.4e6 or 100k")


def chunks_with_progress(recording: Recording) -> Iterator[Array]:
    """The bar shows only on a terminal, on stderr."""
    total = recording.count
    with tqdm(total=total, unit="sample", unit_scale=True, leave=False, disable=None) as bar:
        for chunk in recording.chunks():
            yield chunk
            bar.update(len(chunk))


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Print each warning once, when the work ends. One that fails may be explained by them."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            yield
        finally:
            sys.stdout.flush()
            for text in dict.fromkeys(str(warning.message) for warning in caught):
                print(f"warning: {' '.join(text.split())}", file=sys.stderr)
