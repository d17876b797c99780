"""Hooks for MkDocs: the README is the home page, the gallery is generated, and formulas become MathML."""

import html
import itertools
import re
from pathlib import Path

import gallery
from latex2mathml.converter import convert
from mkdocs.structure.files import File, InclusionLevel


def on_files(files, config):
    readme = (Path(config.config_file_path).parent / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    for entry in itertools.chain(*gallery.entries().values()):
        page = File.generated(
            config, f"gallery/{entry.name}.md", content=entry.page, inclusion=InclusionLevel.NOT_IN_NAV
        )
        files.append(page)
    return files


def on_page_markdown(markdown, page, **_):
    return markdown + gallery.overview() if page.file.src_uri == "gallery.md" else markdown


def on_page_content(content, **_):
    def drawn(formula):
        return convert(html.unescape(formula[1]), display="block")

    return re.sub(r'<div class="arithmatex">\\\[(.*?)\\\]</div>', drawn, content, flags=re.DOTALL)
