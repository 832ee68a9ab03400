"""Each way to install, outside the checkout and offline, through to receiving a file."""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import numpy as np
import pytest
from gnuradio import viterbinet

ROOT = Path(__file__).resolve().parent.parent
PACKAGE = Path(viterbinet.__file__).parent
BLOCKS = sorted(path.name for path in (ROOT / "gr-viterbinet/grc").glob("*.yml"))
EXAMPLES = sorted(path.name for path in (ROOT / "examples").glob("*.grc"))
PAYLOAD = np.random.default_rng(0).bytes(1000)

# Root may write anywhere, unless it gives that up.
WITHOUT_ROOT_POWERS = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []


class User:
    """A home folder, and a venv that has our dependencies but not this project."""

    def __init__(self, folder, dependencies):
        self.home = folder
        self.venv = folder / "venv"
        venv.create(self.venv, system_site_packages=True, symlinks=True)
        self.python = self.venv / "bin/python"
        self.command = self.venv / "bin/viterbinet"
        (self.site,) = self.venv.glob("lib/python*/site-packages")
        (self.site / "dependencies.pth").write_text(f"{dependencies}\n")
        ours = ("PIP_", "GRC_", "XDG_", "NUMBA_CACHE", "PYTHON")
        self.environment = {k: v for k, v in os.environ.items() if not k.startswith(ours)}
        self.environment |= {
            "HOME": str(folder),
            "PIP_NO_INDEX": "1",
            "PIP_CONFIG_FILE": os.devnull,
        }

    def run(self, *words, status=0):
        result = subprocess.run(
            [str(word) for word in words],
            cwd=self.home,
            env=self.environment,
            capture_output=True,
            text=True,
        )
        assert result.returncode == status, result.stdout + result.stderr
        return result.stdout

    def pip(self, *words):
        return self.run(self.python, "-m", "pip", *words)

    def receive_a_file(self, command):
        (self.home / "sent").write_bytes(PAYLOAD)
        self.run(command, "tx", "sent", "-o", "air.f32", "--sps", "1")
        points = np.fromfile(self.home / "air.f32", np.float32)
        echoed = np.convolve(points, [1, 0.9, 0.5])
        noise = np.random.default_rng(1).normal(0, 0.2, len(echoed))
        (echoed + noise).astype(np.float32).tofile(self.home / "air.f32")
        self.run(command, "rx", "air.f32", "-o", "received", "--sps", "1")
        return (self.home / "received").read_bytes()


