"""Read a square table with both axes in one order, or say what is wrong with its shape."""

import re
import sys
from typing import Any, NamedTuple

import numpy as np

from cvxnear.linalg import Array
from cvxnear.nearest.nearest_report import NearestWarning
from cvxnear.nearest.tables.cells import is_word, read_numbers, without_dashes
from cvxnear.nearest.tables.containers import as_sheet, is_from_library
from cvxnear.nearest.tables.labels import (
    Labels,
    describe_mismatch,
    is_numbering,
    is_total,
    match_labels,
    plain_spelling,
)
from cvxnear.nearest.tables.pairs import in_one_spelling, squared
from cvxnear.nearest.tables.reading_advice import reading_advice, triangle_advice
from cvxnear.nearest.tables.sheets import Sheet
from cvxnear.reporting.notices import warn_caller

SECOND_ITEM = re.compile(r"\(?2[.)]\s")  # rows that start at "2. Age" are not columns 1, 2, …
TOTAL_ERROR = 0.05  # of the largest entry; the cells that a total adds up may have been rounded


class Table(NamedTuple):
    """A square matrix, with NaN for blanks. It may be a view of the caller's: never write to it."""

    values: Array
    labels: Labels | None = None  # in the order of both axes
    pandas_axes: tuple[Any, Any] | None = None  # the answer's index and columns, for a DataFrame

    def names(self) -> Labels:
        """What messages call the rows: their labels, or else their positions."""
        return range(len(self.values)) if self.labels is None else self.labels

    def labelled(self, matrix: Array | None) -> Any:
        """The matrix as a DataFrame with this table's axes, if the table came from one."""
        if self.pandas_axes is None or matrix is None:
            return matrix
        return sys.modules["pandas"].DataFrame(matrix, *self.pandas_axes, copy=False)

    def with_row_labels(self, matrix: Array | None) -> Any:
        """The matrix as a DataFrame with this table's index, if the table came from one."""
        if self.pandas_axes is None or matrix is None:
            return matrix
        return sys.modules["pandas"].DataFrame(matrix, self.pandas_axes[0], copy=False)


def variables_without_data(values: Array) -> Array:
    """A mask of the variables whose row, column and diagonal entry are all NaN."""
    is_absent = np.isnan(values.diagonal())
    if is_absent.any():
        is_blank = np.isnan(values)
        is_absent &= is_blank.all(axis=0) & is_blank.all(axis=1)
    return is_absent


def read_table(data: Any, name: str) -> Table:
    """The argument `name` as a square array of floats, with its columns in the order of its rows.

    Empty rows and columns without a label are dropped. Raises ValueError if the rest is neither
    square nor a list of pairs, has a cell that is not a number, or has labels that do not match.
    """
    given = as_sheet(data, name)
    sheet = _as_square(given.trimmed())
    labels, column_order = _common_labels(sheet)
    if column_order is not None:
        columns = [(sheet.axes[1] or ())[k] for k in column_order]
        sheet = sheet._replace(cells=sheet.cells[:, column_order], axes=(sheet.axes[0], columns))
    values = read_numbers(sheet._replace(cells=without_dashes(sheet.cells)))
    if labels is not None and is_total(labels[-1]) and _ends_in_totals(values):
        warn_caller(f"{labels[-1]!r} in {name} only sums up the other rows.", NearestWarning)
    if not is_from_library(data, "pandas", "DataFrame", "Series"):
        return Table(values, labels)
    return Table(values, labels, _answer_axes(data, given, sheet))


def _as_square(sheet: Sheet) -> Sheet:
    """The sheet if it is square, or the table of the pairs that it lists. Else a ValueError."""
    shape = sheet.cells.shape
    if len(shape) == 2 and all(sheet.axes) and sheet.axes[0] != sheet.axes[1]:
        if sheet.lists_pairs:
            sheet = in_one_spelling(sheet)
        if sheet.lists_pairs or not naming_axis(sheet):
            sheet = squared(sheet) or sheet
        shape = sheet.cells.shape
    if not shape:
        read_numbers(sheet)  # this raises a better error for text, such as a file's name
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        advice = reading_advice(sheet) or _shape_advice(sheet)
        raise ValueError(f"{sheet.name} must be a square matrix, but its shape is {shape}{advice}")
    return sheet


def naming_axis(sheet: Sheet) -> Labels | None:
    """The labels that stand for both axes of a square sheet, if the other axis has none.

    Nor has an axis whose lines are only counted, with numbers that are not the other's labels.
    """
    if sheet.cells.ndim != 2 or sheet.cells.shape[0] != sheet.cells.shape[1]:
        return None
    rows, columns = sheet.axes
    if rows is None or columns is None:
        return columns if rows is None else rows
    if isinstance(rows, range) != isinstance(columns, range) and set(rows).isdisjoint(columns):
        return columns if isinstance(rows, range) else rows
    for counted, named in ((rows, columns), (columns, rows)):
        if rows != columns and is_numbering(counted) and (match_labels(counted, named) < 0).all():
            return None if SECOND_ITEM.match(str(named[0])) else named
    return None


