"""`--device` and the Soapy examples, through gr-soapy and a driver that plays and records files."""

import os
import shlex
import subprocess
import sys
import time
from pathlib import Path
from shutil import which

import numpy as np
import pytest
import soapy_driver
from gnuradio import viterbinet
from gnuradio.viterbinet.cli import devices, rx
from gnuradio.viterbinet.cli.main import main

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


def test_the_wait_for_a_lost_last_frame_ends(capfd, monkeypatch):
    monkeypatch.setattr(rx, "_QUIET_SECONDS", 3.0)
    put_on_air(frames=3)
    assert run("rx -o got --freq 434e6") == 1
    assert Path("got").read_bytes() == DATA[: 3 * PAYLOAD]
    assert "the end, from frame 3 on" in capfd.readouterr().err


@pytest.mark.parametrize(("line", "verb"), [("tx file", "taken"), ("rx -o got", "delivered")])
def test_an_unplugged_radio_ends_the_command(capfd, monkeypatch, line, verb):
    monkeypatch.setattr(devices, "_STALL_SECONDS", 0.3)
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


@pytest.fixture(scope="module")
def scripts(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scripts")
    examples = [*ROOT.glob("examples/soapy_*.grc"), ROOT / "examples/uhd_link.grc"]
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


def test_the_examples_have_no_frequency_to_transmit_on(scripts):
    assert "Set freq" in run_example(scripts / "soapy_transmitter.py", "--antenna TX")
    assert not os.path.exists("air")
    script = (scripts / "uhd_link.py").read_text()  # Never run: UHD would look for a radio.
    assert "(self, freq=0," in script and "if self.freq <= 0:" in script
    assert script.index("snippets_init_before_blocks(self)") < script.index("uhd.usrp_sink(")
