"""Weights that give one vector to each matrix of a stack, and how they differ from one matrix H."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxnear.linalg import Array
from cvxnear.nearest.nearest_report import NearestWarning
from cvxnear.nearest.stacks import ListStack, as_stack, is_matrix
from cvxnear.nearest.tables import Table, as_sheet, is_from_library, read_aligned, read_numbers
from cvxnear.nearest.tables.labels import Labels, describe_mismatch, match_labels
from cvxnear.nearest.tables.sheets import Sheet
from cvxnear.reporting.notices import warn_caller

AMBIGUOUS = (
    "The shape of weights is ambiguous: for {count} matrices of {n} variables, it could be one "
    "matrix of weights for all, or a vector for each. {outcome}For the first, pass "
    "[weights] * {count}. For the second, pass np.asarray(weights)[:, None], or a DataFrame whose "
    "rows have the stack's keys."
)


class VectorTable(NamedTuple):
    """An array with a row of weights for each matrix, and the labels of its columns, if any."""

    rows: Array
    labels: Labels | None = None

    def aligned(self, positions: Array, table: Table) -> Array:
        """The rows for these matrices, in the order of their table. Other labels get NaN."""
        rows = self.rows[positions]
        if self.labels is None or table.labels is None:
            return rows
        columns = match_labels(table.labels, self.labels)
        if isinstance(self.labels, range) and (columns < 0).all():  # pandas's default numbers
            return rows
        return np.where(columns < 0, np.nan, rows[:, columns])


class VectorList(NamedTuple):
    """A list with the weights of each matrix, as they could be passed with that matrix alone."""

    items: Sequence[object]

    def aligned(self, positions: Array, table: Table) -> Array:
        """The weights of these matrices, in the order of their table."""
        return np.array([read_aligned(self.items[k], "weights", table) for k in positions])


WeightVectors = VectorTable | VectorList


def read_weight_vectors(data: Any, stack: ListStack) -> WeightVectors | None:
    """The argument `weights` as a vector for each matrix, or None if it is something else.

    Raises ValueError if its rows do not match the matrices, or if its meaning cannot be told.
    """
    if data is None or isinstance(data, Mapping) or sp.issparse(data):
        return None
    if isinstance(data, list | tuple):
        if any(map(is_matrix, data)):
            return None
        if _is_list_of_vectors(data, stack):
            return VectorList(data)
    elif getattr(data, "ndim", 0) == 3:
        if 1 not in data.shape[1:]:
            return None
        _require_one_each(len(data), stack)
        return VectorTable(read_numbers(as_sheet(data, "weights")).reshape(len(data), -1))
    elif is_from_library(data, "pandas", "DataFrame") and as_stack(data, "weights"):
        return None
    return _read_table(as_sheet(data, "weights"), stack)


def _is_list_of_vectors(items: Sequence[Any], stack: ListStack) -> bool:
    """Whether there is an item for each matrix, and they are not the plain rows of one table."""
    if len(items) != len(stack):
        return False
    if any(
        isinstance(item, Mapping) or is_from_library(item, "pandas", "Series") for item in items
    ):
        return True
    return len({np.shape(item) for item in items}) > 1


def _read_table(sheet: Sheet, stack: ListStack) -> VectorTable | None:
    """A table's row for each matrix, by key or else by position. None if it is meant for all."""
    if sheet.cells.ndim != 2 or 1 in sheet.cells.shape or not len(stack):
        return None
    rows, columns = sheet.axes
    variables = stack.variables()
    row_names = [] if isinstance(rows, range) else rows or []  # default numbers say nothing
    is_variable = (match_labels(row_names, variables) >= 0) | (
        match_labels(row_names, columns or ()) >= 0
    )
    positions = _positions_of_keys(rows, stack)
    # One matrix for all has the variables on both axes, or leaves an axis without names.
    names_one_axis = positions is None and isinstance(columns, range | None)
    is_square = sheet.cells.shape == (len(variables),) * 2
    may_be_matrix = is_square and (is_variable.all() or names_one_axis)
    if positions is None:
        if is_variable.any() or (may_be_matrix and len(variables) != len(stack)):
            return None
        if row_names and stack.keys is not None:
            names = f"the keys of {stack.name}", "the rows of weights"
            raise ValueError(
                describe_mismatch(stack.keys.tolist(), row_names, names, may_omit=True)
            )
        _require_one_each(len(sheet.cells), stack)
        positions = np.arange(len(stack))
    values = read_numbers(sheet)
    if may_be_matrix:
        settle_ambiguity(values, len(stack))
        return None
    if columns and (duplicates := describe_mismatch(columns, columns, ("weights", "weights"))):
        raise ValueError(duplicates)
    return VectorTable(values[positions], columns)


def _positions_of_keys(rows: Labels | None, stack: ListStack) -> Array | None:
    """The row for each of the stack's keys, such as its dates. None unless each has exactly one."""
    if rows is None or stack.keys is None:
        return None
    keys = stack.keys.tolist()
    positions = match_labels(keys, rows)
    is_unique = keys == rows or len(set(rows)) == len(rows)
    return positions if is_unique and (positions >= 0).all() else None


def _require_one_each(count: int, stack: ListStack) -> None:
    if count != len(stack):
        raise ValueError(
            f"weights has {count} rows, but {stack.name} has {len(stack)} matrices: give one "
            "vector or one square matrix for all, or one for each"
        )


def settle_ambiguity(values: Array, count: int) -> None:
    """Warn that a symmetric table is taken for one matrix of weights, and refuse any other."""
    n = len(values)
    if not (np.isclose(values, values.T, atol=0) | np.isnan(values + values.T)).all():
        raise ValueError(AMBIGUOUS.format(n=n, count=count, outcome=""))
    outcome = "It is symmetric, so it was taken for the first. "
    warn_caller(AMBIGUOUS.format(n=n, count=count, outcome=outcome), NearestWarning)
