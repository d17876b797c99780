"""The gallery's pages, from the examples, the notebooks and the pictures that they have drawn."""

import ast
import json
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
PICTURES = ROOT / "docs" / "pictures"


class Entry(NamedTuple):
    name: str
    summary: str
    pictures: list[str]
    page: str


def _shown(picture):
    return f"![What this code draws](../pictures/{picture})"


def _example(path):
    source = path.read_text(encoding="utf-8")
    about = ast.get_docstring(ast.parse(source))
    pictures = [picture.name for picture in PICTURES.glob(f"{path.stem}.png")]
    code = source.split('"""', 2)[2].strip()
    parts = [f"# `examples/{path.name}`", about, *map(_shown, pictures), f"```python\n{code}\n```"]
    return Entry(path.stem, " ".join(about.split("\n\n")[0].split()), pictures, "\n\n".join(parts))


def _notebook(path):
    parts, pictures = [], []
    for number, cell in enumerate(json.loads(path.read_text(encoding="utf-8"))["cells"]):
        text = "".join(cell["source"])
        parts.append(text if cell["cell_type"] == "markdown" else f"```python\n{text}\n```")
        for picture in PICTURES.glob(f"{path.stem}_{number}.png"):
            pictures.append(picture.name)
            parts.append(_shown(picture.name))
    title = parts[0].splitlines()[0].removeprefix("# ")
    return Entry(path.stem, title, pictures, "\n\n".join([*parts, f"This page is `notebooks/{path.name}`."]))


def entries():
    """By the heading that they go under."""
    examples = [_example(path) for path in sorted(ROOT.glob("examples/[a-z]*.py"))]
    notebooks = [_notebook(path) for path in sorted(ROOT.glob("notebooks/*.ipynb"))]
    return {"Notebooks": notebooks, "Examples": sorted(examples, key=lambda entry: not entry.pictures)}
