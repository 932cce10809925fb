"""Writes measured tables into the manual."""

import re
from collections.abc import Iterable
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"


def table(header: list[str], rows: Iterable[list[str]]) -> str:
    lines = [header, ["---", *["---:"] * (len(header) - 1)], *rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def replace_section(page: str, name: str, text: str) -> None:
    """Whatever lies between the comments `<!-- name -->` and `<!-- /name -->`."""
    path, pattern = DOCS / page, f"(?s)(?<=<!-- {name} -->\n).*?(?=<!-- /{name} -->)"
    updated, count = re.subn(pattern, lambda _: text + "\n", path.read_text(encoding="utf-8"))
    if count != 1:
        raise ValueError(f"{path} has no section {name}")
    path.write_text(updated, encoding="utf-8")
