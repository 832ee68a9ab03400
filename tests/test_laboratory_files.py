"""Samples and taps as oscilloscopes, MATLAB, NumPy and spreadsheets save them."""

import struct
import sys
import tracemalloc
import zlib
from pathlib import Path

import h5py
import numpy as np
import pmt
import pytest
import soundfile
from gnuradio import blocks, gr
from gnuradio.viterbinet import ViterbiNetError
from gnuradio.viterbinet.recordings import Choice, open_recording, read_symbols, read_taps
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.io import savemat

RNG = np.random.default_rng(0)
VOLTS, OTHER = RNG.normal(0, 0.5, (2, 300)).round(4)
IQ = VOLTS + 1j * OTHER
TIMES = (np.arange(300) - 100) * 2e-9
LEVELS = RNG.choice([-3.0, -1, 1, 3], 300)
SYMBOLS = Choice(symbols=True)


@pytest.fixture(autouse=True)
def work_in(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(header, row):
    values = enumerate(zip(TIMES, VOLTS, OTHER))
    return header + "".join(
        row.format(k=k, t=t, ns=t * 1e9, v=v, w=w) + "\n" for k, (t, v, w) in values
    )


def saved(text, name="a.csv"):
    Path(name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return name


def assert_holds(path, expected, **choice):
    np.testing.assert_allclose(
        open_recording(path, None, Choice(**choice)).head(9999), expected, 1e-6
    )


def old_tektronix():
    settings = ["Record Length,3.000000e+02,", "Sample Interval,2.000000e-09,", ",,", "Source,CH1,"]
    rows = table("", "{t:.12f},  {v},").splitlines()
    return "".join(f"{left},{row}\n" for left, row in zip(settings + [",,"] * 296, rows))


SCOPES = {
    "tektronix": table(
        "Model,MSO58\nRecord Length,300\nZero Index,100\n,\nLabels,\nTIME,CH1\n", "{t:.8e},{v:.8e}"
    ),
    "old tektronix": old_tektronix(),
    "keysight": table("x-axis,1\nsecond,Volt\n", "{t:+.6E},{v:+.6E}"),
    "infiniium": table(",Channel 1\nRevision:,0\nPoints:,300\nXInc:,2e-9\nData:,\n", "{t},{v}"),
    "infiniium, y alone": table("Points:,300\nXInc:,2.0E-09\nData:,\n", "{v}"),
    "rigol": table("X,CH1,Start,Increment,\nSequence,Volt,-2e-07,2e-09\n", "{k},{v:.4e},"),
    "rigol, y alone": table("CH1V,t0 = -2e-07, tInc = 2e-09,\n", "{v},,"),
    "lecroy": table(
        "LECROYWR640Zi,63891,Waveform\nSegments,1,SegmentSize,300\n"
        "Segment,TrigTime,TimeSinceSegment1\n#1,28-Dec-2020 13:34:10,0\nTime,Ampl\n",
        "{t:.7g},{v}",
    ),
    "siglent": table("Record Length,Analog:300\nSource,CH1\nSecond,Value\n", "{t:.11f},{v}"),
    "units below": table("Time;Channel A\n(ns);(V)\n\n", "{ns:.2f};{v}").replace(".", ","),
    "numpy": table("# time (ns) volts\n", "{ns:.1f} {v:.18e}"),
    "any label": table("Zeit,U\n", "{t},{v}"),
    "in a unit": table("in s,C1 in V\n", "{t},{v}"),
    "spelled out": table("elapsed [nanoseconds]\tout\n", "{ns:.0f}\t{v}"),
    "no header": table("", "{t},{v}"),
    "rounded times": table("Time,CH1\n", "{t:.8f},{v}"),
    "units in cells": table("Time,CH1\n", "{ns:.0f} ns,{v}e3 mV"),
    "full-width": table("Time,CH1\n", "{t},{v}").translate({k: k + 0xFEE0 for k in range(44, 58)}),
    "a stated rate": table("#Sample rate: 500 MSa/s\n#Samples: 300\n", "{v}"),
    "an interval in units": table("Time interval :;0,002uS\n", "{k};{v}"),
    "saved at a lower rate": table("Sample Rate,2.5e9\nTime (s),CH1\n", "{t},{v}"),
    "a count above": table("300\nTime\tCH1\n", "{t}\t{v}"),
}


@pytest.mark.parametrize("scope", SCOPES)
def test_an_oscilloscopes_export_gives_its_samples_and_rate(scope):
    assert_holds(saved(SCOPES[scope]), VOLTS)
    assert open_recording("a.csv").samp_rate == pytest.approx(5e8)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("ending", ["\r\n", "\r"])
def test_any_encoding_and_line_end(encoding, ending):
    text = table("Café\nTime (µs),CH1\n", "{k},{v}").replace("\n", ending)
    assert_holds(saved(text.encode(encoding), "a.dat"), VOLTS)
    assert open_recording("a.dat").samp_rate == pytest.approx(1e6)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (table("", "{v}"), VOLTS),
        (table("", "{v}").replace(".", ","), VOLTS),
        (table("", "{t} {v}"), VOLTS),
        (table("NaN\n", "{v}"), np.r_[np.nan, VOLTS]),
        (table("", "{v} V").replace(".", ","), VOLTS),
        (table(",0\n", "{k},{v}"), VOLTS),
        (table("Points,300\nwhen,volts\n", "2024-01-31 10:00:00.{k:03},{v}"), VOLTS),
        (table("Time,CH1\n", "-4.00E+00,{v}"), VOLTS),
        (table("", '"{t}","{v}"'), VOLTS),
        (",".join(map(str, VOLTS)), VOLTS),
        (str(VOLTS.tolist()), VOLTS),
        (" ".join(map(str, TIMES)) + "\n" + " ".join(map(str, VOLTS)), VOLTS),
        (table("t,Q (V),I (V)\n", "{t},{w},{v}"), IQ),
        (table("rx_real;rx_imag\n", "{v};{w}"), IQ),
        (table("", " ({v}{w:+}j)"), IQ),
        (table("", "{v}{w:+}i"), IQ),
        (table("", "{v} + {w}i").replace("+ -", "- "), IQ),
        (table("", "({v},{w})"), IQ),
        (table("x-axis,1\nsecond,Volt\n-2.02e-7,\n", "{t},{v}"), np.r_[np.nan, VOLTS]),
    ],
    ids=lambda value: repr(value[:24]) if isinstance(value, str) else "",
)
def test_text_needs_no_flag_where_it_is_plain(text, expected):
    assert_holds(saved(text, "a.TXT"), expected)