def _common_labels(sheet: Sheet) -> tuple[Labels | None, Array | None]:
    """The labels of both axes, and the permutation that sorts the columns as the rows are sorted.

    The permutation is None if they already are. Raises ValueError if the two axes do not match.
    """
    rows, columns = sheet.axes
    if named := naming_axis(sheet):
        _raise_if(describe_mismatch(named, named, (sheet.name, sheet.name)), sheet)
        return named, None
    if rows is None or columns is None:
        return None, None
    _raise_if(_mismatch_of_axes(sheet), sheet)
    order = np.argsort(match_labels(columns, rows))
    labels = rows
    if rows != columns:  # a header keeps what a column of labels loses, such as leading zeros
        pairs = zip(rows, (columns[k] for k in order), strict=True)
        labels = [
            heading if isinstance(heading, str) and not isinstance(row, str) else row
            for row, heading in pairs
        ]
    is_permuted = (np.diff(order) < 0).any()
    return labels, order if is_permuted else None


def _answer_axes(data: Any, given: Sheet, sheet: Sheet) -> tuple[Any, Any]:
    """The index and the columns of the answer to pandas `data`, from its first and its final sheet.

    A column whose label differs from its row's only in spelling takes that of the row.
    """
    rows, columns = (axis or () for axis in sheet.axes)
    if rows != columns:
        pairs = zip(rows, columns, strict=True)
        columns = [
            row
            if isinstance(row, str) and plain_spelling(row) == plain_spelling(column)
            else column
            for row, column in pairs
        ]
    is_table = given.cells.shape == data.shape
    index, headings = (
        _pandas_index(labels, data.axes[k] if is_table else None, given.axes[k])
        for k, labels in enumerate((rows, columns))
    )
    return index, headings


def _pandas_index(labels: Labels, original: Any, original_labels: Labels | None) -> Any:
    """The labels as a pandas index, with the type and name of the `original` if it has them."""
    if original is None:
        return sys.modules["pandas"].Index(labels)
    if labels == original_labels:
        return original
    position = {label: k for k, label in enumerate(original_labels or ())}
    if all(label in position for label in labels):
        return original[[position[label] for label in labels]]
    return sys.modules["pandas"].Index(labels)


def _raise_if(mismatch: str, sheet: Sheet) -> None:
    """Unless the text of a mismatch is empty, raise it, with any advice on reading the file."""
    if mismatch:
        advice = reading_advice(sheet) or triangle_advice(sheet)
        raise ValueError(mismatch.removesuffix(".") + advice)


def _mismatch_of_axes(sheet: Sheet) -> str:
    """Say how the labels of the columns differ from those of the rows. Empty if they match."""
    rows, columns = (axis or () for axis in sheet.axes)
    return describe_mismatch(columns, rows, (f"the columns of {sheet.name}", "its rows"))


def _shape_advice(sheet: Sheet) -> str:
    """The end of a sentence on why the sheet may not be square. Empty if there is no clue."""
    if sheet.cells.ndim != 2:
        lists_pairs = sheet.axes[0] and all(isinstance(label, tuple) for label in sheet.axes[0])
        return ": make a table of it with unstack" if lists_pairs else ""
    rows, columns = (axis or () for axis in sheet.axes)
    if (match_labels(rows, columns) >= 0).any() and not isinstance(rows, range):
        return f": {_mismatch_of_axes(sheet)}".removesuffix(".") + triangle_advice(sheet)
    if rows and all(isinstance(row, tuple) and row[0] in columns for row in rows):
        return ": if it is a stack, put each matrix's rows together with swaplevel().sort_index()"
    if (
        sheet.cells.shape[1] == 3
        and len(sheet.cells)
        and all(map(is_word, sheet.cells[:, :2].flat))
    ):
        return ": it lists pairs, so make a dict of it, {(first, second): value}"
    if advice := triangle_advice(sheet):
        return advice
    if sheet.cells.shape[0] > sheet.cells.shape[1] > 1:
        return ": if its rows are observations, pass their correlation or covariance matrix"
    return ""


def _ends_in_totals(values: Array) -> bool:
    """Whether the last row is about the sum, or the mean, of the rows above it."""
    body = values[:-1, :-1]
    if len(body) < 2:
        return False
    last_row = values[-1, :-1]
    sums = body.sum(axis=0)
    allowed = TOTAL_ERROR * np.abs(body).max()
    return any((np.abs(last_row - total) <= allowed).all() for total in (sums, sums / len(body)))
