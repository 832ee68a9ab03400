"""The block that shows a link's state in a Qt window."""

import threading
import time
from copy import copy
from typing import Any

import numpy as np
import pmt

from ..adaptive.model import model_from_bytes
from ..base.arrays import SAMPLE_TYPES
from ..base.errors import ViterbiNetError, number, require
from ..dsp.response import LAGS
from ..monitor.diagnosis import History, Picture, Snapshot, Status
from ..monitor.drawing import equalized
from .guard import GuardedBlock, Pmt
from .messages import from_blob
from .meta_trainer import MONITOR_PORT

_READERS = {
    "decoded": pmt.to_bool,
    "locked": pmt.to_bool,
    "sequence": pmt.to_long,
    "corrected_bytes": pmt.to_long,
    "rounds": pmt.to_long,
    "ser": pmt.to_double,
    "impulse_rate": pmt.to_double,
    "echo_fraction": pmt.to_double,
    "snr_db": pmt.to_double,
    "level_db": pmt.to_double,
    "carrier_offset": pmt.to_double,
    "clock_offset_ppm": pmt.to_double,
}
_KEYS = {name: pmt.intern(name) for name in (*_READERS, "model", "samples", "symbols", "response")}


class link_monitor(GuardedBlock):
    """A `status` in on `link_status`; `widget` is the view, for a Qt layout.

    It takes the status of `equalizer`, `radio_receiver`, `receiver` or `meta_trainer`.

    Args:
        baud: The symbol rate, to show the carrier offset in hertz. With 0 it is a percentage.
    """

    def __init__(self, baud: float = 0) -> None:
        from .link_monitor_view import LinkView  # Qt and Matplotlib load on first use.

        self._lock, self._history = threading.Lock(), History()
        self._unread: Pmt | None = None  # The newest message with a picture, until it is shown.
        self._picture = Picture()
        self.widget: Any = LinkView(self._snapshot, self.fail)
        self.set_baud(baud)
        super().__init__("link_monitor", None, None, {MONITOR_PORT: self._take})

    def set_baud(self, baud: float) -> None:
        self.widget.baud = number("baud", baud, 0, 1e12)

    def _take(self, message: Pmt) -> None:
        try:
            status = _status_of(message)
        except (ValueError, RuntimeError, TypeError) as problem:
            self._ignore(problem)
            return
        with self._lock:
            self._history.add(status, time.monotonic())
            if "decoded" not in status or pmt.dict_has_key(message, _KEYS["model"]):
                self._unread = message

    def _snapshot(self) -> Snapshot:
        with self._lock:
            history, message, self._unread = self._history, self._unread, None
            counts = history.delivered, history.failed + history.missed
            recent, slots = list(history.recent), [copy(slot) for slot in history.slots]
        try:
            self._picture = self._picture if message is None else _picture_of(message)
        except ValueError as problem:
            self._ignore(problem)
        return Snapshot(*counts, recent, slots, self._picture)

    def _ignore(self, problem: Exception) -> None:
        self.warn(f"ignoring messages that are no receiver's status: {problem}", once="status")


def _status_of(message: Pmt) -> Status:
    if not pmt.is_dict(message):
        raise ViterbiNetError("one is not a dictionary")
    values = {name: pmt.dict_ref(message, _KEYS[name], pmt.PMT_NIL) for name in _READERS}
    status = {name: _READERS[name](one) for name, one in values.items() if not pmt.is_null(one)}
    is_whole = 0 <= status.get("ser", -1) <= 1 if "decoded" in status else "locked" in status
    require(is_whole, "one has neither decoded and ser, nor locked")
    return status


def _picture_of(message: Pmt) -> Picture:
    stored, received, *vectors = (
        pmt.dict_ref(message, _KEYS[name], pmt.PMT_NIL)
        for name in ("model", "samples", "symbols", "response")
    )
    if pmt.is_null(stored):
        symbols, response = (pmt.to_python(v) if pmt.is_c32vector(v) else None for v in vectors)
        require(response is None or len(response) == len(LAGS), "a response has the wrong length")
        return Picture(symbols=symbols, response=response)
    model = model_from_bytes(from_blob(stored))
    samples = np.frombuffer(from_blob(received), SAMPLE_TYPES[model.sample_type]).copy()
    # Wrong decisions would draw a clean constellation even from silence.
    symbols = equalized(model, samples) if _status_of(message).get("decoded") else samples[:0]
    return Picture(symbols=symbols, model=model, samples=samples)
