import io
import json
import pickle
import zipfile

import numpy as np
import pytest
from conftest import ROOT
from gnuradio.viterbinet import ViterbiNetError, load_model, train
from signals import labelled

SAMPLES, SYMBOLS = labelled(600)


@pytest.fixture
def path(tmp_path):
    train(SAMPLES, SYMBOLS, likelihood="linear").save(tmp_path / "model.npz")
    return tmp_path / "model.npz"


def rewrite(path, metadata=None, **arrays):
    old = dict(np.load(path))
    fields = {**json.loads(str(old["metadata"])), **(metadata or {})}
    np.savez_compressed(path, **{**old, **arrays, "metadata": json.dumps(fields)})


@pytest.mark.parametrize("kind", ["linear", "density"])
@pytest.mark.parametrize("phase", [1, 1j])
def test_a_saved_model_gives_the_same_costs(tmp_path, kind, phase):
    model, path = train(SAMPLES * phase, SYMBOLS, likelihood=kind), tmp_path / 'l\'été "1".NPZ'
    model.save(path)
    np.testing.assert_array_equal(
        load_model(path).costs(SAMPLES * phase), model.costs(SAMPLES * phase)
    )
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("metadata", "arrays", "cause"),
    [
        ({"version": 4}, {}, "newer gr-viterbinet"),
        ({"format": "other"}, {}, "not written by ViterbiNet"),
        ({"likelihood": "os.system"}, {}, "unknown"),
        ({"memory": 10**9}, {}, "memory must be"),
        ({"memory": 3}, {}, "shape"),
        ({"delay": 10**12}, {}, "delay must be"),
        ({"constellation": 5}, {}, "missing or wrong"),
        ({"sample_type": "complex"}, {}, "real and complex"),
        ({}, {"spread": np.nan}, "NaN"),
        ({}, {"spread": -1}, "positive"),
        ({}, {"coefficients": np.full(5, 1e300)}, "overflow"),
        ({}, {"spread": "text"}, "not numeric"),
        ({}, {"extra": np.zeros(65 << 20, np.uint8)}, "more than 64 MiB"),
    ],
)
def test_a_wrong_file_is_refused(path, metadata, arrays, cause):
    rewrite(path, metadata, **arrays)
    with pytest.raises(ViterbiNetError, match=cause):
        load_model(path)


@pytest.fixture
def staged_copy(tmp_path):
    load_model(ROOT / "tests/fixtures/v2/models/network.npz").save(tmp_path / "staged.npz")
    return tmp_path / "staged.npz"


def test_a_model_is_stored_as_version_1_where_that_can_hold_it(path, staged_copy):
    versions = [json.loads(str(np.load(one)["metadata"]))["version"] for one in (path, staged_copy)]
    assert versions == [1, 3]
    assert load_model(path).held_out_ser is not None


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"synchronization.sps": 1e9}, "sps must be"),
        ({"synchronization.clock_offset": -1}, "clock_offset must be"),
        ({"synchronization.start": 1e12}, "start must be"),
        ({"synchronization.scale": 0}, "scale must be"),
        ({"prefilter.reach": [129, 0]}, "reach must be a whole number from 0 to 128"),
        ({"prefilter.products": [[0, 0, 10**6]]}, "outside the prefilter"),
        ({"prefilter.weights": np.ones(2)}, "shape"),
        ({"prefilter.target": [1, 1e300]}, "overflow"),
        ({"network.weights": np.ones((2, 64))}, "shape"),
        ({"stages.variance": -1}, "negative"),
    ],
)
def test_wrong_stages_are_refused(staged_copy, arrays, cause):
    rewrite(staged_copy, **arrays)
    with pytest.raises(ViterbiNetError, match=cause):
        load_model(staged_copy)


def test_nothing_in_a_file_is_executed(path, tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    rewrite(path, spread=np.array(Trap(), object))
    with pytest.raises(ViterbiNetError, match="pickled"):
        load_model(path)
    path.write_bytes(pickle.dumps(Trap()))
    with pytest.raises(ViterbiNetError, match=r"not an \.npz"):
        load_model(path)
    assert not (tmp_path / "sprung").exists()


def test_a_header_cannot_ask_for_memory(path):
    header = io.BytesIO()
    fields = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    np.lib.format.write_array_header_1_0(header, fields)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("huge.npy", header.getvalue())
    with pytest.raises(ViterbiNetError, match="cut short or damaged"):
        load_model(path)


def test_random_damage_is_refused_or_harmless(path):
    rng, data, costs = np.random.default_rng(0), path.read_bytes(), load_model(path).costs(SAMPLES)
    refused = 0
    for trial in range(600):
        damaged = bytearray(data[: rng.integers(len(data))] if trial % 3 == 0 else data)
        if trial % 3:
            damaged[rng.integers(len(data))] ^= int(rng.integers(1, 256))
        path.write_bytes(damaged)
        try:
            np.testing.assert_array_equal(load_model(path).costs(SAMPLES), costs)
        except ViterbiNetError:
            refused += 1
    assert refused > 400


def test_missing_files_and_folders_are_named(tmp_path):
    with pytest.raises(ViterbiNetError, match="No such file"):
        load_model(tmp_path / "absent.npz")
    with pytest.raises(ViterbiNetError, match="cannot write"):
        train(SAMPLES, SYMBOLS).save(tmp_path / "absent" / "model.npz")
