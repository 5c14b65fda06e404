"""The cells and labels of any container, before they are understood. No library is imported."""

import re
import sys
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxnear.linalg.dense import Array, require_order
from cvxnear.nearest.tables.labels import Labels, is_blank, is_unnamed, match_labels

POLARS_DEFAULT = re.compile(r"column_\d+")  # what polars calls a column that was given no name


def is_from_library(data: object, library: str, *classes: str) -> bool:
    """Whether `data` is of one of these classes, in a library that the user has imported."""
    module = sys.modules.get(library)
    return module is not None and any(isinstance(data, getattr(module, name)) for name in classes)


class Sheet(NamedTuple):
    """An argument's raw cells, with the labels along each axis that has any."""

    name: str  # of the argument
    cells: Array  # of any type. It may be a view of the caller's: never write to it.
    axes: tuple[Labels | None, ...]

    def cell_name(self, index: Sequence[int]) -> str:
        """Such as "C[a, b]", with positions where there are no labels."""
        labels = [k if axis is None else axis[k] for axis, k in zip(self.axes, index, strict=True)]
        return f"{self.name}[{', '.join(map(str, labels))}]" if index else self.name

    def take(self, positions: Sequence[Array]) -> "Sheet":
        """The sheet with only the rows and columns at these positions, given for each axis."""
        axes = tuple(
            None if axis is None else [axis[k] for k in kept]
            for axis, kept in zip(self.axes, positions, strict=True)
        )
        return self._replace(cells=self.cells[np.ix_(*positions)], axes=axes)

    def used_lines(self) -> list[Array] | None:
        """For each axis, the positions other than the empty lines that a spreadsheet leaves.

        None if there is no such line to drop.
        """
        if self.cells.ndim not in (1, 2):
            return None
        empty = [self._empty_lines(axis) for axis in range(self.cells.ndim)]
        if not any(empty):
            return None
        return [
            np.delete(np.arange(length), dropped)
            for length, dropped in zip(self.cells.shape, empty, strict=True)
        ]

    def _empty_lines(self, axis: int) -> list[int]:
        """The positions along this axis of the rows or columns with neither a label nor a value.

        Without labels, only those beyond the length of the other axis count.
        """
        labels = self.axes[axis]
        other_labels = self.axes[-1 - axis]
        if labels is None or isinstance(labels, range):
            other_length = self.cells.shape[-1 - axis]
            unnamed = list(range(max(other_length, 2), self.cells.shape[axis]))
        else:
            unnamed = [k for k, label in enumerate(labels) if is_unnamed(label)]
        if unnamed and labels and other_labels and self.cells.ndim == 2:
            # A label such as "NA" is read as a blank, but still has its name on the other axis.
            matches = match_labels(labels, other_labels)
            unnamed = [k for k in unnamed if matches[k] < 0 or is_unnamed(other_labels[matches[k]])]
        return [k for k in unnamed if all(map(is_blank, np.ravel(self.cells.take(k, axis))))]


def as_sheet(data: Any, name: str, matrix_labels: Labels = ()) -> Sheet:
    """The cells and labels of the argument `name`, from an array, a table, a dict or a list.

    `matrix_labels` tell a dict's keys from pairs of labels, where labels are tuples themselves.
    """
    require_order(min(getattr(data, "shape", ())[-2:], default=0))
    if type(data) is np.ndarray:
        return Sheet(name, data, (None,) * data.ndim)
    if is_from_library(data, "pandas", "DataFrame", "Series"):
        return Sheet(name, _pandas_cells(data), tuple(map(_pandas_labels, data.axes)))
    if is_from_library(data, "polars", "DataFrame"):
        return _from_polars(data, name)
    if is_from_library(data, "xarray", "DataArray"):
        axes = (data.indexes[dim].tolist() if dim in data.indexes else None for dim in data.dims)
        return Sheet(name, data.values, tuple(axes))
    if isinstance(data, Mapping):
        return _from_dict(data, name, matrix_labels)
    cells = _plain_cells(data, name)
    return Sheet(name, cells, (None,) * cells.ndim)


