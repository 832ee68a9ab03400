"""`--device` and the Soapy examples, through gr-soapy and a driver that plays and records files."""

import os
import re
import shlex
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path
from shutil import which

import numpy as np
import pytest
import soapy_driver
from gnuradio import blocks, gr, viterbinet
from gnuradio.viterbinet.cli.main import main
from radio_links import listen
from sigmf import sigmffile
from test_transmitter import sending_pdus, wait_for

ROOT = Path(__file__).resolve().parent.parent
PAYLOAD, FRAME_SAMPLES = 214, 4 * viterbinet.LinkFormat().max_symbols
DATA = np.random.default_rng(0).bytes(7 * PAYLOAD + 50)
LEAD = 5000


@pytest.fixture(scope="session", autouse=True)
def only_our_driver(tmp_path_factory):
    """Build the driver and hide all others, so that no test can reach a radio or the network."""
    if not soapy_driver.can_build():
        pytest.skip("the test driver needs g++ and libsoapysdr-dev")
    with pytest.MonkeyPatch.context() as patch:
        soapy_driver.install(tmp_path_factory.mktemp("soapy"), patch.setenv)
        yield


@pytest.fixture(autouse=True)
def work_in(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("file").write_bytes(DATA)


def run(line, options=""):
    """Run a command on the driver, with the file `air` in place of an antenna."""
    device = f"driver=viterbinet_file,path={Path('air').resolve()},{options}"
    return main([*shlex.split(line), "--device", device])


def settings():
    return tuple(float(value) for value in Path("air.settings").read_text().split())


def disturb(iq):
    """Write `air`: the signal with an echo, a carrier offset and noise."""
    iq = np.convolve(iq, [0.1, 0, 0, 0, 0, 0.04j]) * np.exp(2e-3j * np.arange(len(iq) + 5))
    noise = np.random.default_rng(1).normal(0, 0.002, 2 * len(iq)).view(complex)
    (iq + noise).astype(np.complex64).tofile("air")


def put_on_air(flags="", frames=None):
    assert main(shlex.split(f"tx file -o sent.cf32 {flags}")) == 0
    iq = np.fromfile("sent.cf32", np.complex64)
    disturb(np.pad(iq[: frames and frames * FRAME_SAMPLES + 200], LEAD))


def test_a_file_goes_from_one_radio_to_another():
    assert run("tx file --freq 433.92e6") == 0
    assert settings() == (1e6, 433.92e6, 0)
    sent = np.fromfile("air", np.complex64)
    assert not sent[:100_000].any() and not sent[-100_000:].any()
    assert 0.3 < np.abs(sent).max() <= 1
    disturb(sent[400_000:])
    assert run("rx -o got --freq 434e6 --gain 12.5") == 0
    assert settings() == (1e6, 434e6, 12.5)
    assert Path("got").read_bytes() == DATA


def test_the_baud_holds_when_the_radio_picks_another_rate():
    put_on_air("--samp-rate 1.2e6 --baud 250e3")
    assert run("rx -o got --freq 434e6 --samp-rate 1.1e6 --baud 250e3", "rate_step=400000") == 0
    assert settings() == (1.2e6, 434e6, 25)
    assert Path("got").read_bytes() == DATA


def test_an_overflow_costs_only_the_frames_that_it_touches(capfd):
    put_on_air()
    overflow = f"overflow_at={LEAD + 2 * FRAME_SAMPLES + 3000},dropped={FRAME_SAMPLES + 1001}"
    assert run("rx -o got --freq 434e6", overflow) == 1
    assert (
        Path("got").read_bytes() == DATA[: 2 * PAYLOAD] + bytes(2 * PAYLOAD) + DATA[4 * PAYLOAD :]
    )
    report = capfd.readouterr().err
    assert "sO" in report and "lost 2 frames (2-3)" in report


def test_the_wait_for_a_lost_last_frame_ends(capfd):
    put_on_air(frames=3)
    assert run("rx -o got --freq 434e6") == 1
    assert Path("got").read_bytes() == DATA[: 3 * PAYLOAD]
    assert "the end, from frame 3 on" in capfd.readouterr().err


@pytest.mark.parametrize(("line", "verb"), [("tx file", "taken"), ("rx -o got", "delivered")])
def test_an_unplugged_radio_ends_the_command(capfd, line, verb):
    put_on_air()
    assert run(f"{line} --freq 434e6", "dies_at=3000") == 1
    assert f"the radio has {verb} no samples" in capfd.readouterr().err


@pytest.mark.parametrize(
    ("line", "options", "cause"),
    [
        ("tx file", "", "no default frequency"),
        ("rx -o got", "", "no default frequency"),
        ("tx file --freq 434e6", "driver=", "must name a driver"),
        ("tx file --freq 434e6", "driver=absent", "no 'absent' module"),
        ("tx file --freq 434e6", "busy=1", "the device is busy"),
        ("tx file --freq 434", "", "cannot take --freq 434: it allows 2.4e+07 to 1.7e+09"),
        ("tx file --freq 434e6 --gain 60", "", "cannot take --gain 60: it allows 0 to 50"),
        ("tx file --freq 434e6 --samp-rate 48e3", "", "cannot take --samp-rate 48000"),
        ("tx file --freq 434e6 --sps 1", "", "too few"),
        ("tx file --freq 434e6 -o out.cf32", "", "not both"),
        ("tx gone --freq 434e6", "", "No such file"),
    ],
)
def test_a_wrong_setting_is_refused_before_anything_is_sent(capfd, line, options, cause):
    assert run(line, options) == 1
    out, err = capfd.readouterr()
    assert out == "" and err.count("\n") == 1 and cause in err
    assert os.listdir() == ["file"]


@pytest.mark.parametrize("device", ["", "path=air", "soapy_driver=viterbinet_file"])
def test_device_arguments_must_name_a_driver(capfd, device):
    assert main(["rx", "-o", "got", "--freq", "434e6", "--device", device]) == 1
    assert "must name a driver" in capfd.readouterr().err


def on(mode, line, options=""):
    """Run a command on a modelled radio."""
    return main([*shlex.split(line), "--device", soapy_driver.device(mode, options)])


@pytest.mark.parametrize(
    ("sender", "size", "freq", "listener", "rates"),
    [
        ("hackrf", 100, "434e6", "rtlsdr", (8_000_000, 1_000_000)),
        ("hackrf", 30_000, "1.7e9", "rtlsdr", (8_000_000, 1_000_000)),
        ("pluto", 5000, "915e6", "rtlsdr", (1_000_000, 1_000_000)),
        ("pluto", 100, "2.4e9", "hackrf", (1_000_000, 8_000_000)),
    ],
)
def test_a_file_arrives_whole_between_modelled_radios(sender, size, freq, listener, rates):
    data = np.random.default_rng(size).bytes(size)
    Path("file").write_bytes(data)
    assert on(sender, f"tx file --freq {freq}", "ppm=20") == 0
    ppm = -30 if listener == "hackrf" else -5
    assert on(listener, f"rx -o got --freq {freq}", f"ppm={ppm}") == 0
    assert Path("got").read_bytes() == data
    # Nothing else is logged: no lost stop, and no sample of the signal discarded.
    assert set(soapy_driver.log()) == {f"sends at {rates[0]}", f"receives at {rates[1]}"}


def test_a_file_leaves_the_deepest_queue_before_tx_ends():
    data = np.random.default_rng(0).bytes(20_000)  # It lasts longer than the silence after it.
    Path("file").write_bytes(data)
    assert on("lime", "tx file --freq 434e6", "pace=real") == 0
    assert set(soapy_driver.log()) == {"sends at 1000000"}
    assert on("sdrplay", "rx -o got --freq 434e6 --gain 40") == 0
    assert Path("got").read_bytes() == data
    assert settings()[0] == 40  # This radio's own gains run backwards.


def test_a_hackrfs_amplifier_and_bias_tee_are_on_when_it_sends():
    assert on("hackrf", "tx file --freq 434e6 --gain 24", "bias_tx=true") == 0
    assert settings() == (24, 8e6, 1)


def test_the_models_are_as_awkward_as_the_radios():
    from gnuradio import soapy

    source = soapy.source(soapy_driver.device("rtlsdr"), "fc32", 1, "", "", [""], [""])
    while "lost stop" not in (soapy_driver.log() if size_of("air.log") else ()):
        source.start()
        source.stop()
    for mode, count in ("hackrf", 1_000_000), ("pluto", 4000), ("lime", 4_000_000):
        graph = gr.top_block()
        sink = soapy.sink(soapy_driver.device(mode), "fc32", 1, "", "", [""], [""])
        graph.connect(blocks.vector_source_c([0.5], True), blocks.head(8, count), sink)
        graph.run()
        assert soapy_driver.log()[-1] == f"discarded {count} samples of signal"
    assert size_of("air") == 0
    sink = soapy.sink(soapy_driver.device("hackrf", "bias_tx=true"), "fc32", 1, "", "", [""], [""])
    sink.set_gain(0, 24)
    for expected in (24, 1e6, 1), (10, 1e6, 0):
        sink.start()
        sink.stop()
        assert settings() == expected


@pytest.mark.parametrize(("mode", "sps"), [("hackrf", 32), ("pluto", 4)])
def test_one_short_pdu_leaves_at_once(mode, sps):
    from gnuradio import soapy

    sink = soapy.sink(soapy_driver.device(mode, "pace=real"), "fc32", 1, "", "", [""], [""])
    sink.set_sample_rate(0, sps * 250e3)
    sink.set_frequency(0, 434e6)
    sender = viterbinet.radio_transmitter(
        sps=sps, buffer_samples=131072 if mode == "hackrf" else 4096
    )
    with sending_pdus(sender, sink) as (_, send):
        send(b"now")
        wait_for(lambda: size_of("air") == 8 * (131072 // 4 if mode == "hackrf" else 3 * 4096))
    assert listen(np.fromfile("air", np.complex64), sps=min(sps, 8))[0] == [b"now"]


@pytest.mark.parametrize(
    ("flags", "mode", "expected"),
    [
        ("", "hackrf", 8e6),
        ("--baud 100", "hackrf", 1e6),
        ("--baud 1M", "pluto", 4e6),
        ("--baud 1M", "rtlsdr", 3.2e6),
        ("--baud 100k --sps 4", "rtlsdr", 1e6),
        ("--offset=-600k", "rtlsdr", 2e6),
        ("", "airspy", 2.5e6),
    ],
)
def test_the_rate_suits_the_radio(monkeypatch, flags, mode, expected):
    from gnuradio import soapy

    chosen = []

    def set_sample_rate(block, channel, rate):
        chosen.append(rate)
        raise RuntimeError("this radio is only asked for its rate")

    monkeypatch.setattr(soapy.source, "set_sample_rate", set_sample_rate)
    assert on(mode, f"rx -o got --freq 434e6 --likelihood linear {flags}") == 1
    assert chosen == [expected]


def test_a_radio_that_only_receives_says_so(capfd):
    assert on("rtlsdr", "tx file --freq 434e6") == 1
    assert "this radio cannot transmit" in capfd.readouterr().err


def started(words, **options):
    command = [sys.executable, "-m", "gnuradio.viterbinet", *words]
    return subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **options)


def test_the_manuals_commands_run_from_cable_to_comparison():
    manual = (ROOT / "docs/over-the-air.md").read_text().replace("$FREQ", "433.92e6")
    lines = re.findall(r"^    viterbinet (.*)", manual, re.M)
    commands = [
        [
            soapy_driver.device(word[7:].replace("plutosdr", "pluto"))
            if "driver=" in word
            else word
            for word in shlex.split(line, comments=True)
        ]
        for line in lines
    ]
    Path("photo.jpg").write_bytes(DATA)
    listener = None
    for words in commands:
        if words[0] == "rx" and "--device" in words:
            listener = started(words)
            assert any(line.startswith("listening") for line in listener.stderr)
        else:
            assert main(words) == 0, words
            if listener:
                assert "none lost" in listener.communicate()[1] and listener.returncode == 0
                listener = None
    assert [path.read_bytes() for path in Path().glob("copy*.jpg")] == 3 * [DATA]
    assert "viterbinet" in Path("results/compare.csv").read_text()
    assert soapy_driver.log().count("receives at 1000000") == 1


READY = """
import sys
from gnuradio import soapy
from gnuradio.viterbinet.cli.main import main

soapy.source = lambda *_: sys.exit(print("torch.optim" in sys.modules))
main("rx -o got --freq 434e6 --device driver=viterbinet_file".split())
"""


def test_torch_is_imported_before_the_radio_opens():
    assert subprocess.check_output([sys.executable, "-c", READY], text=True) == "True\n"


def test_ctrl_c_keeps_the_recording_and_names_the_right_settings(capfd):
    assert on("pluto", "tx file --freq 434e6 --constellation qpsk") == 0

    def interrupt_at_the_end():
        """The recording is a hidden file until it is complete."""
        wait_for(lambda: any(size_of(draft) >= size_of("air") for draft in Path().glob(".*")))
        os.kill(os.getpid(), signal.SIGINT)

    threading.Thread(target=interrupt_at_the_end, daemon=True).start()
    assert on("rtlsdr", "rx -o got --freq 434e6 --record pass --likelihood linear") == 130
    assert "frames do with --constellation qpsk" in capfd.readouterr().err
    recording = sigmffile.fromfile("pass.sigmf-meta")
    assert recording.get_global_field("core:sample_rate") == 1e6
    assert recording.get_captures()[0]["core:frequency"] == 434e6
    assert main(shlex.split("rx pass.sigmf-meta -o got --constellation qpsk")) == 0
    assert Path("got").read_bytes() == DATA


def test_a_pause_in_a_pipe_leaves_nothing_in_a_hackrf():
    words = ["tx", "-", "--freq", "434e6", "--device", soapy_driver.device("hackrf", "pace=real")]
    with started(words, stdin=subprocess.PIPE) as process:
        process.stdin.write("hello")
        process.stdin.flush()
        wait_for(lambda: size_of("air") == 8 * (31 + 1) * 131072 // 4)  # Silence, and the burst.
        process.kill()
    assert listen(np.fromfile("air", np.complex64)[-40_000:], sps=8)[0] == [b"hello"]


@pytest.fixture(scope="module")
def scripts(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scripts")
    examples = [*ROOT.glob("examples/*soapy*.grc"), ROOT / "examples/uhd_link.grc"]
    environment = os.environ | {"GRC_BLOCKS_PATH": str(ROOT / "gr-viterbinet/grc")}
    command = [sys.executable, which("grcc"), "-o", folder, *examples]
    subprocess.run(command, env=environment, check=True)
    return folder


def run_example(script, flags, until=lambda: False, options=""):
    """Run a Soapy example on our driver until it ends or `until()`. Gives its stderr."""
    command = [sys.executable, script, "--driver", "viterbinet_file", *flags.split()]
    command += ["--dev-args", f"path=air,{options}"]
    folder = str(Path.cwd())  # Qt keeps the window's place in a settings file.
    environment = os.environ | {"QT_QPA_PLATFORM": "offscreen", "XDG_CONFIG_HOME": folder}
    environment["MALLOC_PERTURB_"] = "255"  # Zeroes the burst count that gr-soapy leaves unset.
    with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) as process:
        deadline = time.monotonic() + 200
        while process.poll() is None and not until() and time.monotonic() < deadline:
            time.sleep(0.05)
        process.kill()
        return process.stderr.read()


def size_of(name):
    return os.path.getsize(name) if os.path.exists(name) else 0


def test_the_soapy_examples_make_a_link(scripts):
    count = 6 * FRAME_SAMPLES
    flags, sent = "--freq 434e6 --antenna TX", lambda: size_of("air") >= 8 * (count - 1000)
    log = run_example(scripts / "soapy_transmitter.py", flags, sent, f"dies_at={count}")
    assert sent(), log
    disturb(np.fromfile("air", np.complex64))
    log = run_example(scripts / "soapy_receiver.py", "", lambda: size_of("payloads.bin") >= 1070)
    assert size_of("payloads.bin") >= 1070, log
    assert (b"ViterbiNet test transmission. " * 50).startswith(Path("payloads.bin").read_bytes())


@pytest.mark.parametrize(
    ("example", "mode", "flags"),
    [
        ("soapy_transmitter", "hackrf", "--samp-rate 8e6 --sps 32"),
        ("soapy_bursts", "pluto", "--antenna A --buffer-samples 0 --length-tag packet_len"),
    ],
)
def test_the_soapy_examples_link_modelled_radios(scripts, example, mode, flags):
    text, options = b"ViterbiNet test transmission. ", f"mode={mode},pace=real"
    # A Pluto has sent a whole burst only once it has sent its third buffer.
    size = 8 * (3 * 4096 if mode == "pluto" else 100_000)
    script = scripts / f"{example}.py"
    log = run_example(script, f"--freq 434e6 {flags}", lambda: size_of("air") >= size, options)
    assert size_of("air") >= size, log
    script, flags = scripts / "soapy_receiver.py", "--freq 434e6"
    log = run_example(script, flags, lambda: size_of("payloads.bin"), "mode=rtlsdr")
    assert Path("payloads.bin").read_bytes().startswith(text), log


def test_the_soapy_examples_open_a_b200s_filter(scripts):
    script, has_started = scripts / "soapy_transmitter.py", lambda: size_of("air.settings")
    log = run_example(script, "--freq 434e6 --samp-rate 1e6", has_started, "mode=b200,pace=real")
    assert has_started() and settings()[1] == 1e6, log
    for script in scripts.glob("*soapy*.py"):
        assert re.search(r"set_bandwidth\(0, \w+_rate\)", script.read_text()), script


def test_the_examples_have_no_frequency_to_transmit_on(scripts):
    for name in "soapy_transmitter.py", "soapy_bursts.py":
        assert "Set freq" in run_example(scripts / name, "--antenna TX")
    assert not os.path.exists("air")
    script = (scripts / "uhd_link.py").read_text()  # Never run: UHD would look for a radio.
    assert "(self, freq=0," in script and "if self.freq <= 0:" in script
    assert script.index("snippets_init_before_blocks(self)") < script.index("uhd.usrp_sink(")
