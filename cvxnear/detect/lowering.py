"""Turn affine expressions into the linear maps of a model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cvxnear.detect import affine
from cvxnear.detect.affine import Affine
from cvxnear.detect.cancellation import without_cancelled
from cvxnear.linalg import Array
from cvxnear.linalg.entries import Entries, Flat
from cvxnear.linalg.maps import Operator
from cvxnear.linalg.matrix import BYTES_PER_LISTED, Matrix
from cvxnear.linalg.parts import Part, expanded, expanded_count
from cvxnear.runtime.memory import has_room, hold

# A product is written out as rows only if they take at most this many numbers, dense or sparse.
MOST_DENSE, MOST_EXPANDED = 1e8, 3e7
# With more dense rows than this, the methods are many times faster on the factored product.
MOST_DENSE_ROWS = 2500
# In the objective or a cone, a product keeps its factors above this many rows, or half the width,
# unless it has only a few nonzeros in each.
MOST_WRITTEN_ROWS = 1000
FEW_DENSE = 100_000  # numbers: so small a product is written out, however many others the model has


def as_rows(argument: Affine, width: int, most_rows: float | None = None) -> Affine | None:
    """The expression, ready to be written as rows; or None if it should keep its factors.

    It keeps them also if the rows would not fit in memory.
    A product with dense rows is left as it is, since it is written straight into its matrix.
    """
    if not argument.is_factored:
        return argument
    operator, count = Operator(argument.parts, argument.size, width), expanded_count(argument.parts)
    is_long = argument.size > (most_rows or min(MOST_WRITTEN_ROWS, width / 2))
    if is_long and count > affine.THIN * argument.size:
        return None
    if not has_room(2 * operator.bytes_to_write):  # for the rows, and for their copy in a stack
        return None
    is_small = argument.size <= MOST_DENSE_ROWS and argument.size * width <= MOST_DENSE
    is_tiny = operator.narrowed and argument.size * operator.narrowed[0].width <= FEW_DENSE
    if operator.is_dense and (is_small or is_tiny):
        return argument
    if count <= MOST_EXPANDED and has_room(BYTES_PER_LISTED * count):
        rows = argument._replace(parts=tuple(Part(None, own) for own in expanded(argument.parts)))
        hold(rows.bytes)
        return rows
    return None


def explicit(argument: Affine, width: int) -> Affine | None:
    """The same expression without factored products, or None if it should keep them."""
    rows = as_rows(argument, width)
    if rows is None or not rows.is_factored:
        return rows
    return rows._replace(parts=(Part(None, _matrix(rows, width).entries()),))


def _matrix(argument: Affine, width: int) -> Matrix:
    if argument.is_factored:
        matrix = Operator(argument.parts, argument.size, width).written
    else:
        matrix = Matrix.of([entries for _, entries in argument.parts], argument.size, width)
        hold(matrix.bytes)
    hold(matrix.bytes)  # for a copy, since the rows will be stacked or scaled
    return without_cancelled(matrix, argument).written


def linear_map(argument: Affine, width: int) -> Matrix | Operator:
    if (written := as_rows(argument, width)) is None:
        return without_cancelled(Operator(argument.parts, argument.size, width), argument)
    return _matrix(written, width)


class Rows(NamedTuple):
    """The entries of many expressions: those that read at most one unknown, and the others."""

    spans: list[slice]  # where each expression's entries are
    constant: Array | float
    single: Array | slice  # the positions of the former; a slice stands for all
    columns: Array
    values: Array | float  # zero for an entry that reads nothing
    general: Array
    matrix: Matrix | None

    def positions(self, chosen: Array) -> Array:
        """The positions of the `single` entries that a mask chooses."""
        return np.flatnonzero(chosen) if isinstance(self.single, slice) else self.single[chosen]

    def joined(self, values: Sequence[Flat]) -> Array | float:
        """Per-entry data of the expressions, in the order of the rows."""
        order = sorted(range(len(values)), key=lambda k: self.spans[k].start)
        sizes = [self.spans[k].stop - self.spans[k].start for k in order]
        return affine.join([values[k] for k in order], sizes)


def sort_rows(arguments: Sequence[Affine], width: int) -> Rows:
    """Stack what `as_rows` has given, and sort the entries by how much they read.

    Gathers come first, and products last.
    """
    kinds = [0 if own.gather is not None else 1 + own.is_factored for own in arguments]
    spans, end, groups = [slice(0)] * len(arguments), 0, [list[Affine]() for _ in range(3)]
    for k in sorted(range(len(arguments)), key=kinds.__getitem__):
        spans[k] = slice(end, end := end + arguments[k].size)
        groups[kinds[k]].append(arguments[k])
    gathers, sums = affine.concatenate(groups[0]), affine.concatenate(groups[1])
    _, columns, values = gathers.gather or Entries(None, np.zeros(0, int), 1.0)
    if not (others := [own for own in (sums, *groups[2]) if own.size]):
        return Rows(spans, gathers.constant, slice(None), columns, values, np.zeros(0, int), None)
    matrix = Matrix.stacked([_matrix(own, width) for own in others])
    is_general = matrix.lengths > 1
    single, general = np.flatnonzero(~is_general), np.flatnonzero(is_general)
    if single.size:
        found = matrix.take(~is_general).entries()
        read, coefficients = np.zeros(single.size, int), np.zeros(single.size)
        read[found.rows], coefficients[found.rows] = found.columns, found.values
        columns = np.append(columns, read)
        values = affine.join([values, coefficients], [gathers.size, single.size])
    return Rows(
        spans,
        affine.join(*zip(*((own.constant, own.size) for own in (gathers, *others)), strict=True)),
        np.append(np.arange(gathers.size), gathers.size + single),
        columns,
        values,
        gathers.size + general,
        matrix.take(is_general) if general.size else None,
    )
