"""Read a square table with both axes in one order, or say what is wrong with its shape."""

import sys
from typing import Any, NamedTuple

import numpy as np

from cvxnear.linalg import Array
from cvxnear.nearest.nearest_report import NearestWarning
from cvxnear.nearest.tables.cells import read_numbers
from cvxnear.nearest.tables.labels import Labels, describe_mismatch, is_total, match_labels
from cvxnear.nearest.tables.reading_advice import reading_advice
from cvxnear.nearest.tables.sheets import Sheet, as_sheet, is_from_library
from cvxnear.reporting.notices import warn_caller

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

    Empty rows and columns without a label are dropped. Raises ValueError if the rest is not square,
    has a cell that is not a number, or has different labels on its two axes.
    """
    sheet = as_sheet(data, name)
    pandas_axes = None
    if is_from_library(data, "pandas", "DataFrame"):
        pandas_axes = data.index, data.columns
    if used := sheet.used_lines():
        sheet = sheet.take(used)
        if pandas_axes:
            pandas_axes = data.index[used[0]], data.columns[used[1]]
    shape = sheet.cells.shape
    if not shape:
        read_numbers(sheet)  # this raises a better error for text, such as a file's name
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        advice = reading_advice(sheet) or _shape_advice(sheet)
        raise ValueError(f"{name} must be a square matrix, but its shape is {shape}{advice}")
    labels, column_order = _common_labels(sheet)
    values = read_numbers(sheet)
    if column_order is not None:
        values = values[:, column_order]
        if pandas_axes:
            pandas_axes = pandas_axes[0], pandas_axes[1][column_order]
    if labels is not None and is_total(labels[-1]) and _ends_in_totals(values):
        warn_caller(f"{labels[-1]!r} in {name} only sums up the other rows.", NearestWarning)
    return Table(values, labels, pandas_axes)


def _common_labels(sheet: Sheet) -> tuple[Labels | None, Array | None]:
    """The labels of both axes, and the permutation that sorts the columns as the rows are sorted.

    The permutation is None if they already are. Raises ValueError if the two axes do not match.
    """
    rows, columns = sheet.axes
    if rows is None or columns is None:
        return columns if rows is None else rows, None
    if isinstance(rows, range) != isinstance(columns, range) and set(rows).isdisjoint(columns):
        # One axis has pandas's default numbers, so the other names both, unless it has duplicates.
        named = columns if isinstance(rows, range) else rows
        _raise_if(describe_mismatch(named, named, (sheet.name, sheet.name)), sheet)
        return named, None
    _raise_if(_mismatch_of_axes(sheet), sheet)
    order = np.argsort(match_labels(columns, rows))
    labels = rows
    if rows != columns:  # a header keeps what a column of labels loses, such as leading zeros
        pairs = zip(rows, (columns[k] for k in order), strict=True)
        labels = [heading if isinstance(heading, str) else row for row, heading in pairs]
    is_permuted = (np.diff(order) < 0).any()
    return labels, order if is_permuted else None


def _raise_if(mismatch: str, sheet: Sheet) -> None:
    """Unless the text of a mismatch is empty, raise it, with any advice on reading the file."""
    if mismatch:
        raise ValueError(mismatch.removesuffix(".") + reading_advice(sheet))


def _mismatch_of_axes(sheet: Sheet) -> str:
    """Say how the labels of the columns differ from those of the rows. Empty if they match."""
    rows, columns = (axis or () for axis in sheet.axes)
    return describe_mismatch(columns, rows, (f"the columns of {sheet.name}", "its rows"))


def _shape_advice(sheet: Sheet) -> str:
    """The end of a sentence on why the sheet may not be square. Empty if there is no clue."""
    if sheet.cells.ndim != 2:
        lists_pairs = sheet.axes[0] and all(isinstance(label, tuple) for label in sheet.axes[0])
        return ": it lists pairs, so make a table of it with unstack" if lists_pairs else ""
    rows, columns = (axis or () for axis in sheet.axes)
    if (match_labels(rows, columns) >= 0).any() and not isinstance(rows, range):
        return f": {_mismatch_of_axes(sheet)}"
    if rows and all(isinstance(row, tuple) and row[0] in columns for row in rows):
        return ": if it is a stack, put each matrix's rows together with swaplevel().sort_index()"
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
