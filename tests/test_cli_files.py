"""The command line's readers and writers, against NumPy, soundfile and the sigmf package."""

import json
import os
import tarfile
from itertools import pairwise

import numpy as np
import pytest
import sigmf
import soundfile
from gnuradio.viterbinet import ViterbiNetError
from gnuradio.viterbinet.recordings import (
    FORMATS,
    Choice,
    check_output,
    open_recording,
    read_symbols,
    write_recording,
)
from hypothesis import given, settings
from hypothesis import strategies as st

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=60)

PAIRS = np.random.default_rng(1).uniform(-0.9, 0.9, (500, 2)).astype(np.float32)
IQ = PAIRS.view(np.complex64).ravel()
KINDS = ["cf32", "ci16", "ci8", "cu8", "npy", "wav", "sigmf", "sigmf-meta", "sigmf-data"]


def read(path, raw_format=None):
    return open_recording(str(path), raw_format).head(10**6)


def write(path, raw_format=None):
    with write_recording(str(path), raw_format, "complex", 48000.0, "a test", ()) as append:
        append(IQ[:123])
        append(IQ[123:])


def write_pair(folder, data, captures=(), **fields):
    fields = {f"core:{key}": value for key, value in {"version": "1.0.0", **fields}.items()}
    metadata = {"global": fields, "captures": list(captures), "annotations": []}
    (folder / "a.sigmf-meta").write_text(json.dumps(metadata))
    (folder / "a.sigmf-data").write_bytes(data)
    return folder / "a.sigmf-meta"


@pytest.mark.parametrize(
    ("name", "values", "expected"),
    [
        ("a.cu8", np.uint8([255, 0]), (127.5 - 127.5j) / 128),
        ("a.ci8", np.int8([64, -128]), 0.5 - 1j),
        ("a.CS16", np.int16([-16384, 8192]), -0.5 + 0.25j),
        ("a.cfile", np.float32([3, -4]), 3 - 4j),
        ("a.F32", np.float32([7]), 7),
    ],
)
def test_raw_samples_mean_what_other_programs_mean(tmp_path, name, values, expected):
    values.tofile(tmp_path / name)
    assert read(tmp_path / name).tolist() == [expected]


@seeded
@given(st.sampled_from(list(FORMATS)), st.binary(max_size=99), st.lists(st.integers(0, 99)))
def test_samples_do_not_depend_on_where_a_pipe_cuts_the_bytes(name, data, cuts):
    edges = [0, *sorted(cuts), 99]
    pieces = [data[start:end] for start, end in pairwise(edges)]
    whole, cut = (np.concatenate(list(FORMATS[name].decode(part))) for part in ([data], pieces))
    assert len(whole) == len(data) // FORMATS[name].sample_bytes
    assert whole.tobytes() == cut.tobytes()


@pytest.mark.parametrize("case", [str.lower, str.upper])
@pytest.mark.parametrize("kind", KINDS)
def test_what_is_written_reads_back_under_any_name(tmp_path, kind, case):
    path = tmp_path / f'l\'été "2" v1.0.{case(kind)}'
    write(path)
    step = {"ci8": 2**-7, "cu8": 2**-7, "ci16": 2**-15, "wav": 2**-15}.get(kind, 0)
    assert np.abs(read(path).view(np.float32) - PAIRS.ravel()).max() <= step * 0.51
    recording = open_recording(str(path))
    assert recording.count == len(IQ) and not recording.cut_off
    assert recording.samp_rate == (48000 if kind.startswith(("wav", "sigmf")) else None)


def test_other_programs_read_what_is_written(tmp_path):
    for name in ("a.npy", "a.wav", "a.sigmf", "b.sigmf-meta"):
        write(tmp_path / name)
    write(tmp_path / "c.sigmf-data", "ci16")
    assert np.array_equal(np.load(tmp_path / "a.npy"), IQ)
    assert np.allclose(soundfile.read(tmp_path / "a.wav")[0], PAIRS, atol=1e-4)
    for name in ("a.sigmf", "b.sigmf-meta", "c.sigmf-meta"):
        recording = sigmf.sigmffile.fromfile(tmp_path / name)
        recording.validate()
        assert recording.get_global_field("core:sample_rate") == 48000
        assert np.allclose(recording.read_samples(), IQ, atol=1e-4)


@pytest.mark.parametrize(
    ("datatype", "item", "scale"),
    [("cf64_le", "<f8", 1), ("cf32_be", ">f4", 1), ("ci16_be", ">i2", 3e4), ("ci8", "i1", 120)],
)
def test_sigmf_reads_as_the_sigmf_package_reads_it(tmp_path, datatype, item, scale):
    pair = write_pair(tmp_path, (PAIRS * scale).astype(item).tobytes(), datatype=datatype)
    reference = sigmf.sigmffile.fromfile(pair)
    reference.archive(tmp_path / "b.sigmf")
    for path in (pair, tmp_path / "a.sigmf-data", tmp_path / "b.sigmf"):
        assert np.array_equal(read(path), reference.read_samples())
        assert open_recording(str(path)).samp_rate is None