def test_several_channels_are_listed_and_chosen():
    saved(table("TIME,CH1,,TIME,CH2\n", "{t},{v},,{t},{w}"))
    with pytest.raises(ViterbiNetError, match=r"holds CH1, CH2: .*a\.csv:CH1 or --column CH1"):
        open_recording("a.csv", None, Choice(flag="--column"))
    assert_holds("a.csv:ch2", OTHER)
    assert_holds("a.csv", VOLTS, name="2")
    assert_holds("a.csv:CH2,CH1", OTHER + 1j * VOLTS)
    assert_holds("a.csv", IQ, is_complex=True)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (table("t,v\n", "{t},{v}") + "1e-6,oops\n", "line 302 has 'oops'"),
        (table("t,v\n", "{t},{v}") + "1e-6,0,5\n", "line 302 has 3 values"),
        (table("t,v\n", "{t},{v}") + "1e-6", "line 302 has 1 values"),
        (table("", "{v} kg;"), "not a number"),
        (table("", "{t},{v}") + "\0\1", "not text"),
        ("1,5\n0,25\n2,75\n" * 20, "decimal"),
        (table("t,v\n0,about 1\n", "{t},{v}"), "line 2 has 'about 1'"),
        (table("time\n", "{t}"), "only time"),
        (table("a,b\n", "{w},{v} kg"), "line 2 has .* kg"),
        ('n,counts\n0,566\n1,"2,881"\n2,-594\n3,"1,204"\n4,310\n', "thousands"),
        ("1," * (5 << 20), "line of over 8 MiB"),
    ],
    ids=range(11),
)
def test_bad_text_names_its_cause(text, cause):
    with pytest.raises(ViterbiNetError, match=cause):
        open_recording(saved(text)).head(9999)


