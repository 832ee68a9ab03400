import contextlib
import inspect
import io
import re

import pytest
from conftest import ROOT
from gnuradio import viterbinet

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.parametrize(("page", "count"), [("python.md", 4), ("architecture.md", 1)])
def test_a_page_runs_and_prints_what_it_says(tmp_path, monkeypatch, page, count):
    monkeypatch.chdir(tmp_path)
    names = {}
    examples = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)
    assert len(examples) == count
    for code in examples:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(code, names)
        assert printed.getvalue().splitlines() == re.findall(r"^# (.*)", code, re.M)


def test_the_radio_pages_example_delivers_its_frames():
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/radio.md").read_text(), re.S)
    names = {}
    exec(code, names)
    assert names["payloads"].num_messages() == 10


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            slugs = [re.sub(r"[^\w -]", "", one.lower()).replace(" ", "-") for one in headings]
            assert anchor in slugs, f"{target}#{anchor}"


def test_the_results_index_lists_every_results_page():
    index = (ROOT / "docs/results.md").read_text()
    for page in ROOT.glob("docs/results/*.md"):
        assert f"](results/{page.name})" in index


def test_every_public_name_and_block_parameter_is_in_the_manual():
    manual = "".join(page.read_text() for page in PAGES)
    for name in viterbinet.__all__:
        assert re.search(rf"[`.]{name}\b", manual), name
        if name.islower():
            for parameter in inspect.signature(getattr(viterbinet, name)).parameters:
                assert re.search(rf"\b{parameter}\b", manual), f"{name}({parameter})"
