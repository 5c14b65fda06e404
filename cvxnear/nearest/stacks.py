"""The three containers in which several matrices arrive, and in which their answers return."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from cvxnear.linalg import Array
from cvxnear.model import Options
from cvxnear.nearest.tables import (
    Table,
    as_sheet,
    is_from_library,
    is_list_of_pairs,
    read_numbers,
    read_table,
)
from cvxnear.nearest.tables.labels import find_labels
from cvxnear.solve.stack_policy import takes_stack

if TYPE_CHECKING:
    from pandas import DataFrame, Index

AnswerSlots = list[Any] | Array  # a place for the answer to each matrix


class ListStack:
    """A list of matrices, each with its own size and labels. The other stacks specialise it."""

    def __init__(
        self, items: Sequence[object] | Array, name: str, keys: "Index | None" = None
    ) -> None:
        self.items = items
        self.name = name  # of the argument
        self.keys = keys  # a label for each matrix, such as a date

    def __len__(self) -> int:
        return len(self.items)

    def names(self) -> list[str]:
        """What messages call each matrix."""
        if self.keys is None:
            return [f"matrix {k}" for k in range(len(self))]
        return [f"matrix {k} ({key})" for k, key in enumerate(self.keys)]

    def largest_size(self) -> int:
        """The number of entries in the largest matrix."""
        return max((_row_count(item) ** 2 for item in self.items), default=0)

    def item(self, k: int) -> object:
        """Matrix k as the user could have passed it alone."""
        return self.items[k]

    def table(self, k: int) -> Table:
        """Matrix k as numbers and labels. Raises ValueError if it cannot be read."""
        return read_table(self.items[k], self.name)

    def variables(self) -> Sequence[Hashable]:
        """The labels, or else the positions, of the first matrix that can be read."""
        for k in range(len(self)):
            with suppress(ValueError):
                return self.table(k).names()
        return ()

    def groups_by_labels(self, options: Options) -> Iterator[tuple[Array, Table, Array]]:
        """Group the readable matrices with the same labels, if the solver takes them as one array.

        For each group it yields their positions, the first one's table, and all their values.
        """
        groups: dict[Hashable, dict[int, Table]] = {}
        for k in range(len(self)):
            with suppress(ValueError):
                table = self.table(k)
                key = table.values.dtype, table.labels is None, *table.names()
                groups.setdefault(key, {})[k] = table
        for group in groups.values():
            tables = list(group.values())
            if takes_stack(len(tables[0].values), options, is_plain=True):
                values = np.array([table.values for table in tables])
                yield np.array(list(group)), tables[0], values

    def empty_answers(self, dtype: DTypeLike) -> AnswerSlots:
        """A container with a blank for each matrix, for `store` and `store_all` to fill."""
        return [None] * len(self)

    def store_all(self, answers: AnswerSlots, positions: Array, matrices: Array) -> None:
        for k, matrix in zip(positions.tolist(), matrices, strict=True):
            self.store(answers, k, self.table(k), matrix.copy())

    def store(self, answers: AnswerSlots, k: int, table: Table, matrix: Array) -> None:
        answers[k] = table.labelled(matrix)

    def as_given(self, answers: AnswerSlots) -> object:
        """The stored answers, in the layout in which the matrices came."""
        return answers


class ArrayStack(ListStack):
    """An array of shape (count, n, n)."""

    items: Array

    def largest_size(self) -> int:
        return self.items.shape[1] ** 2

    def groups_by_labels(self, options: Options) -> Iterator[tuple[Array, Table, Array]]:
        """A plain array of floats is one group as it stands. Any other is read item by item."""
        if type(self.items) is np.ndarray and self.items.dtype.kind == "f" and self.items.size:
            yield np.arange(len(self)), self.table(0), self.items
        else:
            yield from super().groups_by_labels(options)

    def empty_answers(self, dtype: DTypeLike) -> AnswerSlots:
        if self.items.dtype.kind not in "biuf":
            with suppress(ValueError):
                if np.iscomplexobj(read_numbers(as_sheet(self.items, self.name))):
                    dtype = np.result_type(dtype, np.complex64)
        return np.full(self.items.shape, np.nan, dtype)

    def store_all(self, answers: AnswerSlots, positions: Array, matrices: Array) -> None:
        assert isinstance(answers, np.ndarray)
        answers[positions] = matrices

    def store(self, answers: AnswerSlots, k: int, table: Table, matrix: Array) -> None:
        answers[k] = matrix


class FrameStack(ArrayStack):
    """A DataFrame with n consecutive rows for each key, as from `rolling().corr()`."""

    def __init__(self, frame: "DataFrame", name: str) -> None:
        if not frame.columns.is_unique:
            repeated = frame.columns[frame.columns.duplicated()][0]
            raise ValueError(f"there are duplicate labels in the columns of {name}: {repeated!r}")
        n = frame.shape[1]
        keys, row_labels = _split_index(frame)
        self.frame = frame
        self.labels = frame.columns.tolist()
        # For each row of the frame: its row within its matrix, and which matrix that is.
        codes, labels = row_labels.factorize(use_na_sentinel=False)
        self.rows = find_labels(labels.tolist(), self.labels)[codes]
        self.matrix_of_row = np.arange(len(frame)) // n
        if len(frame) % n or not _are_whole_matrices(keys, self.rows.reshape(-1, n)):
            raise ValueError(
                f"{name} looks like a stack of matrices, as from rolling().corr(), but not every "
                "key has one row for each column, next to each other. Were rows dropped?"
            )
        values = read_numbers(as_sheet(frame, name))
        items = np.empty((len(frame) // n, n, n), values.dtype)
        items[self.matrix_of_row, self.rows] = values
        super().__init__(items, name, keys[::n])

    def item(self, k: int) -> object:
        return self.table(k).labelled(self.items[k])

    def table(self, k: int) -> Table:
        columns = self.frame.columns
        return Table(self.items[k], self.labels, (columns, columns))

    def as_given(self, answers: AnswerSlots) -> object:
        """The answers as one DataFrame, with the index and the columns of the input."""
        rows = np.asarray(answers)[self.matrix_of_row, self.rows]
        return Table(rows, pandas_axes=tuple(self.frame.axes)).labelled(rows)


def as_stack(data: Any, name: str) -> ListStack | None:
    """The argument `name` as a stack of matrices, or None if it is not one."""
    if is_from_library(data, "pandas", "DataFrame"):
        if not (data.index.nlevels > data.columns.nlevels and data.size):
            return None
        _, row_labels = _split_index(data)
        (column,) = find_labels(row_labels[:1].tolist(), data.columns.tolist())
        return FrameStack(data, name) if column >= 0 else None
    if isinstance(data, list | tuple):
        return ListStack(data, name) if any(map(is_matrix, data)) else None
    if getattr(data, "ndim", 0) != 3:
        return None
    if data.shape[1] != data.shape[2]:
        raise ValueError(f"a stack must have the shape (count, n, n), but {name} has {data.shape}")
    if isinstance(data, np.ndarray):
        return ArrayStack(data, name)
    if is_from_library(data, "xarray", "DataArray"):
        return ArrayStack(data, name, data.indexes.get(data.dims[0]))
    return ArrayStack(read_numbers(as_sheet(data, name)), name)


def _split_index(frame: "DataFrame") -> "tuple[Index, Index]":
    """Split a MultiIndex into each row's key (the outer levels) and its label within its matrix."""
    levels = list(range(frame.index.nlevels))
    key_levels = len(levels) - frame.columns.nlevels
    return frame.index.droplevel(levels[key_levels:]), frame.index.droplevel(levels[:key_levels])


def _are_whole_matrices(keys: "Index", rows: Array) -> bool:
    """Whether each run of n rows has a single key, and each of the n labels once.

    `rows` has the shape (count, n), and holds the position of each row's label among the columns.
    """
    key_codes = keys.factorize()[0].reshape(rows.shape)
    has_one_key = (key_codes == key_codes[:, :1]).all()
    return bool(has_one_key and (np.sort(rows) == range(rows.shape[1])).all())


def is_matrix(item: object) -> bool:
    """Whether an item of a list has two dimensions, and so is not just one row of a matrix."""
    if isinstance(item, list | tuple):
        return bool(item) and (isinstance(item[0], list | tuple) or np.ndim(item[0]) == 1)
    return sp.issparse(item) or len(getattr(item, "shape", ())) == 2 or is_list_of_pairs(item)


def _row_count(item: object) -> int:
    """The length of an array, a table or a list, and 0 for anything else."""
    if shape := getattr(item, "shape", None):
        return shape[0]
    return len(item) if isinstance(item, list | tuple) else 0
