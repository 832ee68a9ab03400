import os
import shutil
import subprocess
import sys
import tempfile
import time
from itertools import pairwise, permutations
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pmt
import pytest
from flowgraphs import Inbox, run, source, stream
from gnuradio import blocks, gr, viterbinet
from gnuradio.viterbinet.cli.main import main
from gnuradio.viterbinet.monitor.diagnosis import History, diagnose
from gnuradio.viterbinet.monitor.drawing import draw_likelihood
from link_faults import stretch
from matplotlib.figure import Figure
from matplotlib.image import imread
from radio_links import noise, propagate, transmit
from scipy.signal import resample_poly
from scipy.stats import norm

ROOT = Path(__file__).resolve().parent.parent
ENVIRONMENT = os.environ | {
    "GRC_BLOCKS_PATH": str(ROOT / "gr-viterbinet/grc"),
    "QT_QPA_PLATFORM": "offscreen",
}


@pytest.fixture(scope="session")
def application():
    from PyQt5 import QtWidgets

    return QtWidgets.QApplication.instance() or QtWidgets.QApplication(
        ["", "-platform", "offscreen"]
    )


@pytest.fixture
def still_clock(monkeypatch):
    """A slow machine must not look like a silent link."""
    clock = SimpleNamespace(monotonic=lambda: 0.0, thread_time=time.thread_time)
    for name in "link_monitor", "link_monitor_view":
        monkeypatch.setattr(f"gnuradio.viterbinet.blocks.{name}.time", clock)


def shown(application, monitor):
    """The window's texts by name, and its plots by the first word of their titles."""
    from PyQt5 import QtWidgets

    labels = monitor.widget.findChildren(QtWidgets.QLabel)
    monitor.widget.show()
    while not any(label.pixmap() for label in labels) and not monitor.error:
        application.processEvents()
        time.sleep(0.01)
    monitor.widget.close()
    assert monitor.error is None
    (figure,) = (label.figure for label in labels if hasattr(label, "figure"))
    texts = {label.objectName(): label.text() for label in labels}
    return texts, {axes.get_title().split(" ")[0]: axes for axes in figure.axes}


def distances_from_qpsk(axes):
    (dots,) = axes.lines
    return np.hypot(*(abs(dots.get_xydata()) - 0.5**0.5).T)


def test_the_window_shows_a_radio_link(application):
    frame_format, _, iq = transmit("qpsk")
    received = propagate(iq, offset=0.01)
    received[5000:8000] = 0
    graph, receiver = gr.top_block(), viterbinet.radio_receiver(frame_format, likelihood="linear")
    monitor = viterbinet.link_monitor(baud=10_000)
    graph.connect(source(received), receiver)
    graph.msg_connect(receiver, "status", monitor, "link_status")
    run(graph)
    texts, plots = shown(application, monitor)
    assert (texts["Delivered"], texts["Lost"], texts["Carrier offset"]) == ("7", "1", "+100 Hz")
    assert "memory" in plots["Likelihood:"].get_title()


@pytest.mark.parametrize("data_bytes", [223, 239])
def test_only_a_frame_that_decodes_is_drawn_as_a_constellation(application, data_bytes):
    frame_format = viterbinet.LinkFormat("qpsk", 255, data_bytes)
    graph, receiver = gr.top_block(), viterbinet.radio_receiver(frame_format, likelihood="linear")
    monitor = viterbinet.link_monitor()
    graph.connect(source(propagate(transmit("qpsk", 3)[2])), receiver)
    graph.msg_connect(receiver, "status", monitor, "link_status")
    run(graph)
    distances = distances_from_qpsk(shown(application, monitor)[1]["Equalized"])
    assert 0.02 < np.median(distances) < 0.2 if data_bytes == 223 else not len(distances)


def equalizer_window(application, samples):
    graph, equalizer = gr.top_block(), viterbinet.equalizer("qpsk", 2)
    monitor = viterbinet.link_monitor(baud=10_000)
    graph.connect(source(np.complex64(samples)), equalizer, blocks.null_sink(8))
    graph.msg_connect(equalizer, "status", monitor, "link_status")
    run(graph)
    return shown(application, monitor)


