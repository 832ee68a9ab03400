"""The Qt side of `link_monitor`."""

import time
from collections.abc import Callable

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PyQt5 import QtCore, QtGui, QtWidgets

from ..base.errors import require
from ..monitor.diagnosis import SHOWN_SECONDS, Slot, Snapshot, diagnose, is_from_equalizer, typical
from ..monitor.drawing import draw_constellation, draw_likelihood, draw_response

_TICK_MS = 250
_DPI = 90
_DRAWING_FRACTION = 0.1  # Of the time. More would keep the interpreter from the receiver.
_COLOURS = {"idle": "#616161", "good": "#2e7d32", "marginal": "#b26a00", "bad": "#c62828"}
_READINGS = ("Delivered", "Lost", "Lock", "SNR", "Level", "Carrier offset", "Clock offset")
_LOWEST_SER = 1e-4  # Fewer errors, or none, are drawn here.


class _Canvas(QtWidgets.QLabel):
    """Shows a figure. Matplotlib's own Qt canvas needs QtSvg, which GNU Radio does not bring."""

    def __init__(self) -> None:
        super().__init__(scaledContents=True)
        self.figure = Figure()
        self._agg = FigureCanvasAgg(self.figure)
        self.setMinimumSize(900, 300)
        self.setSizePolicy(QtWidgets.QSizePolicy.Ignored, QtWidgets.QSizePolicy.Ignored)

    def redraw(self) -> None:
        self.figure.set_dpi(_DPI * self.devicePixelRatioF())
        self.figure.set_size_inches(self.width() / _DPI, self.height() / _DPI)
        self._agg.draw()
        pixels = np.asarray(self._agg.buffer_rgba())
        height, width, _ = pixels.shape
        image = QtGui.QImage(pixels.data, width, height, QtGui.QImage.Format_RGBA8888)
        self.setPixmap(QtGui.QPixmap.fromImage(image.copy()))


