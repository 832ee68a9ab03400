"""The examples and block definitions, through Companion's own compiler.

grcc ignores an import that fails, so the scripts that it writes are checked and run as well. Only
those named here are run: some of the others open a radio.
"""

import ast
import inspect
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from gnuradio import gr, viterbinet

ROOT = Path(__file__).resolve().parent.parent
DEFINITIONS = ROOT / "gr-viterbinet/grc"
EXAMPLES = sorted((ROOT / "examples").glob("*.grc"))
ENVIRONMENT = os.environ | {"GRC_BLOCKS_PATH": str(DEFINITIONS), "QT_QPA_PLATFORM": "offscreen"}


def python(*words, cwd):
    command = [sys.executable, *map(str, words)]
    return subprocess.run(command, cwd=cwd, env=ENVIRONMENT, capture_output=True, text=True)


def grcc(folder, *flowgraphs):
    return python(shutil.which("grcc"), "-o", folder, *flowgraphs, cwd=folder)


def output_of(*words, cwd):
    result = python(*words, cwd=cwd)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def figures(text):
    return {name: float(value) for name, value in re.findall(r"^(.+): ([\d.]+)$", text, re.M)}


def edited(example, folder, **changes):
    """Save a copy of an example, with new parameters for the named blocks."""
    flowgraph = yaml.safe_load((ROOT / "examples" / example).read_text())
    blocks = {block["name"]: block for block in flowgraph["blocks"]}
    for name, parameters in changes.items():
        if parameters is None:
            blocks[name]["states"]["state"] = "disabled"
        else:
            blocks[name]["parameters"] |= parameters
    (folder / example).write_text(yaml.safe_dump(flowgraph))
    return folder / example


