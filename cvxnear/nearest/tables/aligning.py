"""Put weights, masks and bounds in the order of the matrix that they go with."""

from typing import Any

import numpy as np

from cvxnear.linalg import Array
from cvxnear.nearest.nearest_report import NearestWarning
from cvxnear.nearest.tables.cells import are_false, number, numbers
from cvxnear.nearest.tables.labels import mismatch, places
from cvxnear.nearest.tables.sheets import Sheet, as_sheet, is_a
from cvxnear.nearest.tables.square import Table, layout_fault, read_table
from cvxnear.reporting.notices import warn_caller

PARTIAL = ("fixed", "lower", "upper")  # these may leave labels out


def read_aligned(data: Any, name: str, table: Table) -> Array | None:
    """NaN stands for a label that is left out, and in `fixed` for False."""
    if data is None:
        return None
    n, is_series = len(table.values), is_a(data, "pandas", "Series")
    if is_series and name in PARTIAL and data.index.nlevels == 2 and data.index.is_unique:
        data = data.to_dict()
    if name == "fixed" and _are_pairs(data):
        data = dict.fromkeys(data, True)
    whole = as_sheet(data, name, table.names())
    if kept := whole.used_lines():
        whole = whole.take(kept)
    sheet = _as_vector(whole, n) if name not in PARTIAL else whole
    if all(axis is None for axis in sheet.axes) or sheet.cells.ndim > 2:
        return _values(sheet)
    if table.labels is None and not isinstance(data, dict):
        return read_table(data, name).values if sheet.cells.shape == (n, n) else _values(sheet)
    return _by_label(sheet, table, whole)


def _are_pairs(data: Any) -> bool:
    """Of labels. In a list, pairs of numbers are the rows of a matrix."""
    if not isinstance(data, set | frozenset | list):
        return False
    are_pairs = all(isinstance(item, tuple) and len(item) == 2 for item in data)
    return are_pairs and (not isinstance(data, list) or any(number(a) is None for a, _ in data))


def _as_vector(sheet: Sheet, n: int) -> Sheet:
    """A single column or row of weights, as a file gives it."""
    if sheet.cells.ndim != 2 or n == 1 or 1 not in sheet.cells.shape:
        return sheet
    along = int(sheet.cells.shape[1] > 1)
    return sheet._replace(cells=sheet.cells.ravel(), axes=(sheet.axes[along],))


def _by_label(sheet: Sheet, table: Table, whole: Sheet) -> Array:
    """`whole` is the sheet in the shape that it came in."""
    known, name, shape = table.names(), sheet.name, sheet.cells.shape
    axes = [axis for axis in sheet.axes if axis is not None]
    if len(shape) == 2 and shape[0] == shape[1]:  # one axis may name both
        named = [axis for axis in axes if not isinstance(axis, range)]
        is_numbered = (places(range(shape[0]), known) >= 0).all()
        axes = named * 2 if len(named) == 1 and not (is_numbered and len(axes) == 2) else axes
    faults = (mismatch(axis, known, (name, "the matrix"), name in PARTIAL) for axis in axes)
    fault = next(filter(None, faults), "")
    if not fault and len(axes) == len(shape):
        aligned = np.full((len(known),) * len(shape), np.nan)
        aligned[np.ix_(*(places(axis, known) for axis in axes))] = _values(sheet)
        return aligned
    fault = fault or f"the rows of {name} have no labels"
    if (sheet.is_strict and (table.is_strict or table.labels is None)) or set(shape) != {
        len(known)
    }:
        raise ValueError(fault.removesuffix(".") + layout_fault(whole))
    if not all(isinstance(axis, range) for axis in axes):
        warn_caller(f"{name} was matched by position, since {fault}", NearestWarning)
    return _values(sheet)


def _values(sheet: Sheet) -> Array:
    if sheet.name != "fixed":
        return numbers(sheet)
    is_mask = sheet.cells.dtype == bool
    return np.where(are_false(sheet.cells), np.nan, 1.0 if is_mask else numbers(sheet))
