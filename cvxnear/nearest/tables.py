"""Turn whatever holds the numbers into float arrays in one order, and put the labels back."""

import sys
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeGuard

import numpy as np
import scipy.sparse as sp

from cvxnear.kernels.dense import Array, require_order
from cvxnear.reporting.text import listing

if TYPE_CHECKING:
    from pandas import DataFrame, Index


def is_pandas(data: object, *kinds: str) -> "TypeGuard[DataFrame]":
    """Whether `data` is a DataFrame, or of one of the named `kinds`. Never imports pandas."""
    pandas = sys.modules.get("pandas")
    names = kinds or ("DataFrame",)
    return pandas is not None and any(isinstance(data, getattr(pandas, name)) for name in names)


class Table(NamedTuple):
    """A square matrix, with NaN for blanks. It may be a view of the caller's: never write to it."""

    values: Array
    labels: "Index | None" = None  # in the order of both axes
    axes: "tuple[Index, Index] | None" = None  # the index and columns of the answer

    def names(self) -> Sequence[Hashable]:
        """What messages call the rows."""
        return range(len(self.values)) if self.labels is None else self.labels.tolist()

    def dress(self, matrix: Array | None) -> "Array | DataFrame | None":
        if self.axes is None or matrix is None:
            return matrix
        return sys.modules["pandas"].DataFrame(matrix, *self.axes, copy=False)

    def dress_rows(self, matrix: Array | None) -> "Array | DataFrame | None":
        if self.axes is None or matrix is None:
            return matrix
        return sys.modules["pandas"].DataFrame(matrix, self.axes[0], copy=False)


def read_table(data: object, name: str) -> Table:
    values = numbers(data, name)
    if values.ndim != 2 or values.shape[0] != values.shape[1] or not values.size:
        hint = ""
        if values.ndim == 2 and values.shape[0] > values.shape[1] > 1:
            hint = ": if its rows are observations, pass their correlation or covariance matrix"
        raise ValueError(f"{name} must be a square matrix, but its shape is {values.shape}{hint}")
    if not is_pandas(data):
        return Table(values)
    rows, columns = data.index, data.columns
    _require_unique(rows, f"the rows of {name}")
    _require_unique(columns, f"the columns of {name}")
    if rows.equals(columns):
        return Table(values, rows, (rows, columns))
    if _is_default(rows) != _is_default(columns) and set(rows).isdisjoint(columns):
        return Table(values, columns if _is_default(rows) else rows, (rows, columns))
    places = _places(columns, rows, f"the columns of {name}", "its rows", partial=False)
    order = np.argsort(places)
    return Table(values[:, order], rows, (rows, columns[order]))


def read_aligned(data: Any, name: str, table: Table, partial: bool) -> Array | None:
    """An argument in the order of `table`. If it may be `partial`, labels left out become NaN."""
    if data is None:
        return None
    if not is_pandas(data, "DataFrame", "Series"):
        return numbers(data, name)
    if table.labels is None:
        square = data.ndim == 2 and data.shape[0] == data.shape[1]
        return read_table(data, name).values if square else numbers(data, name)
    if data.ndim == 2 and data.shape[1] == 1 and not partial and len(table.labels) > 1:
        data = data.iloc[:, 0]
    places = [_places(axis, table.labels, name, "the matrix", partial) for axis in data.axes]
    aligned = np.full((len(table.labels),) * data.ndim, np.nan)
    aligned[np.ix_(*places)] = numbers(data, name)
    return aligned


def _is_default(axis: "Index") -> bool:
    return is_pandas(axis, "RangeIndex") and axis.start == 0 and axis.step == 1


def _require_unique(axis: "Index", name: str) -> None:
    if not axis.is_unique:
        repeated = listing([repr(label) for label in axis[axis.duplicated()].unique()])
        raise ValueError(f"there are duplicate labels in {name}: {repeated}")


def _places(axis: "Index", labels: "Index", name: str, other: str, partial: bool) -> Array:
    """Where each label of `axis` stands in `labels`."""
    if axis.equals(labels):
        return np.arange(len(labels))
    _require_unique(axis, name)
    known, given = {label: k for k, label in enumerate(labels)}, set(axis)
    extra = [repr(label) for label in axis if label not in known]
    absent = [] if partial else [repr(label) for label in labels if label not in given]
    if extra or absent:
        sides = ((name, extra), (other, absent))
        only = "; ".join(f"only in {side}: {listing(found)}" for side, found in sides if found)
        raise ValueError(f"the labels of {name} do not match those of {other} ({only})")
    return np.array([known[label] for label in axis], dtype=int)


def numbers(data: object, name: str) -> Array:
    """Floats, with NaN for every kind of blank."""
    require_order(min(getattr(data, "shape", ())[-2:], default=0))
    cells = _cells(data, name)
    if cells.dtype.kind == "c":
        if cells.imag.any():
            raise ValueError(f"{name} is complex: state a Hermitian problem in CVXPY instead")
        cells = cells.real
    if cells.dtype.kind in "biuf":
        return cells.astype(float, copy=False)
    values = np.empty(cells.shape)
    for at, cell in np.ndenumerate(cells):
        values[at] = _number(cell, data, name, at)
    return values


def _cells(data: Any, name: str) -> Array:
    if sp.issparse(data):
        return data.toarray()
    if isinstance(data, np.ma.MaskedArray):
        kind = np.result_type(data.dtype, float) if data.dtype.kind in "biufc" else object
        return np.asarray(np.ma.filled(data.astype(kind), np.nan))
    if is_pandas(data, "DataFrame", "Series"):
        cells = data.to_numpy()
        types = data.dtypes if data.ndim == 2 else [data.dtype]
        nullable = cells.dtype == object and all(kind.kind in "biuf" for kind in types)
        return data.astype(float).to_numpy() if nullable else cells
    try:
        cells = np.asarray(data)
    except ValueError:
        raise ValueError(
            f"{name} is not a square table: its rows differ in length. Pad blanks with None."
        ) from None
    return np.asarray(data, dtype=object) if cells.dtype.kind in "US" else cells


def _number(cell: Any, data: object, name: str, at: Sequence[int]) -> float:
    """One cell as a float. The other arguments name it in an error."""
    if cell is None or cell is getattr(sys.modules.get("pandas"), "NA", None):
        return np.nan
    if isinstance(cell, str | bytes):
        if not cell.strip():
            return np.nan
        hint = "convert the table to numbers, and keep any labels out of its cells"
        if str(cell).rstrip().endswith("%"):
            hint = "give percentages as fractions, such as 0.35"
        raise ValueError(f"{_cell_name(data, name, at)} is the text {cell!r}, not a number: {hint}")
    try:
        return float(cell)
    except (TypeError, ValueError):
        where = _cell_name(data, name, at)
        raise ValueError(f"{where} is a {type(cell).__name__}, not a number") from None


def _cell_name(data: object, name: str, at: Sequence[int]) -> str:
    if is_pandas(data, "DataFrame", "Series"):
        at = [axis[k] for axis, k in zip(data.axes, at, strict=True)]
    return f"{name}[{', '.join(map(str, at))}]" if at else name