@pytest.fixture(scope="module")
def scripts(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scripts")
    result = grcc(folder, *EXAMPLES)
    assert result.returncode == 0, result.stdout + result.stderr
    return folder


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_example_compiles_to_calls_that_fit_the_blocks(example, scripts):
    name = yaml.safe_load(example.read_text())["options"]["parameters"]["id"]
    calls = [
        node
        for node in ast.walk(ast.parse((scripts / f"{name}.py").read_text()))
        if isinstance(node, ast.Call) and re.fullmatch(r"viterbinet\.\w+", ast.unparse(node.func))
    ]
    assert calls
    for call in calls:
        signature = inspect.signature(getattr(viterbinet, call.func.attr))
        signature.bind_partial(*call.args, **{keyword.arg: None for keyword in call.keywords})


def test_every_block_has_a_documented_definition():
    modules = {name: getattr(viterbinet, name).__module__ for name in viterbinet.__all__}
    blocks = [name for name, module in modules.items() if ".blocks." in module]
    assert "receiver" in blocks
    for name in blocks:
        definition = yaml.safe_load((DEFINITIONS / f"viterbinet_{name}.block.yml").read_text())
        assert definition["id"] == f"viterbinet_{name}"
        assert definition["documentation"].startswith("Use it ")
        assert definition["category"].startswith("[ViterbiNet]/")


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_example_is_in_the_index_and_its_blocks_start_on_a_laptops_screen(example):
    assert f"`{example.stem}`" in (ROOT / "examples/README.md").read_text()
    places = [one["states"]["coordinate"] for one in yaml.safe_load(example.read_text())["blocks"]]
    assert (np.max(places, axis=0) <= (1366 - 100, 680 - 32)).all()  # Less the smallest block.


@pytest.mark.parametrize("path", sorted(DEFINITIONS.glob("*.yml")), ids=lambda path: path.stem)
def test_a_definition_passes_real_parameters_and_calls_every_setter(path):
    definition = yaml.safe_load(path.read_text())
    templates, known = (
        definition["templates"],
        {one["id"] for one in definition.get("parameters", ())},
    )
    callbacks = templates.get("callbacks", ())
    assert set(
        re.findall(r"\$\{(\w+)\}", templates.get("make", "") + "".join(callbacks))
    ) <= known | {"id"}
    block = getattr(viterbinet, definition["id"].removeprefix("viterbinet_"), None)
    if block is None:  # A variable.
        return
    passed = set(re.findall(r"^ +(\w+)=", templates["make"], re.M))
    assert passed <= set(inspect.signature(block).parameters)
    setters = {name for name in dir(block) if name.startswith("set_")} - set(
        dir(gr.hier_block2) + dir(gr.basic_block)
    )
    assert {name for call in callbacks for name in re.findall(r"set_\w+", call)} == setters


def test_first_flowgraph_prints_the_text(scripts):
    rows = re.findall(r"^\w{4}: (.+)$", output_of("first_flowgraph.py", cwd=scripts), re.M)
    assert bytes.fromhex("".join(rows)) == b"Hello, ViterbiNet! " * 50


def test_fading_loop_delivers_nearly_every_frame(scripts):
    result = re.search(r"Delivered (\d+) of 200 frames", output_of("fading_loop.py", cwd=scripts))
    assert 198 <= int(result[1]) <= 200


def test_link_through_channel_model_delivers_every_frame(scripts):
    assert "Delivered 100 of 100 frames" in output_of("channel_model_link.py", cwd=scripts)


def test_detect_file_beats_a_slicer(scripts):
    result = figures(output_of("detect_file.py", cwd=scripts))
    assert result["SER of the detector"] < 0.005
    assert result["SER of a slicer"] > 0.15


def test_soft_decisions_beat_hard_ones(scripts):
    result = figures(output_of("bcjr_soft_decoding.py", cwd=scripts))
    assert result["BER with soft decisions"] < result["BER with hard decisions"] / 5
    assert result["BER with hard decisions"] < 0.2


QT_SESSION = """
import time
import numpy as np
from PyQt5 import Qt
from gnuradio import blocks
from fading_loop_qt import fading_loop_qt, snippets_main_after_init

def wait_until(condition):
    while not condition():
        application.processEvents()
        time.sleep(0.02)

application = Qt.QApplication([])
flowgraph, payloads, samples = fading_loop_qt(), blocks.message_debug(), blocks.vector_sink_f()
flowgraph.msg_connect(flowgraph.decoder, "pdus", payloads, "store")
flowgraph.connect(flowgraph.channel, samples)
snippets_main_after_init(flowgraph)
flowgraph.show()
flowgraph.start()
wait_until(lambda: payloads.num_messages() >= 5)
needed = flowgraph.top_widget.minimumSizeHint().expandedTo(flowgraph.size())
print(f"width: {needed.width()}\\nheight: {needed.height()}")
print("power before:", np.var(samples.data()[:2000]))
flowgraph.set_snr_db(0)
count = flowgraph.throttle.nitems_written(0) + 2000
wait_until(lambda: len(samples.data()) >= count)
print("power after:", np.var(samples.data()[count - 2000 : count]))
flowgraph.stop()
flowgraph.wait()
"""


def test_qt_example_delivers_frames_and_follows_its_slider(scripts):
    result = figures(output_of("-c", QT_SESSION, cwd=scripts))
    assert result["power after"] < result["power before"] / 5
    assert result["width"] <= 1366 and result["height"] <= 680  # A laptop's, less its bars.


TUTORIAL_SESSION = """
import time
import numpy as np
from PyQt5 import Qt
from gnuradio import blocks
from qpsk_tutorial_qt import qpsk_tutorial_qt

application = Qt.QApplication([])
flowgraph, sent, received = qpsk_tutorial_qt(), blocks.vector_sink_b(), blocks.vector_sink_b()
flowgraph.connect(flowgraph.source, sent)
flowgraph.connect(flowgraph.bits, received)
flowgraph.start()
while len(received.data()) < 20_200:
    time.sleep(0.05)
flowgraph.stop()
flowgraph.wait()
bits, output = np.unpackbits(np.uint8(sent.data()))[:20_000], np.uint8(received.data())
print("errors:", min((output[delay : delay + 20_000] != bits)[100:].sum() for delay in range(200)))
"""


def test_the_blind_equalizer_alone_delivers_the_qpsk_tutorials_bits(scripts):
    assert figures(output_of("-c", TUTORIAL_SESSION, cwd=scripts))["errors"] == 0


def test_companion_passes_on_the_equalizers_parameters(tmp_path):
    settings = {"sps": "2.5", "training_sequence": "[1, float('nan'), -1]", "latency": "300"}
    settings |= {"rotation": "0.5", "likelihood": "linear"}
    assert grcc(tmp_path, edited("own_link.grc", tmp_path, own=settings)).returncode == 0
    code = (
        "import own_link as m; m.viterbinet.equalizer = lambda _, **k: exit(str(k)); m.own_link()"
    )
    assert python("-c", code, cwd=tmp_path).stderr.splitlines()[-1] == (
        "{'sps': 2.5, 'training_sequence': [1, nan, -1], 'training_start_tag': 'corr_est', "
        "'sample_type': 'complex', 'rotation': 0.5, 'latency': 300, 'model': None, "
        "'likelihood': 'linear'}"
    )


def test_awkward_paths_work_as_typed(tmp_path):
    folder = tmp_path / """Zoé's "new" files"""
    folder.mkdir()
    symbols = np.random.default_rng(0).integers(2, size=2000, dtype=np.uint8)
    samples = np.convolve(2.0 * symbols - 1, [1, 0.9])[:2000] + 0.1 * np.sin(np.arange(2000))
    samples.astype(np.float32).tofile(folder / "in.F32")
    viterbinet.train(samples, symbols, likelihood="linear").save(folder / "a model.NPZ")
    (folder / "taps.CSV").write_text("1, 0.5\n1, -0.5\n")
    detection = edited(
        "detect_file.grc",
        tmp_path,
        simulate=None,
        report=None,
        samples_file={"file": str(folder / "in.F32")},
        detector={"model": str(folder / "a model.NPZ")},
        symbols_file={"file": str(folder / "out.u8")},
    )
    link = edited(
        "fading_loop.grc",
        tmp_path,
        frames={"value": "4"},
        channel={"profile": "file", "tap_file": str(folder / "taps.CSV")},
    )
    assert grcc(tmp_path, detection, link).returncode == 0
    output_of("detect_file.py", cwd=tmp_path)
    assert (folder / "out.u8").read_bytes() == symbols.tobytes()
    assert "Delivered 4 of 4 frames" in output_of("fading_loop.py", cwd=tmp_path)


def test_encoder_takes_pdus_by_default(tmp_path):
    flowgraph = yaml.safe_load((ROOT / "examples/first_flowgraph.grc").read_text())
    source, encoder = flowgraph["blocks"][:2]
    source |= {"id": "blocks_message_strobe", "parameters": {}}
    encoder["parameters"] = {}
    flowgraph["connections"][0] = ["source", "strobe", "encoder", "pdus"]
    (tmp_path / "pdus.grc").write_text(yaml.safe_dump(flowgraph))
    assert grcc(tmp_path, "pdus.grc").returncode == 0
    output_of("-c", "import first_flowgraph as script; script.first_flowgraph()", cwd=tmp_path)


def test_companion_refuses_bad_parameters(tmp_path):
    flowgraph = edited(
        "fading_loop.grc",
        tmp_path,
        frame_format={"constellation": "qpsk"},
        channel={"snr_db": "500"},
        trellis={"memory": "13"},
    )
    result = grcc(tmp_path, flowgraph)
    assert result.returncode != 0
    for cause in "is_complex", "snr_db <= 150", "memory <= 12":
        assert cause in result.stdout + result.stderr


@pytest.mark.skipif("GRC_BLOCKS_PATH" not in os.environ, reason="needs the set-up of ./run test")
def test_run_opens_companion_without_setting_up_again(tmp_path):
    environment = os.environ | {"PIP_NO_INDEX": "1", "PYTHONUNBUFFERED": "1"}
    environment |= {"GRC_PREFS_PATH": str(tmp_path / "grc.conf"), "NO_AT_BRIDGE": "1"}
    del environment["GRC_BLOCKS_PATH"]
    command = ["xvfb-run", "-a", ROOT / "run", "grc", ROOT / "examples/fading_loop.grc"]
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    log = ""
    with subprocess.Popen(command, env=environment, start_new_session=True, **streams) as companion:
        for line in companion.stdout:
            log += line
            if line.startswith(">>> "):
                os.killpg(companion.pid, signal.SIGTERM)
                break
    assert log.endswith(">>> Done\n"), log
    assert str(DEFINITIONS) in log
    assert not re.search(r"^run: |Error", log, re.M), log