def test_sigmf_may_describe_another_file_with_a_header_and_trailer(tmp_path):
    (tmp_path / "capture.dat").write_bytes(b"head!" + IQ.tobytes() + b"the trailer")
    captures = [{"core:sample_start": 0, "core:header_bytes": 5}]
    fields = {"datatype": "cf32_le", "dataset": "capture.dat", "trailing_bytes": 11}
    assert np.array_equal(read(write_pair(tmp_path, b"", captures, **fields)), IQ)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({}, "unknown datatype"),
        ({"datatype": "cf17"}, "unknown datatype"),
        ({"datatype": "cf32_le", "num_channels": 0}, "0 channels"),
        ({"datatype": "cf32_le", "sample_rate": "fast"}, "sample rate"),
        ({"datatype": "cf32_le", "sample_rate": -1}, "sample rate"),
        ({"datatype": "cf32_le", "trailing_bytes": 10**9}, "no samples"),
        ({"datatype": "cf32_le", "dataset": "../elsewhere"}, "not valid SigMF"),
    ],
)
def test_wrong_sigmf_metadata_is_refused(tmp_path, fields, cause):
    with pytest.raises(ViterbiNetError, match=cause):
        read(write_pair(tmp_path, IQ.tobytes(), **fields))


def test_a_sigmf_channel_is_chosen_by_its_number(tmp_path):
    both = np.c_[IQ, IQ[::-1]].tobytes()
    pair = write_pair(tmp_path, both, datatype="cf32_le", num_channels=2)
    assert np.array_equal(read(f"{pair}:2"), IQ[::-1])
    with pytest.raises(ViterbiNetError, match="holds 1, 2: name the samples"):
        read(pair)


@pytest.mark.parametrize("extension", ["wav", "npy", "mat", "csv", "bin", "cf32", "sigmf-data"])
def test_format_holds_whatever_the_extension(tmp_path, extension):
    (PAIRS * 2**15).astype("<i2").tofile(path := tmp_path / f"a.{extension}")
    assert np.allclose(read(path, "ci16"), IQ, atol=1e-4)
    paired = open_recording(str(path), "i16", Choice(iq=True))
    assert paired.count == len(IQ) and np.array_equal(paired.head(999), read(path, "ci16"))


def test_a_pipe_is_read_with_pauses_and_without_posix_calls(tmp_path, monkeypatch):
    os.mkfifo(path := tmp_path / "pipe")
    monkeypatch.delattr(os, "O_NONBLOCK")
    chunks = open_recording(str(path), "cf32").chunks()
    assert len(next(chunks)) == 0  # Nothing has opened the other end yet.
    path.write_bytes(IQ.tobytes())
    assert np.array_equal(np.concatenate(list(chunks)), IQ)


def test_a_compressed_archive_is_not_read_as_if_it_were_plain(tmp_path):
    write(tmp_path / "a.sigmf-meta")
    for name in ("b.sigmf", "b.sigmf.gz"):
        with tarfile.open(tmp_path / name, "w:gz") as archive:
            for part in ("a.sigmf-meta", "a.sigmf-data"):
                archive.add(tmp_path / part, f"a/{part}")
        with pytest.raises(ViterbiNetError, match="SigMF"):
            read(tmp_path / name)


@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_16", "PCM_24", "FLOAT"])
def test_stereo_wav_is_i_then_q(tmp_path, subtype):
    soundfile.write(tmp_path / "a.wav", PAIRS, 96000, subtype)
    assert np.allclose(read(tmp_path / "a.wav"), IQ, atol=0.012)


@pytest.mark.parametrize("item", ["<f2", ">f4", "<f8", ">c8", "<c16"])
@pytest.mark.parametrize("shape", [(-1,), (1, -1), (-1, 1)])
def test_npy_of_any_precision_and_byte_order(tmp_path, item, shape):
    values = (IQ if "c" in item else IQ.real).astype(item)
    np.save(tmp_path / "a.npy", values.reshape(shape))
    assert np.array_equal(read(tmp_path / "a.npy"), values)


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.array([print], object), "holds object"),
        (np.array(["text"]), "holds str"),
        (PAIRS, "1,2 takes two as I and Q"),
        (np.ones((99, 99)), "one row"),
        (np.empty(0), "no samples"),
    ],
)
def test_npy_that_is_not_a_row_of_numbers_is_refused(tmp_path, array, cause):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(ViterbiNetError, match=cause):
        read(tmp_path / "a.npy")


def test_symbols_are_read_up_to_a_limit_and_counted(tmp_path):
    np.arange(9, dtype=np.uint8).tofile(tmp_path / "a.u8")
    np.save(tmp_path / "a.npy", np.arange(9))
    for name in ("a.u8", "a.npy"):
        sent, values = read_symbols(str(tmp_path / name), 4, Choice(symbols=True))
        assert (values.tolist(), sent.count) == ([0, 1, 2, 3], 9)


