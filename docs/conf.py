"""The site: `make docs`. Its sources are the repository's own Markdown pages.

The README is the front page, and its table of the manual is the site's menu.
"""

from __future__ import annotations

import re
import shutil
from itertools import groupby
from pathlib import Path
from typing import Any

import fluidmatch

GALLERY, BUILT_GALLERY = "gallery/README.rst", "generated/gallery/index.rst"

project = "fluidmatch"
release = fluidmatch.__version__
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/**", "paper_repro/README.md"]
exclude_patterns = ["docs/gallery", "docs/templates", ".*", "build"]
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",
    "sphinx_gallery.gen_gallery",
]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "code"
templates_path = ["templates"]
autodoc_typehints = "none"
napoleon_use_ivar = True
sphinx_gallery_conf = {
    "examples_dirs": "docs/gallery",
    "gallery_dirs": "docs/generated/gallery",
    "filename_pattern": r"\.py",
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "write_computation_times": False,
    "min_reported_time": 1e9,
    "show_signature": False,
}
html_theme = "furo"
html_title = "fluidmatch"
html_show_copyright = False


def menu(readme: str) -> str:
    """A hidden toctree for each part of the README's table."""
    rows = re.findall(r"^\| (\w[\w -]*) \| \[(.*?)\]\((.*?)\) \|", readme, re.MULTILINE)
    trees = []
    for part, own in groupby(rows, key=lambda row: row[0]):
        entries = "\n".join(f"{title} <{page}>" for _, title, page in own)
        trees.append(f"\n```{{toctree}}\n:hidden:\n:caption: {part}\n\n{entries}\n```\n")
    return "".join(trees)


def for_the_site(_: Any, name: str, source: list[str]) -> None:
    """Add what a reader of the repository does not need."""
    source[0] = source[0].replace(GALLERY, BUILT_GALLERY).replace("```csv", "```text")
    if name == root_doc:
        source[0] += menu(source[0])
    if name == "docs/engines/index":
        pages = dict.fromkeys(re.findall(r"\]\(([\w-]+)\.md\)", source[0]))
        source[0] += "\n```{toctree}\n:hidden:\n\n" + "\n".join(pages) + "\n```\n"


def add_index(app: Any, error: Exception | None) -> None:
    """A browser looks for index.html."""
    if error is None and app.builder.name == "html":
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app: Any) -> None:
    app.connect("source-read", for_the_site)
    app.connect("build-finished", add_index)
