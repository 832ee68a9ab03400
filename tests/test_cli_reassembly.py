"""Frames back into files: losses, repeats, strangers and hostile sequence numbers."""

import numpy as np
import pytest
from gnuradio.viterbinet.recordings import Reassembly

SIZE, MAX_FILES, MAX_GAP_BYTES = 4, 9, 64 << 20
FIRST, SECOND = b"AAAABBBBCCCCDDDDEEEEFF", b"aaaabbbbccccddddeeeeffffgg"


def sent(data, *numbers):
    count = -(-len(data) // SIZE)
    return [(n, data[n * SIZE : (n + 1) * SIZE], n == count - 1) for n in numbers or range(count)]


def assemble(path, frames):
    with Reassembly(str(path), SIZE) as reassembly:
        for frame in frames:
            reassembly.add(*frame)
        lines, whole = reassembly.finish()
    return "\n".join(lines), whole


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.txt"


def test_lost_frames_are_zeros_and_are_named(out):
    report, whole = assemble(out, sent(FIRST, 2, 4, 5))
    assert out.read_bytes() == bytes(8) + b"CCCC" + bytes(4) + b"EEEEFF"
    assert not whole and "got 3 of 6 frames; lost 3 frames (0-1, 3)" in report


def test_a_file_is_not_whole_without_its_last_frame(out):
    report, whole = assemble(out, sent(FIRST, 0, 1, 2))
    assert out.read_bytes() == FIRST[:12]
    assert not whole and "the end, from frame 3 on" in report


def test_no_frame_leaves_an_existing_file_alone(out):
    out.write_bytes(b"precious")
    assert assemble(out, []) == ("", False)
    assert out.read_bytes() == b"precious"


def test_an_empty_last_frame_ends_the_file(out):
    assert assemble(out, [(0, b"", True)])[1] and out.read_bytes() == b""
    assert assemble(out, [(0, b"AAAA", False), (1, b"", True)])[1] and out.read_bytes() == b"AAAA"


@pytest.mark.parametrize(
    "numbers", [(0, 0, 1, 2, 2, 3, 4, 5, 5), (3, 4, 5, 0, 1, 2, 3), (0, 2, 4, 1, 2, 3, 5)]
)
def test_duplicates_and_repeats_make_one_file(out, numbers):
    assert assemble(out, sent(FIRST, *numbers))[1]
    assert [file.read_bytes() for file in out.parent.iterdir()] == [FIRST]


def test_a_repeat_with_nothing_in_common_is_used_but_flagged(out):
    report, whole = assemble(out, sent(FIRST, 3, 4, 5, 0, 1, 2))
    assert out.read_bytes() == FIRST
    assert not whole and "3 frames came from a later transmission" in report


def test_another_file_never_fills_the_gaps_nor_replaces_a_file(out):
    out.with_name("out.2.txt").write_bytes(b"precious")
    report, whole = assemble(out, sent(FIRST, 2, 3, 5) + sent(SECOND))
    assert out.read_bytes() == bytes(8) + b"CCCCDDDD" + bytes(4) + b"FF"
    assert out.with_name("out.2.txt").read_bytes() == b"precious"
    assert out.with_name("out.3.txt").read_bytes() == SECOND
    assert not whole and "another transmission" in report and "out.3.txt" in report


def test_the_number_of_files_is_limited(out):
    report, whole = assemble(out, [(0, bytes([n]), True) for n in range(MAX_FILES + 3)])
    assert len(list(out.parent.iterdir())) == MAX_FILES
    assert not whole and "dropped 3 frames of another transmission" in report


def test_a_pipe_gets_the_first_file_alone(capfdbinary):
    report, whole = assemble("-", sent(FIRST, 0, 2, 3, 5) + sent(FIRST, 1, 2) + sent(SECOND))
    assert capfdbinary.readouterr().out == FIRST.replace(b"EEEE", bytes(4))
    assert not whole and "dropped 7 frames" in report


def test_sequence_numbers_cannot_make_a_huge_file(out):
    step = MAX_GAP_BYTES // 214
    with Reassembly(str(out), 214) as reassembly:
        for sequence in (2**24 - 1, 0, step, 2 * step, 3 * step):
            reassembly.add(sequence, bytes(214), False)
        assert "dropped 3 frames whose number" in reassembly.finish()[0][-1]
    assert out.stat().st_size == (step + 1) * 214


def test_a_file_that_is_called_whole_was_sent(tmp_path):
    rng, wholes = np.random.default_rng(3), 0
    for trial in range(300):
        start = rng.bytes(SIZE * rng.integers(3))  # Files may begin alike.
        files = [start + rng.bytes(rng.integers(1, 30)) for _ in range(2)]
        passes = [sent(files[rng.integers(2)]) for _ in range(rng.integers(1, 4))]
        received = [one for frames in passes for one in frames if rng.random() < 0.9]
        folder = tmp_path / str(trial)
        folder.mkdir()
        _, whole = assemble(folder / "out", received)
        results = [file.read_bytes() for file in folder.iterdir()]
        for sequence, payload, _ in received:
            assert any(data[sequence * SIZE :].startswith(payload) for data in results)
        if whole:
            wholes += 1
            assert set(results) <= set(files)
    assert wholes > 100


def test_the_first_bytes_of_a_frame_are_kept_but_do_not_count_as_the_frame(out):
    with Reassembly(str(out), SIZE) as reassembly:
        reassembly.add_part(0, b"AA")
        assert out.read_bytes() == b"AA"
        reassembly.add(0, b"AAAA", False)
        reassembly.add_part(1, b"B")
        reassembly.add_part(0, b"zz")  # Of another transmission.
        lines, whole = reassembly.finish()
    assert out.read_bytes() == b"AAAAB"
    assert not whole and "the end, from frame 1 on" in lines[0]