@pytest.mark.parametrize("kind", ["npy", "wav", "sigmf", "sigmf-meta"])
def test_a_damaged_file_gives_samples_or_one_line(tmp_path, kind):
    path, rng, refused = tmp_path / f"a.{kind}", np.random.default_rng(2), 0
    write(path)
    sound = path.read_bytes()
    header = min(len(sound), {"npy": 128, "wav": 44}.get(kind, 2000))
    for trial in range(80):
        data = bytearray(sound)
        for place in rng.integers(header, size=rng.integers(1, 4)):
            data[place] = rng.choice([rng.integers(256), ord("9"), ord("-")])
        path.write_bytes(data if trial % 4 else sound[: rng.integers(len(sound))])
        try:
            assert read(path).nbytes <= 8 * max(len(sound), IQ.nbytes)
        except ViterbiNetError as error:
            assert "a." in str(error) and "\n" not in str(error)
            refused += 1
    assert refused >= 10


@pytest.mark.parametrize("kind", KINDS)
def test_a_write_that_fails_leaves_the_old_file_and_nothing_else(tmp_path, kind):
    path = tmp_path / f"a.{kind}"
    path.write_bytes(b"old")
    with (
        pytest.raises(KeyboardInterrupt),
        write_recording(str(path), None, "complex", 8000.0, "", ()) as append,
    ):
        append(IQ)
        raise KeyboardInterrupt
    assert [(file, file.read_bytes()) for file in tmp_path.iterdir()] == [(path, b"old")]


def test_an_output_may_not_be_its_input_under_any_name(tmp_path):
    source = tmp_path / "in"
    source.write_bytes(b"data")
    (tmp_path / "soft").symlink_to(source)
    (tmp_path / "hard").hardlink_to(source)
    (tmp_path / "folder").symlink_to(tmp_path)
    for name in ("in", "soft", "hard", "folder/in"):
        with pytest.raises(ViterbiNetError, match="overwrite the input"):
            check_output(str(tmp_path / name), [str(source)])
    (tmp_path / "copy").write_bytes(b"data")
    check_output(str(tmp_path / "copy"), [str(source)])


@pytest.mark.parametrize(
    ("form", "subtype"), [("WAV", "PCM_16"), ("WAVEX", "FLOAT"), ("RF64", "PCM_24")]
)
@pytest.mark.parametrize("stated", [0, 1002, 0x7FFFFFFF, 0xFFFFFFFF])
def test_a_wav_is_read_to_its_end_whatever_length_it_states(tmp_path, form, subtype, stated):
    soundfile.write(path := tmp_path / "a.wav", PAIRS, 96000, subtype, format=form)
    data = bytearray(path.read_bytes())
    for place in (20, 28, 36) if form == "RF64" else (4, data.index(b"data") + 4):
        data[place : place + 4] = stated.to_bytes(4, "little")
    path.write_bytes(data)
    np.testing.assert_allclose(read(path), IQ, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "samp_rate", "frequency"),
    [
        ("gqrx_20240131_120501_433920000_1800000_fc.raw", 1.8e6, 433.92e6),
        ("SDRSharp_20240131_120501Z_137650kHz_IQ.wav", 48000, 137.65e6),
        ("baseband_137100000Hz_10-38-27_09-08-2023.wav", 48000, 137.1e6),
        ("tone_1000Hz.wav", 48000, None),
    ],
)
def test_sdr_programs_state_their_tuning_in_the_name(tmp_path, name, samp_rate, frequency):
    write(tmp_path / name, "cf32" if name.endswith("raw") else None)
    recording = open_recording(str(tmp_path / name))
    assert (recording.samp_rate, recording.frequency) == (samp_rate, frequency)
    np.testing.assert_allclose(recording.head(999), IQ, atol=1e-4)


def test_each_recording_of_an_archive_keeps_its_own_metadata(tmp_path):
    for name, samples, hertz in (("a", IQ, 1e6), ("b", IQ[::-1].copy(), 2e6)):
        path = str(tmp_path / f"{name}.sigmf-meta")
        fields = {"core:frequency": 9 * hertz}
        with write_recording(path, None, "complex", hertz, "", (), fields=fields) as append:
            append(samples)
        sigmf.sigmffile.fromfile(path).validate()
    with tarfile.open(path := tmp_path / "both.sigmf", "w") as archive:
        for part in ("a.sigmf-meta", "b.sigmf-data", "b.sigmf-meta", "a.sigmf-data"):
            archive.add(tmp_path / part, f"both/{part}")
    with pytest.raises(ViterbiNetError, match=r"holds a, b: .*both.sigmf:a"):
        read(path)
    with pytest.raises(ViterbiNetError, match="has no 'c'"):
        read(f"{path}:c")
    second = open_recording(f"{path}:b")
    assert (second.samp_rate, second.frequency, second.files) == (2e6, 18e6, (str(path),))
    assert np.array_equal(read(f"{path}:a"), IQ) and np.array_equal(second.head(999), IQ[::-1])
