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


def _to_the_site(line):
    return re.sub(r"\[(\w+)\]\(\.\.[^)]*\)", rf"[\1]({line[1]}.md#torchprox.{line[1]}.\1)", line[0])


def on_page_markdown(markdown, page, **_):
    """In a checkout the two indexes link to source files. On the site they link to those files' pages."""
    if page.file.src_uri == "gallery.md":
        return re.sub(r"\(\.\./\w+/(\w+)\.\w+\)", r"(gallery/\1.md)", markdown)
    if page.file.src_uri == "reference/index.md":
        return re.sub(r"(?m)^- \[`(\w+)`\].*", _to_the_site, markdown)
    return markdown


def on_page_content(content, **_):
    def drawn(formula):
        return convert(html.unescape(formula[1]), display="block")

    return re.sub(r'<div class="arithmatex">\\\[(.*?)\\\]</div>', drawn, content, flags=re.DOTALL)