@pytest.fixture(scope="module")
def dependencies(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dependencies")
    for entry in Path(sysconfig.get_path("purelib")).iterdir():
        if "viterbinet" not in entry.name and entry.name != "gnuradio":
            (folder / entry.name).symlink_to(entry)
    return folder


@pytest.fixture
def user(tmp_path, dependencies):
    return User(tmp_path, dependencies)


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    folder = tmp_path_factory.mktemp("source") / "à copy"
    left_out = shutil.ignore_patterns(".*", "__pycache__", "build", "dist", "docs", "tests")
    shutil.copytree(ROOT, folder, ignore=left_out)
    return folder


@pytest.fixture(scope="module")
def wheel(tmp_path_factory, dependencies, source):
    builder = User(tmp_path_factory.mktemp("wheel"), dependencies)
    builder.pip("wheel", "--no-deps", "--no-build-isolation", source)
    return next(builder.home.glob("gr_viterbinet-*.whl"))


def copy_kernels(origin, target):
    """A cached kernel serves any copy of the same code."""
    for copy in target.rglob("*.py"):
        original = origin / copy.relative_to(target)
        if original.is_file() and original.read_bytes() == copy.read_bytes():
            (copy.parent / "__pycache__").mkdir(exist_ok=True)
            for kernel in original.parent.glob(f"__pycache__/{original.stem}.*.nbc"):
                shutil.copy(kernel, copy.parent / "__pycache__")


@pytest.fixture(scope="module")
def warm_kernels(tmp_path_factory, dependencies):
    """Compile what the job needs in the checkout, once for all the installs."""
    developer = User(tmp_path_factory.mktemp("developer"), dependencies)
    launcher = developer.home / "viterbinet"
    launcher.write_text(f'#!/bin/sh\nexec "{sys.executable}" -m gnuradio.viterbinet "$@"\n')
    launcher.chmod(0o755)
    developer.receive_a_file(launcher)
    return lambda package: copy_kernels(PACKAGE, package)


def names(folder, pattern):
    return sorted(path.name for path in folder.rglob(pattern))


def test_wheel_receives_a_file(user, wheel, warm_kernels):
    user.pip("install", wheel)
    warm_kernels(user.site / "gnuradio/viterbinet")
    assert user.receive_a_file(user.command) == PAYLOAD
    assert not (user.site / "gnuradio/__init__.py").exists()  # It would hide GNU Radio.


def test_git_install_receives_a_file(user, source, warm_kernels):
    repository = shutil.copytree(source, user.home / "repository")
    git = ["git", "-C", repository, "-c", "user.name=test", "-c", "user.email=test@localhost"]
    for words in ["init"], ["add", "."], ["commit", "-m", "All"]:
        user.run(*git, *words)
    user.pip("install", "--no-build-isolation", f"git+{repository.as_uri()}")
    shutil.rmtree(repository)
    warm_kernels(user.site / "gnuradio/viterbinet")
    assert user.receive_a_file(user.command) == PAYLOAD


def test_cmake_installs_and_uninstalls(user, source, warm_kernels):
    prefix = user.home / "my préfix"
    user.run("cmake", "-S", source, "-B", "build", f"-DPYTHON_EXECUTABLE={user.python}")
    user.run("cmake", "--install", "build", "--prefix", prefix)
    assert names(prefix / "share/gnuradio/grc/blocks", "*") == BLOCKS
    assert names(prefix / "share/gnuradio/examples", "*.grc") == EXAMPLES
    warm_kernels(next(prefix.glob("lib*/**/gnuradio/viterbinet")))
    assert user.receive_a_file(prefix / "bin/viterbinet") == PAYLOAD

    neighbour = prefix / "share/gnuradio/grc/blocks/other.block.yml"
    neighbour.touch()
    user.run("cmake", "--build", "build", "--target", "uninstall")
    assert [path for path in prefix.rglob("*") if path.is_file()] == [neighbour]
    assert names(prefix, "viterbinet") == []


def test_pip_keeps_numpy_even_when_told_to_upgrade(user, wheel):
    major, minor, patch = np.__version__.split(".")[:3]
    version = f"{major}.{minor}.{int(patch) + 1}"
    with zipfile.ZipFile(user.home / f"numpy-{version}-py3-none-any.whl", "w") as newer:
        folder, metadata = f"numpy-{version}.dist-info", f"Name: numpy\nVersion: {version}\n"
        newer.writestr(f"{folder}/METADATA", f"Metadata-Version: 2.1\n{metadata}")
        newer.writestr(f"{folder}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
    eager = ["--upgrade", "--upgrade-strategy", "eager", "--find-links", user.home]
    plan = user.pip("install", "--dry-run", *eager, wheel).splitlines()[-1]
    assert plan.replace("_", "-") == f"Would install gr-viterbinet-{viterbinet.__version__}"


def test_read_only_install_caches_kernels_in_the_home_folder(user, wheel):
    user.pip("install", wheel)
    symbols = np.random.default_rng(2).integers(2, size=1000, dtype=np.uint8)
    samples = np.convolve(2.0 * symbols - 1, [1, 0.9, 0.5])[:1000] + 0.1 * np.sin(np.arange(1000))
    samples.astype(np.float32).tofile(user.home / "samples.f32")
    viterbinet.train(samples, symbols, likelihood="linear").save(user.home / "model.npz")

    user.run("chmod", "-R", "a-w", user.site)
    try:
        detect = ["detect", "model.npz", "samples.f32", "-o", "symbols.u8"]
        user.run(*WITHOUT_ROOT_POWERS, user.command, *detect)
    finally:
        user.run("chmod", "-R", "u+w", user.site)
    assert (user.home / "symbols.u8").read_bytes() == symbols.tobytes()
    assert names(user.site, "*.nbc") == []
    assert names(user.home / ".cache", "*.nbc") != []


@pytest.fixture
def installed(user, wheel):
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(user.site)
    return user


def cli(user, *words, status=0):
    return user.run(user.python, "-m", "gnuradio.viterbinet", *words, status=status)


def test_install_blocks_mends_what_doctor_finds(installed):
    installed.environment["GR_CONF_GRC_GLOBAL_BLOCKS_PATH"] = os.devnull
    (installed.site / "torch.py").write_text("raise ImportError('broken')")
    report = cli(installed, "doctor", status=1)
    assert "FAIL torch" in report
    assert "To mend: viterbinet install-blocks" in report
    assert "the blocks show but their import fails" in report
    assert f"start it as {installed.python} " in report

    (installed.site / "torch.py").unlink()
    folder = Path(cli(installed, "install-blocks").splitlines()[0].split(" are in ")[1])
    assert folder.is_relative_to(installed.home)
    assert names(folder, "*.yml") == BLOCKS
    assert names(folder, "*.grc") == EXAMPLES
    assert f"ok   block path  {len(BLOCKS)} blocks in {folder}" in cli(installed, "doctor")


def test_install_blocks_replaces_old_blocks_and_keeps_edited_examples(installed):
    folder = installed.home / "blocks/viterbinet"
    (folder / "examples").mkdir(parents=True)
    for name in "viterbinet_gone.block.yml", BLOCKS[0], f"examples/{EXAMPLES[0]}":
        (folder / name).write_text("old")
    cli(installed, "install-blocks", "blocks")
    assert names(folder, "*.yml") == BLOCKS
    assert (folder / BLOCKS[0]).read_text() == (ROOT / "gr-viterbinet/grc" / BLOCKS[0]).read_text()
    assert (folder / "examples" / EXAMPLES[0]).read_text() == "old"


def test_doctor_names_a_numpy_that_hides_gnu_radios(installed):
    (installed.site / "numpy.py").write_text("__version__ = '9.0'")
    report = cli(installed, "doctor", status=1)
    assert "FAIL NumPy       9.0 hides the " in report
    assert f"To mend: {installed.python} -m pip install numpy==" in report


def test_doctor_names_a_venv_that_cannot_see_gnu_radio(installed):
    venv.create(installed.venv, system_site_packages=False, symlinks=True)
    report = cli(installed, "doctor", status=1)
    assert "FAIL GNU Radio" in report
    assert "-m venv --system-site-packages" in report
