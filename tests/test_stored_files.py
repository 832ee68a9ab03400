"""Files that a release wrote must open in every release. Never regenerate them."""

import subprocess
import sys

import numpy as np
import pytest
from conftest import ROOT
from flowgraphs import viterbi
from gnuradio.viterbinet import load_model
from gnuradio.viterbinet.cli.main import main
from signals import ser

V1 = ROOT / "tests/fixtures/v1"
V2 = ROOT / "tests/fixtures/v2/models"
V3 = ROOT / "tests/fixtures/v3"


@pytest.mark.parametrize("name", ["linear", "warped", "density", "density-qpsk", "classifier"])
def test_a_version_1_model_gives_the_costs_that_it_gave(name):
    model, expected = load_model(V1 / f"{name}.npz"), np.load(V1 / "expected.npz")
    samples, symbols = (expected[f"{model.sample_type}_{part}"] for part in ("samples", "symbols"))
    np.testing.assert_allclose(model.costs(samples[:20]), expected[name], rtol=0.01, atol=0.02)
    assert ser(model.detect(samples), symbols) < 0.01
    frozen = viterbi(model.trellis, model.costs(samples), model.delay)
    assert ser(model.detect(samples, adapt=False), frozen) < 0.002


@pytest.mark.parametrize("name", ["network", "oversampled", "carrier"])
def test_a_version_2_model_gives_the_costs_that_it_gave(name):
    model, expected = load_model(V2 / f"{name}.npz"), np.load(V2 / "expected.npz")
    samples, symbols, costs = (
        expected[f"{name}_{part}"] for part in ("samples", "symbols", "costs")
    )
    found = model.metric.costs(model.filtered(samples, adapt=False)[100:120])
    np.testing.assert_allclose(found, costs, rtol=0.02, atol=0.1)
    assert ser(model.detect(samples), symbols) < 0.02


@pytest.mark.parametrize("name", ["table", "products", "rotation"])
def test_a_version_3_model_detects_as_it_did(name):
    model, expected = load_model(V3 / f"{name}.npz"), np.load(V3 / "expected.npz")
    samples, symbols, found = (expected[f"{name}_{one}"] for one in ("samples", "symbols", "found"))
    assert name in model.describe()
    assert ser(model.detect(samples, adapt=False), found) < 0.002
    assert ser(model.detect(samples), symbols) < 0.02


def test_inspect_describes_and_draws_the_stages(tmp_path, capsys):
    assert main(["inspect", str(V2 / "network.npz"), "-o", str(tmp_path / "model.svg")]) == 0
    assert "prefilter" in (words := capsys.readouterr().out) and "held-out" in words
    picture = (tmp_path / "model.svg").read_text()
    assert "-tap prefilter" in picture and "Network: 64 units" in picture


def test_a_network_runs_without_torch():
    code = (
        "import sys, numpy; from gnuradio import viterbinet;"
        f"viterbinet.load_model({str(V2 / 'network.npz')!r}).detect("
        f"numpy.load({str(V2 / 'expected.npz')!r})['network_samples']);"
        "print('torch' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("symbol-rate.f32", ["--sps", "1"]),
        ("radio.ci8", ["--sps", "4"]),
        ("radio-qpsk.ci8", ["--sps", "4", "--constellation", "qpsk"]),
    ],
)
def test_a_version_1_transmission_is_received(tmp_path, name, flags):
    assert main(["rx", str(V1 / name), "-o", str(tmp_path / "message.txt"), *flags]) == 0
    assert (tmp_path / "message.txt").read_bytes() == (V1 / "message.txt").read_bytes()
