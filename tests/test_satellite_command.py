"""`viterbinet decode` and the satellite examples, as users meet them."""

import os
import re
import shutil
import signal
import subprocess
import sys
import threading
from importlib.util import find_spec
from pathlib import Path

import fsk_signals as signals
import numba
import numpy as np
import pytest
import soundfile
from gnuradio.viterbinet import Ax25Format, Ax100Format, CcsdsFormat
from gnuradio.viterbinet.cli.main import main

ROOT = Path(__file__).resolve().parent.parent
RNG = np.random.default_rng(0)
PAYLOADS = [b"\xc0 and \xdb", RNG.bytes(100), RNG.bytes(50)]
LINES = [payload.hex() for payload in PAYLOADS]
BURST = signals.transmission(Ax100Format(), PAYLOADS)
AUDIO = signals.fm_audio([BURST], 48000, 9600, RNG, gap=600)
NOISE = (0.13 * RNG.normal(size=len(AUDIO))).astype(np.float32)
IQ = signals.iq([BURST], 5, RNG, gap=600) / 2
FLAGS = ["--baud", "9600", "--framing", "ax100-asm"]


@pytest.fixture
def decode(capfd):
    def run(*words):
        status = main(["decode", *FLAGS, *map(str, words)])
        out, err = capfd.readouterr()
        assert err.count("\n") == 1, err
        return status, out.splitlines(), err

    return run


@pytest.fixture
def wav(tmp_path):
    soundfile.write(tmp_path / "pass.wav", AUDIO, 48000)
    return tmp_path / "pass.wav"


@pytest.mark.parametrize(
    ("name", "subtype", "samples"),
    [
        ("Zoé's pass.WAV", "PCM_U8", AUDIO),
        ("a.wav", "PCM_24", AUDIO / 1000 + 0.5),
        ("a.wav", "FLOAT", AUDIO * 30_000),
        ("a.wav", "PCM_16", (20 * AUDIO).clip(-1, 1)),
        ("a.flac", "PCM_16", np.c_[AUDIO, AUDIO]),
        ("a.ogg", "VORBIS", AUDIO),
        ("a.wav", "PCM_16", np.c_[AUDIO, -AUDIO]),
        ("a.wav", "PCM_16", np.c_[0 * AUDIO, AUDIO]),
        ("a.wav", "PCM_16", np.c_[NOISE, AUDIO / 20]),
        ("a.wav", "PCM_16", np.c_[IQ.real, IQ.imag]),
    ],
)
def test_audio_as_people_save_it(decode, tmp_path, name, subtype, samples):
    soundfile.write(tmp_path / name, samples, 48000, subtype)
    assert decode(tmp_path / name)[:2] == (0, LINES)


def test_raw_iq_needs_its_rate(decode, tmp_path):
    IQ.tofile(tmp_path / "pass.cf32")
    assert "--samp-rate" in decode(tmp_path / "pass.cf32")[2]
    assert decode(tmp_path / "pass.cf32", "--samp-rate", 48e3)[:2] == (0, LINES)


@pytest.mark.parametrize("subtype", ["PCM_16", "PCM_24"])
@pytest.mark.parametrize("stated", [0, 1000, 0x7FFFFFFF, 0xFFFFFFFF])
def test_wrong_header_length(decode, wav, subtype, stated):
    soundfile.write(wav, AUDIO, 48000, subtype)
    data = bytearray(wav.read_bytes()[:-1001])
    place = data.index(b"data") + 4
    data[place : place + 4] = data[4:8] = stated.to_bytes(4, "little")
    wav.write_bytes(data)
    _, lines, summary = decode(wav)
    assert lines == LINES
    assert "header is wrong" in summary


