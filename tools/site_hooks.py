"""Hooks for MkDocs: the README is the home page, and formulas become MathML, which browsers draw without a script."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File


def on_files(files, config):
    readme = (Path(config.config_file_path).parent / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    return files


def on_page_content(content, **_):
    def drawn(formula):
        return convert(html.unescape(formula[1]), display="block")

    return re.sub(r'<div class="arithmatex">\\\[(.*?)\\\]</div>', drawn, content, flags=re.DOTALL)
