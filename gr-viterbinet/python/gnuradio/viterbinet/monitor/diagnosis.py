"""What a link has done lately, in bounded memory, and in plain words how it is doing and why.

Every verdict rests on what was measured on the latest frames. A learned model outlives the fault
that shaped it, so only its constellation is used.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..adaptive.model import Model
from ..base.arrays import Array
from ..framing.link import SEQUENCE_COUNT

SHOWN_SECONDS = 60

_SLOT_SECONDS = 0.25
_RECENT_FRAMES = 16  # With more, the verdict would lag; with fewer, it would flicker.
_MAX_GAP = 10_000  # A longer jump in the sequence numbers is another transmission.

Status = dict[str, Any]

# A silence must outlast both. Shorter would flag the pauses of a sender of bursts.
_PATIENCE_SECONDS, _PATIENCE_FRAMES = 2.0, 4
# The latest frames, with a failure among them, on which a cause rests. With more, an earlier fault
# would linger in it; with fewer, slow fading would pass for a weak signal.
_CAUSE_FRAMES = 8
_MARGINAL_SER = 0.003  # It uses a third of the default Reed-Solomon code's power.
# Means over frames with an inner code. They rise from 1 and 0 only close to its limit.
_MARGINAL_ROUNDS, _MARGINAL_BYTES = 1.25, 2.0
_OVERLOAD_DB = -3.0  # A mean power above it leaves no room for the peaks.
_CLOCK_LIMIT_PPM = 250  # Two cheap crystals and the reading's own scatter stay below it.
_FADING_DB = 5.0  # The SNRs of a steady link scatter by less.
_LIMIT_SNR_DB = 4.8  # BPSK with no echoes and no inner code loses one frame in ten here.
_CODING_GAIN_DB = 5.5  # How much lower that is with the inner code.
_AMPLE_DB = 4.5  # So far above the limit, noise alone makes no errors.
_IMPULSE_RATE = 0.004  # For each symbol. Gaps and slips feign under a quarter of that.
_SLIPPING = 0.3  # Of the frames. Near the limit, noise alone makes fewer lose their lock.
_ECHO_FRACTION = 0.25  # Of the power. Weaker echoes cost the trellis next to nothing.


@dataclass
class Slot:
    """The frames of a quarter of a second."""

    time: float
    frames: int = 0
    lost: int = 0
    ser_sum: float = 0
    most_corrected: int | None = None


class Picture(NamedTuple):
    """What there is to draw. An equalizer has no `model` or `samples`, a receiver no `response`."""

    symbols: Array | None = None  # Equalized.
    response: Array | None = None
    model: Model | None = None
    samples: Array | None = None  # Those that `model` last detected.


class Snapshot(NamedTuple):
    """What the window shows at one moment."""

    delivered: int
    lost: int
    recent: list[Status]
    slots: list[Slot]
    picture: Picture


def is_from_equalizer(recent: Sequence[Status]) -> bool:
    """An equalizer knows nothing of frames."""
    return bool(recent) and "decoded" not in recent[-1]


class History:
    def __init__(self) -> None:
        self.delivered = self.failed = 0
        self.missed = 0  # Frames that only a gap in the sequence numbers shows.
        self.slots: deque[Slot] = deque(maxlen=round(SHOWN_SECONDS / _SLOT_SECONDS))
        self.recent: deque[Status] = deque(maxlen=_RECENT_FRAMES)  # With `time` and `missed`.
        self._due: int | None = None  # The next frame's sequence number.

    def add(self, status: Status, now: float) -> None:
        if is_from_equalizer([status]) != is_from_equalizer(self.recent):
            self.recent.clear()
        if is_from_equalizer([status]):
            self.recent.append({**status, "time": now})
            return
        sequence, missed = status.get("sequence"), 0
        if sequence is not None and self._due is not None:
            gap = (sequence - self._due) % SEQUENCE_COUNT
            missed = gap if gap <= _MAX_GAP else 0
        self._due = self._due if sequence is None else sequence
        if self._due is not None:
            self._due += 1
        self.delivered += status["decoded"]
        self.failed += not status["decoded"]
        self.missed += missed
        self.recent.append({**status, "time": now, "missed": missed})

        if not self.slots or now >= self.slots[-1].time + _SLOT_SECONDS:
            self.slots.append(Slot(now))
        slot = self.slots[-1]
        slot.frames += 1
        slot.lost += missed + (not status["decoded"])
        slot.ser_sum += status["ser"]
        if (corrected := status.get("corrected_bytes")) is not None:
            slot.most_corrected = max(slot.most_corrected or 0, corrected)


class Verdict(NamedTuple):
    grade: str  # "idle", "good", "marginal" or "bad".
    text: str


def diagnose(recent: Sequence[Status], model: Model | None, now: float) -> Verdict:
    """`recent` is `History.recent`."""
    if not recent:
        return Verdict(
            "idle", "No preamble or lock yet: check the frequency, symbol rate and frame format."
        )
    silence = now - recent[-1]["time"]
    spacing = np.median(np.diff(_values(recent, "time"))) if len(recent) > 1 else 0
    is_silent = silence > max(_PATIENCE_SECONDS, _PATIENCE_FRAMES * spacing)
    if is_from_equalizer(recent):
        return Verdict("idle", f"No samples for {silence:.0f} s.") if is_silent else _lock(recent)
    if is_silent:
        return Verdict(
            "idle",
            f"No frame for {silence:.0f} s: the sender is silent, too weak or out of band.",
        )
    failures = [index for index, status in enumerate(recent) if not status["decoded"]]
    is_loud = typical(recent, "level_db") > _OVERLOAD_DB
    warning = " The level is near full scale, so a radio may be clipping." if is_loud else ""
    if failures:
        start = min(failures[-1], len(recent) - _CAUSE_FRAMES)
        latest = list(recent)[max(start, 0) :][:_CAUSE_FRAMES]
        failed = [status for status in latest if not status["decoded"]]
        return Verdict("bad", f"Losing frames. {_cause(latest, failed, model)}{warning}")
    if _values(recent, "missed").any():
        return Verdict(
            "bad", "Frames are missing, but those found are sound: dropped samples or deep fades."
        )
    if _is_marginal(recent):
        latest = list(recent)[-_CAUSE_FRAMES:]
        worst = sorted(latest, key=lambda status: status["ser"])[len(latest) // 2 :]
        return Verdict("marginal", f"Little margin. {_cause(latest, worst, model)}{warning}")
    return Verdict("good", "The link is good.")


def _lock(recent: Sequence[Status]) -> Verdict:
    """An equalizer cannot check its symbols, so only its lock is judged."""
    locks = _values(recent, "locked")
    if not locks.any():
        return Verdict("bad", "No lock: check the signal, the constellation and the symbol rate.")
    if not locks[locks.argmax() :].all():
        return Verdict("marginal", "The lock comes and goes: bursts, fading or a weak signal.")
    return Verdict("good", "The equalizer is locked.")


def _is_marginal(recent: Sequence[Status]) -> bool:
    """With an inner code, `ser` is the rate before decoding, and may be high on a sound link."""
    rounds = _values(recent, "rounds")
    if not len(rounds):
        return bool(_values(recent, "ser").mean() > _MARGINAL_SER)
    corrected = _values(recent, "corrected_bytes").sum() / len(recent)
    return bool(rounds.mean() > _MARGINAL_ROUNDS or corrected > _MARGINAL_BYTES)


def _cause(latest: Sequence[Status], worst: Sequence[Status], model: Model | None) -> str:
    """The likeliest cause of the errors in the `worst` of the `latest` frames."""
    snr_db, snrs = typical(worst, "snr_db"), _values(latest, "snr_db")
    spare_db = snr_db - _limit_snr_db(model, is_coded="rounds" in latest[-1])
    if abs(typical(worst, "clock_offset_ppm")) > _CLOCK_LIMIT_PPM:
        return "The symbol clock is far off: check the sample and symbol rates."
    if typical(worst, "impulse_rate") > _IMPULSE_RATE:
        return "The noise is impulsive: look for sparks, switching supplies or radar."
    is_clean = typical(latest, "ser") < _MARGINAL_SER and not spare_db < _AMPLE_DB
    if is_clean and not _values(latest, "decoded").any():
        return "The symbols are clean but fail the code: the two ends' frame formats differ."
    if len(snrs) and snrs.max() - snr_db > _FADING_DB:
        return "The signal comes and goes: fading, interference or dropped samples."
    if spare_db > 0 and typical(worst, "echo_fraction") > _ECHO_FRACTION:
        return f"Strong echoes need more than {snr_db:.0f} dB of SNR: move an antenna."
    if spare_db > 0 and np.mean([not one.get("locked", True) for one in worst]) > _SLIPPING:
        return "The carrier or the clock slips within frames: phase noise, fading or a wrong baud."
    if spare_db > _AMPLE_DB:
        return "The SNR is enough, so parts of frames are disturbed: bursts of noise, or gaps."
    if np.isnan(snr_db):
        return "The samples are too noisy."
    return f"The SNR is only {snr_db:z.0f} dB: a weak signal, noise or distortion."


def _limit_snr_db(model: Model | None, is_coded: bool) -> float:
    """Where frames begin to fail in noise alone, by the distance between the nearest points."""
    limit = _LIMIT_SNR_DB - _CODING_GAIN_DB * is_coded
    if model is None:
        return limit
    points = model.trellis.constellation.points
    distances = abs(points[:, None] - points)
    return limit + 20 * float(np.log10(2 * points.std() / distances[distances > 0].min()))


def _values(statuses: Sequence[Status], key: str) -> Array:
    return np.array([status[key] for status in statuses if key in status], float)


def typical(statuses: Sequence[Status], key: str) -> float:
    """The median. NaN, which fails every comparison, for what this receiver does not report."""
    values = _values(statuses, key)
    return float(np.median(values)) if len(values) else np.nan