@pytest.mark.parametrize("name", ["a.flac", "a.ogg"])
def test_compressed_file_that_is_cut_off(decode, tmp_path, name):
    soundfile.write(tmp_path / name, np.r_[AUDIO, NOISE], 48000)
    os.truncate(tmp_path / name, (tmp_path / name).stat().st_size * 3 // 4)
    assert decode(tmp_path / name)[:2] == (0, LINES)


def test_damaged_headers_never_end_in_a_traceback(decode, wav):
    rng, whole = np.random.default_rng(1), np.frombuffer(wav.read_bytes()[:1500], np.uint8)
    for _ in range(60):
        data = whole[: rng.choice([rng.integers(60), 1500])].copy()
        data[:44][rng.random(len(data[:44])) < 0.04] = rng.integers(256)
        wav.write_bytes(data)
        assert decode(wav)[:2] == (1, [])


def test_kiss(decode, wav):
    decode(wav, "--kiss", wav.with_suffix(".kiss"))
    written = wav.with_suffix(".kiss").read_bytes()
    assert written.startswith(b"\xc0\x00\xdb\xdc and \xdb\xdd\xc0\xc0\x00")
    assert written.count(b"\xc0") == 6
    assert decode(wav, "--baud", "1200", "--kiss", wav.with_suffix(".kiss"))[0] == 1
    assert wav.with_suffix(".kiss").read_bytes() == written


def test_raw_audio_as_rtl_fm_writes_it(decode, wav):
    raw = wav.with_suffix(".s16")
    (3000 * AUDIO / AUDIO.std()).astype("<i2").tofile(raw)
    assert decode(raw, "--samp-rate", "48k")[:2] == (0, decode(wav)[1])


def test_ccsds_flags_and_the_advice_without_them(decode, wav):
    payload, rng = bytes(range(200)), np.random.default_rng(2)
    burst = signals.transmission(CcsdsFormat(200, 2, "conventional"), [payload])
    soundfile.write(wav, signals.fm_audio([burst], 48000, 9600, rng, gap=400), 48000)
    flags = ["--frame-size", "200", "--interleaving", "2", "--basis", "conventional"]
    assert decode(wav, "--framing", "ccsds", *flags)[1] == [payload.hex()]
    advice = decode(wav, "--framing", "ccsds")[2]
    assert "Check --frame-size" in advice
    assert " ".join(flags) in advice


def test_a_changed_sync_word_and_no_scrambler(decode, wav):
    rng, payloads = np.random.default_rng(3), [(30 * (b"T=%d C; " % n))[:223] for n in (20, 21)]
    burst = signals.transmission(Ax100Format("none", "C9D08A7B"), payloads)
    soundfile.write(wav, signals.fm_audio([burst], 48000, 9600, rng, gap=400), 48000)
    advice = decode(wav)[2]
    assert "--sync-word" in advice
    assert "--baud" not in advice
    status, lines, warning = decode(wav, "--sync-word", "c9d08a7b")
    assert (status, lines) == (1, [])
    assert "suggest --scrambler none" in warning
    lines = decode(wav, "--sync-word", "c9d08a7b", "--scrambler", "none")[1]
    assert lines == [payload.hex() for payload in payloads]


def test_the_carrier_is_measured_with_frames_and_without(decode, tmp_path):
    path = tmp_path / "pass.cf32"
    signals.iq([BURST], 10, np.random.default_rng(4), carrier=(-2.5, -2.5), gap=600).tofile(path)
    for flags in [], ["--offset", "-20000"], ["--framing", "ccsds"]:
        message = decode(path, "--samp-rate", "96k", *flags)[2]
        assert float(re.search(r"(\S+) Hz from", message)[1]) == pytest.approx(-24000, abs=100)


def test_short_hdlc_frames_are_delivered_or_reported(decode, wav):
    rng, form = np.random.default_rng(5), Ax25Format()
    payloads = [rng.bytes(size) for size in (3, 9, 14, 40)]

    def run(payloads):
        burst = np.concatenate([rng.integers(2, size=300), *map(form.encode, payloads), [0, 1] * 9])
        soundfile.write(wav, signals.fm_audio([burst], 48000, 9600, rng, gap=400), 48000)
        return decode(wav, "--framing", "ax25-g3ruh")

    assert sorted(run(payloads)[1]) == sorted(payload.hex() for payload in payloads)
    assert "3 frames were seen and withheld: short ones" in run(payloads[:3])[2]


@pytest.mark.parametrize(
    ("samples", "flags", "cause"),
    [
        (0 * AUDIO, [], "it is silent"),
        (NOISE, [], "no lasting 2-FSK signal"),
        (AUDIO, ["--baud", "1200"], "Try another --baud: 9600"),
        (AUDIO, ["--baud", "8500"], "Try another --baud: 9600"),
        (AUDIO, ["--baud", "19200"], "Try another --baud: 9600"),
        (
            AUDIO,
            ["--framing", "ax25-g3ruh"],
            "Try another --framing: a frame decodes with --framing ax100-asm",
        ),
        (-AUDIO, ["--scrambler", "none"], "9600 baud, inverted), with 3 sync words"),
        (AUDIO, ["--scrambler", "none"], "a frame decodes with --scrambler ccsds"),
        (AUDIO, ["--sync-word", "12345678"], "a frame decodes with --sync-word 930B51DE"),
        (AUDIO, ["--sync-word", "xyz"], "4 to 16 hex digits"),
        (AUDIO, ["--offset", "5k"], "--offset is for IQ"),
        (AUDIO, ["--framing", "ax25-g3ruh", "--scrambler", "none"], "ccsds or ax100-asm"),
        (AUDIO, ["--baud", "96000"], "needs a sample rate"),
        (AUDIO, ["--baud", "0"], "baud rate must be"),
        (AUDIO, ["--iq"], "one real signal"),
        (AUDIO, ["--basis", "dual"], "are for --framing ccsds"),
        (AUDIO, ["--kiss", "/dev/full"], "No space left"),
        (AUDIO[:0], [], "holds no samples"),
    ],
)
def test_says_why_there_are_no_frames(decode, wav, samples, flags, cause):
    soundfile.write(wav, samples, 48000)
    status, lines, message = decode(wav, *flags)
    assert (status, lines) == (1, [])
    assert cause in message


def test_kiss_never_overwrites_the_recording(decode, wav):
    before = wav.read_bytes()
    wav.with_name("link").symlink_to(wav)
    assert "overwrite the input" in decode(wav, "--kiss", wav.with_name("link"))[2]
    assert wav.read_bytes() == before


def allow_interrupts():
    """A background job ignores SIGINT, and its children inherit that."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


@pytest.mark.parametrize("ending", ["interrupted", "closed the pipe"])
def test_a_live_pipe_keeps_its_frames_when_cut_short(tmp_path, ending):
    command = [sys.executable, "-m", "gnuradio.viterbinet", "decode", "-", *FLAGS]
    command += ["--format", "f32", "--samp-rate", "48000", "--kiss", tmp_path / "kiss"]
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen(command, preexec_fn=allow_interrupts, **pipes) as process:
        process.stdin.write(np.r_[AUDIO, NOISE].tobytes())
        process.stdin.flush()
        assert [process.stdout.readline().decode().strip() for _ in LINES] == LINES
        if ending == "interrupted":
            process.send_signal(signal.SIGINT)
        else:
            process.stdout.close()
            process.stdin.write(AUDIO.tobytes())
            process.stdin.close()
        (message,) = process.stderr.read().decode().splitlines()
    assert process.returncode > 0
    assert ending in message
    assert (tmp_path / "kiss").read_bytes().count(b"\xc0") >= 6


def test_a_pipe_that_goes_idle_gives_up_its_last_frame_once():
    command = [sys.executable, "-m", "gnuradio.viterbinet", "decode", "-", *FLAGS]
    command += ["--format", "f32", "--samp-rate", "48000"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        watchdog = threading.Timer(150, process.kill)
        watchdog.start()
        process.stdin.write(AUDIO[:-2900].tobytes())
        process.stdin.flush()
        early = [process.stdout.readline().decode().strip() for _ in LINES]
        late = process.communicate(AUDIO.tobytes())[0].decode().split()
        watchdog.cancel()
    assert early == late == LINES


def test_an_interrupt_inside_a_kernel_is_still_an_interrupt(monkeypatch, wav):
    """Numba calls Python to return a tuple of arrays. One raised there becomes a SystemError."""
    kernel = numba.njit(nogil=True)(lambda times: (np.sin(times), np.cos(times)))
    kernel(times := np.arange(20_000.0))

    def compute_until_killed(_):
        threading.Timer(0.002, os.kill, (os.getpid(), signal.SIGTERM)).start()
        while True:
            kernel(times)

    monkeypatch.setattr(Ax100Format, "__init__", compute_until_killed)
    for _ in range(20):
        assert main(["decode", str(wav), *FLAGS]) == 130


def test_examples_deliver_their_frames(tmp_path):
    def python(*words):
        environment = os.environ | {"GRC_BLOCKS_PATH": str(ROOT / "gr-viterbinet/grc")}
        return subprocess.check_output([sys.executable, *words], cwd=tmp_path, env=environment)

    names = ["blind_equalizer", "fsk_decoder"] + ["fsk_demodulator"] * bool(find_spec("satellites"))
    python(shutil.which("grcc"), "-o", tmp_path, *(ROOT / f"examples/{name}.grc" for name in names))
    assert b"with the equalizer: 20\nFrames without: 0" in python("blind_equalizer.py")
    for name in names[1:]:
        assert b"Frames decoded: 20" in python(f"{name}.py")


def test_a_negative_offset_and_the_advice_for_a_wrong_sign(decode, tmp_path):
    iq = signals.iq([BURST], 20, np.random.default_rng(1), gap=600)
    np.complex64(iq * np.exp(-2j * np.pi * 41 / 192 * np.arange(len(iq)))).tofile(
        tmp_path / "a.cf32"
    )
    words = [tmp_path / "a.cf32", "--samp-rate", "192k", "--offset"]
    assert decode(*words, "-41k")[1] == decode(*words, "-41e3")[1] == LINES
    advice = decode(*words, "41k")[2]
    assert "--offset +41000 Hz" in advice and "FM mode" not in advice


def test_frames_far_longer_than_the_flags_say_are_counted_once_and_named(decode, wav):
    rng = np.random.default_rng(3)
    burst = signals.transmission(CcsdsFormat(1115, 5), [rng.bytes(1115) for _ in range(2)])
    soundfile.write(wav, signals.fm_audio([burst], 48000, 9600, rng, gap=5000), 48000)
    advice = decode(wav, "--framing", "ccsds")[2]
    assert "--interleaving 5" in advice and "2 sync words" in advice
    assert float(re.search(r"seen for (\S+) s", advice)[1]) == pytest.approx(
        len(burst) / 9600, abs=0.2
    )
