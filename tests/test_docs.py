"""The examples of the README and the manual run, and their links lead somewhere."""

import json
import operator
import re
import runpy
import subprocess
import sys
import types
from pathlib import Path

import pytest

import flatray
import flatray_vmc

ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
EXTRAS = {"other-libraries.md": ["netket", "openfermion"]}
"""`nox -s interop` has them."""


def fences(page, language):
    """The fenced blocks of a page, each padded so that tracebacks give the page's line numbers."""
    text = page.read_text(encoding="utf-8")
    found = re.finditer(rf"^```{language}\n(.*?)^```$", text, re.DOTALL | re.MULTILINE)
    return ["\n" * text.count("\n", 0, block.start(1)) + block[1] for block in found]


@pytest.mark.parametrize("page", [p for p in PAGES if fences(p, "python")], ids=lambda p: p.name)
def test_examples_run(page, tmp_path, monkeypatch):
    for library in EXTRAS.get(page.name, ()):
        pytest.importorskip(library)
    monkeypatch.chdir(tmp_path)
    script = types.ModuleType("example")
    monkeypatch.setitem(sys.modules, "example", script)
    for block in fences(page, "python"):
        exec(compile(block, str(page), "exec"), vars(script))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!\w+:|#)([^)#\s]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda p: p.name)
def test_a_tutorial_s_page_and_notebook_show_its_script(script):
    """`nox -s docs` runs the scripts, and writes their pages."""
    page = (ROOT / "docs" / "tutorials" / f"{script.stem}.md").read_text(encoding="utf-8")
    lines = [x for x in script.read_text(encoding="utf-8").splitlines() if "# %%" not in x]
    cells = json.loads((ROOT / "docs" / "tutorials" / f"{script.stem}.ipynb").read_bytes())["cells"]
    for text in (page, "\n".join(cell["source"] for cell in cells)):
        assert [line for line in lines if line.removeprefix("#").strip() not in text] == []


@pytest.mark.parametrize("package", [flatray, flatray_vmc], ids=lambda x: x.__name__)
def test_each_public_name_is_listed_and_has_a_reference(package):
    listed = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in package.__all__ if f"`{name}`" not in listed] == []
    hooks = runpy.run_path(str(ROOT / "tools" / "site_hooks.py"))
    found = re.findall(r"^::: \w+\.(\S+)", hooks["reference"](package.__name__), re.MULTILINE)
    assert {name.partition(".")[0] for name in found} == set(package.__all__)
    assert all(operator.attrgetter(name)(package) for name in found)


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda p: p.name)
def test_a_tutorial_runs(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    subprocess.run([sys.executable, script], check=True, timeout=1800)
