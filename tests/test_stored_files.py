"""Files that version 1 wrote must open in every release. Never regenerate them."""

import numpy as np
import pytest
from conftest import ROOT
from gnuradio.viterbinet import load_model
from gnuradio.viterbinet.cli.main import main
from signals import ser

V1 = ROOT / "tests/fixtures/v1"


@pytest.mark.parametrize("name", ["linear", "warped", "density", "density-qpsk", "classifier"])
def test_a_version_1_model_gives_the_costs_that_it_gave(name):
    model, expected = load_model(V1 / f"{name}.npz"), np.load(V1 / "expected.npz")
    samples, symbols = (expected[f"{model.sample_type}_{part}"] for part in ("samples", "symbols"))
    np.testing.assert_allclose(model.costs(samples[:20]), expected[name], rtol=0.01, atol=0.02)
    assert ser(model.detect(samples), symbols) < 0.01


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