def test_the_window_shows_an_equalizer(application, still_clock):
    symbols = 1j ** (np.random.default_rng(0).integers(4, size=12_000) + 0.5)
    samples = np.convolve(resample_poly(symbols, 2, 1), [1, 0, 0, 0, 0.5j], "same")
    samples = samples * np.exp(0.01j * np.pi * np.arange(24_000)) + noise(24_000, 0.1)
    texts, plots = equalizer_window(application, samples)
    assert (texts["Verdict"], texts["Lock"]) == ("The equalizer is locked.", "Yes")
    assert (texts["Delivered"], texts["Level"], texts["Carrier offset"]) == ("-", "-", "+100 Hz")
    assert 19 < float(texts["SNR"].split()[0]) < 26
    assert abs(int(texts["Clock offset"].split()[0])) < 20
    assert 0.02 < np.median(distances_from_qpsk(plots["Equalized"])) < 0.2
    response = dict(plots["Channel"].containers[0].markerline.get_xydata())
    assert [response[lag] for lag in range(4)] == pytest.approx([1, 0, 0.5, 0], abs=0.1)


def test_an_equalizer_with_no_lock_shows_no_readings(application, still_clock):
    texts, plots = equalizer_window(application, noise(6000))
    assert texts["Verdict"].startswith("No lock")
    assert (texts["Lock"], texts["SNR"], texts["Carrier offset"]) == ("No", "-", "-")
    assert "Channel" not in plots


def test_an_equalizers_verdict_follows_its_lock():
    history, grades = History(), []
    history.add({"decoded": True, "ser": 0.0}, 0)
    for is_locked in False, True, False:
        history.add({"locked": is_locked}, 0)
        grades.append(diagnose(history.recent, None, 0).grade)
    assert grades == ["bad", "good", "marginal"]
    assert diagnose(history.recent, None, 9).text == "No samples for 9 s."


@pytest.mark.parametrize("is_loop", [False, True])
def test_the_window_shows_a_link_at_the_symbol_rate(application, still_clock, is_loop):
    data = np.zeros(3 * 214, np.uint8)
    chain = viterbinet.frame_encoder(source="stream"), viterbinet.isi_channel([1, 0.5], 14)
    samples = source(stream(data, *chain, output="float32"))
    graph, monitor = gr.top_block(), viterbinet.link_monitor()
    if is_loop:
        costs, decoder = viterbinet.likelihood(), viterbinet.frame_decoder()
        reporter = viterbinet.meta_trainer("linear")
        graph.connect(samples, costs, viterbinet.trellis_detector(), decoder)
        graph.msg_connect(decoder, "frames", reporter, "frames")
        graph.msg_connect(reporter, "model", costs, "model")
    else:
        reporter = viterbinet.receiver(likelihood="linear")
        graph.connect(samples, reporter)
    graph.msg_connect(reporter, "status", monitor, "link_status")
    run(graph)
    texts, plots = shown(application, monitor)
    assert (texts["Delivered"], texts["Lost"], texts["Carrier offset"]) == ("3", "0", "-")
    assert texts["Lock"] == "-"
    assert "memory" in plots["Likelihood:"].get_title()
    assert abs(abs(plots["Equalized"].lines[0].get_xdata()) - 1).mean() < 0.2


def test_other_messages_are_ignored(application):
    frame_format, _, iq = transmit("qpsk", 2)
    graph, receiver = gr.top_block(), viterbinet.radio_receiver(frame_format, likelihood="linear")
    monitor = viterbinet.link_monitor()
    graph.connect(source(iq), receiver)
    graph.msg_connect(receiver, "pdus", monitor, "link_status")
    for junk in 3, "text", {"decoded": "yes", "ser": 0.1}, {"decoded": True, "ser": np.nan}:
        monitor._post(pmt.intern("link_status"), pmt.to_pmt(junk))
    status = Inbox(graph, receiver, "status")
    run(graph)
    texts, _ = shown(application, monitor)
    assert (texts["Delivered"], texts["Lock"]) == ("0", "No")
    assert texts["Verdict"].startswith("No preamble")
    assert ["model" in one for one in status.messages()] == [False, False]


