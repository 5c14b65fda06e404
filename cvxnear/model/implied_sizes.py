"""The sizes that cones imply for unknowns which have no data of their own.

In z² ≤ t·1, t is of the size z², and so in other units than z. A cone relates the logarithms of
its rows' sizes linearly, and so does a row in which terms balance. The sizes solve all those
equations by least squares, so they follow any change of the data's units.
"""

import numpy as np

from cvxnear.linalg import Array
from cvxnear.linalg.cg import conjugate_gradients
from cvxnear.linalg.entries import Entries, accumulate
from cvxnear.linalg.maps import Operator
from cvxnear.model.term_sizes import Rows

# The weight of a row's balance beside a cone's. A limit that is far from binding says little.
ROW_WEIGHT = 0.1
# Logarithms of up to a hundred are wanted to about one digit after the point.
RESIDUAL = 1e-6
# Each level in a tower of cones takes about two steps of conjugate gradients.
MOST_STEPS = 50
# Sizes stay within e to this power of 1, so that their squares are finite.
LARGEST_LOG = 220.0


def implied_sizes(rows: Rows, sizes: Array, is_free: Array, with_matrices: bool) -> Array:
    """The `sizes`, with new ones for the free unknowns wherever the rows that read them say more.

    Semidefinite constraints count as cones only `with_matrices`.
    """
    numbers, columns, values = _coefficients(rows, is_free)
    log_terms = np.log(np.abs(values) * sizes[is_free][columns])
    rest = np.hypot(rows.terms(np.where(is_free, 0.0, sizes)), rows.constants)
    counts = np.bincount(numbers, minlength=rows.size)
    # A row is of the size of its rest; without one, of the geometric mean of its free terms.
    shares = np.where(rest[numbers] > 0, 0.0, 1 / counts[numbers])
    log_rest = np.log(np.where(rest > 0, rest, 1.0))
    relations, offsets = _relations(rows, (rest > 0) | (counts > 0), with_matrices)
    count = int(is_free.sum())

    def gradient(log_terms: Array, log_rest: Array | float, offsets: Array | float) -> Array:
        """Of half the sum of the squared errors, in the logarithms of the free sizes."""
        log_rows = log_rest + accumulate(numbers, shares * log_terms, rows.size)
        in_rows = ROW_WEIGHT**2 * (log_terms - log_rows[numbers])
        in_cones = accumulate(
            relations.row_numbers(), relations.values * log_rows[relations.columns], 0
        )
        by_row = relations.transpose_apply(in_cones - offsets, rows.size)
        by_row -= accumulate(numbers, in_rows, rows.size)
        return accumulate(columns, in_rows + shares * by_row[numbers], count)

    def hessian(changes: Array) -> Array:
        return gradient(changes[columns], 0.0, 0.0)

    descent = -gradient(log_terms, log_rest, offsets)
    changes = conjugate_gradients(hessian, descent, np.copy, RESIDUAL, MOST_STEPS)
    result = sizes.copy()
    result[is_free] = np.exp(np.clip(np.log(sizes[is_free]) + changes, -LARGEST_LOG, LARGEST_LOG))
    return result


def _coefficients(rows: Rows, is_free: Array) -> tuple[Array, Array, Array]:
    """The row, the number among the free unknowns, and the value of each of their coefficients.

    A factored product is left out: it is dear to write, and reads whole matrices.
    """
    parts = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
    for linear_map, span in zip(rows.map.maps, rows.map.spans, strict=True):
        if not isinstance(linear_map, Operator):
            entries = linear_map.written.columns(is_free).entries()
            parts.append((span.start + entries.row_numbers(), entries.columns, entries.values))
    numbers, columns, values = map(np.concatenate, zip(*parts, strict=True))
    is_nonzero = values != 0
    return numbers[is_nonzero], columns[is_nonzero], values[is_nonzero]


def _relations(rows: Rows, has_size: Array, with_matrices: bool) -> tuple[Entries, Array]:
    """The cones' equations on the logarithms of the rows' sizes, and their right-hand sides.

    An equation is left out unless all its rows have a size.
    """
    positions = [np.zeros((0, 3), int)]
    weights = [np.zeros((0, 3))]
    offsets = [np.zeros(0)]
    for function, span in rows.functions:
        if function.cones or (with_matrices and function.cone):
            relation = (function.cone or function).size_relations(span.stop - span.start)
            is_kept = has_size[span.start + relation.positions].all(axis=1)
            positions.append(span.start + relation.positions[is_kept])
            weights.append(np.broadcast_to(relation.weights, relation.positions.shape)[is_kept])
            offsets.append(np.full(np.count_nonzero(is_kept), relation.offset))
    columns = np.concatenate(positions).ravel()
    entries = Entries(np.arange(columns.size) // 3, columns, np.concatenate(weights).ravel())
    return entries, np.concatenate(offsets)
