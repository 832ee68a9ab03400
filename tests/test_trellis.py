from itertools import product

import numpy as np
import pytest
from flowgraphs import stream
from gnuradio import trellis as gr_trellis
from gnuradio import viterbinet
from gnuradio.viterbinet import Trellis, ViterbiNetError
from gnuradio.viterbinet.channels import IsiChannel, decaying_taps
from gnuradio.viterbinet.trellis.bcjr import Bcjr, posteriors
from gnuradio.viterbinet.trellis.viterbi import AnyOrderViterbi, viterbi
from signals import labelled, pieces, ser

SHAPES = [(2, 1), (2, 3), (2, 4), (2, 6), (3, 3), (4, 2), (4, 3), (8, 2), (16, 2)]


def shape(order, memory):
    return Trellis.of(range(order), memory)


def every_path(order, memory, costs):
    """All symbol sequences, with those before the first sample, and each one's total cost."""
    paths = np.array(list(product(range(order), repeat=len(costs) + memory - 1)))
    digits = order ** np.arange(memory)  # The newest symbol is the most significant.
    totals = sum(row[paths[:, t : t + memory] @ digits] for t, row in enumerate(costs))
    return paths[:, memory - 1 :], totals


def random_costs(order, memory, count, seed):
    return np.random.default_rng(seed).exponential(size=(count, order**memory)).astype(np.float32)


@pytest.mark.parametrize(("order", "memory"), SHAPES)
def test_viterbi_finds_the_cheapest_of_all_paths(order, memory):
    for seed in range(5):
        costs = random_costs(order, memory, int(13 / np.log2(order)) - memory + 1, seed)
        paths, totals = every_path(order, memory, costs)
        assert list(viterbi(shape(order, memory)).run(costs)) == list(paths[totals.argmin()])


@pytest.mark.parametrize(("order", "memory"), [(2, 1), (2, 4), (4, 2), (8, 2)])
def test_bcjr_sums_over_all_paths(order, memory):
    costs = 3 * random_costs(order, memory, int(12 / np.log2(order)) - memory + 1, seed=0)
    paths, totals = every_path(order, memory, costs.astype(float))
    bits = paths[:, :, None] >> np.arange(int(np.log2(order)))[::-1] & 1
    ones, zeros = (np.tensordot(np.exp(-totals), bits == bit, 1) for bit in (1, 0))
    trellis = shape(order, memory)
    np.testing.assert_allclose(Bcjr(trellis).run(costs), np.log(ones / zeros), atol=1e-4)
    evidence = -np.log(np.mean(np.exp(-totals))) / len(costs)
    assert posteriors(trellis, costs).mean_cost == pytest.approx(evidence, abs=1e-5)


@pytest.mark.parametrize("order", [2, 4, 8, 16, 64, 256])
def test_every_unrolled_trellis_agrees_with_the_plain_loops(order):
    rng = np.random.default_rng(order)
    for memory in range(1, int(12 / np.log2(order)) + 1):
        trellis, table = shape(order, memory), random_costs(order, memory, 50, memory)
        table = np.round(table * 64)  # Sums are exact, and there are ties.
        table[rng.random(table.shape) < 0.02] = np.inf if order > 2 else 500
        rows = rng.integers(len(table), size=1600)
        expected = AnyOrderViterbi(trellis).run(table[rows])
        np.testing.assert_array_equal(viterbi(trellis).run(table[rows]), expected)
        search = viterbi(trellis, table=table)
        cut = np.concatenate([*map(search.push, pieces(rows, rng)), search.flush()])
        np.testing.assert_array_equal(cut, expected)


def test_algorithm_1_emits_the_oldest_symbol_of_the_best_window():
    costs, memory = random_costs(2, 3, 9, seed=1), 3
    expected = []
    for count in range(memory, len(costs) + 1):
        paths, totals = every_path(2, memory, costs[:count])
        expected.append(paths[totals.argmin(), -memory])
    expected += list(paths[totals.argmin(), 1 - memory :])
    assert list(viterbi(shape(2, memory), traceback=False).run(costs)) == expected


