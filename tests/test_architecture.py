import ast
import inspect
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib.util import resolve_name

from conftest import ROOT
from gnuradio import viterbinet
from gnuradio.viterbinet.cli.main import main

PACKAGE = ROOT / "gr-viterbinet/python/gnuradio/viterbinet"
RELEASED = (ROOT / "tests/fixtures/public-names.txt").read_text().splitlines()
LAYERS = [
    "base",
    "dsp",
    "trellis",
    "channels",
    "framing",
    "likelihoods",
    "adaptive",
    "frontends",
    "receiving",
    "monitor",
    "recordings",
    "study",
    "blocks",
    "cli",
]


def imports():
    """Each (folder, absolute name) that the package's folders import."""
    for path in PACKAGE.glob("*/**/*.py"):
        folders = path.relative_to(PACKAGE).parent.parts
        package = ".".join(("gnuradio.viterbinet", *folders))
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((folders[0], alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                module = resolve_name("." * node.level + (node.module or ""), package)
                yield from ((folders[0], f"{module}.{alias.name}") for alias in node.names)


def test_imports_point_one_way():
    ours = [(folder, name.split(".")[2]) for folder, name in imports() if ".viterbinet." in name]
    assert ("blocks", "receiving") in ours
    for folder, target in ours:
        if target != "__version__" and not (folder == "cli" and target not in LAYERS):
            assert LAYERS.index(target) <= LAYERS.index(folder), (folder, target)


def test_no_modules_import_each_other_in_a_circle():
    graph = {}
    for path in PACKAGE.glob("*/**/*.py"):
        parts = ("gnuradio.viterbinet", *path.relative_to(PACKAGE).with_suffix("").parts)
        graph[".".join(parts)] = targets = set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                module = resolve_name("." * node.level + (node.module or ""), ".".join(parts[:-1]))
                targets |= {module, *(f"{module}.{alias.name}" for alias in node.names)}
    assert any(target in graph for targets in graph.values() for target in targets)
    TopologicalSorter(graph).prepare()


def test_only_blocks_and_commands_need_gnu_radio():
    users = {
        folder
        for folder, name in imports()
        if name.split(".")[0] in ("gnuradio", "pmt") and ".viterbinet." not in name
    }
    assert {"blocks", "cli"} == users


def test_loading_every_public_name_imports_nothing_slow():
    code = (
        "import sys; from gnuradio import viterbinet as v; [getattr(v, n) for n in v.__all__];"
        "print(*{'torch', 'sklearn'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


def test_the_public_names_and_their_parameters_stay():
    """A release may add a name, or a parameter at the end. It may change nothing."""
    for line in (line for line in RELEASED if not line.startswith("viterbinet ")):
        name, _, before = line.partition("(")
        assert name in viterbinet.__all__
        if before:
            parameters = inspect.signature(getattr(viterbinet, name)).parameters.values()
            plain = [one.replace(annotation=one.empty) for one in parameters]
            count = len(inspect.signature(eval(f"lambda {before[:-1]}: 0")).parameters)
            assert name + str(inspect.Signature(plain[:count])) == line
            assert all(one.default is not one.empty for one in plain[count:]), name


def test_the_commands_and_their_flags_stay(capsys):
    commands = [line.split()[1:] for line in RELEASED if line.startswith("viterbinet ")]
    assert commands
    for command, *flags in commands:
        assert main([command, "--help"]) == 0
        assert set(flags) - set(re.findall(r"--?[\w-]+", capsys.readouterr().out)) == set()
