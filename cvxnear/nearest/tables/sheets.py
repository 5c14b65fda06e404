"""The cells and labels of a table, before they are understood."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cvxnear.linalg import Array
from cvxnear.nearest.tables.labels import Labels, is_blank, is_unnamed, match_labels


class Sheet(NamedTuple):
    """An argument's raw cells, with the labels along each axis that has any."""

    name: str  # of the argument
    cells: Array  # of any type. It may be a view of the caller's: never write to it.
    axes: tuple[Labels | None, ...]  # a range stands for pandas's default numbers
    lists_pairs: bool = False  # it was made of (row, column, value), so its axes may well differ

    def cell_name(self, index: Sequence[int]) -> str:
        """Such as "C[a, b]", with positions where there are no labels."""
        labels = [k if axis is None else axis[k] for axis, k in zip(self.axes, index, strict=True)]
        return f"{self.name}[{', '.join(map(str, labels))}]" if index else self.name

    def trimmed(self, order: int | None = None) -> "Sheet":
        """The sheet without the empty lines that spreadsheets and stray separators leave.

        An axis without labels is only cut down to `order`, by default the length of the other axis.
        """
        if self.cells.ndim > 2:
            return self
        sheet = self._with_header_in_place()
        for axis in sorted(range(self.cells.ndim), key=self._is_unlabelled):
            if sheet._is_unlabelled(axis):
                empty = sheet._surplus_lines(axis, order or sheet.cells.shape[-1 - axis])
            else:
                empty = sheet._unnamed_empty_lines(axis)
            if empty:
                sheet = sheet._without_lines(axis, empty)
        return sheet

    def _with_header_in_place(self) -> "Sheet":
        """Undo what pandas makes of a file whose rows, but not its header, end in a separator.

        The heading of the labels then stands over the first column, and the last column is empty.
        """
        shape = self.cells.shape
        if len(shape) != 2 or shape[1] != shape[0] + 1 or any(map(self._is_unlabelled, (0, 1))):
            return self
        rows, columns = (axis or () for axis in self.axes)
        matches = match_labels(rows, columns[1:])
        if not self._is_empty(1, -1) or (matches < 0).any():
            return self
        # A triangle without its diagonal, beside a column of means, ends in an empty column too.
        lacks_diagonal = all(map(is_blank, self.cells[:, matches + 1].diagonal()))
        is_unit = set(self.cells[:, matches].diagonal().tolist()) == {1}
        if lacks_diagonal and not (is_unit or is_unnamed(columns[0])):
            return self
        return self._replace(cells=self.cells[:, :-1], axes=(rows, columns[1:]))

    def _is_unlabelled(self, axis: int) -> bool:
        return self.axes[axis] is None or isinstance(self.axes[axis], range)

    def _is_empty(self, axis: int, k: int) -> bool:
        return all(map(is_blank, np.ravel(self.cells.take(k, axis))))

    def _without_lines(self, axis: int, dropped: list[int]) -> "Sheet":
        """The sheet without the rows or columns at these positions. Default numbers count anew."""
        cells = np.delete(self.cells, dropped, axis)
        axes = list(self.axes)
        labels = axes[axis]
        if isinstance(labels, range):
            axes[axis] = range(cells.shape[axis])
        elif labels is not None:
            axes[axis] = [labels[k] for k in np.delete(np.arange(len(labels)), dropped).tolist()]
        return self._replace(cells=cells, axes=tuple(axes))

    def _surplus_lines(self, axis: int, order: int) -> list[int]:
        """The empty lines that make an axis without labels longer than `order`.

        They are those at its end, or in a matrix all the empty ones, if just `order` others remain.
        """
        length = self.cells.shape[axis]
        if length <= order:
            return []
        empty = [k for k in range(length) if self._is_empty(axis, k)]
        if length - len(empty) == order and self.cells.size > length:
            return empty
        is_at_end = empty[order - length :] == list(range(order, length))
        return list(range(order, length)) if is_at_end else []

    def _unnamed_empty_lines(self, axis: int) -> list[int]:
        """The positions along this axis of the rows or columns with neither a label nor a value."""
        labels = self.axes[axis] or ()
        other_labels = self.axes[-1 - axis]
        unnamed = [k for k, label in enumerate(labels) if is_unnamed(label)]
        if unnamed and other_labels and self.cells.ndim == 2:
            # A label such as "NA" is read as a blank, but still has its name on the other axis.
            matches = match_labels(labels, other_labels)
            unnamed = [k for k in unnamed if matches[k] < 0 or is_unnamed(other_labels[matches[k]])]
        return [k for k in unnamed if self._is_empty(axis, k)]