def _pandas_labels(axis: Any) -> Labels:
    """The labels of a pandas index as a list, or as a range if they are pandas's default ones."""
    is_default = is_from_library(axis, "pandas", "RangeIndex") and (axis.start, axis.step) == (0, 1)
    return range(len(axis)) if is_default else axis.tolist()


def _pandas_cells(data: Any) -> Array:
    """The cells of a DataFrame or a Series. Nullable numeric columns become floats with NaN."""
    cells = data.to_numpy()
    if cells.dtype != object:
        return cells
    dtypes = data.dtypes if data.ndim == 2 else [data.dtype]
    is_numeric = all(dtype.kind in "iuf" for dtype in dtypes)
    return data.astype(float).to_numpy() if is_numeric else cells


def _from_polars(frame: Any, name: str) -> Sheet:
    """The sheet of a polars DataFrame. Its rows have labels only if its first column holds them."""
    rows = None
    columns = frame.columns
    if len(columns) > 1 and _holds_labels(frame[:, 0].to_list(), columns[1:]):
        rows = frame[:, 0].to_list()
        columns = columns[1:]
        frame = frame[:, 1:]
    if all(map(POLARS_DEFAULT.fullmatch, columns)):
        columns = None
    return Sheet(name, frame.to_numpy(), (rows, columns))


def _holds_labels(column: Labels, headings: Labels) -> bool:
    """Whether a column's cells are the other columns' headings, or are all text with letters."""
    if len(column) == len(headings) and (match_labels(column, headings) >= 0).all():
        return True
    filled = [cell for cell in column if cell]
    are_words = all(isinstance(cell, str) and any(map(str.isalpha, cell)) for cell in filled)
    return bool(filled) and are_words


def _from_dict(data: Mapping, name: str, matrix_labels: Labels) -> Sheet:
    """The sheet of a dict, in one of four forms.

    They are {column: [values]}, {column: {row: value}}, {(row, column): value} and {label: value}.
    """
    values = data.values()
    if any(len(getattr(value, "shape", ())) == 2 for value in values):
        raise ValueError(f"{name} is a dict of tables: pass a list of them, or use pandas.concat")
    if data and all(isinstance(column, list | tuple | np.ndarray) for column in values):
        cells = _plain_cells(list(values), name).T
        return Sheet(name, cells, (None, list(data))[-cells.ndim :])
    if data and all(hasattr(column, "items") for column in values):
        pairs = {(row, key): cell for key, column in data.items() for row, cell in column.items()}
        return _from_pairs(pairs, name)
    if all(isinstance(key, tuple) and len(key) == 2 and key not in matrix_labels for key in data):
        return _from_pairs(data, name)
    return Sheet(name, np.fromiter(values, object, len(data)), (list(data),))


def _from_pairs(data: Mapping, name: str) -> Sheet:
    """The sheet of {(row, column): value}, with None in the cells that it does not mention."""
    row_index: dict[Hashable, int] = {}
    column_index: dict[Hashable, int] = {}
    rows = [row_index.setdefault(row, len(row_index)) for row, _ in data]
    columns = [column_index.setdefault(column, len(column_index)) for _, column in data]
    cells = np.full((len(row_index), len(column_index)), None)
    cells[rows, columns] = np.fromiter(data.values(), object, len(data))
    return Sheet(name, cells, (list(row_index), list(column_index)))


def _plain_cells(data: Any, name: str) -> Array:
    """A dense array from a sparse matrix, a masked array (NaN where masked) or nested lists."""
    if sp.issparse(data):
        return data.toarray()
    if isinstance(data, np.ma.MaskedArray):
        dtype = np.result_type(data.dtype, float) if data.dtype.kind in "iufc" else object
        return np.asarray(np.ma.filled(data.astype(dtype), np.nan))
    try:
        cells = np.asarray(data)
    except ValueError:
        raise ValueError(
            f"{name} is not a square table: its rows differ in length. Pad blanks with None."
        ) from None
    # Beside one cell of text, NumPy turns every number into text too. Objects stay as they are.
    return np.asarray(data, dtype=object) if cells.dtype.kind in "US" else cells