class LinkView(QtWidgets.QWidget):
    """A verdict, a row of readings, the equalized symbols, and what else the sender measures."""

    def __init__(self, snapshot: Callable[[], Snapshot], fail: Callable[[Exception], None]) -> None:
        require(
            QtWidgets.QApplication.instance() is not None,
            "link_monitor needs a Qt flowgraph: in Companion, set Generate Options to QT GUI",
        )
        super().__init__()
        self._snapshot, self._fail, self._next_drawing = snapshot, fail, 0.0
        self.baud = 0.0
        self._verdict = QtWidgets.QLabel(objectName="Verdict", wordWrap=True)
        self._readings = {name: QtWidgets.QLabel(objectName=name) for name in _READINGS}
        self._canvas = _Canvas()
        layout = QtWidgets.QGridLayout(self)
        layout.addWidget(self._verdict, 0, 0, 1, -1)
        for column, (name, label) in enumerate(self._readings.items()):
            label.setStyleSheet("font-weight: bold")
            layout.addWidget(QtWidgets.QLabel(name), 1, column, QtCore.Qt.AlignCenter)
            layout.addWidget(label, 2, column, QtCore.Qt.AlignCenter)
            layout.setColumnStretch(column, 1)
        layout.addWidget(self._canvas, 3, 0, 1, -1)
        layout.setRowStretch(3, 1)
        self._set_up_plots(has_frames=True)
        self._timer = QtCore.QTimer(self, interval=_TICK_MS, timeout=self._tick)
        self._timer.start()

    def _set_up_plots(self, has_frames: bool) -> None:
        figure, self._has_frames = self._canvas.figure, has_frames
        figure.clear()
        margins = {"left": 0.07, "right": 0.98, "top": 0.91, "bottom": 0.15, "wspace": 0.33}
        panels = figure.subplot_mosaic("ABS;ABC" if has_frames else "AB", gridspec_kw=margins)
        self._symbols, self._channel = panels["A"], panels["B"]
        if not has_frames:
            return
        errors, self._corrections = panels["S"], panels["C"]
        errors.set(title="Errors", yscale="log", ylim=(0.7 * _LOWEST_SER, 2), ylabel="SER")
        errors.set_yticks([1e-4, 1e-3, 1e-2, 1e-1, 1], ["0", "0.1%", "1%", "10%", "Lost"])
        errors.minorticks_off()
        errors.tick_params(labelbottom=False)
        self._corrections.set(xlabel="Seconds ago", ylabel="Corrected bytes")
        for axes in errors, self._corrections:
            axes.set_xlim(SHOWN_SECONDS, 0)
            axes.grid(alpha=0.3)
        (self._ser,) = errors.plot([], [], ".", markersize=4)
        (self._lost,) = errors.plot([], [], "|", color=_COLOURS["bad"])
        (self._corrected,) = self._corrections.plot([], [], ".", markersize=4)

    def _tick(self) -> None:
        try:
            self._refresh()
        except Exception as error:  # Qt would abort the process, and the receiver with it.
            self._fail(error)

    def _refresh(self) -> None:
        snapshot, now = self._snapshot(), time.monotonic()
        grade, text = diagnose(snapshot.recent, snapshot.picture.model, now)
        self._verdict.setText(text)
        self._verdict.setStyleSheet(
            f"background: {_COLOURS[grade]}; color: white; font-weight: bold; padding: 6px"
        )
        self._show_readings(snapshot, is_idle=grade == "idle")
        if self.isVisible() and now >= self._next_drawing:
            start = time.thread_time()
            self._draw(snapshot, now)
            self._next_drawing = now + min((time.thread_time() - start) / _DRAWING_FRACTION, 2)

    def _show_readings(self, snapshot: Snapshot, is_idle: bool) -> None:
        last = snapshot.recent[-1] if snapshot.recent else {}
        is_locked = not is_idle and last.get("locked")  # None where no carrier is followed.
        has_frames = not is_from_equalizer(snapshot.recent)
        is_stale = not (has_frames or last["locked"])
        scale, unit = (self.baud, "{:+z,.0f} Hz") if self.baud else (1, "{:+z.2%} of baud")

        def reading(key: str, form: str, scale: float = 1) -> str:
            """The median of the latest frames: one frame's clock offset scatters widely."""
            value = typical(snapshot.recent, key)
            return "-" if is_stale or np.isnan(value) else form.format(scale * value)

        texts = (
            f"{snapshot.delivered:,}" if has_frames else "-",
            f"{snapshot.lost:,}" if has_frames else "-",
            {True: "Yes", False: "No", None: "-"}[is_locked],
            reading("snr_db", "{:.1f} dB"),
            reading("level_db", "{:.1f} dBFS"),
            reading("carrier_offset", unit, scale),
            reading("clock_offset_ppm", "{:+z.0f} ppm"),
        )
        for label, text in zip(self._readings.values(), texts, strict=True):
            label.setText(text)

    def _draw(self, snapshot: Snapshot, now: float) -> None:
        picture, has_frames = snapshot.picture, not is_from_equalizer(snapshot.recent)
        if has_frames != self._has_frames:
            self._set_up_plots(has_frames)
        self._symbols.clear()
        self._channel.clear()
        if picture.symbols is not None:
            draw_constellation(self._symbols, picture.symbols)
        if picture.response is not None:
            draw_response(self._channel, picture.response)
        elif picture.model:
            draw_likelihood(self._channel, picture.model, picture.samples)
        for axes in self._symbols, self._channel:
            axes.set_visible(axes.has_data())
        if has_frames:
            self._draw_errors(snapshot.slots, now)
        self._canvas.redraw()

    def _draw_errors(self, slots: list[Slot], now: float) -> None:
        ages = [now - slot.time for slot in slots]
        corrected = np.array([slot.most_corrected for slot in slots], float)  # None becomes NaN.
        self._ser.set_data(ages, [max(slot.ser_sum / slot.frames, _LOWEST_SER) for slot in slots])
        self._lost.set_data(ages, [1 if slot.lost else np.nan for slot in slots])
        self._corrected.set_data(ages, corrected)
        self._corrections.set_ylim(-1, np.nanmax([*corrected, 16]) + 2)
