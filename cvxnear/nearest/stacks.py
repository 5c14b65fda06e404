"""The three shapes in which several matrices arrive, and return."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from cvxnear.linalg import Array
from cvxnear.methods.newton.stacked import LARGEST_ORDER
from cvxnear.nearest.tables import Table, as_sheet, is_a, numbers, read_table

if TYPE_CHECKING:
    from pandas import DataFrame, Index

Results = list[Any] | Array  # a place for the answer to each matrix


class ListStack:
    """A list of matrices, each with its own size and labels."""

    def __init__(self, items: Sequence[object] | Array, name: str) -> None:
        self.items, self.name = items, name
        self.keys: Index | None = None

    def __len__(self) -> int:
        return len(self.items)

    def names(self) -> list[str]:
        keys = [""] * len(self) if self.keys is None else [f" ({key})" for key in self.keys]
        return [f"matrix {k}{key}" for k, key in enumerate(keys)]

    def entries(self) -> int:
        """The size of the largest matrix."""
        shapes = (getattr(item, "shape", None) or _length(item) for item in self.items)
        return max((shape[0] ** 2 for shape in shapes), default=0)

    def item(self, k: int) -> object:
        return self.items[k]

    def table(self, k: int) -> Table:
        return read_table(self.items[k], self.name)

    def runs(self) -> Iterator[tuple[Array, Table, Array]]:
        """Readable matrices with the same labels: their positions, a first table, and values."""
        runs: dict[Hashable, list[tuple[int, Table]]] = {}
        for k in range(len(self)):
            with suppress(ValueError):
                table = self.table(k)
                runs.setdefault((table.labels is None, *table.names()), []).append((k, table))
        for run in runs.values():
            if len(run[0][1].values) <= LARGEST_ORDER:
                values = np.array([table.values for _, table in run])
                yield np.array([k for k, _ in run]), run[0][1], values

    def empty(self, dtype: DTypeLike) -> Results:
        return [None] * len(self)

    def store_all(self, results: Results, positions: Array, matrices: Array) -> None:
        for k, matrix in zip(positions.tolist(), matrices, strict=True):
            self.store(results, k, self.table(k), matrix.copy())

    def store(self, results: Results, k: int, table: Table, matrix: Array) -> None:
        results[k] = table.dress(matrix)

    def finish(self, results: Results) -> object:
        return results


class ArrayStack(ListStack):
    """An array of shape (count, n, n)."""

    items: Array

    def entries(self) -> int:
        return self.items.shape[1] ** 2

    def runs(self) -> Iterator[tuple[Array, Table, Array]]:
        if type(self.items) is np.ndarray and self.items.dtype.kind == "f" and self.items.size:
            yield np.arange(len(self)), self.table(0), self.items
        else:
            yield from super().runs()

    def empty(self, dtype: DTypeLike) -> Results:
        return np.full(self.items.shape, np.nan, dtype)

    def store_all(self, results: Results, positions: Array, matrices: Array) -> None:
        assert isinstance(results, np.ndarray)
        results[positions] = matrices

    def store(self, results: Results, k: int, table: Table, matrix: Array) -> None:
        results[k] = matrix


class FrameStack(ArrayStack):
    """A DataFrame with a run of rows for each key, as from `rolling().corr()`."""

    def __init__(self, frame: "DataFrame", name: str) -> None:
        self.frame, n = frame, frame.shape[1]
        if not frame.columns.is_unique:
            repeated = frame.columns[frame.columns.duplicated()][0]
            raise ValueError(f"there are duplicate labels in the columns of {name}: {repeated!r}")
        keys, inner = _split_index(frame)
        self.rows = frame.columns.get_indexer(inner)
        if len(frame) % n or not _are_whole_matrices(keys, self.rows.reshape(-1, n)):
            raise ValueError(
                f"{name} looks like a stack of matrices, as from rolling().corr(), but not every "
                "key has one row for each column, next to each other. Were rows dropped?"
            )
        self.members = np.arange(len(frame)) // n
        items = np.empty((len(frame) // n, n, n))
        items[self.members, self.rows] = numbers(as_sheet(frame, name))
        super().__init__(items, name)
        self.keys, self.labels = keys[::n], frame.columns.tolist()

    def item(self, k: int) -> object:
        return self.table(k).dress(self.items[k])

    def table(self, k: int) -> Table:
        columns = self.frame.columns
        return Table(self.items[k], self.labels, (columns, columns), is_strict=True)

    def finish(self, results: Results) -> object:
        rows = np.asarray(results)[self.members, self.rows]
        return Table(rows, axes=tuple(self.frame.axes)).dress(rows)


def as_stack(data: Any, name: str) -> ListStack | None:
    """None, if `data` is not a stack of matrices."""
    if is_a(data, "pandas", "DataFrame"):
        nested = data.index.nlevels > data.columns.nlevels and data.size
        stacked = nested and _split_index(data)[1][0] in set(data.columns)
        return FrameStack(data, name) if stacked else None
    if isinstance(data, list | tuple):
        return ListStack(data, name) if any(map(_is_matrix, data)) else None
    if getattr(data, "ndim", 0) != 3:
        return None
    if data.shape[1] != data.shape[2]:
        raise ValueError(f"a stack must have the shape (count, n, n), but {name} has {data.shape}")
    is_indexable = isinstance(data, np.ndarray) or is_a(data, "xarray", "DataArray")
    return ArrayStack(data if is_indexable else numbers(as_sheet(data, name)), name)


def _split_index(frame: "DataFrame") -> "tuple[Index, Index]":
    """The keys of the rows, and their labels within a matrix."""
    levels = list(range(frame.index.nlevels))
    outer = len(levels) - frame.columns.nlevels
    return frame.index.droplevel(levels[outer:]), frame.index.droplevel(levels[:outer])


def _are_whole_matrices(keys: "Index", rows: Array) -> bool:
    codes = keys.factorize()[0].reshape(rows.shape)
    return bool((codes == codes[:, :1]).all() and (np.sort(rows) == range(rows.shape[1])).all())


def _is_matrix(item: object) -> bool:
    if isinstance(item, list | tuple):
        return bool(item) and (isinstance(item[0], list | tuple) or np.ndim(item[0]) == 1)
    return sp.issparse(item) or len(getattr(item, "shape", ())) == 2


def _length(item: object) -> tuple[int]:
    return (len(item) if isinstance(item, list | tuple) else 0,)
