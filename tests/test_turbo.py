"""The convolutional inner code, and turbo equalization."""

import itertools
import zlib

import numpy as np
import pytest
import reedsolo
from conftest import ROOT
from flowgraphs import receive, receive_in_loop, stream
from gnuradio import fec, viterbinet
from gnuradio.viterbinet import LinkFormat, Trellis, ViterbiNetError
from gnuradio.viterbinet.cli.main import main
from gnuradio.viterbinet.framing.convolutional import decode_bits, encode_bits
from gnuradio.viterbinet.trellis.bcjr import posteriors
from radio_links import noise, propagate, transmit
from scipy.special import logsumexp
from signals import transmission
from test_examples import grcc, output_of

GR_FEC_CODE = (7, 2, [109, 79], 0)  # gr-fec has each generator's newest bit last.
PROAKIS_C = np.array([1, 2, 3, 2, 1]) / np.sqrt(19)


def coded(constellation="bpsk", **layout):
    return LinkFormat(constellation, code="convolutional", **layout)


def gr_fec_encoding(bits):
    encoder = fec.cc_encoder_make(len(bits), *GR_FEC_CODE, fec.CC_TERMINATED, False)
    return stream(bits, fec.encoder(encoder, 1, 1))


def shift_register(lags, count):
    bits = [1] * max(lags)
    while len(bits) < count:
        bits.append(bits[-lags[0]] ^ bits[-lags[1]])
    return np.array(bits, np.uint8)


def test_the_encoder_is_gr_fecs():
    bits = np.random.default_rng(0).integers(2, size=2040, dtype=np.uint8)
    assert list(encode_bits(bits)) == list(gr_fec_encoding(bits))


def test_the_decoder_errs_no_more_than_gr_fecs():
    rng = np.random.default_rng(0)
    bits = rng.integers(2, size=(10, 2040), dtype=np.uint8)
    soft = np.array([2.0 * encode_bits(row) - 1 for row in bits]) + rng.normal(0, 0.85, (10, 4092))
    decoder = fec.cc_decoder_make(2040, *GR_FEC_CODE, -1, fec.CC_TERMINATED, False)
    levels = (128 + 32 * soft).clip(0, 255).astype(np.uint8).ravel()
    theirs = stream(np.pad(levels, (0, 4092)), fec.decoder(decoder, 1, 1))[: bits.size]
    ours = np.concatenate([decode_bits(2 * row / 0.85**2)[1] > 0 for row in soft])
    errors = [np.count_nonzero(found != bits.ravel()) for found in (ours, theirs)]
    assert 20 < errors[0] <= errors[1] < 2 * errors[0]


@pytest.mark.parametrize("seed", range(3))
def test_the_decoder_equals_brute_force(seed):
    words = np.array(list(itertools.product([0, 1], repeat=9)), np.uint8)
    codewords = np.array([encode_bits(word) for word in words])
    llrs = np.random.default_rng(seed).normal(0, 1.2, codewords.shape[1]).astype(np.float32)

    def marginals(bits):
        scores = (codewords @ llrs)[:, None]
        return logsumexp(scores + np.log(bits + 1e-300), 0) - logsumexp(
            scores + np.log(1.0 - bits + 1e-300), 0
        )

    extrinsic, data = decode_bits(llrs)
    assert data == pytest.approx(marginals(words * 1.0), abs=2e-3)
    varies = codewords.any(axis=0)  # Some of the first and last coded bits are always zero.
    assert (extrinsic + llrs)[varies] == pytest.approx(marginals(codewords * 1.0)[varies], abs=2e-3)


@pytest.mark.parametrize(("name", "memory"), [("bpsk", 2), ("bpsk", 5), ("qpsk", 3), ("8psk", 2)])
def test_bcjr_with_priors_equals_brute_force(name, memory):
    trellis, rng = Trellis.of(name, memory), np.random.default_rng(memory)
    steps = {2: 6, 4: 4, 8: 3}[trellis.order]
    costs = rng.uniform(0, 6, (steps, trellis.branches))
    priors = rng.dirichlet(np.ones(trellis.order), steps)
    expected, rows = np.zeros_like(costs), np.arange(steps)
    for symbols in itertools.product(range(trellis.order), repeat=steps + memory - 1):
        branches = trellis.windows(np.array(symbols))
        weight = np.exp(-costs[rows, branches].sum()) * priors[rows, symbols[-steps:]].prod()
        expected[rows, branches] += weight / trellis.states
    found = posteriors(trellis, costs, priors)
    np.testing.assert_allclose(found.branches, expected / expected[0].sum(), atol=1e-5)
    assert found.mean_cost == pytest.approx(-np.log(expected[0].sum()) / steps, abs=1e-4)


@pytest.mark.parametrize(("name", "width"), [("bpsk", 1), ("qpsk", 2), ("8psk", 3)])
def test_a_frame_is_as_the_manual_specifies(name, width):
    def symbols_of(bits):
        return (
            np.pad(bits, (0, -len(bits) % width)).reshape(-1, width) @ 2 ** np.arange(width)[::-1]
        )

    data = bytes([0x10, 0, 0, 7, 5]) + b"hello".ljust(214, b"\0")
    codeword = reedsolo.RSCodec(32).encode(data + zlib.crc32(data).to_bytes(4, "big"))
    bits = np.unpackbits(np.frombuffer(codeword, np.uint8)) ^ shift_register((14, 15), 2040)
    keys = [pow(48271, index + 1, 2**31 - 1) for index in range(4092)]
    body = symbols_of(gr_fec_encoding(bits)[np.argsort(keys)])
    preamble = symbols_of(shift_register((9, 11), 265 + 192 * width)[265:])
    pilots, expected = itertools.cycle(preamble), list(preamble)
    for start in range(0, len(body), 256):
        expected += [*itertools.islice(pilots, 16 if start else 0), *body[start : start + 256]]
    assert list(coded(name).encode(b"hello", 7)) == [*expected, *preamble[-12:]]


