"""The settings of `make docs`.

The site is built from the repository's root, so that the pages' links work in both places. The
pages are plain Markdown. What only Sphinx needs is added here as they are read.
"""

import inspect
import re
import shutil
from importlib import import_module
from pathlib import Path
from typing import Any

from pygments.lexers import TextLexer
from sphinx.application import Sphinx

import netlmi

ROOT = Path(__file__).parent.parent
LISTED_CLASS = re.compile(r"^- `([\w.]+)\.(\w+)`$", re.M)

project = "netlmi"
release = netlmi.__version__
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "docs/*.md"]
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",  # copies MathJax into the site, which then needs no network
]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
smartquotes_action = "D"  # dashes alone: a transpose must not become a quotation mark
default_role = "literal"

autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the types
napoleon_google_docstring = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"netlmi {release}"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_show_copyright = False
html_copy_source = False


def with_navigation(readme: str) -> str:
    """Add the sidebar: a group for each table under "Documentation", and one for other pages."""
    unlisted = [f"docs/{page.name}" for page in sorted((ROOT / "docs").glob("*.md"))]
    groups: dict[str, list[str]] = {}
    tables = readme.partition("\n## Documentation\n")[2]
    for caption, rows in re.findall(r"^\| (.+?) \|.*\n\|-.*\n((?:\|.*\n)+)", tables, re.M):
        links = re.findall(r"^\| \[(.+?)\]\((.+?)\)", rows, re.M)
        groups[caption] = [f"{title} <{path}>" for title, path in links]
        unlisted = [path for path in unlisted if f"({path})" not in rows]
    if unlisted:
        groups["More"] = unlisted
    for caption, entries in groups.items():
        lines = ["```{toctree}", ":hidden:", f":caption: {caption}", *entries, "```"]
        readme += "\n" + "\n".join(lines) + "\n"
    return readme


def with_reference(page: str) -> str:
    """Add the docstrings to each section: those of a module's exports, or of its listed classes."""
    introduction, *sections = re.split(r"^(?=## )", page, flags=re.M)
    parts = [introduction]
    documented = set()  # a name that two modules export appears under the first
    for section in sections:
        lines = []
        for module, name in names_in(section):
            member = getattr(import_module(module), name)
            if member not in documented:
                documented.add(member)
                lines += [f".. currentmodule:: {module}", "", *autodoc_directive(name, member), ""]
        parts.append(LISTED_CLASS.sub("", section))
        if lines:
            parts += ["```{eval-rst}", *lines, "```"]
    return "\n".join(parts)


def names_in(section: str) -> list[tuple[str, str]]:
    """The module and the name of all that a section of the reference covers."""
    heading = section.split()[1]
    if not heading.startswith("netlmi"):
        return LISTED_CLASS.findall(section)
    module = import_module(heading)
    names = sorted(module.__all__, key=lambda name: (listing_rank(getattr(module, name)), name))
    return [(heading, name) for name in names]


def listing_rank(member: Any) -> int:
    """Functions come first, then classes, and then errors."""
    if not inspect.isclass(member):
        return 0
    return 2 if issubclass(member, Exception) else 1


def autodoc_directive(name: str, member: Any) -> list[str]:
    if not inspect.isclass(member):
        return [f".. autofunction:: {name}"]
    if issubclass(member, Exception):
        return [f".. autoexception:: {name}"]
    return [f".. autoclass:: {name}", "   :members:", "   :inherited-members: tuple"]


def remove_directory_links(page: str, directory: Path) -> str:
    """A link to a file becomes a download, but the site has nothing for a directory."""

    def replace(link: re.Match[str]) -> str:
        return link[1] if (directory / link[2]).is_dir() else link[0]

    return re.sub(r"\[([^\]]+)\]\(([\w./-]+)\)", replace, page)


def prepare_page(app: Sphinx, name: str, source: list[str]) -> None:
    page = remove_directory_links(source[0], (ROOT / name).parent)
    if name == root_doc:
        page = with_navigation(page)
    elif name == "docs/api":
        page = with_reference(page)
    source[0] = page


def hide_private_parameters(*event: Any) -> tuple[str, str | None] | None:
    *_, signature, result = event
    if signature is None:
        return None
    return re.sub(r", _\w+=None", "", signature).replace(", *)", ")"), result


def write_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(app.outdir / "README.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.add_lexer("csv", TextLexer)
    app.connect("source-read", prepare_page)
    app.connect("autodoc-process-signature", hide_private_parameters)
    app.connect("build-finished", write_index)
