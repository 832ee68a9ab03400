from dataclasses import replace

import numpy as np
import pytest
from flowgraphs import stream
from gnuradio import viterbinet
from gnuradio.viterbinet.channels import IsiChannel, StableNoise, fading_taps
from gnuradio.viterbinet.recordings import read_taps
from optical_channel import OpticalLink
from scipy import signal, stats

POINTS = np.random.default_rng(0).integers(2, size=20_000).astype(np.float32)


def through(chunk=None, **options):
    return stream(POINTS, viterbinet.isi_channel(**options), output="float32", chunk=chunk)


def test_gaussian_noise_has_unit_variance_about_the_scaled_taps():
    noise = through(taps=[1, 0.5], snr_db=20) - 10 * signal.lfilter([1, 0.5], 1, POINTS)
    assert stats.kstest(noise, "norm").pvalue > 0.01


def test_poisson_counts_have_the_papers_mean():
    counts = through(taps=[1], snr_db=20, noise="poisson")
    for symbol, rate in ((0, 1), (1, 11)):
        assert counts[symbol == POINTS].mean() == pytest.approx(rate, rel=0.03)
        assert counts[symbol == POINTS].var() == pytest.approx(rate, rel=0.06)


def test_stable_noise_has_the_papers_characteristic_function():
    noise = through(taps=[0], noise="stable").astype(float)
    for t in (0.1, 1, 3):
        expected = np.exp(-(t**0.5) * (1 - 0.75j * np.tan(np.pi / 4)))
        assert np.exp(1j * t * noise).mean() == pytest.approx(expected, abs=0.02)


def test_the_stable_density_is_levys_where_that_has_a_closed_form():
    errors = np.array([0.2, 1, 30, 1e3, 1e7])
    costs = StableNoise(0.5, 1).costs(errors, np.zeros(5))
    np.testing.assert_allclose(costs, -stats.levy.logpdf(errors), atol=0.02)


def test_fading_follows_the_papers_formula():
    expected = np.exp(-0.6) * (0.8 + 0.2 * np.cos(2 * np.pi * 8 / 21))
    assert fading_taps(8)[7, 3] == pytest.approx(expected)
    received = through(snr_db=120)[7 * 2040 : 8 * 2040] / 1e6
    clean = signal.lfilter(fading_taps(8)[7], 1, POINTS)[7 * 2040 : 8 * 2040]
    np.testing.assert_allclose(received, clean, atol=1e-4)


@pytest.mark.parametrize("noise", ["gaussian", "poisson", "stable"])
def test_the_seed_alone_sets_the_samples(noise):
    whole = IsiChannel(fading_taps(), 12, noise, seed=4)(POINTS)
    np.testing.assert_allclose(through(chunk=777, noise=noise, seed=4), whole, rtol=1e-6)
    assert not np.allclose(through(noise=noise, seed=5), whole)


@pytest.mark.parametrize(
    "data",
    [
        b"1,0.5,-0.25\n0.9,0.4,0\n",
        b"\xef\xbb\xbf1,0.5,-0.25\r\n0.9,0.4,0\r\n\r\n",
        b"h0,h1,h2\n1, 0.5, -0.25,\n0.9, 0.4, 0,",
        b"Caf\xe9 roof\r\nh0;h1;h2\r\n1;0,5;-0,25\r\n0,9;0,4;0\r\n;;\r\n",
        b"# measured\n1 0.5 -2.5e-1\n0.9  0.4  0 # second\n",
        b"1 0,5 -0,25\n0,9 0,4 0\n",
        b'"1","0,5","-0,25"\n"0,9","0,4","0"\n',
        b"block,h0,h1,h2\n1,1,0.5,-0.25\n2,0.9,0.4,0\n",
        b",0,1,2\n0,1,0.5,-0.25\n1,0.9,0.4,0\n",
        "1\t0,5\t\N{MINUS SIGN}0,25\n0,9\t0,4\t0\n".encode("utf-16"),
    ],
)
def test_tap_tables_read_the_same_however_they_were_saved(tmp_path, data):
    (path := tmp_path / "l'été 1.CSV").write_bytes(data)
    np.testing.assert_array_equal(read_taps(path), [[1, 0.5, -0.25], [0.9, 0.4, 0]])


def test_complex_taps_are_read(tmp_path):
    (path := tmp_path / "taps.csv").write_text("(1+2j), 0.5-1i\n")
    np.testing.assert_array_equal(read_taps(path), [[1 + 2j, 0.5 - 1j]])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no numbers"),
        ("1,0.5\n1,0.5,0.2\n", "line 2 has 3 taps"),
        ("1,0.5\n1,x\n", "line 2 has 'x'"),
        ("1,(0.25)\n", "not a number"),
        ("#DIV/0!,1\n1,1\n", "line 1 has '#DIV/0!'"),
        ("h1,h0\n0.5,1\n", "out of order"),
        ("1,nan\n", "not a number"),
        ("1,0\n0,55\n", "decimal"),
    ],
)
def test_a_bad_tap_table_names_its_line(tmp_path, text, cause):
    (path := tmp_path / "taps.csv").write_text(text)
    with pytest.raises(viterbinet.ViterbiNetError, match=cause):
        viterbinet.isi_channel(path)


def test_an_optical_link_has_the_response_of_its_filters_and_its_fibre():
    """For a small signal, dispersion scales a tone by the cosine of its phase there."""
    tone, rng = np.cos(np.pi / 2 * np.arange(1024)), np.random.default_rng(0)
    clean = OpticalLink(0.25, 50, depth=0.01, drive=0.01).noisier(0)

    def amplitude(link):
        return 2 * abs(
            np.mean(link(tone, 4, rng)[512:3584] * np.exp(-0.125j * np.pi * np.arange(3072)))
        )

    assert amplitude(clean) == pytest.approx(0.01 * np.sinc(0.25) / 2**0.5, rel=0.02)
    dispersed = amplitude(replace(clean, dispersion=4.0))
    assert dispersed / amplitude(clean) == pytest.approx(np.cos(1), rel=0.02)