@pytest.mark.parametrize(
    ("start", "row", "cause"),
    [
        ("oops,0.5\n", "{t},{v}", "line 1 has 'oops'"),
        ("t,v\noops,0.5\n", "{t},{v}", "line 2 has 'oops'"),
        ("t;v\r\n\r\ntimeout;0,5\r\n\r\n# note\r\n", "{k};{k},5", "line 3 has 'timeout'"),
        ("oops\t1\n", "{t}\t{v}", "line 1 has 'oops'"),
        ("not triggered 0.5\n", "{t} {v}", "line 1 has 'not triggered'"),
        ("t,a,b\noops,0,1\n", "{t},{v},{w}", "line 2 has 'oops'"),
        ("t,a,b\n0,oops\n", "{t},{v},{w}", "line 2 has 'oops'"),
        ("when,v\nunknown,0.5\n", "2024-01-31 10:00:00.{k:03},{v}", "line 2 has 'unknown'"),
        ("v\n0.5oops\n", "{v}", "line 2 has '0.5oops'"),
        ("t,v\n-3e-7,0.5\nno,trigger\n", "{t},{v}", "line 3 has 'no'"),
        ("t,v\n0,0.5\n1,0.6\nt,v\n", "{t},{v}", "line 4 has 't'"),
    ],
)
def test_a_row_with_a_word_is_not_taken_for_the_header(start, row, cause):
    with pytest.raises(ViterbiNetError, match=f"{cause}, which is not a number: .* with #"):
        open_recording(saved(table(start, row)))


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("# Temperature,23.5\n", "{t},{v}"),
        ("Temperature:,23.5\n", "{t},{v}"),
        ("Temperature,23.5\nt,v\n", "{t},{v}"),
        ("Record Length,300\n", "{t},{v}"),
        ("Sample Rate (Hz),5e8\n", "{k},{v}"),
        ("dt_ns,2\n", "{k},{v}"),
        ("x-axis,1\n", "{t},{v}"),
        ("Run 7\n", "{t} {v}"),
        ("31.01.2024\n", "{v}"),
        ("Points,Interval\n300,2e-9\nTime,CH1\n", "{t},{v}"),
    ],
)
def test_a_setting_or_a_title_is_not_taken_for_a_row(header, row):
    assert_holds(saved(table(header, row)), VOLTS)


def test_a_first_sample_that_is_over_the_range_keeps_its_place():
    with pytest.warns(UserWarning, match="clipped"):
        assert_holds(saved(table("volts\n+OVER\n", "{v}")), np.r_[VOLTS.max(), VOLTS])


def test_no_cell_of_a_table_on_its_side_is_passed_over():
    cells = ",".join(map(str, VOLTS))
    assert_holds(saved(f"CH1,{cells},V"), VOLTS)
    assert_holds(saved(f"NA,{cells},,{cells}"), np.r_[np.nan, VOLTS, np.nan, VOLTS])
    for text, cell in ((f"{cells},oops,{cells}", "oops"), (f"1.O,{cells}", "1.O")):
        with pytest.raises(ViterbiNetError, match=f"line 1 has '{cell}'"):
            open_recording(saved(text))


def test_uneven_times_get_a_warning():
    np.savetxt("a.txt", np.c_[np.arange(300) ** 2, VOLTS])
    with pytest.warns(UserWarning, match="not evenly spaced"):
        assert open_recording("a.txt").samp_rate is None


