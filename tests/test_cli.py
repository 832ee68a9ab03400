"""train, detect, tx and rx, as a user runs them."""

import re
import shlex
import subprocess
import sys
import wave
from pathlib import Path

import numpy as np
import pytest
import sigmf
from gnuradio import blocks, channels, filter, gr, viterbinet
from gnuradio.viterbinet.cli.main import COMMANDS, main
from scipy.io import savemat
from scipy.signal import lfilter, max_len_seq

PAYLOAD, FRAME = 214, viterbinet.LinkFormat().max_symbols
DOCS = Path(__file__).resolve().parent.parent / "docs"


@pytest.fixture(autouse=True)
def work_in(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(line):
    return main(shlex.split(line))


def make_file(size, name="sent.bin", seed=0):
    data = np.random.default_rng(seed).bytes(size)
    Path(name).write_bytes(data)
    return data


def through(samples, *chain):
    is_complex = np.iscomplexobj(samples)
    source = (blocks.vector_source_c if is_complex else blocks.vector_source_f)(samples)
    sink = blocks.vector_sink_c() if is_complex else blocks.vector_sink_f()
    top = gr.top_block()
    top.connect(source, *chain, sink)
    top.run()
    return np.array(sink.data(), samples.dtype)


def noise(count, deviation, seed=1):
    return np.random.default_rng(seed).normal(0, deviation, count).astype(np.float32)


def frames_of(name):
    """The plain BPSK points of a file, with a row for each frame."""
    assert run(f"tx {name} -o points.f32 --sps 1") == 0
    return np.fromfile("points.f32", np.float32).reshape(-1, FRAME)


def receive(frames, output="got.bin"):
    samples = np.convolve(np.concatenate(frames), [1, 0.5, 0.2])
    (samples + noise(len(samples), 0.1)).astype(np.float32).tofile("received.f32")
    return run(f"rx received.f32 -o {output} --sps 1")


@pytest.mark.parametrize("path", ["deemphasis", "echo"])
def test_real_captures_need_no_options(shared_data, capsys, path):
    pilots, payload = (f"{shared_data}/captures/facsat_{path}_{p}" for p in ("pilots", "payload"))
    assert main(["train", f"{pilots}.f32", f"{pilots}.u8", "-o", "model.npz"]) == 0
    kind = viterbinet.load_model("model.npz").likelihood.kind
    assert f"auto picked {kind}" in capsys.readouterr().out
    assert main(["detect", "model.npz", f"{payload}.f32", "-o", "got.u8"]) == 0
    sent = np.fromfile(f"{payload}.u8", np.uint8)
    assert np.mean((np.fromfile(f"{payload}.f32", np.float32) > 0) != sent) > 0.13
    assert np.mean(np.fromfile("got.u8", np.uint8) != sent) <= 0.003


def test_train_takes_its_flags_and_detect_takes_complex_npy():
    rng = np.random.default_rng(4)
    symbols = rng.integers(4, size=9000)
    points = np.array([-1 - 1j, 1 - 1j, -1 + 1j, 1 + 1j])[symbols]
    samples = np.convolve(points, [0.8j, 1, -0.5])[1:-1] + noise(18000, 0.1).view(np.complex64)
    np.save("pilots.npy", samples[:1000])
    np.save("sent.npy", symbols[:1000])
    np.save("payload.npy", samples[1000:])
    flags = "--constellation QPSK --memory 4 --delay -1 --likelihood linear"
    assert run(f"train pilots.npy sent.npy -o model.npz {flags}") == 0
    model = viterbinet.load_model("model.npz")
    assert (model.trellis.memory, model.delay, model.likelihood.kind) == (4, -1, "linear")
    assert run("detect model.npz payload.npy -o got.npy") == 0
    assert np.array_equal(np.load("got.npy")[2:-2], symbols[1002:-2])


@pytest.mark.parametrize(
    ("change", "flags", "warning"),
    [
        (lambda samples: samples, "", None),
        (lambda samples: np.append(np.zeros(50_000, "f4"), samples), "", None),
        (lambda samples: 1000 * samples, "", None),
        (lambda samples: samples / 100, "", None),
        (lambda samples: 1000 * samples, "--no-adapt", "gain"),
        (lambda samples: samples / 100, "--no-adapt", "gain"),
        (lambda samples: samples.astype(float) * 1.1, "", "do not fit"),
    ],
    ids=["same", "silence", "larger", "smaller", "larger, frozen", "smaller, frozen", "float64"],
)
def test_detect_warns_of_samples_on_another_scale(capsys, change, flags, warning):
    symbols = np.random.default_rng(0).integers(2, size=4000, dtype=np.uint8)
    samples = (2.0 * symbols - 1).astype("f4") + noise(4000, 0.2)
    viterbinet.train(samples, symbols).save("model.npz")
    change(samples).tofile("received.f32")
    assert run(f"detect model.npz received.f32 -o got.u8 {flags}") == 0
    said = capsys.readouterr().err
    assert warning in said if warning else "warning" not in said
    assert warning or np.array_equal(np.fromfile("got.u8", np.uint8)[-4000:], symbols)


@pytest.mark.parametrize("delay", [-300, 300])
def test_train_counts_only_symbols_whose_samples_it_has(capsys, delay):
    symbols = np.random.default_rng(0).integers(2, size=2000, dtype=np.uint8)
    symbols.tofile("pilots.u8")
    (np.roll(2.0 * symbols - 1, delay) + noise(2000, 0.1)).astype("f4").tofile("pilots.f32")
    assert run("train pilots.f32 pilots.u8 -o model.npz") == 0
    assert "SER 0 on" in capsys.readouterr().out


def test_an_oscilloscopes_capture_of_a_prbs_goes_from_text_to_text(capsys):
    bits = np.resize(np.roll(max_len_seq(9, taps=[4])[0], 100), 3000)
    volts = lfilter([0.3], [1, -0.7], 0.4 * bits[(np.arange(19_200) / 6.4).astype(int)])
    columns = np.c_[np.arange(19_200) / 6.4e9, noise(19_200, 0.1, 2), volts + noise(19_200, 0.02)]
    np.savetxt("scope.csv", columns, delimiter=",", header="Model,X\n\nTIME,CH1,CH2", comments="")
    assert run("train scope.csv prbs9 -o model.npz --baud 1G") == 1
    assert "--column CH1" in capsys.readouterr().err
    assert run("train scope.csv -o model.npz prbs9 --baud 1G --column CH2") == 0
    assert "found prbs9 (x^9 + x^5 + 1)" in capsys.readouterr().out
    assert run("detect model.npz scope.csv:CH2 -o got.csv") == 0
    got = np.loadtxt("got.csv", int)
    assert len(got) == pytest.approx(3000, abs=2)
    assert any(np.array_equal(got[5:2990], bits[slip:][:2985]) for slip in range(3, 8))


def test_one_matlab_file_holds_samples_and_levels(capsys):
    symbols = np.random.default_rng(0).integers(4, size=3000)
    samples = lfilter([1, 0.5], 1, 2.0 * symbols - 3) + noise(3000, 0.1)
    savemat("run.mat", {"y": samples, "x": 2.0 * symbols - 3, "fs": 1e9})
    assert run("train run.mat run.mat -o model.npz") == 0
    assert "levels of 4pam" in capsys.readouterr().out
    assert run("detect model.npz run.mat -o got.txt") == 0
    assert np.array_equal(np.loadtxt("got.txt"), symbols)


def test_detect_follows_drift_unless_it_is_frozen(capsys):
    symbols = np.random.default_rng(0).integers(4, size=60_000)
    samples = 2.0 * symbols - 3 + noise(60_000, 0.1)
    viterbinet.train(samples[:3000], symbols[:3000], constellation="4pam").save("model.npz")
    np.save("fading.npy", samples * np.linspace(1, 0.5, 60_000))
    assert run("detect model.npz fading.npy -o got.npy") == 0
    assert np.mean(np.load("got.npy") != symbols) < 1e-3
    assert "warning" not in capsys.readouterr().err
    assert run("detect model.npz fading.npy -o got.npy --no-adapt") == 0
    assert np.mean(np.load("got.npy") != symbols) > 0.05
    assert "warning: " in capsys.readouterr().err


def test_train_warns_of_a_poor_model_in_one_line(capsys):
    symbols = np.random.default_rng(0).integers(2, size=3000, dtype=np.uint8)
    symbols.tofile("pilots.u8")
    (symbols + noise(3000, 1.5)).tofile("pilots.f32")
    assert run("train pilots.f32 pilots.u8 -o model.npz") == 0
    out, err = capsys.readouterr()
    assert re.search(r"SER 0\.[34]\d? on a held-out", out)
    assert err.startswith("warning: ") and err.count("\n") == 1


def test_every_command_gives_a_warning_once_and_as_one_line(capsys):
    data = make_file(300)
    points = frames_of("sent.bin").ravel()
    points[[1000, 3000]] *= np.inf
    np.save("points.npy", points)
    capsys.readouterr()
    assert run("rx points.npy -o got.bin --sps 1 --format f32") == 0
    assert Path("got.bin").read_bytes() == data
    assert capsys.readouterr().err.splitlines()[:-1] == [
        "warning: points.npy states its own type, so --format is not used",
        "warning: points.npy goes over its range: it is read as clipped",
    ]


def test_a_file_survives_the_papers_fading_channel():
    data = make_file(200 * PAYLOAD)
    silence = np.zeros(5000, np.float32)
    faded = through(frames_of("sent.bin").ravel(), viterbinet.isi_channel("fading", 12, seed=5))
    quiet = through(silence, viterbinet.isi_channel("fading", 12, seed=6))
    np.concatenate([quiet[:3001], faded, quiet[3001:]]).tofile("received.f32")
    status = run("rx received.f32 -o got.bin --sps 1")
    got = Path("got.bin").read_bytes()
    places = [slice(start, start + PAYLOAD) for start in range(0, len(data), PAYLOAD)]
    lost = sum(got[place] != data[place] for place in places)
    assert lost <= 2 and status == (lost > 0)


@pytest.mark.parametrize(
    ("size", "name", "constellation"),
    [
        (1, "a.f32", "bpsk"),
        (214, "a.cf32", "bpsk"),
        (215, "a.NPY", "4pam"),
        (900, "a.sigmf", "qpsk"),
    ],
)
def test_plain_points_round_trip(size, name, constellation):
    data = make_file(size, "l'été 2.bin")
    flags = f"--sps 1 --constellation {constellation}"
    assert run(f'tx "l\'été 2.bin" -o {name} {flags}') == 0
    assert run(f"rx {name} -o 'reçu \"2\".bin' {flags}") == 0
    assert Path('reçu "2".bin').read_bytes() == data


def test_rx_keeps_each_frame_at_its_place_and_names_the_lost_ones(capsys):
    data = make_file(8 * PAYLOAD)
    frames = frames_of("sent.bin")
    assert set(frames.ravel()) == {-1, 1}
    assert receive([frames[1, 1000:], *frames[2:4], noise(FRAME, 1), *frames[5:7]]) == 1
    expected = bytearray(data[: 7 * PAYLOAD])
    for lost in (0, 1, 4):
        expected[lost * PAYLOAD : (lost + 1) * PAYLOAD] = bytes(PAYLOAD)
    assert Path("got.bin").read_bytes() == expected
    assert re.search(r"lost 3 frames \(0-1, 4\).* the end, from frame 7", capsys.readouterr().err)


def test_a_repeat_fills_the_gaps_and_another_file_stays_apart():
    first, second = make_file(1000, "a"), make_file(700, "b", seed=1)
    assert receive([*frames_of("a")[2:], *frames_of("a")[:4], *frames_of("b")]) == 0
    assert (Path("got.bin").read_bytes(), Path("got.2.bin").read_bytes()) == (first, second)


def test_a_huge_sequence_number_makes_no_huge_file(capsys):
    data = make_file(500)
    stray = viterbinet.LinkFormat().encode(bytes(PAYLOAD), 2**24 - 1) * 2.0 - 1
    frames = frames_of("sent.bin")
    assert receive([frames[0], stray, *frames[1:]]) == 1
    assert Path("got.bin").read_bytes() == data
    assert "dropped 1 frame" in capsys.readouterr().err


def test_the_same_signal_gives_the_same_file_from_every_kind_of_recording():
    data = make_file(700)
    assert run("tx sent.bin -o clean.cf32") == 0
    clean = np.fromfile("clean.cf32", np.complex64)
    assert 4 <= len(clean) / (4 * FRAME) < 4.2
    channel = channels.channel_model(0.03, 1e-3, 1.00005, [1, 0, 0, 0, 0, 0.5j], noise_seed=1)
    iq = through(np.pad(clean, 3000), channel)
    iq *= 0.7 / np.abs(iq).max()
    pairs = iq.view(np.float32)
    iq.tofile("a.cf32")
    np.rint(pairs * 32767).astype("<i2").tofile("a.ci16")
    np.rint(pairs * 127).astype(np.int8).tofile("a.dat")
    np.rint(pairs * 127.5 + 127.5).astype(np.uint8).tofile("a.CU8")
    with wave.open("a.WAV", "wb") as sound:
        sound.setparams((2, 2, 48000, 0, "NONE", ""))
        sound.writeframes(Path("a.ci16").read_bytes())
    iq.tofile("a.sigmf-data")
    meta = sigmf.SigMFFile(data_file="a.sigmf-data", global_info={"core:datatype": "cf32_le"})
    meta.tofile("a.sigmf-meta")
    meta.archive("b.sigmf")
    for source in (
        *("a.cf32", "a.ci16", "a.dat --format ci8", "a.CU8"),
        *("a.WAV --baud 12000", "a.sigmf-meta", "b.sigmf"),
    ):
        Path("got.bin").unlink(missing_ok=True)
        assert run(f"rx {source} -o got.bin") == 0
        assert Path("got.bin").read_bytes() == data


def test_rates_whose_ratio_is_no_integer():
    data = make_file(700)
    assert run("tx sent.bin -o a.cf32 --constellation qpsk") == 0
    resampler = filter.rational_resampler_ccc(32, 25)
    through(np.pad(np.fromfile("a.cf32", np.complex64), 500), resampler).tofile("b.cf32")
    flags = "--baud 400e3 --constellation qpsk"
    assert run(f"rx b.cf32 -o b.bin --samp-rate 2.048e6 {flags}") == 0
    assert run(f"tx sent.bin -o c.sigmf --samp-rate 1e6 {flags}") == 0
    recording = sigmf.sigmffile.fromfile("c.sigmf")
    assert recording.get_global_field("core:sample_rate") == 1e6
    assert recording.sample_count == pytest.approx(
        4 * viterbinet.LinkFormat("qpsk").max_symbols * 2.5, rel=0.05
    )
    assert run(f"rx c.sigmf -o c.bin {flags}") == 0
    assert Path("b.bin").read_bytes() == Path("c.bin").read_bytes() == data


def test_the_baud_alone_sets_a_new_recordings_rate():
    make_file(10)
    assert run("tx sent.bin -o a.wav --baud 12000") == 0
    with wave.open("a.wav") as sound:
        assert (sound.getframerate(), sound.getnchannels()) == (48000, 2)


def test_detect_does_not_import_torch():
    symbols = np.random.default_rng(5).integers(2, size=2000)
    samples = (2 * symbols - 1 + noise(2000, 0.2)).astype(np.float32)
    viterbinet.train(samples, symbols, memory=2, delay=0, likelihood="density").save("model.npz")
    words = [
        "-X",
        "importtime",
        "-m",
        "gnuradio.viterbinet",
        "detect",
        "model.npz",
        "-",
        "--format",
        "f32",
        "-o",
        "-",
    ]
    result = subprocess.run(
        [sys.executable, *words], input=samples.tobytes(), capture_output=True, check=True
    )
    assert result.stdout == symbols.astype(np.uint8).tobytes()
    imported = {line.split("|")[-1].strip() for line in result.stderr.decode().splitlines()}
    assert "numpy" in imported and not {"torch", "sklearn", "matplotlib", "sigmf"} & imported


def test_the_manuals_examples_run(capsys):
    manual = (DOCS / "command-line.md").read_text()
    examples = re.findall(r"```(sh|python)\n(.*?)```", manual, re.DOTALL)
    assert len(examples) >= 3
    for language, text in examples:
        if language == "python":
            exec(text, {})
            continue
        for line in text.splitlines():
            words = shlex.split(line, comments=True)
            if words[0] == "viterbinet" and "|" not in words:
                assert main(words[1:]) == 0, line
            else:
                command = f'viterbinet() {{ "{sys.executable}" -m gnuradio.viterbinet "$@"; }}'
                subprocess.run(["bash", "-o", "pipefail", "-c", f"{command}; {line}"], check=True)


def test_the_manual_names_every_command_and_flag(capsys):
    manual = (DOCS / "command-line.md").read_text()
    for command in COMMANDS:
        assert f"`{command}`" in manual
    for command in ("train", "detect", "tx", "rx"):
        assert run(f"{command} --help") == 0
        for flag in set(re.findall(r"--[a-z-]+", capsys.readouterr().out)):
            assert f"`{flag}" in manual
