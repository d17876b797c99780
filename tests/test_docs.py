import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_each_benchmark_has_one_note_and_one_table():
    sections = dict(
        re.findall(r"<!-- (\w+) -->\n(.*?)<!-- end", (ROOT / "docs" / "benchmarks.md").read_text(), re.DOTALL)
    )
    assert set(sections) == {path.stem for path in (ROOT / "benchmarks").glob("[a-z]*.py")}
    for text in sections.values():
        assert [part[0] for part in text.split("\n\n")][2:] == ["`", "|"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_runs_and_the_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(), {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        if "torchprox.cvxpy" in block:
            pytest.importorskip("torchprox.cvxpy", exc_type=ImportError)
        exec(block, names)
    for target in re.findall(r"\]\(([\w/.]+\.\w+)[#)]", text):
        assert (page.parent / target).exists()
