"""The cells and labels of any container, before they are understood. No library is imported."""

import re
import sys
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxnear.linalg.dense import Array, require_order
from cvxnear.nearest.tables.labels import Labels, is_blank, is_unnamed, places

POLARS_DEFAULT = re.compile(r"column_\d+")


def is_a(data: object, library: str, *kinds: str) -> bool:
    """Whether `data` is of one of these classes, in a library that the user has imported."""
    module = sys.modules.get(library)
    return module is not None and any(isinstance(data, getattr(module, kind)) for kind in kinds)


class Sheet(NamedTuple):
    name: str  # of the argument
    cells: Array  # of any type. It may be a view of the caller's: never write to it.
    axes: tuple[Labels | None, ...]
    # Labels that do not match are an error for pandas and dicts. Other containers have always
    # been accepted by position, and so only draw a warning.
    is_strict: bool = False

    def cell_name(self, at: Sequence[int]) -> str:
        labels = [k if axis is None else axis[k] for axis, k in zip(self.axes, at, strict=True)]
        return f"{self.name}[{', '.join(map(str, labels))}]" if at else self.name

    def take(self, kept: Sequence[Array]) -> "Sheet":
        """Only the lines at these positions along each axis."""
        pairs = zip(self.axes, kept, strict=True)
        axes = tuple(None if axis is None else [axis[k] for k in own] for axis, own in pairs)
        return self._replace(cells=self.cells[np.ix_(*kept)], axes=axes)

    def used_lines(self) -> list[Array] | None:
        """All but the empty rows and columns that a spreadsheet leaves. None if there are none."""
        if self.cells.ndim not in (1, 2):
            return None
        stray = [self._stray(axis) for axis in range(self.cells.ndim)]
        if not any(stray):
            return None
        pairs = zip(self.cells.shape, stray, strict=True)
        return [np.delete(np.arange(length), own) for length, own in pairs]

    def _stray(self, axis: int) -> list[int]:
        labels, other, length = self.axes[axis], self.axes[-1 - axis], self.cells.shape[axis]
        if labels is None or isinstance(labels, range):
            suspects = list(range(max(self.cells.shape[-1 - axis], 2), length))
        else:
            suspects = [k for k, label in enumerate(labels) if is_unnamed(label)]
        if suspects and labels and other and self.cells.ndim == 2:  # "NA" is read as a blank
            found = places(labels, other)
            suspects = [k for k in suspects if found[k] < 0 or is_unnamed(other[found[k]])]
        return [k for k in suspects if all(map(is_blank, np.ravel(self.cells.take(k, axis))))]


def as_sheet(data: Any, name: str, known: Labels = ()) -> Sheet:
    """`known` labels tell a dict's keys from pairs of labels, where they are tuples themselves."""
    require_order(min(getattr(data, "shape", ())[-2:], default=0))
    if type(data) is np.ndarray:
        return Sheet(name, data, (None,) * data.ndim)
    if is_a(data, "pandas", "DataFrame", "Series"):
        return Sheet(name, _pandas_cells(data), tuple(map(_pandas_labels, data.axes)), True)
    if is_a(data, "polars", "DataFrame"):
        return _from_polars(data, name)
    if is_a(data, "xarray", "DataArray"):
        axes = (data.indexes[dim].tolist() if dim in data.indexes else None for dim in data.dims)
        return Sheet(name, data.values, tuple(axes))
    if isinstance(data, Mapping):
        return _from_dict(data, name, known)
    cells = _plain_cells(data, name)
    return Sheet(name, cells, (None,) * cells.ndim)


def _pandas_labels(axis: Any) -> Labels:
    """A range stands for the labels that pandas gives by default."""
    is_default = is_a(axis, "pandas", "RangeIndex") and axis.start == 0 and axis.step == 1
    return range(len(axis)) if is_default else axis.tolist()


def _pandas_cells(data: Any) -> Array:
    cells = data.to_numpy()
    if cells.dtype != object:
        return cells
    types = data.dtypes if data.ndim == 2 else [data.dtype]
    return data.astype(float).to_numpy() if all(kind.kind in "iuf" for kind in types) else cells


def _from_polars(frame: Any, name: str) -> Sheet:
    """It has no index: the rows follow the columns, unless the first column holds their labels."""
    rows, columns = None, frame.columns
    if len(columns) > 1 and _holds_labels(frame[:, 0].to_list(), columns[1:]):
        rows, frame, columns = frame[:, 0].to_list(), frame[:, 1:], columns[1:]
    if all(map(POLARS_DEFAULT.fullmatch, columns)):
        columns = None
    return Sheet(name, frame.to_numpy(), (rows, columns))


def _holds_labels(first: Labels, others: Labels) -> bool:
    if len(first) == len(others) and (places(first, others) >= 0).all():
        return True
    return all(
        isinstance(cell, str) and any(map(str.isalpha, cell)) for cell in first if cell
    ) and (any(first))


def _from_dict(data: Mapping, name: str, known: Labels) -> Sheet:
    """{label: value}, {(row, column): value}, {column: {row: value}} or {column: [values]}."""
    if any(len(getattr(value, "shape", ())) == 2 for value in data.values()):
        raise ValueError(f"{name} is a dict of tables: pass a list of them, or use pandas.concat")
    if data and all(isinstance(column, list | tuple | np.ndarray) for column in data.values()):
        cells = _plain_cells(list(data.values()), name).T
        return Sheet(name, cells, (None, list(data))[-cells.ndim :], True)
    if data and all(hasattr(column, "items") for column in data.values()):
        data = {(row, key): cell for key, column in data.items() for row, cell in column.items()}
    elif not all(isinstance(key, tuple) and len(key) == 2 and key not in known for key in data):
        cells = np.fromiter(data.values(), object, len(data))
        return Sheet(name, cells, (list(data),), True)
    axes: list[dict[Hashable, int]] = [{}, {}]
    at = [[own.setdefault(key[k], len(own)) for key in data] for k, own in enumerate(axes)]
    cells = np.full([len(own) for own in axes], None)
    cells[at[0], at[1]] = np.fromiter(data.values(), object, len(data))
    return Sheet(name, cells, tuple(map(list, axes)), True)


def _plain_cells(data: Any, name: str) -> Array:
    if sp.issparse(data):
        return data.toarray()
    if isinstance(data, np.ma.MaskedArray):
        kind = np.result_type(data.dtype, float) if data.dtype.kind in "iufc" else object
        return np.asarray(np.ma.filled(data.astype(kind), np.nan))
    try:
        cells = np.asarray(data)
    except ValueError:
        raise ValueError(
            f"{name} is not a square table: its rows differ in length. Pad blanks with None."
        ) from None
    return np.asarray(data, dtype=object) if cells.dtype.kind in "US" else cells
