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
from cvxnear.runtime.text import listing

Labels = Sequence[Hashable]
# What `read_csv` turns into NaN among the row labels, but leaves alone in the header.
READ_AS_BLANK = {"NA", "N/A", "n/a", "#NA", "#N/A", "<NA>", "NULL", "null", "None", "NaN", "nan"}
# What pandas and polars call a column without a heading.
UNNAMED = re.compile(r"Unnamed: \d+|_duplicated_\d+|__UNNAMED__\d+")
# The labels of a row or column that a spreadsheet adds, and that is not a variable.
TOTALS = {"total", "totals", "grand total", "sum", "mean", "average"}


def is_blank(cell: object) -> bool:
    """Whether it is empty text, NaN, None, or one of pandas's missing values."""
    if isinstance(cell, str | bytes):
        return not cell.strip()
    if isinstance(cell, float | np.floating):
        return bool(cell != cell)  # only NaN differs from itself
    pandas = sys.modules.get("pandas")
    return cell is None or (pandas is not None and (cell is pandas.NA or cell is pandas.NaT))


def is_unnamed(label: Hashable) -> bool:
    """Whether the label is blank, or a reader's stand-in for a missing heading."""
    return is_blank(label) or (isinstance(label, str) and bool(UNNAMED.fullmatch(label)))


def is_total(label: Hashable) -> bool:
    """Whether the label is a word such as "Total" or "Mean"."""
    return isinstance(label, str) and label.strip().casefold() in TOTALS


def match_labels(labels: Labels, reference: Labels) -> Array:
    """The position of each label in `reference`, or −1 if it is not there.

    Equal labels are matched first. Of the rest, a label matches one that a CSV reader would turn
    into the same value, such as 5 and "0005", if there is only one such. Two texts never do.
    """
    if labels == reference:
        return np.arange(len(reference))
    position_of = {label: k for k, label in enumerate(reference) if not is_blank(label)}
    positions = np.array([position_of.get(label, -1) for label in labels], dtype=int)
    if (positions >= 0).all():
        return positions
    unmatched: dict[Hashable, list[int]] = {}
    for j in np.setdiff1d(np.arange(len(reference)), positions).tolist():
        unmatched.setdefault(_as_read_from_csv(reference[j]), []).append(j)
    for k in np.flatnonzero(positions < 0).tolist():
        candidates = unmatched.get(_as_read_from_csv(labels[k]), [])
        if isinstance(labels[k], str):
            candidates = [j for j in candidates if type(reference[j]) is not str]
        if len(candidates) == 1 and candidates[0] not in positions:
            positions[k] = candidates[0]
    return positions


def _as_read_from_csv(label: Hashable) -> Hashable:
    """The number, datetime or None that a CSV reader would make of this label, or else itself."""
    if isinstance(label, tuple):
        return tuple(map(_as_read_from_csv, label))
    if is_blank(label) or label in READ_AS_BLANK:
        return None
    if isinstance(label, str):
        for parse in (int, float, datetime.datetime.fromisoformat):
            with suppress(ValueError):
                return parse(label)
    if type(label) is datetime.date:
        return datetime.datetime.combine(label, datetime.time())
    return label


def describe_mismatch(
    labels: Labels, reference: Labels, names: tuple[str, str], may_omit: Array | bool = False
) -> str:
    """Say which labels are repeated, or are on one side only. Empty if the two sides match.

    `names` are what the text calls the two sides. `may_omit` marks the labels of `reference` that
    need not be among `labels`.
    """
    name, reference_name = names
    for side, side_name in ((reference, reference_name), (labels, name)):
        if duplicates := _duplicates(side):
            return f"there are duplicate labels in {side_name}: {listing(duplicates)}"
    positions = match_labels(labels, reference)
    extra = [labels[k] for k in np.flatnonzero(positions < 0).tolist()]
    is_omitted = ~np.isin(np.arange(len(reference)), positions)
    omitted = [reference[k] for k in np.flatnonzero(is_omitted).tolist()]
    lacking = [reference[k] for k in np.flatnonzero(is_omitted & np.logical_not(may_omit)).tolist()]
    differences = []
    if extra:
        differences.append(f"only in {name}: {listing(list(map(repr, extra)))}")
    if lacking:
        differences.append(f"only in {reference_name}: {listing(list(map(repr, lacking)))}")
    if not differences:
        return ""
    text = f"the labels of {name} do not match those of {reference_name} ({'; '.join(differences)})"
    return text + _likely_cause(extra, omitted)


def _duplicates(labels: Labels) -> list[str]:
    """The repr of each label that occurs more than once. All blanks count as the same label."""
    counts = Counter(None if is_blank(label) else label for label in labels)
    return [repr(label) for label, count in counts.items() if count > 1]


def _likely_cause(extra: Labels, omitted: Labels) -> str:
    """A sentence on unmatched labels that differ only in spelling, or on a total, if any."""
    extra_texts = [label for label in extra if isinstance(label, str)]
    omitted_texts = [label for label in omitted if isinstance(label, str)]
    causes = {"by a space": _without_spaces, "by case or by accents": _plain_letters}
    for cause, simplify in causes.items():
        by_simple_form = {simplify(label): label for label in omitted_texts}
        for label in extra_texts:
            if simplify(label) in by_simple_form:
                return f". {label!r} and {by_simple_form[simplify(label)]!r} differ only {cause}."
    if totals := [label for label in (*extra, *omitted) if is_total(label)]:
        return f". Drop {totals[0]!r}, which is not a variable."
    return ""


def _without_spaces(label: str) -> str:
    """The label without white space, zero-width spaces or byte-order marks."""
    return "".join(c for c in label if not (c.isspace() or unicodedata.category(c) == "Cf"))


def _plain_letters(label: str) -> str:
    """The label in lower case, without spaces or accents."""
    letters = unicodedata.normalize("NFKD", _without_spaces(label).casefold())
    return "".join(c for c in letters if not unicodedata.combining(c))
