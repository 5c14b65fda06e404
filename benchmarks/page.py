"""Markdown tables, and their place in docs/performance.md.

A section's lines stand between `<!-- begin NAME: SETUP -->` and `<!-- end NAME -->`, where SETUP
names the machine and versions that measured them. The block `setups` lists those for the reader.
"""

import re
from collections import defaultdict


def row(*cells):
    return "| " + " | ".join(map(str, cells)) + " |"


def header(*cells):
    return row(*cells) + "\n" + row(*["---"] * len(cells))


def write_section(page, name, lines, setup):
    """Replace one section of the page, and bring the list of setups up to date."""
    text = _with_block(page.read_text(encoding="utf-8"), name, lines, f": {setup}")
    page.write_text(_with_block(text, "setups", _describe_setups(text)), encoding="utf-8")


def _with_block(text, name, lines, label=""):
    old = re.search(rf"<!-- begin {name}\b.*?<!-- end {name} -->", text, re.DOTALL)
    if old is None:
        raise ValueError(f"the page has no markers for {name}")
    new = "\n".join([f"<!-- begin {name}{label} -->", "", *lines, "", f"<!-- end {name} -->"])
    return text[: old.start()] + new + text[old.end() :]


def _describe_setups(text):
    sections = defaultdict(list)
    for name, setup in re.findall(r"<!-- begin (\w+): (.*) -->", text):
        sections[setup].append(f"`{name}`")
    if len(sections) == 1:
        return [f"Measured on {next(iter(sections))}."]
    return [f"- {', '.join(names)}: measured on {setup}." for setup, names in sections.items()]
