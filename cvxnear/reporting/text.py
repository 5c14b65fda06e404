"""Tables and shortened lists, as every report and message prints them."""

import sys
from collections.abc import Iterable, Sequence
from html import escape
from itertools import islice

Row = Sequence[str]

NAMES_SHOWN = 5  # enough to recognise a pattern, in a message of one line
# The symbols in our own wording, for an encoding that lacks them.
IN_ASCII = {"→": "->", "≥": ">=", "≤": "<=", "×": "x", "±": "+/-", "−": "-", "…": "...", "⁴": "^4"}
WINDOWS_FILES = "cp1252"  # the default for a log or any other file, even beside a UTF-8 console


def printable(text: str) -> str:
    """The text as standard output can encode it, with no symbol of ours that Windows' files lack.

    Our symbols turn into ASCII. A label's σ stays on a terminal, and is escaped where it must be.
    """
    if text.isascii():
        return text
    encoding = getattr(sys.stdout, "encoding", None)
    encoding = encoding if isinstance(encoding, str) else "utf-8"
    for symbol, spelling in IN_ASCII.items():
        if not (symbol.encode(encoding, "ignore") and symbol.encode(WINDOWS_FILES, "ignore")):
            text = text.replace(symbol, spelling)
    return text.encode(encoding, "backslashreplace").decode(encoding)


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
    """A line for each row, with the columns aligned, that `print` can write."""
    rows = [[printable(cell) for cell in row] for row in rows]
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
