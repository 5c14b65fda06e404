"""Turn affine expressions into the linear maps of a model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxnear.detect import affine
from cvxnear.detect.affine import Affine
from cvxnear.kernels import Array
from cvxnear.kernels.entries import Entries, Flat, add_entries
from cvxnear.model.maps import SMALL, Matrix, Operator, Part

# A product is written out as rows only if they take at most this many numbers.
MOST_DENSE = 1e8
# With more dense rows than this, the methods are many times faster on the factored product.
MOST_DENSE_ROWS = 2500
# In the objective or a cone, a product keeps its factors above this many rows, or half the width.
MOST_WRITTEN_ROWS = 1000


def explicit(argument: Affine, width: int, most_rows: float | None = None) -> Affine | None:
    """The same expression without factored products, or None if it should keep them."""
    if not argument.is_factored:
        return argument
    if argument.size > (most_rows or min(MOST_WRITTEN_ROWS, width / 2)):
        return None
    argument = affine.expand_one_sided(argument)
    if not argument.is_factored:
        return argument
    if argument.size > MOST_DENSE_ROWS or argument.size * width > MOST_DENSE:
        return None
    rows = Operator(argument.parts, argument.size, width).entries()
    return argument._replace(parts=(Part(None, rows),))


def sparse_rows(argument: Affine, width: int) -> sp.csr_array:
    nothing = Entries(np.zeros(0, int), np.zeros(0, int), 1.0)
    entries = add_entries([entries for _, entries in argument.parts] or [nothing])
    rows = entries._replace(values=np.real(entries.values)).sparse(argument.size, width)
    rows.eliminate_zeros()
    return rows


def linear_map(argument: Affine, width: int) -> Matrix | Operator:
    written = explicit(argument, width)
    if written is None:
        operator = Operator(argument.parts, argument.size, width)
        inner = (Affine(s.shape, s.parts) for s, _ in argument.parts if s is not None)
        is_nested = any(factor.is_factored for factor in inner)
        # A recursion such as P = A @ P @ A.T + X costs two products a level, however small it is.
        return Matrix(operator.sparse()) if is_nested and operator.nonzeros <= SMALL else operator
    return Matrix(sparse_rows(written, width))


class Rows(NamedTuple):
    """The entries of many expressions: those that read at most one unknown, and the others."""

    spans: list[slice]  # where each expression's entries are
    constant: Array | float
    single: Array | slice  # the positions of the former; a slice stands for all
    columns: Array
    values: Array | float  # zero for an entry that reads nothing
    general: Array
    matrix: sp.csr_array | None

    def positions(self, chosen: Array) -> Array:
        """The positions of the `single` entries that a mask chooses."""
        return np.flatnonzero(chosen) if isinstance(self.single, slice) else self.single[chosen]

    def joined(self, values: Sequence[Flat]) -> Array | float:
        """Per-entry data of the expressions, in the order of the rows."""
        order = sorted(range(len(values)), key=lambda k: self.spans[k].start)
        sizes = [self.spans[k].stop - self.spans[k].start for k in order]
        return affine.join([values[k] for k in order], sizes)


def sort_rows(arguments: Sequence[Affine], width: int) -> Rows:
    """Stack explicit expressions, gathers first, and sort their entries by how much they read."""
    is_gather = [argument.gather is not None for argument in arguments]
    order = sorted(range(len(arguments)), key=lambda k: not is_gather[k])
    spans, end = [slice(0)] * len(arguments), 0
    for k in order:
        spans[k] = slice(end, end := end + arguments[k].size)
    count = sum(is_gather)
    gathers = affine.concatenate([arguments[k] for k in order[:count]])
    others = affine.concatenate([arguments[k] for k in order[count:]])
    _, columns, values = gathers.gather or Entries(None, np.zeros(0, int), 1.0)
    if not others.size:
        return Rows(spans, gathers.constant, slice(None), columns, values, np.zeros(0, int), None)
    matrix = sparse_rows(others, width)
    counts = np.diff(matrix.indptr)
    single, general = np.flatnonzero(counts <= 1), np.flatnonzero(counts > 1)
    first = np.where(counts[single] == 1, matrix.indptr[single], matrix.nnz)
    if single.size:
        columns = np.append(columns, np.append(matrix.indices, 0)[first])
        coefficients = np.append(matrix.data, 0.0)[first]
        values = affine.join([values, coefficients], [gathers.size, single.size])
    return Rows(
        spans,
        affine.join([gathers.constant, others.constant], [gathers.size, others.size]),
        np.append(np.arange(gathers.size), gathers.size + single),
        columns,
        values,
        gathers.size + general,
        (matrix[general] if single.size else matrix) if general.size else None,
    )
