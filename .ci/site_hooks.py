"""MkDocs hooks that keep the pages' links out of docs/ working, as they do in the repository."""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parent.parent
FURTHER = "CONTRIBUTING.md", "benchmarks/*.md", "examples/*.py"
LINK = re.compile(r"(?<![\w\]])(!?)\[([^\[\]]*)\]\((?!\w+:|#)([^)#\s]+)(#[^)]*)?\)")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the pages that lie outside docs/, and a page for each example."""
    for path in sorted(path for pattern in FURTHER for path in ROOT.glob(pattern)):
        name, text = path.relative_to(ROOT).as_posix(), path.read_text("utf-8")
        if path.suffix == ".py":
            text = f"# `{name}`\n\n```python\n{text}```\n"
        files.append(File.generated(config, _in_site(name), content=text))
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    folder = posixpath.dirname(page.file.src_uri)
    source = ROOT / ("" if page.file.generated_by else "docs") / folder

    def relink(link: re.Match) -> str:
        mark, text, target, anchor = link.groups("")
        if not (path := (source / target).resolve()).exists():
            return link[0]  # for MkDocs to report
        name = _in_site(path.relative_to(ROOT).as_posix())
        if files.get_file_from_path(name) is None:
            return text  # a file of the repository that the site does not hold
        return f"{mark}[{text}]({posixpath.relpath(name, folder or '.')}{anchor})"

    return LINK.sub(relink, markdown)


def _in_site(name: str) -> str:
    return re.sub(r"\.py$", ".md", name.removeprefix("docs/"))
