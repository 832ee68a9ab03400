"""`equalizer` in GNU Radio's packet example, and on GSM's bursts beside a classical MLSE."""

import runpy

import numpy as np
import packet_example as example
import pytest
from conftest import ROOT


@pytest.fixture(scope="module")
def traffic():
    if not example.FOLDER.is_dir():
        pytest.skip(f"GNU Radio's packet example is not in {example.FOLDER}")
    sent = example.packets(20)
    return sent, example.transmit(sent)


@pytest.fixture(scope="module")
def gmsk():
    return runpy.run_path(str(ROOT / "examples/gmsk_bursts.py"))


# These come first, so that the packet tests' processes inherit loaded kernels.
def test_both_gmsk_receivers_are_almost_free_of_errors_in_weak_noise(gmsk):
    assert np.max(gmsk["error_rates"](60, 30)) < 1e-3


def test_gmsk_bursts_come_out_with_under_twice_the_errors_of_a_classical_mlse(gmsk):
    ours, classical = gmsk["error_rates"](200, 12)
    assert classical < 0.015
    assert ours <= 1.8 * classical


@pytest.mark.parametrize("gap", [0, 1000])
def test_packet_rx_loses_nothing_by_it_on_a_clean_channel(traffic, gap):
    sent, bursts = traffic
    samples = example.channel(bursts, gap=gap)
    assert example.delivered(samples, sent, has_ours=False) == len(sent)
    assert example.delivered(samples, sent, has_ours=True) == len(sent)


@pytest.mark.parametrize("gap", [0, 1000])
def test_packet_rx_delivers_nine_in_ten_through_an_echo_that_stops_it(traffic, gap):
    sent, bursts = traffic
    samples = example.channel(bursts, example.ECHO, gap=gap)
    assert (example.delivered(samples, sent, has_ours=False) or 0) <= 0.1 * len(sent)
    assert (example.delivered(samples, sent, has_ours=True) or 0) >= 0.9 * len(sent)
