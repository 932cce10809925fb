"""Rewrites the table at the end of combinations.md from the one in the code."""

from pathlib import Path

from jaxsurv.models.results._refusals import refusals_in_markdown

page = Path(__file__).with_name("combinations.md")
table = refusals_in_markdown()
text_before = page.read_text(encoding="utf-8").partition(table.splitlines()[0])[0]
page.write_text(text_before + table, encoding="utf-8")
