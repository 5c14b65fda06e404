"""Match labels, also where their spelling or type has changed, and say why they do not match."""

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
# What pandas, polars and pyarrow call a column without a heading.
UNNAMED = re.compile(r"Unnamed: \d+|_duplicated_\d+|__UNNAMED__\d+|__index_level_\d+__")
# How R and journals number the lines of a table: 1, V1, X1, [1,], [,1], (1) or 1.
NUMBERED = re.compile(r"[VX]?\W*(\d+)\W*")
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


def is_numbering(labels: Labels) -> bool:
    """Whether the labels only count the lines: 1, 2, … in any of the usual forms, or from 0."""
    if isinstance(labels, range):
        return True
    matches = (NUMBERED.fullmatch(str(label).removesuffix(".0")) for label in labels)
    numbers = [int(match[1]) if match else None for match in matches]
    return any(numbers == list(range(first, first + len(labels))) for first in (0, 1))


def match_labels(labels: Labels, reference: Labels) -> Array:
    """The position of each label in `reference`, or −1. No position is given twice.

    Of several labels that `find_labels` takes for the same one, only an equal one matches.
    """
    if labels == reference:
        return np.arange(len(reference))
    positions = find_labels(labels, reference)
    claims = Counter(positions.tolist())
    if len(claims) == len(labels):
        return positions
    for k, position in enumerate(positions.tolist()):
        if position >= 0 and claims[position] > 1 and _as_given(labels[k]) != reference[position]:
            positions[k] = -1
    return positions


def find_labels(labels: Labels, reference: Labels) -> Array:
    """For each label, the position in `reference` of the one that it stands for, or −1.

    The first of these tests that any label of `reference` passes decides, and only one may pass:
    the two are equal; they are equal but for spaces and Unicode form; but for case too; or a CSV
    reader would turn one into the other, as "0005" into 5.
    """
    position_of = {label: j for j, label in enumerate(reference) if not is_blank(label)}
    positions = np.array([position_of.get(label, -1) for label in labels], dtype=int)
    undecided = np.flatnonzero(positions < 0).tolist()
    for form in (_without_spaces, plain_spelling, _as_read_from_csv):
        if not undecided:
            break
        with_form: dict[Hashable, list[int]] = {}
        for j, label in enumerate(reference):
            with_form.setdefault(form(label), []).append(j)
        candidates = {k: with_form.get(form(labels[k]), []) for k in undecided}
        for k, found in candidates.items():
            if form is _as_read_from_csv and isinstance(labels[k], str):  # "05" is not "5"
                found = [j for j in found if not isinstance(reference[j], str)]
            if len(found) == 1:
                positions[k] = found[0]
        undecided = [k for k in undecided if not candidates[k]]
    return positions


def _as_given(label: Hashable) -> Hashable:
    """The label itself, or None for every kind of blank."""
    return None if is_blank(label) else label


def _without_spaces(label: Hashable) -> Hashable:
    """Text in one Unicode form, without white space, zero-width spaces or byte-order marks."""
    if isinstance(label, tuple):
        return tuple(map(_without_spaces, label))
    if isinstance(label, bytes):  # as HDF5 files and structured arrays hold text
        label = label.decode(errors="surrogateescape")
    if not isinstance(label, str):
        return _as_given(label)
    return "".join(visible(unicodedata.normalize("NFKC", label)).split())


def visible(text: str) -> str:
    """The text without zero-width spaces, byte-order marks and other formatting characters."""
    return text if text.isascii() else "".join(c for c in text if unicodedata.category(c) != "Cf")


def plain_spelling(label: Hashable) -> Hashable:
    """What is the same for all labels that differ only by case, spaces or Unicode form."""
    if isinstance(label, tuple):
        return tuple(map(plain_spelling, label))
    label = _without_spaces(label)
    return label.casefold() if isinstance(label, str) else label


def _as_read_from_csv(label: Hashable) -> Hashable:
    """The number, datetime or None that a CSV reader would make of this label, or else itself."""
    if isinstance(label, tuple):
        return tuple(map(_as_read_from_csv, label))
    if isinstance(label, str):
        label = visible(label).strip()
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
    is_covered = are_among(len(reference), positions) | may_omit
    lacking = [reference[k] for k in np.flatnonzero(~is_covered).tolist()]
    differences = []
    if extra:
        differences.append(f"only in {name}: {listing(list(map(repr, extra)))}")
    if lacking:
        differences.append(f"only in {reference_name}: {listing(list(map(repr, lacking)))}")
    if not differences:
        return ""
    text = f"the labels of {name} do not match those of {reference_name} ({'; '.join(differences)})"
    return text + _likely_cause(extra, lacking, reference)


def are_among(length: int, positions: Array) -> Array:
    """A mask of this length that marks the positions, except those that are −1."""
    return np.bincount(positions + 1, minlength=length + 1)[1:] > 0


def _duplicates(labels: Labels) -> list[str]:
    """The repr of each label that occurs more than once. All blanks count as the same label."""
    counts = Counter(map(_as_given, labels))
    return [repr(label) for label, count in counts.items() if count > 1]


def _likely_cause(extra: Labels, lacking: Labels, reference: Labels) -> str:
    """A sentence on a label that nearly matches one or several in `reference`, or on a total."""
    similar: dict[str, list[Hashable]] = {}
    for label in reference:
        similar.setdefault(_letters_and_digits(label), []).append(label)
    for label in extra:
        found = similar.get(_letters_and_digits(label), []) if isinstance(label, str) else []
        if len(found) > 1:
            return f". {label!r} could be any of {listing(list(map(repr, found)))}."
        if found and plain_spelling(found[0]) == plain_spelling(label):
            return f". {found[0]!r} is there twice, in spellings that differ by case or spaces."
        if found:
            return f". {label!r} and {found[0]!r} differ only by accents or punctuation."
    if totals := [label for label in (*extra, *lacking) if is_total(label)]:
        return f". Drop {totals[0]!r}, which is not a variable."
    return ""


def _letters_and_digits(label: Hashable) -> str:
    """The label in lower case, without spaces, accents or punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", str(label).casefold())))
