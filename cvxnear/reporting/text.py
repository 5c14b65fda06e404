"""Tables and shortened lists, as every report and message prints them."""

from collections.abc import Iterable, Sequence
from html import escape
from itertools import islice

Row = Sequence[str]

NAMES_SHOWN = 5  # enough to recognise a pattern, in a message of one line


def abridged(items: Iterable[object], total: int, shown: int, hint: str = "") -> list[str]:
    """The first `shown` of `total` items, and then "and N more" if any are left out."""
    lines = [str(item) for item in islice(items, shown)]
    return [*lines, f"and {total - shown} more{hint}"] if total > shown else lines


def listing(items: Sequence[object], total: int | None = None, shown: int = NAMES_SHOWN) -> str:
    """Such as "a, b, c and 4 more". Give the `total` if `items` holds only the first few."""
    names = abridged(items, len(items) if total is None else total, shown)
    return " ".join([", ".join(names[:shown]), *names[shown:]])


def in_words(items: Sequence[str]) -> str:
    """Such as "a, b and c". The last item may be an "and 4 more"."""
    *firsts, last = items
    return f"{', '.join(firsts)} and {last.removeprefix('and ')}" if firsts else last


def text_table(rows: Sequence[Row]) -> list[str]:
    """A line for each row, with the columns aligned."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, [*widths[:-1], 0])) for row in rows]


def html_table(rows: Sequence[Row], header: Row = (), caption: str = "") -> str:
    """A table without a `header` is a list of facts: each row is headed by its first cell."""
    if header:
        cells = [[html_element("th", name) for name in header]]
        cells += [[html_element("td", cell) for cell in row] for row in rows]
    else:
        left = ' style="text-align: left"'
        cells = [[html_element("th", a, left), html_element("td", b, left)] for a, b in rows]
    body = "".join(f"<tr>{''.join(row)}</tr>" for row in cells)
    return f"<table>{caption and html_element('caption', caption)}{body}</table>"


def html_element(tag: str, text: str, attributes: str = "") -> str:
    return f"<{tag}{attributes}>{escape(text)}</{tag}>"
