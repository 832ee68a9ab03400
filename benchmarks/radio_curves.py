"""Frame loss against SNR: ours, the stock receiver's and an ideal one's."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import radio_stock as stock
from gnuradio import viterbinet
from gnuradio.viterbinet.base.arrays import Array
from gnuradio.viterbinet.channels import IsiChannel
from gnuradio.viterbinet.trellis.bcjr import posteriors, symbol_probabilities
from radio_channels import COMPARED, Channel, add_noise, propagate, transmit
from scipy.stats import norm

FRAMES, TUNING_FRAMES = 200, 30
OURS, LINEAR, CANCELLER, SEPARATE = "ours", "linear", "canceller", "separate"
STOCK, BLANKED, IDEAL = "stock", "stock with a blanker", "ideal"
RECEIVERS = (OURS, LINEAR, CANCELLER, SEPARATE, STOCK, IDEAL)
ROWS = [(name, label) for name in ("bpsk", "qpsk") for label in COMPARED if label != "amplifier"]
ROWS += [("16qam", "clean"), ("16qam", "amplifier")]

_MAX_SNR_DB = 36
_LOSS = 0.1  # At which the receivers are compared.

Curve = dict[float, float]  # The fraction of frames lost at each Es/N0.
Receive = Callable[[Any, Array, str], set[bytes]]  # The format, the IQ, and which of our receivers.


def trace(loss_at: Callable[[float], float], start: float, step: float) -> Curve:
    """Up from `start` until no frame is lost, and down until half are."""
    curve, snr_db = {start: loss_at(start)}, start
    while curve[snr_db] > 0 and snr_db < _MAX_SNR_DB:
        is_floor = snr_db >= start + 2 and curve[snr_db] > 0.7
        snr_db = min(snr_db + (6 if is_floor else step), _MAX_SNR_DB)
        curve[snr_db] = loss_at(snr_db)
    while max(curve.values()) < 0.5:
        snr_db = min(curve) - step
        curve[snr_db] = loss_at(snr_db)
    while True:  # Fill in where the curve crosses the loss that counts.
        below = max(snr_db for snr_db, loss in curve.items() if loss > _LOSS)
        if below + step in curve or below >= _MAX_SNR_DB:
            return dict(sorted(curve.items()))
        curve[below + step] = loss_at(below + step)


def bracket(loss_at: Callable[[float], float], start: float, step: float) -> Curve:
    """Only as far as the two points between which the loss crosses `_LOSS`."""
    curve, snr_db = {start: loss_at(start)}, start
    is_above = curve[start] > _LOSS
    while (curve[snr_db] > _LOSS) == is_above and snr_db < _MAX_SNR_DB:
        snr_db += step if is_above else -step
        curve[snr_db] = loss_at(snr_db)
    return dict(sorted(curve.items()))


def threshold(curve: Curve) -> float:
    """The Es/N0 above which the loss stays under `_LOSS`."""
    below = max(snr_db for snr_db, loss in curve.items() if loss > _LOSS)
    above = min((snr_db for snr_db in curve if snr_db > below), default=np.inf)
    if above == np.inf:
        return np.inf
    losses = np.clip([curve[above], curve[below]], 0.5 / FRAMES, 1 - 0.5 / FRAMES)
    return float(np.interp(norm.ppf(_LOSS), norm.ppf(losses), [above, below]))


def ideal_loss(frame_format: Any, taps: Array, snr_db: float) -> float:
    """BCJR that is told these symbol-spaced taps, the timing and the carrier; the same decoder."""
    rng, lost = np.random.default_rng(0), 0
    trellis = viterbinet.Trellis.of(frame_format.constellation, len(taps))
    channel = IsiChannel(taps / np.linalg.norm(taps), snr_db)
    for _ in range(2 * FRAMES):
        sent = frame_format.constellation.points[frame_format.encode(rng.bytes(64))]
        costs = channel.true_costs(channel(sent.astype(complex)), trellis)
        odds = symbol_probabilities(trellis, posteriors(trellis, costs).branches)
        lost += not stock.decodes_from(frame_format, odds)
    return lost / (2 * FRAMES)


class Link:
    """One transmission through one channel, received at any SNR."""

    def __init__(self, frame_format: Any, channel: Channel, is_quick: bool) -> None:
        self._format, self._channel = frame_format, channel
        self._trace = bracket if is_quick else trace
        self._payloads, iq = transmit(frame_format, stock.SETTLING_FRAMES + FRAMES, seed=7)
        self._iq = propagate(iq, channel, seed=7)
        self._step = 2 if channel.doppler else 0.5
        self._start = {2: 5, 4: 8, 16: 15}[frame_format.constellation.order] + 2 * bool(
            channel.saturation
        )
        self._start += 4 if channel.doppler else max(2 * len(channel.echoes) - 2, 0)

    def _received(self, snr_db: float) -> Array:
        return add_noise(self._iq, self._channel, snr_db, seed=int(10 * snr_db))

    def ideal(self) -> Curve:
        taps = np.array([1, *(gain for _, gain in self._channel.echoes)], complex)
        return self._trace(partial(ideal_loss, self._format, taps), self._start, self._step)

    def ours(self, receive: Receive, which: str) -> Curve:
        counted = set(self._payloads[stock.SETTLING_FRAMES :])

        def loss(snr_db: float) -> float:
            return len(counted - receive(self._format, self._received(snr_db), which)) / FRAMES

        return self._trace(loss, self._start, self._step)

    def theirs(self, choices: dict[str, tuple[Any, ...]]) -> Curve:
        """Tuned on the start of the very samples that it is judged on, and again while it fails."""
        tuned: list[stock.Settings] = []
        offset, frames = self._channel.carrier_offset, stock.SETTLING_FRAMES + TUNING_FRAMES
        is_handicapped = self._channel.echoes or (self._channel.impulses and "limit" not in choices)
        start = self._start + 1.5 * bool(is_handicapped)

        def receiver(snr_db: float) -> stock.StockReceiver:
            return stock.StockReceiver(self._format, self._received(snr_db), self._payloads, offset)

        def loss(snr_db: float) -> float:
            samples, whole = self._received(snr_db), receiver(snr_db)
            delivered = whole.delivered(tuned[-1]) if tuned else 0
            if snr_db >= start and delivered < (1 - _LOSS) * FRAMES:
                part = samples[: len(samples) * (frames + 1) // len(self._payloads)]
                trial = stock.StockReceiver(self._format, part, self._payloads[:frames], offset)
                settings = min([stock.Settings(), *tuned], key=trial.badness)
                for _ in range(1 if tuned else 2):
                    settings = stock.tune(trial.badness, settings, choices)
                # Narrow loops may do best on a few frames, and slip on many.
                wider = replace(settings, carrier_bandwidth=0.002, step=max(settings.step, 0.002))
                counts = {one: whole.delivered(one) for one in {settings, wider}}
                if not tuned or max(counts.values()) >= delivered:
                    tuned.append(max(counts, key=counts.__getitem__))
                    delivered = counts[tuned[-1]]
            return 1 - delivered / FRAMES

        # What it learned at one SNR may be better at another: every point gets the best.
        return {
            snr_db: min(lost, 1 - max(map(receiver(snr_db).delivered, set(tuned[-3:]))) / FRAMES)
            for snr_db, lost in self._trace(loss, start, self._step).items()
        }


def curves_on(
    name: str, channel: Channel, receivers: Sequence[str], receive: Receive, is_quick: bool
) -> dict[str, Curve]:
    link = Link(viterbinet.LinkFormat(name), channel, is_quick)
    curves = {
        one: link.ours(receive, one)
        for one in (OURS, LINEAR, CANCELLER, SEPARATE)
        if one in receivers
    }
    if STOCK in receivers and name != "16qam":  # Its Costas loop cannot follow QAM.
        curves[STOCK] = link.theirs(stock.CHOICES)
        if channel.impulses:
            curves[BLANKED] = link.theirs(stock.BLANKER_CHOICES)
    if IDEAL in receivers and channel in (
        COMPARED[one] for one in ("clean", "Proakis B", "Proakis C")
    ):
        curves[IDEAL] = link.ideal()
    return curves


def compare(
    rows: Sequence[tuple[str, str]],
    receivers: Sequence[str],
    receive: Receive,
    is_quick: bool,
    offset: float | None,
) -> dict[tuple[str, str], dict[str, Curve]]:
    print(f"\n| Channel | Es/N0 in dB for {_LOSS:.0%} loss |\n|---|---|")
    results = {}
    for row in rows:
        channel = COMPARED[row[1]]
        channel = channel if offset is None else replace(channel, carrier_offset=offset)
        curves = results[row] = curves_on(row[0], channel, receivers, receive, is_quick)
        needs = ", ".join(f"{one} {threshold(curve):.2f}" for one, curve in curves.items())
        print(f"| {', '.join(row)} | {needs} |", flush=True)
    return results


def plot(results: dict[tuple[str, str], dict[str, Curve]], path: str) -> None:
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

    colours = {OURS: "C0", STOCK: "C1", BLANKED: "C2", LINEAR: "C3", SEPARATE: "C4"}
    colours |= {CANCELLER: "C5", IDEAL: "0.4"}
    styles = {"bpsk": "o-", "qpsk": "s--", "16qam": "^:"}
    labels = list(dict.fromkeys(label for _, label in results))
    rows = -(-len(labels) // 3)
    figure = Figure(figsize=(11, 0.8 + 3 * rows), layout="constrained")
    panels = {label: figure.add_subplot(rows, 3, 1 + place) for place, label in enumerate(labels)}
    for (name, label), curves in results.items():
        for receiver, curve in curves.items():
            losses = np.maximum(list(curve.values()), 1e-3)  # No loss runs off the bottom.
            look = {"color": colours[receiver], "ms": 3, "zorder": 3 if receiver == OURS else 2}
            panels[label].semilogy(list(curve), losses, styles[name], **look)
        panels[label].set(title=label, ylim=(0.8 / FRAMES, 1.2))
        panels[label].grid(True, alpha=0.3)
    if "impulses" in panels:
        panels["impulses"].set_xlim(3.5, 12)  # The stock receiver's floor goes on to the right.
    receivers = dict.fromkeys(receiver for curves in results.values() for receiver in curves)
    keys = [Line2D([], [], color=colours[receiver], label=receiver) for receiver in receivers]
    keys += [
        Line2D([], [], c="k", marker=styles[name][0], ls=styles[name][1:], ms=3, label=name.upper())
        for name in dict.fromkeys(name for name, _ in results)
    ]
    figure.legend(handles=keys, loc="outside right upper")
    figure.supxlabel("Es/N0 (dB)")
    figure.supylabel("Frames lost")
    figure.savefig(path, dpi=80, bbox_inches="tight")
