"""Put weights, masks and bounds in the order of the matrix that they go with."""

from typing import Any

import numpy as np

from cvxnear.linalg import Array
from cvxnear.nearest.tables.cells import are_false, read_number, read_numbers
from cvxnear.nearest.tables.labels import Labels, describe_mismatch, match_labels
from cvxnear.nearest.tables.reading_advice import reading_advice
from cvxnear.nearest.tables.sheets import Sheet, as_sheet, is_from_library
from cvxnear.nearest.tables.square import Table, read_table, variables_without_data

MAY_OMIT_LABELS = ("fixed", "lower", "upper")  # the others must cover every variable with data


def read_aligned(data: Any, name: str, table: Table) -> Array | None:
    """The argument `name` as a float array, in the order of the table's labels.

    NaN stands for a label that is left out, and in `fixed` for False. If the argument or the table
    has no labels, the order stays as it is.
    """
    if data is None:
        return None
    n = len(table.values)
    if name in MAY_OMIT_LABELS and _is_series_of_pairs(data):
        data = data.to_dict()
    if name == "fixed" and _is_collection_of_pairs(data):
        data = dict.fromkeys(data, True)
    original = as_sheet(data, name, table.names())
    if used := original.used_lines():
        original = original.take(used)
    sheet = original if name in MAY_OMIT_LABELS else _flatten_if_vector(original, n)
    if all(axis is None for axis in sheet.axes) or sheet.cells.ndim > 2:
        return _read_values(sheet)
    if table.labels is None and not isinstance(data, dict):
        return read_table(data, name).values if sheet.cells.shape == (n, n) else _read_values(sheet)
    return _align_by_label(sheet, table, original)


def _is_series_of_pairs(data: Any) -> bool:
    """Whether it is a pandas Series whose index holds distinct pairs of labels."""
    if not is_from_library(data, "pandas", "Series"):
        return False
    return data.index.nlevels == 2 and data.index.is_unique


def _is_collection_of_pairs(data: Any) -> bool:
    """Whether it is a set or a list of pairs of labels. A list of pairs of numbers is a matrix."""
    if not isinstance(data, set | frozenset | list):
        return False
    if not all(isinstance(item, tuple) and len(item) == 2 for item in data):
        return False
    return not isinstance(data, list) or any(read_number(first) is None for first, _ in data)


def _flatten_if_vector(sheet: Sheet, n: int) -> Sheet:
    """Turn a single column or row, as a file gives weights, into a vector with its labels."""
    if sheet.cells.ndim != 2 or n == 1 or 1 not in sheet.cells.shape:
        return sheet
    long_axis = 1 if sheet.cells.shape[1] > 1 else 0
    return sheet._replace(cells=sheet.cells.ravel(), axes=(sheet.axes[long_axis],))


def _align_by_label(sheet: Sheet, table: Table, original: Sheet) -> Array:
    """Put each cell at its labels' position in the table. Raises ValueError if they do not match.

    `original` is the sheet in the shape that it came in, from which the error draws its advice.
    """
    labels = table.names()
    axes = _labelled_axes(sheet, labels)
    names = sheet.name, "the matrix"
    may_omit = sheet.name in MAY_OMIT_LABELS or variables_without_data(table.values)
    mismatches = (describe_mismatch(axis, labels, names, may_omit) for axis in axes)
    mismatch = next(filter(None, mismatches), "")
    if not mismatch and len(axes) == sheet.cells.ndim:
        aligned = np.full((len(labels),) * sheet.cells.ndim, np.nan)
        aligned[np.ix_(*(match_labels(axis, labels) for axis in axes))] = _read_values(sheet)
        return aligned
    # pandas numbers rows that were given no labels. Beside a matrix that is not from pandas, those
    # numbers cannot be meant as labels.
    is_unlabelled = all(isinstance(axis, range) for axis in axes) and table.pandas_axes is None
    if is_unlabelled and set(sheet.cells.shape) == {len(labels)}:
        return _read_values(sheet)
    mismatch = mismatch or f"the rows of {sheet.name} have no labels"
    raise ValueError(mismatch.removesuffix(".") + reading_advice(original))


def _labelled_axes(sheet: Sheet, table_labels: Labels) -> list[Labels]:
    """The labels of each axis that has any. In a square sheet, one named axis stands for both.

    It does not if the other is numbered by default, and those numbers are labels of the table.
    """
    axes = [axis for axis in sheet.axes if axis is not None]
    shape = sheet.cells.shape
    named = [axis for axis in axes if not isinstance(axis, range)]
    if len(shape) != 2 or shape[0] != shape[1] or len(named) != 1:
        return axes
    if len(axes) == 2 and (match_labels(range(shape[0]), table_labels) >= 0).all():
        return axes
    return named * 2


def _read_values(sheet: Sheet) -> Array:
    """The cells as floats. In the mask `fixed`, True is 1 and False is NaN, unlike the number 0."""
    if sheet.name != "fixed":
        return read_numbers(sheet)
    values = 1.0 if sheet.cells.dtype == bool else read_numbers(sheet)
    return np.where(are_false(sheet.cells), np.nan, values)
