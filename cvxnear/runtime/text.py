"""Tables and shortened lists, as every report and message prints them."""

import sys
from collections.abc import Iterable, Sequence
from html import escape
from itertools import islice

Row = Sequence[str]

NAMES_SHOWN = 5  # enough to recognise a pattern, in a message of one line
# The symbols in our own wording, for an encoding that lacks them.
ASCII_FOR = {"→": "->", "≥": ">=", "≤": "<=", "×": "x", "±": "+/-", "−": "-", "…": "...", "⁴": "^4"}
WINDOWS_ENCODING = "cp1252"  # Windows' default for files, even beside a UTF-8 console


def printable(text: str) -> str:
    """The text, changed so that printing it cannot raise an encoding error.

    One of our symbols is spelt in ASCII if standard output or a Windows log file lacks it. Any
    other character, such as a σ in a user's label, is escaped only if standard output lacks it.
    """
    if text.isascii():
        return text
    encoding = getattr(sys.stdout, "encoding", None)
    if not isinstance(encoding, str):
        encoding = "utf-8"
    for symbol, spelling in ASCII_FOR.items():
        if not (symbol.encode(encoding, "ignore") and symbol.encode(WINDOWS_ENCODING, "ignore")):
            text = text.replace(symbol, spelling)
    return text.encode(encoding, "backslashreplace").decode(encoding)


def abridged(items: Iterable[object], total: int, shown: int, hint: str = "") -> list[str]:
    """The first `shown` of `total` items, and then "and N more" if any are left out."""
    lines = [str(item) for item in islice(items, shown)]
    if total > shown:
        lines.append(f"and {total - shown} more{hint}")
    return lines


def listing(items: Sequence[object], total: int | None = None, shown: int = NAMES_SHOWN) -> str:
    """The first items on one line, as in "a, b, c and 4 more".

    Give the `total` if `items` holds only the first few.
    """
    if total is None:
        total = len(items)
    names = abridged(items, total, shown)
    return " ".join([", ".join(names[:shown]), *names[shown:]])


def in_words(items: Sequence[str]) -> str:
    """The items joined as in "a, b and c". The last item may be an "and 4 more"."""
    *leading, last = items
    if not leading:
        return last
    return f"{', '.join(leading)} and {last.removeprefix('and ')}"


def text_table(rows: Sequence[Row]) -> list[str]:
    """A line for each row, with the columns aligned, that `print` can write."""
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    widths[-1:] = [0]  # no spaces after the last column
    return ["  ".join(map(str.ljust, row, widths)) for row in rows]


def html_table(rows: Sequence[Row], header: Row = (), caption: str = "") -> str:
    """The rows as an HTML table. Without a `header`, each row is a name and its value."""
    if header:
        cells = [[html_element("th", name) for name in header]]
        cells += [[html_element("td", cell) for cell in row] for row in rows]
    else:
        left = ' style="text-align: left"'
        cells = [
            [html_element("th", name, left), html_element("td", value, left)]
            for name, value in rows
        ]
    body = "".join(f"<tr>{''.join(row)}</tr>" for row in cells)
    if caption:
        body = html_element("caption", caption) + body
    return f"<table>{body}</table>"


def html_element(tag: str, text: str, attributes: str = "") -> str:
    """The text, escaped, between a pair of tags. `attributes` must start with a space."""
    return f"<{tag}{attributes}>{escape(text)}</{tag}>"