def test_without_qt_the_monitor_says_so():
    script = "from gnuradio import viterbinet; viterbinet.link_monitor()"
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 1
    assert "needs a Qt flowgraph" in result.stderr


def verdict_on(received, frame_format, after=0):
    receiver, history = viterbinet.radio_receiver(frame_format, likelihood="linear"), History()
    graph = gr.top_block()
    graph.connect(source(received), receiver)
    inbox = Inbox(graph, receiver, "status")
    run(graph)
    for status in inbox.messages():
        history.add(status, 0)
    return diagnose(history.recent, receiver.model, after)


def test_the_verdict_names_the_cause():
    frame_format, _, iq = transmit("qpsk")
    iq, length = iq / 4, 4 * frame_format.max_symbols
    good, nulled = propagate(iq), [1, 0, 0, 0, 2, 0, 0, 0, 1]
    faded = propagate(iq * np.where(np.arange(len(iq)) > 5 * length, 0.2, 1), taps=[1], snr_db=17)
    cases = {
        "The link is good": good,
        "The SNR is only 7 dB": propagate(iq, taps=[1], snr_db=7),
        "a radio may be clipping": propagate(iq * 6, taps=[1], snr_db=7),
        "Strong echoes": propagate(iq / 3, taps=nulled, snr_db=11),
        "comes and goes": faded,
        "dropped samples": np.delete(good, slice(int(2.99 * length), int(3.99 * length))),
        "No preamble": noise(len(good)),
    }
    for words, received in cases.items():
        assert words in verdict_on(received, frame_format).text
    assert "formats differ" in verdict_on(good, viterbinet.LinkFormat("qpsk", 255, 239)).text
    assert "No frame for 9 s" in verdict_on(good, frame_format, after=9).text


SYMPTOMS = {
    "good": "The link is good",
    "noise": "The SNR is only",
    "echoes": "Strong echoes",
    "impulses": "impulsive",
    "fading": "comes and goes",
    "phase": "slips",
    "clock": "clock is far off",
    "dropped": "Frames are missing",
    "format": "formats differ",
    "silence": "No frame for",
}


def verdicts_after_each(faults, code=None, likelihood="auto"):
    """One receiver gets a stretch of each fault in turn."""
    repeats = {"good": 2, "dropped": 3}  # Until no failure is among the recent frames.
    parts = [np.tile(stretch(one, n, code), repeats.get(one, 1)) for n, one in enumerate(faults)]
    receiver = viterbinet.radio_receiver(
        viterbinet.LinkFormat("qpsk", code=code), likelihood=likelihood
    )
    graph, history = gr.top_block(), History()
    inbox = Inbox(graph, receiver, "status")
    with tempfile.NamedTemporaryFile() as file:
        np.concatenate(parts, dtype=np.complex64).tofile(file.name)
        graph.connect(blocks.file_source(gr.sizeof_gr_complex, file.name), receiver)
        run(graph)
    statuses, rate = inbox.messages(), 10_000
    for end in np.cumsum([len(part) for part in parts]):
        while statuses and statuses[0]["offset"] < end - 100:
            history.add(statuses[0], statuses.pop(0)["offset"] / rate)
        yield diagnose(history.recent, receiver.model, end / rate).text


def wrong_verdicts(faults, **options):
    """Each with the fault that came before, and its own."""
    verdicts = zip(["", *faults], faults, verdicts_after_each(faults, **options), strict=False)
    return [one for one in verdicts if SYMPTOMS[one[1]] not in one[2]]


def test_each_diagnosis_holds_after_each_other_fault():
    names = list(SYMPTOMS)
    faults = [
        one for n, first in enumerate(names) for later in names[n + 1 :] for one in (first, later)
    ]
    faults.append(names[0])
    assert set(pairwise(faults)) >= set(permutations(names, 2))
    assert wrong_verdicts(faults, likelihood="linear") == []


def test_a_model_that_learned_impulses_does_not_call_noise_impulsive():
    assert wrong_verdicts(["impulses", "noise", "silence", "good", "noise"]) == []


