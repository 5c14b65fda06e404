"""Match labels, also where a CSV file has changed their type, and say why they do not match."""

import datetime
import re
import sys
import unicodedata
from collections import Counter
from collections.abc import Hashable, Sequence
from contextlib import suppress

import numpy as np

from cvxnear.linalg import Array
from cvxnear.reporting.text import listing

Labels = Sequence[Hashable]
# What `read_csv` turns into NaN among the row labels, but leaves alone in the header.
READ_AS_BLANK = {"NA", "N/A", "n/a", "#NA", "#N/A", "<NA>", "NULL", "null", "None", "NaN", "nan"}
# What pandas and polars call a column without a heading.
UNNAMED = re.compile(r"Unnamed: \d+|_duplicated_\d+|__UNNAMED__\d+")
TOTALS = {"total", "totals", "grand total", "sum", "mean", "average"}


def is_blank(cell: object) -> bool:
    if isinstance(cell, str | bytes):
        return not cell.strip()
    if isinstance(cell, float | np.floating):
        return bool(cell != cell)
    pandas = sys.modules.get("pandas")
    return cell is None or (pandas is not None and (cell is pandas.NA or cell is pandas.NaT))


def is_unnamed(label: Hashable) -> bool:
    return is_blank(label) or (isinstance(label, str) and bool(UNNAMED.fullmatch(label)))


def is_total(label: Hashable) -> bool:
    return isinstance(label, str) and label.strip().casefold() in TOTALS


def places(given: Labels, known: Labels) -> Array:
    """Where each given label stands among the known ones, or −1.

    Equal labels come first. Then a label also matches the text that it would be read from.
    """
    if given == known:
        return np.arange(len(known))
    positions = {label: k for k, label in enumerate(known) if not is_blank(label)}
    found = np.array([positions.get(label, -1) for label in given], dtype=int)
    if (found >= 0).all():
        return found
    free: dict[Hashable, list[int]] = {}
    for k in np.setdiff1d(np.arange(len(known)), found).tolist():
        free.setdefault(_as_read(known[k]), []).append(k)
    for k in np.flatnonzero(found < 0).tolist():
        rivals = free.get(_as_read(given[k]), [])
        rivals = [j for j in rivals if not isinstance(given[k], str) or type(known[j]) is not str]
        if len(rivals) == 1 and rivals[0] not in found:
            found[k] = rivals[0]
    return found


def _as_read(label: Hashable) -> Hashable:
    """The value that a reader would make of this label."""
    if isinstance(label, tuple):
        return tuple(map(_as_read, label))
    if is_blank(label) or label in READ_AS_BLANK:
        return None
    if isinstance(label, str):
        for parse in (int, float, datetime.datetime.fromisoformat):
            with suppress(ValueError):
                return parse(label)
    if type(label) is datetime.date:
        return datetime.datetime.combine(label, datetime.time())
    return label


def repeated(labels: Labels) -> list[str]:
    counts = Counter(None if is_blank(label) else label for label in labels)
    return [repr(label) for label, count in counts.items() if count > 1]


def mismatch(given: Labels, known: Labels, names: tuple[str, str], partial: bool) -> str:
    """Why the labels of names[0] are not those of names[1]. Empty if they are."""
    for labels, name in zip((known, given), names[::-1], strict=True):
        if twice := repeated(labels):
            return f"there are duplicate labels in {name}: {listing(twice)}"
    found = places(given, known)
    extra = [given[k] for k in np.flatnonzero(found < 0).tolist()]
    unused = [known[k] for k in np.setdiff1d(np.arange(len(known)), found)]
    sides = zip(names, (extra, [] if partial else unused), strict=True)
    only = [f"only in {side}: {listing(list(map(repr, own)))}" for side, own in sides if own]
    if not only:
        return ""
    text = f"the labels of {names[0]} do not match those of {names[1]} ({'; '.join(only)})"
    return text + _cause(extra, unused)


def _cause(extra: Labels, unused: Labels) -> str:
    texts = [[label for label in side if isinstance(label, str)] for side in (extra, unused)]
    for fold, cause in ((_unspaced, "by a space"), (_uncased, "by case or by accents")):
        folded = {fold(label): label for label in texts[1]}
        if near := [label for label in texts[0] if fold(label) in folded]:
            return f". {near[0]!r} and {folded[fold(near[0])]!r} differ only {cause}."
    if totals := [label for label in (*extra, *unused) if is_total(label)]:
        return f". Drop {totals[0]!r}, which is not a variable."
    return ""


def _unspaced(label: str) -> str:
    """Zero-width spaces and byte-order marks count as spaces."""
    return "".join(c for c in label if not (c.isspace() or unicodedata.category(c) == "Cf"))


def _uncased(label: str) -> str:
    letters = unicodedata.normalize("NFKD", _unspaced(label).casefold())
    return "".join(c for c in letters if not unicodedata.combining(c))
