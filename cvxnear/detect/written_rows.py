"""Turn affine expressions into the linear maps of a model: explicit rows, or factored products."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cvxnear.detect import affine
from cvxnear.detect.affine import Affine
from cvxnear.detect.cancellation import with_rounding_rows_zeroed
from cvxnear.detect.matrix_products import SPARSE_ROW_LENGTH
from cvxnear.linalg import Array
from cvxnear.linalg.entries import Entries, Flat
from cvxnear.linalg.expansion import expanded, expanded_count
from cvxnear.linalg.maps import Operator
from cvxnear.linalg.matrix import BYTES_PER_LISTED, Matrix
from cvxnear.linalg.parts import Part
from cvxnear.runtime.memory import has_room, hold

# A product is written out as dense rows only if they have at most this many entries (800 MB).
MOST_DENSE = 1e8
# A product is written out as sparse rows only up to this many nonzeros (2 GB while sorted).
MOST_EXPANDED = 3e7
# With more dense rows than this, the methods are many times faster on the factored product.
MOST_DENSE_ROWS = 2500
# In the objective or a cone, a product with more rows than this keeps its factors, unless sparse.
MOST_WRITTEN_ROWS = 1000
# A product with so few entries on the unknowns that it reads is cheap to write in any model.
FEW_DENSE = 100_000


def as_rows(argument: Affine, width: int, most_rows: float | None = None) -> Affine | None:
    """Prepare an expression of `width` unknowns to be written as the rows of an explicit matrix.

    Returns None if its products should stay factored: it has more than `most_rows` entries, or
    its rows would take too much memory. Products with sparse rows are expanded here. Those with
    dense rows come back unchanged, since they are later written straight into their matrix.
    """
    if not argument.is_factored:
        return argument
    operator = Operator(argument.parts, argument.size, width)
    nonzeros = expanded_count(argument.parts)
    most_rows = most_rows or min(MOST_WRITTEN_ROWS, width / 2)
    if argument.size > most_rows and nonzeros > SPARSE_ROW_LENGTH * argument.size:
        return None
    if not has_room(2 * operator.bytes_to_write):  # for the rows, and for their copy when stacked
        return None
    is_small = argument.size <= MOST_DENSE_ROWS and argument.size * width <= MOST_DENSE
    restriction = operator.narrowed
    is_tiny = restriction and argument.size * restriction.unknowns.size <= FEW_DENSE
    if operator.is_dense and (is_small or is_tiny):
        return argument
    if nonzeros <= MOST_EXPANDED and has_room(BYTES_PER_LISTED * nonzeros):
        parts = tuple(Part(None, entries) for entries in expanded(argument.parts))
        rows = argument._replace(parts=parts)
        hold(rows.bytes)
        return rows
    return None


def explicit(argument: Affine, width: int) -> Affine | None:
    """The same expression with its products multiplied out, or None if they should not be."""
    rows = as_rows(argument, width)
    if rows is None or not rows.is_factored:
        return rows
    return rows._replace(parts=(Part(None, _coefficient_matrix(rows, width).entries()),))


def _coefficient_matrix(argument: Affine, width: int) -> Matrix:
    """The explicit matrix A of the expression A x + b, with zeros in the rows that cancel."""
    if argument.is_factored:
        matrix = Operator(argument.parts, argument.size, width).written
    else:
        matrix = Matrix.of([entries for _, entries in argument.parts], argument.size, width)
        hold(matrix.bytes)
    hold(matrix.bytes)  # for a copy, since the rows will be stacked or scaled
    return with_rounding_rows_zeroed(matrix, argument).written


def linear_map(argument: Affine, width: int) -> Matrix | Operator:
    """The map A of the expression A x + b: explicit rows if they are affordable, else factors."""
    rows = as_rows(argument, width)
    if rows is None:
        return with_rounding_rows_zeroed(Operator(argument.parts, argument.size, width), argument)
    return _coefficient_matrix(rows, width)


class SplitRows(NamedTuple):
    """The stacked entries of many expressions, split by the number of unknowns that each reads.

    A *single* entry is value · x[column] + constant, so a constraint on it is a simple bound.
    A *general* entry reads several unknowns, and is a row of `matrix`.
    """

    spans: list[slice]  # where each expression's entries are in the stack
    constant: Array | float  # of every entry
    single: Array | slice  # the positions of the single entries; a slice if all are single
    columns: Array  # the unknown that each single entry reads
    values: Array | float  # its coefficient, which is zero if the entry reads nothing
    general: Array  # the positions of the general entries
    matrix: Matrix | None  # their coefficients, if there are any

    def positions(self, chosen: Array) -> Array:
        """The positions in the stack of the single entries that the mask `chosen` selects."""
        return np.flatnonzero(chosen) if isinstance(self.single, slice) else self.single[chosen]

    def joined(self, values: Sequence[Flat]) -> Array | float:
        """Concatenate one scalar or array for each expression, in the order of the stack."""
        order = sorted(range(len(values)), key=lambda k: self.spans[k].start)
        sizes = [self.spans[k].stop - self.spans[k].start for k in order]
        return affine.join([values[k] for k in order], sizes)


def sort_rows(arguments: Sequence[Affine], width: int) -> SplitRows:
    """Stack results of `as_rows`, and split their entries into single and general ones.

    A single entry reads at most one unknown. Expressions that are known to have only such entries
    come first in the stack, then other sparse expressions, and factored products last.
    """
    gathers: list[int] = []
    sums: list[int] = []
    products: list[int] = []
    for k, argument in enumerate(arguments):
        if argument.gather is not None:
            gathers.append(k)
        elif argument.is_factored:
            products.append(k)
        else:
            sums.append(k)
    spans = [slice(0)] * len(arguments)
    end = 0
    for k in gathers + sums + products:
        spans[k] = slice(end, end + arguments[k].size)
        end = spans[k].stop

    head = affine.concatenate([arguments[k] for k in gathers])
    _, columns, values = head.gather or Entries(None, np.zeros(0, int), 1.0)
    tail = [affine.concatenate([arguments[k] for k in sums])]
    tail += [arguments[k] for k in products]
    tail = [expression for expression in tail if expression.size]
    if not tail:
        return SplitRows(spans, head.constant, slice(None), columns, values, np.zeros(0, int), None)

    matrix = Matrix.stacked([_coefficient_matrix(expression, width) for expression in tail])
    is_general = matrix.lengths > 1
    single = np.flatnonzero(~is_general)
    general = np.flatnonzero(is_general)
    if single.size:
        more_columns, more_values = _only_entry_of_each_row(matrix.take(~is_general))
        columns = np.append(columns, more_columns)
        values = affine.join([values, more_values], [head.size, single.size])
    stack = [head, *tail]
    return SplitRows(
        spans=spans,
        constant=affine.join([part.constant for part in stack], [part.size for part in stack]),
        single=np.append(np.arange(head.size), head.size + single),
        columns=columns,
        values=values,
        general=head.size + general,
        matrix=matrix.take(is_general) if general.size else None,
    )


def _only_entry_of_each_row(matrix: Matrix) -> tuple[Array, Array]:
    """The column and the value of each row's one nonzero. Both are zero for an empty row."""
    entries = matrix.entries()
    columns = np.zeros(matrix.size, int)
    values = np.zeros(matrix.size)
    columns[entries.rows] = entries.columns
    values[entries.rows] = entries.values
    return columns, values