@pytest.mark.parametrize(("order", "memory"), [(2, 4), (2, 7), (3, 2), (4, 3)])
def test_the_block_agrees_with_gr_trellis(order, memory):
    costs = random_costs(order, memory, 3000, seed=2)
    theirs = stream(
        costs.ravel(), gr_trellis.viterbi_b(gr_trellis.fsm(order, memory), 3000, -1, -1)
    )
    assert list(stream(costs, viterbinet.trellis_detector(range(order), memory))) == list(theirs)


@pytest.mark.parametrize(("traceback", "published"), [(False, 4.66e-3), (True, 4.21e-3)])
def test_true_likelihood_gives_the_published_ser(traceback, published):
    trellis, rates = Trellis.of("bpsk", 4), []
    for seed in range(1, 21):
        samples, symbols = labelled(50_000, decaying_taps(seed / 10), seed=seed)
        costs = IsiChannel(decaying_taps(seed / 10), 8).true_costs(samples, trellis)
        rates.append(ser(viterbi(trellis, traceback=traceback).run(costs), symbols))
    assert np.mean(rates) == pytest.approx(published, rel=0.06)


SEARCHES = {
    "traceback": viterbi,
    "paper": lambda trellis, delay: viterbi(trellis, delay, traceback=False),
    "bcjr": Bcjr,
}


@pytest.mark.parametrize("name", SEARCHES)
def test_output_is_one_for_one_however_the_input_is_cut(name):
    rng = np.random.default_rng(3)
    for count, delay in product([0, 1, 2, 575, 576, 2500], [0, 3, -2, 900, -900]):
        order, memory = [(2, 4), (4, 2), (4, 3), (2, 1)][rng.integers(4)]
        costs, trellis = random_costs(order, memory, count, count), shape(order, memory)
        whole, search = SEARCHES[name](trellis, delay).run(costs), SEARCHES[name](trellis, delay)
        cut = np.concatenate([*map(search.push, pieces(costs, rng)), search.flush()])
        assert len(whole) == count
        np.testing.assert_array_equal(cut, whole)


@pytest.mark.parametrize("memory", [3, 4, 6])
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, 1e38])
def test_a_bad_row_of_costs_is_soon_forgotten(memory, bad):
    costs = random_costs(2, memory, 2000, seed=4)
    spoiled = costs.copy()
    spoiled[500:503] = bad
    for search in (viterbi, Bcjr):
        clean, hurt = (search(shape(2, memory)).run(one) for one in (costs, spoiled))
        assert np.isfinite(hurt).all()
        np.testing.assert_allclose(hurt[700:], clean[700:], atol=1e-3)


def test_the_reduced_search_with_every_state_is_viterbi():
    samples, symbols = labelled(6000, [1, 0.7j, -0.4], 6, constellation="qpsk")
    model = viterbinet.train(samples, symbols, constellation="qpsk", likelihood="linear")
    exact = viterbi(model.trellis, model.delay).run(model.costs(samples))
    assert ser(exact, symbols) > 0.01
    assert list(model.detect(samples, survivors=16)) == list(exact)


@pytest.mark.parametrize(
    ("constellation", "taps", "snr_db"),
    [
        ("bpsk", decaying_taps(0.15, 12), 7),
        ("bpsk", decaying_taps(0.15, 12)[::-1], 7),
        ("16qam", [1, 0.5j, -0.4, 0.3], 17),
        ("16qam", [0.1, -0.4, 0.5j, 1], 17),
    ],
)
def test_long_channels_run_in_the_reduced_search(constellation, taps, snr_db):
    samples, symbols = labelled(8000, taps, snr_db, constellation=constellation)
    model = viterbinet.train(
        samples[:2000], symbols[:2000], constellation=constellation, memory=len(taps)
    )
    detector = viterbinet.detector(model, survivors=64)
    assert ser(stream(samples[2000:], detector, chunk=333), symbols[2000:]) < 0.03


def test_too_many_branches_are_refused():
    with pytest.raises(ViterbiNetError, match="at most 65536"):
        Trellis.of("16qam", 5)
    with pytest.raises(ViterbiNetError, match="at most 4096"):
        viterbinet.trellis_detector("bpsk", 13)
