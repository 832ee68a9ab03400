"""Bits and indices for GNU Radio's constellation objects, beside gr-digital's own decoders."""

import numpy as np
import pytest
from flowgraphs import stream
from gnuradio import digital, viterbinet

CORNERS = [-1 - 1j, -1 + 1j, 1 + 1j, 1 - 1j]


def with_map(code, applied=True, points=CORNERS):
    constellation = digital.constellation_calcdist(points, code, 4, 1)
    constellation.set_pre_diff_code(applied and bool(code))
    return constellation


OBJECTS = {
    "companion's default": lambda: with_map([0, 1, 3, 2]),
    "map switched off": lambda: with_map([0, 1, 3, 2], applied=False),
    "no map": lambda: with_map([]),
    "map that is not its own inverse": lambda: with_map([1, 2, 3, 0]),
    "inverted bpsk": lambda: with_map([1, 0], points=[-1, 1]),
    "bpsk": digital.constellation_bpsk,
    "qpsk, whose map is not applied": digital.constellation_qpsk,
    "dqpsk": digital.constellation_dqpsk,
    "8psk": digital.constellation_8psk,
    "gray 8psk": lambda: digital.psk_constellation(8),
    "16qam": digital.constellation_16qam,
    "mapped 16qam": lambda: with_map(
        np.random.default_rng(0).permutation(16).tolist(),
        points=digital.constellation_16qam().points(),
    ),
}


def sent_and_costs(constellation):
    """Random points, and their Euclidean costs behind the taps 1, 0.5."""
    points = np.array(constellation.points())
    sent = np.random.default_rng(1).choice(points, 300)
    means = (points[:, None] + 0.5 * points).ravel()
    costs = 100 * abs(np.convolve(sent, [1, 0.5])[1:300, None] - means) ** 2
    return sent[1:].astype(np.complex64), costs.astype(np.float32)


@pytest.mark.parametrize("name", OBJECTS)
def test_bits_and_indices_are_those_of_the_stock_decoders(name):
    constellation = OBJECTS[name]().base()
    sent, costs = sent_and_costs(constellation)
    llrs = stream(costs, viterbinet.bcjr_detector(constellation, 2), output="float32")
    # The stock block assumes a noise power of one, which misreads some clean points of 16-QAM.
    stock = np.ravel([constellation.calc_soft_dec(complex(point), 0.05) for point in sent])
    assert np.array_equal(llrs > 0, stock > 0)
    if constellation.arity() <= 8:
        stock = stream(sent, digital.constellation_soft_decoder_cf(constellation), output="float32")
        assert np.array_equal(llrs > 0, stock > 0)
    indices = stream(sent, digital.constellation_decoder_cb(constellation))
    assert np.array_equal(stream(costs, viterbinet.trellis_detector(constellation, 2)), indices)


def test_a_map_changes_neither_frames_nor_models():
    mapped = with_map([0, 1, 3, 2])
    formats = [viterbinet.LinkFormat(constellation=one) for one in (mapped, mapped.points())]
    assert np.array_equal(*(one.encode(b"the same on the air") for one in formats))
    sent, _ = sent_and_costs(mapped)
    indices = stream(sent, digital.constellation_decoder_cb(mapped.base()))
    model = viterbinet.train(sent, indices, constellation=mapped, memory=1, likelihood="linear")
    assert np.array_equal(stream(sent, viterbinet.detector(model)), indices)


def test_a_map_with_a_repeated_entry_is_refused():
    with pytest.raises(viterbinet.ViterbiNetError, match="symbol map"):
        viterbinet.bcjr_detector(with_map([0, 1, 1, 2]), 2)
