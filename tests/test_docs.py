import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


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
