"""MkDocs hooks: the files beside `docs/` join the site, and formulas become MathML.

The pages link as they lie in the repository, so that they also read well there.
"""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
_PAGES = {"README.md": "index.md", "CHANGELOG.md": "changelog.md"}
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files: Files, config: Any) -> Files:
    downloads = ["CITATION.cff", *(f"notebooks/{k.name}" for k in ROOT.glob("notebooks/*.ipynb"))]
    for name in [*_PAGES, *downloads]:
        files.append(File.generated(config, _PAGES.get(name, name), abs_src_path=str(ROOT / name)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    for path, place in {"docs/": "", "../notebooks/": "notebooks/", **_PAGES}.items():
        markdown = markdown.replace(f"]({path}", f"]({place}")
    return markdown


def on_page_content(content: str, **_: Any) -> str:
    """Browsers draw MathML themselves, so a formula needs no script and no network."""

    def as_mathml(formula: re.Match[str]) -> str:
        display = "block" if formula[1] == "div" else "inline"
        return convert(html.unescape(formula[2]), display=display)

    return _FORMULA.sub(as_mathml, content)