def test_coded_frames_are_judged_by_what_their_code_can_bear():
    faults = ["echoes", "echoes", "noise", "format", "impulses", "impulses"]
    _, echoes, weak, foreign, _, impulses = verdicts_after_each(faults, "convolutional")
    assert echoes == impulses == "The link is good."  # With 4% of the symbols wrong.
    assert SYMPTOMS["noise"] in weak and SYMPTOMS["format"] in foreign


def test_history_counts_gaps_and_stays_small():
    history, first = History(), 2**24 - 100  # The sequence numbers wrap round.
    for count in range(20_001):
        if count % 10 != 5:
            status = {"decoded": count % 10 != 7, "ser": 0.0}
            status |= {"sequence": (first + count) % 2**24} if status["decoded"] else {}
            history.add(status, count / 10)
    assert (history.delivered, history.failed, history.missed) == (16_001, 2000, 2000)
    assert len(history.slots) + len(history.recent) < 300


def trained(constellation="bpsk", taps=(1, 0.5), likelihood="linear"):
    rng, points = np.random.default_rng(0), viterbinet.Trellis.of(constellation, 1).constellation
    symbols = rng.integers(points.order, size=4000)
    samples = np.convolve(points.points[symbols], taps)[:4000]
    samples += noise(4000, 0.2) if np.iscomplexobj(samples) else rng.normal(0, 0.2, 4000)
    options = {"constellation": constellation, "likelihood": likelihood, "memory": len(taps)}
    return viterbinet.train(samples, symbols, **options), samples


def test_the_drawn_density_is_the_channels():
    model, samples = trained()
    axes = Figure().subplots()
    draw_likelihood(axes, model, np.append(samples, 1e6))
    ((places, heights),) = (line.get_data() for line in axes.lines if line.get_label() == "Learned")
    truth = norm.pdf(places[:, None], [-1.5, -0.5, 0.5, 1.5], 0.2).mean(axis=1)
    assert abs(heights - truth).max() < 0.03
    assert 2 < places.max() < 3


@pytest.mark.parametrize(
    "settings",
    [{}, {"constellation": "qpsk", "taps": (1, 0.5j, 0, 0, 0.2)}, {"likelihood": "classifier"}],
)
def test_inspect_describes_and_draws(settings, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    model, _ = trained(**settings)
    model.save("my link.npz")
    assert main(["inspect", "my link.npz"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert lines[0] == model.describe()
    if "likelihood" not in settings:
        taps = [complex(word) for word in lines[1].split()[1:]]
        assert taps == pytest.approx(settings.get("taps", (1, 0.5)), abs=0.02)
    assert np.ptp(imread("my link.png")[..., :3], axis=2).max() > 0.5  # Something is in colour.


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["missing.npz"], "cannot read the model"),
        ([__file__], "not a usable model"),
        (["model.png"], "would overwrite"),
        (["model.png", "-o", "picture.doc"], "use .png"),
        (["model.png", "-o", "nowhere/picture.png"], "does not exist"),
    ],
)
def test_inspect_refuses_in_one_line(words, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    trained()[0].save("model.png")
    assert main(["inspect", *words]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert os.listdir() == ["model.png"]


QT_SESSION = """
import time
from PyQt5 import Qt
from radio_link_qt import radio_link_qt

def wait_for(words):
    while words not in flowgraph.monitor.widget.findChild(Qt.QLabel, "Verdict").text():
        application.processEvents()
        time.sleep(0.02)

application = Qt.QApplication([])
flowgraph = radio_link_qt()
flowgraph.start()
wait_for("The link is good")
flowgraph.set_noise(0.45)
wait_for("Losing frames. The SNR is only")
flowgraph.stop()
flowgraph.wait()
"""


def test_the_examples_deliver_and_the_monitor_follows_a_slider(tmp_path):
    def output_of(*words):
        command = [sys.executable, *words]
        options = {"cwd": tmp_path, "env": ENVIRONMENT, "timeout": 200, "text": True}
        return subprocess.check_output(command, **options)

    output_of(shutil.which("grcc"), "-o", tmp_path, *ROOT.glob("examples/radio_link*.grc"))
    assert "Delivered 100 of 100 frames" in output_of("radio_link.py")
    output_of("-c", QT_SESSION)
