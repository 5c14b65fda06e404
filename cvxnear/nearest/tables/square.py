"""Read a square table with both axes in one order, or say what is wrong with its layout."""

import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cvxnear.linalg import Array
from cvxnear.nearest.nearest_report import NearestWarning
from cvxnear.nearest.tables.cells import number, numbers
from cvxnear.nearest.tables.labels import Labels, is_total, is_unnamed, mismatch, places
from cvxnear.nearest.tables.sheets import Sheet, as_sheet, is_a
from cvxnear.reporting.notices import warn_caller

SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "bars", ",": "commas"}
TOTAL_ERROR = 0.05  # of the largest entry; the cells that a total adds up may have been rounded


class Table(NamedTuple):
    """A square matrix, with NaN for blanks. It may be a view of the caller's: never write to it."""

    values: Array
    labels: Labels | None = None  # in the order of both axes
    axes: tuple[Any, Any] | None = None  # the index and columns of the answer, if it is a DataFrame
    is_strict: bool = False  # as for a Sheet

    def names(self) -> Labels:
        """What messages call the rows."""
        return range(len(self.values)) if self.labels is None else self.labels

    def dress(self, matrix: Array | None) -> Any:
        if self.axes is None or matrix is None:
            return matrix
        return sys.modules["pandas"].DataFrame(matrix, *self.axes, copy=False)

    def dress_rows(self, matrix: Array | None) -> Any:
        if self.axes is None or matrix is None:
            return matrix
        return sys.modules["pandas"].DataFrame(matrix, self.axes[0], copy=False)


def read_table(data: Any, name: str) -> Table:
    sheet, axes = as_sheet(data, name), None
    if is_a(data, "pandas", "DataFrame"):
        axes = data.index, data.columns
    if kept := sheet.used_lines():
        sheet, axes = sheet.take(kept), axes and (axes[0][kept[0]], axes[1][kept[1]])
    shape = sheet.cells.shape
    if not shape:
        numbers(sheet)  # which names whatever is not even a number
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        cause = layout_fault(sheet) or _shape_fault(sheet)
        raise ValueError(f"{name} must be a square matrix, but its shape is {shape}{cause}")
    labels, order = _common_labels(sheet)
    values = numbers(sheet)
    if order is not None:
        values, axes = values[:, order], axes and (axes[0], axes[1][order])
    if labels is not None and is_total(labels[-1]) and _ends_in_totals(values):
        warn_caller(f"{labels[-1]!r} in {name} only sums up the other rows.", NearestWarning)
    return Table(values, labels, axes, sheet.is_strict)


def _common_labels(sheet: Sheet) -> tuple[Labels | None, Array | None]:
    """The labels, and the order of the columns that matches the rows if theirs does not."""
    rows, columns = sheet.axes
    if rows is None or columns is None:
        return columns if rows is None else rows, None
    if isinstance(rows, range) != isinstance(columns, range) and set(rows).isdisjoint(columns):
        named = columns if isinstance(rows, range) else rows
        if not (fault := mismatch(named, named, (sheet.name, sheet.name), False)):
            return named, None
    elif not (fault := _axes_fault(sheet)):
        order = np.argsort(places(columns, rows))
        # A header keeps what a column of labels loses, such as leading zeros.
        pairs = zip(rows, (columns[k] for k in order), strict=True)
        labels = rows if rows == columns else [b if isinstance(b, str) else a for a, b in pairs]
        return labels, order if (np.diff(order) < 0).any() else None
    if sheet.is_strict:
        raise ValueError(fault.removesuffix(".") + layout_fault(sheet))
    warn_caller(f"{sheet.name} was read by position, since {fault}", NearestWarning)
    return None, None


def _axes_fault(sheet: Sheet) -> str:
    rows, columns = (axis or () for axis in sheet.axes)
    return mismatch(columns, rows, (f"the columns of {sheet.name}", "its rows"), False)


def layout_fault(sheet: Sheet) -> str:
    """The end of a sentence, if the sheet shows that its file was read with the wrong options."""
    return next((f": {fault}" for fault in _layout_faults(sheet)), "")


def _layout_faults(sheet: Sheet) -> Iterator[str]:
    if sheet.cells.ndim != 2 or sheet.axes[1] is None:
        return
    rows, columns = sheet.axes[0] or (), sheet.axes[1]
    lines = [x for x in (*rows, *sheet.cells[:, :1].ravel()) if isinstance(x, str)]
    for separator, plural in SEPARATORS.items():
        if len(columns) < 2 and 2 * sum(separator in line for line in lines) > len(sheet.cells):
            yield f"its cells are separated by {plural}, so read the file with sep={separator!r}"
    if not sheet.cells.size:
        return
    if rows and all(map(is_unnamed, rows)):
        yield "its first column is empty, so point index_col at the column of the labels"
    if 2 * sum(map(is_unnamed, columns)) > len(columns):
        yield "its columns have no names; if a title stands above them, read it with skiprows"
    first = sheet.cells[:, 0].tolist()
    is_text = all(number(cell) is None for cell in first)
    if is_text and len(columns) == 3 and all(number(cell) is None for cell in sheet.cells[:, 1]):
        yield "it lists pairs, so make a table of it with pivot"
    if is_text or is_unnamed(columns[0]) or 2 * (places(first, columns) >= 0).sum() > len(first):
        if isinstance(rows, range) or is_text:
            yield (
                f"the column {columns[0]!r} holds the labels, so read the file with index_col=0, "
                "or use set_index"
            )
        elif is_unnamed(columns[0]):
            yield "its header is shifted, as happens when only the rows below end in a separator"
    if _are_values(rows) and not _are_values(columns):
        yield "its row labels look like values; if the file has no such labels, drop index_col"
    if _are_values(columns) and (places(columns, rows) < 0).all():
        yield "its column labels look like values; if the file has no header, use header=None"


def _are_values(labels: Labels) -> bool:
    values = np.array([number(label) for label in labels], dtype=float)
    return bool(np.isfinite(values).all() and (values % 1).any())


def _shape_fault(sheet: Sheet) -> str:
    if sheet.cells.ndim != 2:
        is_long = sheet.axes[0] and all(isinstance(label, tuple) for label in sheet.axes[0])
        return ": it lists pairs, so make a table of it with unstack" if is_long else ""
    rows, columns = (axis or () for axis in sheet.axes)
    if (places(rows, columns) >= 0).any() and not isinstance(rows, range):
        return f": {_axes_fault(sheet)}"
    if rows and all(isinstance(row, tuple) and row[0] in columns for row in rows):
        return ": if it is a stack, put each matrix's rows together with swaplevel().sort_index()"
    if sheet.cells.shape[0] > sheet.cells.shape[1] > 1:
        return ": if its rows are observations, pass their correlation or covariance matrix"
    return ""


def _ends_in_totals(values: Array) -> bool:
    body, last = values[:-1, :-1], values[-1, :-1]
    allowed = TOTAL_ERROR * np.abs(body).max(initial=0.0)
    totals = (body.sum(axis=0) / count for count in (1, len(body)))
    return len(body) > 1 and any((np.abs(last - total) <= allowed).all() for total in totals)
