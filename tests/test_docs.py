import importlib
import re
from pathlib import Path

import pytest

import torchprox as tp

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PAGES += [pytest.param(page, marks=pytest.mark.slow) for page in sorted((ROOT / "docs" / "tutorials").glob("*.md"))]


def test_each_benchmark_has_one_note_and_one_table_or_is_listed_as_having_none():
    page = (ROOT / "docs" / "benchmarks.md").read_text()
    sections = dict(re.findall(r"<!-- (\w+) -->\n(.*?)<!-- end", page, re.DOTALL))
    listed = re.findall(r"`(\w+)`", page.split("## For developers")[1])
    assert {*sections, *listed} == {path.stem for path in (ROOT / "benchmarks").glob("[a-z]*.py")}
    for text in sections.values():
        assert [part[0] for part in text.split("\n\n")][2:4] == ["`", "|"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_runs_and_the_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("matplotlib.pyplot.show", lambda: None)
    text, names = page.read_text(), {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        if "torchprox.cvxpy" in block:
            pytest.importorskip("torchprox.cvxpy", exc_type=ImportError)
        exec(block, names)
    for target in re.findall(r"\]\(([\w/.]+\.\w+)[#)]", text):
        assert (page.parent / target).exists()


def test_the_indexes_are_up_to_date(monkeypatch):
    pytest.importorskip("torchprox.cvxpy", exc_type=ImportError)
    monkeypatch.syspath_prepend(ROOT / "tools")
    for path, text in importlib.import_module("indexes").pages().items():
        assert path.read_text(encoding="utf-8") == text, "run python tools/indexes.py"


def test_the_version_is_stated_once_for_all():
    assert f'version = "{tp.__version__}"' in (ROOT / "pyproject.toml").read_text()
    assert f"## To {tp.__version__}" in (ROOT / "docs" / "upgrading.md").read_text()
