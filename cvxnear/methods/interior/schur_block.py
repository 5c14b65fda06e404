"""One semidefinite variable's share R H⁻¹ Rᵀ of the Schur complement, for rows R on it.

The inverse Hessian H⁻¹ of its barrier maps Δ to W Δ W, for the scaling matrix W = F Fᴴ.
"""

import math

import numpy as np

from cvxnear.linalg import Array, cost, dense
from cvxnear.linalg.matrix import Matrix
from cvxnear.methods.interior.congruence import (
    congruence_matrices,
    congruence_matrix_seconds,
    transform_each,
    transform_seconds,
)
from cvxnear.methods.interior.psd_barrier import SemidefiniteBarrier
from cvxnear.psd import Packing

LONG_ROW_CALLS = 12  # of NumPy, to take the long rows through H⁻¹ as matrices


class SchurBlock:
    """Forms R H⁻¹ Rᵀ. Short rows pick entries of H⁻¹; a long row is a matrix M, taken to W M W."""

    def __init__(self, barrier: SemidefiniteBarrier, k: int, rows: Matrix) -> None:
        """For cone k of the barrier. The rows have a column for each of its packed entries."""
        self.barrier = barrier
        self.k = k
        self.rows = rows
        self.packing = barrier.packing
        _, cutoff = self.plan(self.packing, rows.lengths)
        self.is_long = rows.lengths > cutoff
        if not self.is_long.all():
            short = rows.take(~self.is_long)
            is_read = short.squared.adjoint(np.ones(short.size)) > 0
            self.positions = np.flatnonzero(is_read)
            self.short = short.columns(is_read)
        if self.is_long.any():
            self.long = rows.take(self.is_long)
            self.long_matrices = self.packing.stack(self.long.array() / barrier.multiplicity)

    @staticmethod
    def plan(packing: Packing, lengths: Array) -> tuple[float, float]:
        """The least time to form the block for rows of these lengths, and the cutoff that gives it.

        Rows above the cutoff count as long: none, those longer than the matrix's order, or all.
        """
        lengths = np.minimum(lengths, packing.size)
        cutoffs = math.inf, packing.n, 0
        return min((_block_seconds(packing, lengths, cutoff), cutoff) for cutoff in cutoffs)

    def form(self) -> tuple[Array, Array]:
        """R H⁻¹ Rᵀ, and its diagonal as it would be if nothing cancelled in the sums."""
        factor = self.barrier.primal[self.k]
        w = dense.times(factor, dense.adjoint(factor))
        if not self.is_long.any():
            return self._among_short_rows(w)
        images = transform_each(w, self.long_matrices)
        long_columns = self.rows.apply(self.packing.pack_stack(images).T)
        i, j = self.packing.all_coordinates
        w_diagonal = w.diagonal().real
        long_sizes = self.long.squared.apply(w_diagonal[i] * w_diagonal[j])
        if self.is_long.all():
            return long_columns, long_sizes
        is_short = ~self.is_long
        matrix = np.empty((self.rows.size, self.rows.size))
        sizes = np.empty(self.rows.size)
        matrix[np.ix_(is_short, is_short)], sizes[is_short] = self._among_short_rows(w)
        matrix[self.is_long] = long_columns.T
        matrix[:, self.is_long] = long_columns
        sizes[self.is_long] = long_sizes
        return matrix, sizes

    def _among_short_rows(self, w: Array) -> tuple[Array, Array]:
        """R H⁻¹ Rᵀ for the short rows R, where H⁻¹ is Δ ↦ w Δ w; and its diagonal's gross sizes."""
        rows = self.short
        if self.positions.size and rows.lengths.max() == 1:  # the block is a submatrix of H⁻¹
            numbers, columns, values = rows.entries()
            positions = np.zeros(rows.size, int)
            positions[numbers] = self.positions[columns]
            factors = np.zeros(rows.size)
            factors[numbers] = values
            matrix = congruence_matrices(self.packing, w[None], positions, factors)[0]
            return matrix, matrix.diagonal().copy()
        inverse = congruence_matrices(self.packing, w[None], self.positions, 1.0)[0]
        return rows.apply(rows.apply(inverse).T), rows.squared.apply(inverse.diagonal())


def _block_seconds(packing: Packing, lengths: Array, cutoff: float) -> float:
    """The time to form a block for rows of these lengths, if those up to `cutoff` are short."""
    short = lengths[lengths <= cutoff]
    long_count = lengths.size - short.size
    used = min(packing.size, short.sum())
    seconds = congruence_matrix_seconds(used, packing.is_complex)
    seconds += _matvec_seconds(short.size * used, short.sum()) * (used + short.size)
    if long_count:
        each = transform_seconds(packing)
        each += _matvec_seconds(lengths.size * packing.size, lengths.sum())
        seconds += LONG_ROW_CALLS * cost.CALL + long_count * each + cost.GATHER * short.size**2
    return float(seconds)


def _matvec_seconds(entries: float, nonzeros: float) -> float:
    """The time for each column that a matrix multiplies, stored dense or sparse as is faster."""
    return min(2 * cost.FLOP * entries, cost.PASS * nonzeros)