def test_a_long_table_is_streamed_and_its_lines_are_counted():
    rows = table("", "{v:.18e}")
    saved("volts\n" + rows * 1000 + "\n# a pause\n" + rows + "x\n")
    recording, count = open_recording("a.csv"), 0
    tracemalloc.start()
    with pytest.raises(ViterbiNetError, match="line 300304 has 'x'"):
        for chunk in recording.chunks():
            assert np.allclose(chunk, VOLTS[(count + np.arange(len(chunk))) % 300])
            count += len(chunk)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count > 280_000 and peak < Path("a.csv").stat().st_size


@settings(
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=300,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(st.lists(st.sampled_from([*'01.,;-e \t"#(j)x[', "\n", "\n", "\n1,2\n", "t,h0\n", "nan"])))
def test_any_text_gives_numbers_or_one_line(pieces):
    saved("".join(pieces))
    for read in (read_taps, lambda path: open_recording(path).head(99)):
        try:
            assert read("a.csv").size
        except ViterbiNetError as error:
            assert "a.csv" in str(error) and "\n" not in str(error)


def save_version_73(path, variables):
    """As MATLAB does: transposed, with complex numbers as pairs, behind a header."""

    def put(group, name, value):
        if isinstance(value, dict):
            inner = group.create_group(name)
            for item in value.items():
                put(inner, *item)
            return
        is_text = isinstance(value, str)
        array = np.atleast_2d(np.uint16(list(value.encode())) if is_text else value).T.copy()
        pairs = [("real", "f8"), ("imag", "f8")]
        group[name] = array.view(pairs) if np.iscomplexobj(array) else array
        group[name].attrs["MATLAB_class"] = np.bytes_("char" if is_text else "double")

    with h5py.File(path, "w", userblock_size=512) as file:
        for item in variables.items():
            put(file, *item)
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


SAVERS = {
    "5.mat": savemat,
    "7.mat": lambda path, variables: savemat(path, variables, do_compression=True),
    "73.mat": save_version_73,
    "a.npz": lambda path, variables: np.savez_compressed(path, **variables),
}


@pytest.mark.parametrize("name", SAVERS)
def test_variables_are_told_apart(name):
    beside = {"fs": 5e8, "note": "a long remark " * 9, "h": np.array([1, 0.5]), "t": TIMES}
    SAVERS[name](name, {"y": IQ[:, None], "a": LEVELS, **beside})
    assert_holds(name, IQ)
    assert open_recording(name).samp_rate == 5e8
    assert np.array_equal(read_symbols(name, 999, SYMBOLS)[1], LEVELS)
    SAVERS[name](name := f"two{name}", {"near": VOLTS, "far": np.c_[TIMES, OTHER]})
    with pytest.raises(ViterbiNetError, match="name the samples"):
        open_recording(name)
    assert_holds(f"{name}:far", OTHER)
    assert_holds(name, VOLTS, name="near")


@pytest.mark.parametrize("name", ["5.mat", "73.mat"])
def test_a_struct_is_searched(name):
    counts = np.int16(VOLTS * 1000)
    SAVERS[name](name, {"Channel_1": {"Data": counts, "XInc": 2e-9}, "Frame": {"Model": "DSO"}})
    assert_holds(name, counts)
    assert_holds(f"{name}:Channel_1.Data", counts)
    assert open_recording(name).samp_rate == 5e8


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_a_matrix_has_time_along_its_longer_axis(order, turn):
    np.save("a.npy", np.array(turn(np.c_[VOLTS, OTHER]), order=order))
    assert_holds("a.npy:2", OTHER)
    assert_holds("a.npy", IQ, is_complex=True)


@pytest.mark.parametrize(
    "beside",
    [{"Tinterval": 2e-9}, {"dt_ns": 2}, {"Fs_GHz": 0.5, "Ts": 1e-6}, {"x": TIMES.astype("f4")}],
    ids=lambda beside: "+".join(beside),
)
def test_a_rate_is_found_among_the_variables(beside):
    savemat("a.mat", {"A": VOLTS, "Length": 300, **beside})
    assert open_recording("a.mat").samp_rate == 5e8


def test_each_channel_of_an_hdf5_file_has_its_own_interval():
    with h5py.File("a.h5", "w") as file:
        for number, values in ((1, VOLTS), (2, OTHER)):
            file[f"Waveforms/Channel {number}/Data"] = values
            file[f"Waveforms/Channel {number}"].attrs["XInc"] = number * 1e-9
    assert_holds("a.h5:/Waveforms/Channel 2/Data", OTHER)
    assert [open_recording(f"a.h5:{number}").samp_rate for number in (1, 2)] == [1e9, 5e8]


def test_times_of_day_give_a_rate():
    saved(table("when,volts\n", "2024-01-31 10:00:00.{k:03},{v}"))
    assert open_recording("a.csv").samp_rate == 1000


def test_a_signal_is_named_as_it_is_headed():
    saved(table("time\tV(in)\tV(out)\n", "{t}\t{w}\t{v}"))
    for name in ("V(out)", "v(OUT)", "3"):
        assert_holds("a.csv", VOLTS, name=name)
    with pytest.raises(ViterbiNetError, match=r"has no 'V\(mid\)'"):
        open_recording("a.csv:V(mid)")


@pytest.mark.parametrize("steps", [1, 5])
def test_a_coarse_channel_does_not_lose_to_an_idle_one(steps):
    coarse = np.sign(VOLTS) if steps == 1 else (steps * VOLTS).round()
    np.savetxt("a.csv", np.c_[coarse, OTHER], delimiter=",", header="A,B\nVolt,Volt", comments="")
    with pytest.raises(ViterbiNetError, match="name the samples"):
        open_recording("a.csv")


@pytest.mark.parametrize("mark", ["∞", "Infinity", "9.9E+37", "OVER"])
def test_over_range_marks_are_clipped_samples(mark):
    is_over = abs(VOLTS) > 0.8
    cells = np.where(is_over, np.char.add(np.where(VOLTS > 0, "+", "-"), mark), VOLTS)
    saved("".join(f"{t},{cell}\n" for t, cell in zip(TIMES, cells)))
    with pytest.warns(UserWarning, match="clipped"):
        assert_holds("a.csv", VOLTS.clip(VOLTS[~is_over].min(), VOLTS[~is_over].max()))


def test_octaves_text_holds_variables():
    def variable(name, kind, *lines):
        return "\n".join([f"# name: {name}", f"# type: {kind}", *map(str, lines), "", "", ""])

    counts = np.int16(1000 * np.c_[VOLTS, OTHER])
    pairs = " ".join(f"({one.real},{one.imag})" for one in IQ)
    rows = (f" {v} {w}" for v, w in zip(VOLTS, OTHER))
    saved(
        "# Created by Octave 9.2.0\n"
        + variable("note", "string", "# elements: 1", "# length: 5", "run 7")
        + variable("t", "double_range", "# base, limit, increment", "0 5.98e-07 2e-09")
        + variable("scope", "scalar struct", "# ndims: 2", " 1 1", "# length: 2")
        + variable("y", "complex matrix", "# rows: 1", "# columns: 300", pairs)
        + variable("raw", "int16 matrix", "# ndims: 2", " 300 2", *counts.T.ravel())
        + variable("m", "matrix", "# rows: 300", "# columns: 2", *rows),
        "a.mat",
    )
    for name, expected in (("scope.y", IQ), ("raw.2", counts[:, 1]), ("m.2", OTHER)):
        assert_holds("a.mat", expected, name=name)
    assert open_recording("a.mat:y").samp_rate == 5e8


def keysight_binary():
    """Two channels, laid out as in the Binary Data format of Keysight's programmer's guides."""
    body = b""
    for label, values in ((b"1", OTHER), (b"2", VOLTS)):
        sizes = struct.pack("<5If3d2I", 140, 1, 1, 300, 1, 6e-7, 0, 2e-9, 0, 2, 1)
        body += sizes + struct.pack("<56s16sdI", b"", label, 0, 0)
        body += struct.pack("<IHHI", 12, 1, 4, 1200) + values.astype("<f4").tobytes()
    return b"AG10" + struct.pack("<II", 12 + len(body), 2) + body


def tektronix_isf():
    header = (
        ":WFMPRE:BYT_NR 2;BIT_NR 16;ENCDG BIN;BN_FMT RI;BYT_OR MSB;NR_PT 300;PT_FMT Y;"
        "XINCR 2.0E-9;XZERO 0;PT_OFF 0;YMULT 1.0E-4;YOFF 0;YZERO 0;:CURVE #3600"
    )
    return header.encode() + (VOLTS * 1e4).round().astype(">i2").tobytes()


@pytest.mark.parametrize(
    ("name", "data"), [("a.bin:CH2", keysight_binary()), ("a.dat", tektronix_isf())], ids=range(2)
)
def test_an_oscilloscopes_own_file_is_read_by_its_library(name, data, monkeypatch):
    pytest.importorskip("RigolWFM")
    path = saved(data, name.split(":")[0])
    assert_holds(name, VOLTS)
    with pytest.warns(UserWarning, match="states its own type"):
        assert open_recording(name, "f32").samp_rate == 5e8
    with pytest.raises(ViterbiNetError, match="not a whole waveform file"):
        open_recording(saved(data[:-99], path))
    monkeypatch.setitem(sys.modules, "RigolWFM.wfm", None)
    with pytest.raises(ViterbiNetError, match=r"gr-viterbinet\[instruments\]"):
        open_recording(path)


def test_labviews_channels_have_names_and_rates():
    nptdms = pytest.importorskip("nptdms")
    with nptdms.TdmsWriter("a.tdms") as writer:
        for part in (slice(100), slice(100, None)):
            writer.write_segment(
                [
                    nptdms.ChannelObject("Run", name, values[part], {"wf_increment": 2e-9})
                    for name, values in (("Dev1/ai0", VOLTS), ("Dev1/ai1", OTHER))
                ]
            )
    assert_holds("a.tdms:Dev1/ai1", OTHER)
    assert_holds("a.tdms:1,2", IQ)
    assert open_recording("a.tdms:ai0").samp_rate == 5e8


@pytest.mark.parametrize("is_detached", [False, True])
@pytest.mark.parametrize("name", ["a.dat", "a.cf32"])
def test_a_file_meta_sinks_headers_are_no_samples(name, is_detached):
    extra = pmt.to_pmt({"note": "a remark"})
    sink = blocks.file_meta_sink(
        8, name, 5e8, 1, blocks.GR_FILE_FLOAT, True, 128, extra, is_detached
    )
    graph = gr.top_block()
    graph.connect(blocks.vector_source_c(IQ), sink)
    graph.run()
    sink.close()
    assert_holds(name, IQ)
    assert open_recording(name).samp_rate == 5e8


def test_any_channel_of_a_sound_file_can_be_named():
    soundfile.write("a.wav", np.c_[VOLTS, OTHER], 8000, "FLOAT")
    soundfile.write("b.wav", np.c_[TIMES, OTHER, VOLTS], 8000, "FLOAT")
    for name, expected in (("a.wav:2", OTHER), ("a.wav:left", VOLTS), ("b.wav:3,2", IQ)):
        assert_holds(name, expected)


def test_a_mat_file_is_refused_by_its_inflated_size():
    savemat("a.mat", {"a": VOLTS}, do_compression=True)
    matrix = zlib.compress(struct.pack("<II", 14, 512 << 20))  # Only its tag, with its size.
    saved(Path("a.mat").read_bytes() + struct.pack("<II", 15, len(matrix)) + matrix, "a.mat")
    with pytest.raises(ViterbiNetError, match=r"over 512 MiB: save it with -v7\.3"):
        open_recording("a.mat")


@pytest.mark.parametrize("name", SAVERS)
@pytest.mark.parametrize("kept", [20, 200, -30])
def test_a_file_that_is_cut_off_gets_one_line(name, kept):
    SAVERS[name](name, {"rx": VOLTS})
    saved(Path(name).read_bytes()[:kept], name)
    with pytest.raises(ViterbiNetError, match=f"^{name} is not a"):
        open_recording(name).head(999)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1\n0.6\n-0.3\n", [[1, 0.6, -0.3]]),
        ("tap\n1\n0,6\n-0,3\n", [[1, 0.6, -0.3]]),
        ("index,tap\n0,1\n1,0.6\n2,-0.3\n", [[1, 0.6, -0.3]]),
        ("tap,value\n1,1\n2,0.6\n3,-0.3\n", [[1, 0.6, -0.3]]),
        (",0\n0,1\n1,0.6\n2,-0.3\n", [[1, 0.6, -0.3]]),
        ("delay,gain\nns,V/V\n0,1\n20,0.6\n40,-0.3\n", [[1, 0.6, -0.3]]),
        ("# time (s) h\n0 1\n1e-9 0.6\n2e-9 -0.3\n", [[1, 0.6, -0.3]]),
        ("gain,delay\n0.6,1\n1,0\n-0.3,3\n", [[1, 0.6, 0, -0.3]]),
        ("lag,re,im\n0,1,0\n1,0.5,-0.5\n", [[1, 0.5 - 0.5j]]),
        ("re0,im0,re1,im1\n1,0,0.5,-0.5\n", [[1, 0.5 - 0.5j]]),
        ("block,gain\n0,1\n1,0.6\n", [[1], [0.6]]),
        ("h0\n1\n0.6\n", [[1], [0.6]]),
        ("time_s,h0,h1\n0.1,1,0.6\n0.2,0.9,0.5\n", [[1, 0.6], [0.9, 0.5]]),
        ("block,h0,h1\n-,V,V\n1,1,0.6\n2,0.9,0.5\n", [[1, 0.6], [0.9, 0.5]]),
        ("date,h0,h1\n2024-01-31,1,0.6\n2024-02-01,0.9,0.5\n", [[1, 0.6], [0.9, 0.5]]),
        ("0,1\n1,0\n", [[0, 1], [1, 0]]),
    ],
)
def test_tap_tables_either_way_round(text, expected):
    np.testing.assert_array_equal(read_taps(saved(text)), expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0,1\n1,0.6\n2,0.3\n", "first column may be times or delays"),
        ("0 1\n1e-9 0.6\n", "first column may be times or delays"),
        ("0,1,2\n1,0.6,0.3\n", "first row may be delays"),
        ("delay,gain\n0,1\n10,0.6\n20,0.3\n", "in symbols or in time"),
        ("delay (ns),gain\n0,1\n30,0.6\n70,0.3\n", "not one symbol apart"),
        ("delay,gain\nsymbols,dB\n0,0\n1,-4.4\n", "no linear gain"),
        ("magnitude,phase\n1,0\n0.6,1.2\n", "no linear gain"),
        ("delay,a,b\n0,1,1\n1,0.6,0.5\n", "several others"),
        ("x,0.6\n1,0.5\n", "line 1 has 'x'"),
        ("1.O\n0.6\n", "line 1 has '1.O'"),
        ("1,,0.3\n1,0.5,0.3\n", "line 1 has an empty cell"),
        ("1,,0.3\n", "empty cell"),
    ],
)
def test_a_tap_table_that_could_be_misread_is_refused(text, cause):
    with pytest.raises(ViterbiNetError, match=cause):
        read_taps(saved(text))