@pytest.mark.parametrize("seed", range(8))
def test_any_layout_survives_hard_errors(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(20, 256))
    layout = {"codeword_bytes": size, "data_bytes": size - 8, "preamble_symbols": 64 + 9 * seed}
    frame_format = coded(("bpsk", "ook", "4pam", "qpsk", "8psk", "16qam")[seed % 6], **layout)
    payload = rng.bytes(frame_format.payload_bytes)
    symbols = frame_format.encode(payload)
    assert len(symbols) == frame_format.max_symbols
    assert frame_format.decode(symbols ^ (rng.random(len(symbols)) < 0.03)).payload == payload
    assert frame_format.decode(rng.permutation(symbols)) is None
    assert frame_format.decode(symbols[:100]) is None


def test_an_unknown_code_is_refused():
    with pytest.raises(ViterbiNetError, match="code must be one of none, convolutional"):
        LinkFormat(code="ldpc")


def test_a_good_frame_costs_one_round_and_a_poor_one_needs_more():
    for snr_db, is_good in ((12, True), (6, False)):
        samples, payloads = transmission(8, PROAKIS_C, snr_db, frame_format=coded())
        received, status = receive(samples, frame_format=coded())
        assert received == payloads
        assert {one["rounds"] == 1 for one in status} == {is_good}
    assert min(one["ser"] for one in status) > 0.1


def test_the_separate_blocks_give_the_same_frames():
    samples, payloads = transmission(6, snr_db=1.5, frame_format=coded())
    whole = receive(samples, frame_format=coded(), memory=4)
    assert whole[0] == payloads
    assert receive_in_loop(samples, frame_format=coded()) == (*whole, [])


@pytest.mark.parametrize(
    ("name", "snr_db"), [("bpsk", 1.5), ("qpsk", 5), ("4pam", 8), ("8psk", 10), ("16qam", 13)]
)
def test_the_radio_link_delivers_through_echoes_and_offsets(name, snr_db):
    frame_format, payloads, iq = transmit(name, 6, code="convolutional")
    block = viterbinet.radio_receiver(frame_format)
    received, status = receive(propagate(iq, snr_db=snr_db), block)
    assert received == payloads
    assert [one["carrier_offset"] for one in status] == pytest.approx([0.02] * 6, abs=1e-4)
    assert np.median([one["snr_db"] for one in status]) == pytest.approx(snr_db, abs=1)
    assert np.median([one["clock_offset_ppm"] for one in status]) == pytest.approx(100, abs=40)


def test_an_echo_beyond_the_trellis_costs_under_3_db():
    frame_format, payloads, iq = transmit("qpsk", 6, code="convolutional")
    samples = propagate(iq, taps=[1, *[0] * 43, 0.8j], snr_db=4)
    assert receive(samples, viterbinet.radio_receiver(frame_format))[0] == payloads


def test_the_radio_link_follows_two_rayleigh_paths():
    frame_format, payloads, iq = transmit("bpsk", 20, code="convolutional")
    rng, times = np.random.default_rng(0), np.arange(len(iq))
    faded = np.zeros(len(iq), complex)
    for delay, _ in itertools.product((0, 6), range(8)):  # Jakes's model, at 5e-4 of the baud.
        cycles = 5e-4 / 4 * np.cos(rng.uniform(0, np.pi)) * times + rng.random()
        faded += np.exp(2j * np.pi * cycles) * np.roll(iq, delay)
    samples = propagate(faded, taps=[1], snr_db=20)
    received = receive(samples, viterbinet.radio_receiver(frame_format))[0]
    assert set(received) <= set(payloads)
    assert len(received) >= 18


def test_preambles_with_noise_behind_them_give_no_frame():
    frame_format, _, iq = transmit("bpsk", 6, code="convolutional")
    is_preamble = np.arange(len(iq)) // 4 % frame_format.max_symbols < 210
    samples = propagate(np.where(is_preamble, iq, noise(len(iq), iq.std())), taps=[1])
    received, status = receive(samples, viterbinet.radio_receiver(frame_format))
    assert (received, len(status)) == ([], 6)


@pytest.mark.parametrize("constellation", ["bpsk", "qpsk"])
def test_a_stored_transmission_is_received(tmp_path, constellation):
    """Never regenerate these files."""
    recording = ROOT / f"tests/fixtures/v2/convolutional-{constellation}.ci8"
    flags = ["--sps", "2", "--code", "convolutional", "--constellation", constellation]
    assert main(["rx", str(recording), "-o", str(tmp_path / "copy"), *flags]) == 0
    assert (tmp_path / "copy").read_bytes() == (ROOT / "tests/fixtures/v1/message.txt").read_bytes()


def test_the_example_delivers_its_frames(tmp_path):
    assert grcc(tmp_path, ROOT / "examples/turbo_link.grc").returncode == 0
    assert "Delivered 50 of 50 frames" in output_of("turbo_link.py", cwd=tmp_path)
