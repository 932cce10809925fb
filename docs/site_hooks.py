"""MkDocs hooks, which let the same Markdown read well in the repository and on the site."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

_DOCS = Path(__file__).resolve().parent
_ROOT = _DOCS.parent
_LOCAL_LINK = re.compile(r"\[([^\[\]]+)\]\((?!https:|#)([^)]+)\)")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """The README is the home page, with its links made relative to `docs`."""

    def moved(link: re.Match[str]) -> str:
        text, target = link.groups()
        return f"[{text}]({target.removeprefix('docs/') if target.startswith('docs/') else f'../{target}'})"

    readme = (_ROOT / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=_LOCAL_LINK.sub(moved, readme)))
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    """The site holds only `docs`, so a link to another part of the repository gives its path instead."""

    def on_site(link: re.Match[str]) -> str:
        target = ((_DOCS / page.file.src_uri).parent / link[2]).resolve()
        if target.is_relative_to(_DOCS) or not target.exists():  # a broken link is left for MkDocs to report
            return link[0]
        return f"{link[1]} (`{target.relative_to(_ROOT).as_posix()}` in the repository)"

    return _LOCAL_LINK.sub(on_site, markdown)
