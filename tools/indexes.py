"""Write the gallery and the reference's index, with links that lead somewhere in a checkout."""

import importlib
import inspect

import gallery

ROOT = gallery.ROOT
GALLERY = """# Gallery

Each picture was drawn by the code that it links to. That needs `pip install ".[examples]"`.
"""
REFERENCE = """# `torchprox`

Each name links to its docstring, which has the formula, the arguments and an example. `help(tp.sets.Simplex)` shows the
same. Every example runs after `import torch` and `import torchprox as tp`.

{}

::: torchprox
    options:
      members: [Operator, Result, Status, ConvergenceWarning, use_kernels]
"""


def gallery_page():
    lines = [GALLERY]
    for heading, entries in gallery.entries().items():
        lines += [f"## {heading}\n"]
        for entry in entries:
            (source,) = ROOT.glob(f"{heading.lower()}/{entry.name}.*")
            lines.append(f"- [{entry.name}](../{source.relative_to(ROOT).as_posix()}): {entry.summary}")
            lines += [f"  <br>![](pictures/{picture})" for picture in entry.pictures[:1]]
        lines.append("")
    return "\n".join(lines)


def _names(name):
    module = importlib.import_module(f"torchprox.{name}")
    links = []
    for public in module.__all__:
        home = inspect.unwrap(getattr(module, public)).__module__
        links.append(f"[{public}](../../{home.replace('.', '/')}.py)")
    return f"- [`{name}`]({name}.md): {', '.join(links)}"


def pages():
    folder = ROOT / "docs" / "reference"
    modules = sorted(path.stem for path in folder.glob("*.md") if path.stem != "index")
    return {
        ROOT / "docs" / "gallery.md": gallery_page(),
        folder / "index.md": REFERENCE.format("\n".join(map(_names, modules))),
    }


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
