"""Put weights, masks and bounds in the order of the matrix that they go with."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from cvxnear.linalg import Array
from cvxnear.nearest.nearest_report import NearestWarning
from cvxnear.nearest.tables.cells import are_blank, are_false, is_word, read_number, read_numbers
from cvxnear.nearest.tables.containers import as_sheet, is_from_library
from cvxnear.nearest.tables.labels import (
    Labels,
    are_among,
    describe_mismatch,
    is_numbering,
    match_labels,
)
from cvxnear.nearest.tables.pairs import in_matrix_spelling, is_position
from cvxnear.nearest.tables.reading_advice import reading_advice
from cvxnear.nearest.tables.sheets import Sheet
from cvxnear.nearest.tables.square import Table, naming_axis, read_table, variables_without_data
from cvxnear.reporting.notices import warn_caller

MAY_OMIT_LABELS = ("fixed", "lower", "upper")  # the others must cover every variable with data


def read_aligned(data: Any, name: str, table: Table) -> Array | None:
    """The argument `name` as a float array, in the order of the table's labels.

    NaN stands for a label that is left out, and in `fixed` for False. If the argument or the table
    has no labels, the order stays as it is.
    """
    if data is None:
        return None
    n = len(table.values)
    if name == "fixed" and (pairs := _listed_pairs(data, n)) is not None:
        data = dict.fromkeys(pairs, True)
    original = as_sheet(data, name, table.names()).trimmed(n)
    sheet = original if name in MAY_OMIT_LABELS else _flatten_if_vector(original, table.names())
    if all(axis is None for axis in sheet.axes) or sheet.cells.ndim > 2:
        return _read_values(sheet)
    if table.labels is None and not _may_name_positions(data, sheet, n):
        return _read_in_given_order(data, sheet, n)
    if sheet.lists_pairs:
        sheet = in_matrix_spelling(sheet, table.names())
    return _align_by_label(sheet, table, original)


def _listed_pairs(data: Any, n: int) -> list[tuple] | None:
    """The pairs of labels or of positions, if `fixed` is a collection of them, and not a mask."""
    is_array = isinstance(data, np.ndarray) and data.shape[1:] == (2,)
    if (is_array and data.dtype.kind in "iuOU") or is_from_library(data, "pandas", "Index"):
        data = data.tolist()
    if (
        not isinstance(data, Collection)
        or isinstance(data, Mapping | str)
        or hasattr(data, "shape")
    ):
        return None
    if isinstance(data, tuple) and all(map(np.isscalar, data)) and len(data) == 2:
        return [data]
    # A tuple of two lists is how NumPy takes all the rows, and then all the columns.
    kinds = tuple if isinstance(data, tuple) else tuple | list
    if not all(isinstance(item, kinds) and len(item) == 2 for item in data):
        return None
    cells = [cell for item in data for cell in item]
    if any(isinstance(cell, bool | np.bool_ | list) for cell in cells):
        return None
    numbers = np.array([read_number(cell) for cell in cells if not is_word(cell)], dtype=complex)
    are_flags = len(numbers) == len(cells) and (np.isin(numbers, (0, 1)) | np.isnan(numbers)).all()
    is_mask = are_flags and len(data) == n
    return None if is_mask else list(map(tuple, data))


def _may_name_positions(data: Any, sheet: Sheet, n: int) -> bool:
    """Whether the labels of an argument must be positions, beside a matrix that has no labels."""
    if isinstance(data, Mapping):
        return True
    is_series = sheet.lists_pairs and data.shape != sheet.cells.shape
    if sheet.name == "weights" and is_series and len(data) == n:  # or one weight for each variable
        return all(is_position(label, n) for axis in sheet.axes for label in axis or ())
    return is_series or (sheet.lists_pairs and sheet.cells.shape != (n, n))


def _read_in_given_order(data: Any, sheet: Sheet, n: int) -> Array:
    """A labelled argument beside a matrix without labels, which leaves nothing to match it with."""
    rows: list[Any] = list(sheet.axes[0] or ())
    if len(rows) == n and all(is_position(row, n) for row in rows) and rows != sorted(rows):
        warn_caller(
            f"The labels of {sheet.name} are positions out of order, but the matrix has no labels, "
            "so they were not used. Sort them, or if that is right, pass .to_numpy().",
            NearestWarning,
        )
    if sheet.lists_pairs and len(data) == data.size:  # a vector with two levels of labels
        return read_numbers(as_sheet(data.to_numpy(), sheet.name))
    return (
        read_table(data, sheet.name).values if sheet.cells.shape == (n, n) else _read_values(sheet)
    )


def _flatten_if_vector(sheet: Sheet, labels: Labels) -> Sheet:
    """Turn a single column or row, as a file gives weights, into a vector with its labels."""
    if sheet.cells.ndim != 2 or len(labels) == 1:
        return sheet
    if sheet.cells.shape[1] == 2 < len(labels) and are_blank(sheet.cells[:, 1]).all():
        sheet = sheet._replace(cells=sheet.cells[:, :1])  # the rows ended in a separator
    if 1 not in sheet.cells.shape:
        return sheet
    if sheet.lists_pairs and sheet.cells.size < len(labels):  # the pairs of a single variable
        return sheet
    long_axis = 1 if sheet.cells.shape[1] > 1 else 0
    return Sheet(sheet.name, sheet.cells.ravel(), (sheet.axes[long_axis],))


def _align_by_label(sheet: Sheet, table: Table, original: Sheet) -> Array:
    """Put each cell at its labels' position in the table. Raises ValueError if they do not match.

    `original` is the sheet in the shape that it came in, from which the error draws its advice.
    """
    labels = table.names()
    axes = _labelled_axes(sheet, labels)
    positions = [match_labels(axis, labels) for axis in axes]
    # A variable need only be on one axis, since each entry stands for its mirror image too.
    is_named = are_among(len(labels), np.concatenate(positions))
    may_omit = sheet.name in MAY_OMIT_LABELS or is_named | variables_without_data(table.values)
    names = sheet.name, "the matrix"
    mismatches = (describe_mismatch(axis, labels, names, may_omit) for axis in axes)
    mismatch = next(filter(None, mismatches), "")
    if not mismatch and len(axes) == sheet.cells.ndim:
        values = _read_values(sheet)
        aligned = np.full((len(labels),) * values.ndim, np.nan, values.dtype)
        aligned[np.ix_(*positions)] = values
        return aligned
    if set(sheet.cells.shape) == {len(labels)} and all(_only_counts(axis, table) for axis in axes):
        return _read_values(sheet)
    mismatch = mismatch or f"the rows of {sheet.name} have no labels"
    raise ValueError(mismatch.removesuffix(".") + reading_advice(original))


def _only_counts(axis: Labels, table: Table) -> bool:
    """Whether an axis that does not match the table's labels cannot be meant to.

    It then has pandas's default numbers beside a matrix that is not from pandas, or the same
    numbers as the rows of the matrix.
    """
    if table.pandas_axes is None:
        return isinstance(axis, range)
    return is_numbering(axis) and list(axis) == table.pandas_axes[0].tolist()


def _labelled_axes(sheet: Sheet, table_labels: Labels) -> list[Labels]:
    """The labels of each axis that has any. In a square sheet, one named axis stands for both.

    It does not if the other is only numbered, and those numbers are labels of the table.
    """
    axes = [axis for axis in sheet.axes if axis is not None]
    if len(axes) == 2 and all((match_labels(axis, table_labels) >= 0).all() for axis in axes):
        return axes
    is_default = [isinstance(axis, range) for axis in axes]
    if len(set(sheet.cells.shape)) == 1 and sorted(is_default) == [False, True]:
        return [axes[is_default.index(False)]] * 2
    # A few lines that are numbered by chance, such as a bound on one pair, are labels.
    is_whole = len(axes) == 1 or len(axes[0]) == len(table_labels)
    named = naming_axis(sheet) if is_whole else None
    return [named] * 2 if named else axes


def _read_values(sheet: Sheet) -> Array:
    """The cells as floats. In the mask `fixed`, True is 1 and False is NaN, unlike the number 0."""
    if sheet.name != "fixed":
        return read_numbers(sheet)
    values = 1.0 if sheet.cells.dtype == bool else read_numbers(sheet)
    return np.where(are_false(sheet.cells), np.nan, values)
