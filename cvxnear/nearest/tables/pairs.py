"""Tables that list each pair of variables once, in whichever order and spelling."""

from collections.abc import Hashable, Iterable
from numbers import Integral
from typing import Any

import numpy as np

from cvxnear.linalg import Array
from cvxnear.nearest.tables.cells import are_blank, read_number
from cvxnear.nearest.tables.labels import (
    Labels,
    find_labels,
    is_blank,
    is_total,
    is_unnamed,
    match_labels,
    plain_spelling,
)
from cvxnear.nearest.tables.sheets import Sheet

Entry = tuple[Any, Any]  # a pair of labels, and its cell


def are_pairs(keys: Labels, matrix_labels: Labels) -> bool:
    """Whether each key is a pair of labels, and none is one of `matrix_labels` itself."""
    if not all(isinstance(key, tuple) and len(key) == 2 for key in keys):
        return False
    tuples = [label for label in matrix_labels if isinstance(label, tuple)]
    return not tuples or bool((find_labels(keys, tuples) < 0).all())


def sheet_of_pairs(entries: Iterable[Entry], name: str) -> Sheet:
    """The sheet of ((row, column), cell) entries, blank elsewhere.

    Raises ValueError if a pair is given two values.
    """
    rows: dict[Hashable, int] = {}
    columns: dict[Hashable, int] = {}
    given: dict[tuple[int, int], Any] = {}
    for (row, column), cell in entries:
        position = rows.setdefault(row, len(rows)), columns.setdefault(column, len(columns))
        if is_blank(cell):
            continue
        first = given.setdefault(position, cell)
        if first is not cell and read_number(first) != read_number(cell):
            raise ValueError(f"{name}[{row}, {column}] is listed twice, as {first} and as {cell}")
    dtype = float if all(isinstance(cell, float) for cell in given.values()) else object
    cells = np.full((len(rows), len(columns)), np.nan, dtype)
    for position, cell in given.items():
        cells[position] = cell
    return Sheet(name, cells, (list(rows), list(columns)), lists_pairs=True)


def in_matrix_spelling(sheet: Sheet, matrix_labels: Labels) -> Sheet:
    """A list of pairs with each label as the matrix spells it.

    Positions stand for labels too, unless one of 0, …, n − 1 is a label itself.
    """
    names = _all_labels(sheet)
    positions = find_labels(names, matrix_labels).tolist()
    every_position = range(len(matrix_labels))
    are_positions = all(is_position(name, len(matrix_labels)) for name in names)
    if are_positions and (find_labels(every_position, matrix_labels) < 0).all():
        positions = names
    found = zip(names, positions, strict=True)
    spelling = {name: matrix_labels[k] for name, k in found if k >= 0 and name != matrix_labels[k]}
    return sheet_of_pairs(_entries(sheet, spelling), sheet.name) if spelling else sheet


def is_position(label: Hashable, order: int) -> bool:
    """Whether the label is one of the integers 0, …, order − 1."""
    return isinstance(label, Integral) and not isinstance(label, bool) and 0 <= int(label) < order


def in_one_spelling(sheet: Sheet) -> Sheet:
    """A list of pairs in which labels that differ by case or spaces all have their first spelling.

    They stay different variables if they are paired with each other, or with the same third one.
    """
    first: dict[Hashable, Hashable] = {}
    spelling = {name: first.setdefault(plain_spelling(name), name) for name in _all_labels(sheet)}
    if len(first) == len(spelling):
        return sheet
    merged: dict[Entry, Entry] = {}
    distinct = set()
    for pair, cell in _entries(sheet, {}):
        row, column = (spelling[name] for name in pair)
        if is_blank(cell):
            continue
        if row == column and pair[0] != pair[1]:
            distinct.add(row)
        other = merged.setdefault((row, column), pair)
        distinct |= {spelling[a] for a, b in zip(pair, other, strict=True) if a != b}
    spelling = {name: usual for name, usual in spelling.items() if usual not in distinct}
    return sheet_of_pairs(_entries(sheet, spelling), sheet.name) if spelling else sheet


def _all_labels(sheet: Sheet) -> list[Any]:
    """The labels of the rows, and then those that only the columns have."""
    return list(dict.fromkeys(label for axis in sheet.axes for label in axis or ()))


def _entries(sheet: Sheet, spelling: dict[Hashable, Hashable]) -> Iterable[Entry]:
    """The entries that have a value, and one of each line, with the labels respelt."""
    rows, columns = ([spelling.get(label, label) for label in axis or ()] for axis in sheet.axes)
    is_listed = ~are_blank(sheet.cells)
    is_listed[:1] = is_listed[:, :1] = True  # this keeps every label, and their order
    return (((rows[i], columns[j]), sheet.cells[i, j]) for i, j in np.argwhere(is_listed).tolist())


def squared(sheet: Sheet) -> Sheet | None:
    """The square sheet over the labels of both axes, if these differ as in a list of pairs.

    Else None. Such a list has no diagonal, so its first and last label are on one axis only.
    """
    rows, columns = (list(axis or ()) for axis in sheet.axes)
    if not sheet.lists_pairs:
        matches = match_labels(columns, rows).tolist()
        columns = [rows[k] if k >= 0 else label for label, k in zip(columns, matches, strict=True)]
    has_duplicates = len(set(rows)) < len(rows) or len(set(columns)) < len(columns)
    if has_duplicates or set(rows) == set(columns) or not sheet.cells.size:
        return None
    labels = _order_of_labels(rows, columns)
    position = {label: k for k, label in enumerate(labels)}
    block = np.ix_([position[row] for row in rows], [position[column] for column in columns])
    is_given = np.zeros((len(labels),) * 2, bool)
    is_given[block] = ~are_blank(sheet.cells)
    # Observations, or the correlations between two groups, share no label and have more values.
    is_block = len(labels) == len(rows) + len(columns) and is_given.sum() >= len(labels)
    has_total = any(map(is_total, labels)) and any(map(is_blank, labels))  # as in "Total,,1.9"
    if is_block or has_total or is_given.diagonal().any():
        return None
    if not (sheet.lists_pairs or _is_triangle(sheet, is_given, block)):
        return None
    dtype = sheet.cells.dtype if sheet.cells.dtype.kind in "fc" else object
    cells = np.full(is_given.shape, np.nan, dtype)
    cells[block] = sheet.cells
    return Sheet(sheet.name, cells, (labels, labels))


def _order_of_labels(rows: list[Any], columns: list[Any]) -> list[Any]:
    """All the labels, in the order of an upper or a lower triangle. Positions are sorted."""
    is_lower = rows[0] in columns and columns[0] not in rows
    labels = list(dict.fromkeys(columns + rows if is_lower else rows + columns))
    return sorted(labels) if all(is_position(label, len(labels)) for label in labels) else labels


def _is_triangle(sheet: Sheet, is_given: Array, block: tuple[Array, ...]) -> bool:
    """Whether a table of unknown origin can only be a triangle without its diagonal.

    A misspelt label, a column of means or a shifted header must not become one more variable.
    `is_given` marks the values in the square table, where the sheet's cells lie at `block`.
    """
    if any(isinstance(axis, range) or any(map(is_unnamed, axis or ())) for axis in sheet.axes):
        return False
    if all(read_number(cell) == 1 for cell in sheet.cells.diagonal()):
        return False
    has_empty_line = not (is_given[block].any(axis=0).all() and is_given[block].any(axis=1).all())
    lacks_one_label = min(sheet.cells.shape) == len(is_given) - 1
    return lacks_one_label and not has_empty_line and not (is_given & is_given.T).any()
