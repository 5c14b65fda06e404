"""R E Rᵀ for rows R on one semidefinite variable, where E is the inverse of its cone's D."""

import math

import numpy as np

from cvxnear.kernels import Array, Packing, cost
from cvxnear.methods.interior.barriers import Cones
from cvxnear.methods.interior.congruence import blocks_seconds, each_seconds
from cvxnear.model.matrix import Matrix

CALLS = 12  # of NumPy, to take rows through E as matrices


class Response:
    """E is formed only at the entries that short rows read. A long row goes through it whole."""

    def __init__(self, cones: Cones, k: int, rows: Matrix) -> None:
        """For cone k. The rows have a column for each of its packed entries."""
        self.cones, self.k, self.rows = cones, k, rows
        self.is_long = rows.lengths > self.plan(cones.packing, rows.lengths)[1]
        if not self.is_long.all():
            short = rows.take(~self.is_long)
            is_read = short.squared.adjoint(np.ones(short.size)) > 0
            self.positions, self.short = np.flatnonzero(is_read), short.columns(is_read)
        if self.is_long.any():
            self.long = rows.take(self.is_long)
            self.matrices = cones.packing.stack(self.long.array() / cones.counts)

    @staticmethod
    def plan(packing: Packing, lengths: Array) -> tuple[float, float]:
        """For rows of these lengths, the seconds of a call, and the length of the longest short."""
        lengths = np.minimum(lengths, packing.size)
        return min((_seconds(packing, lengths, most), most) for most in (math.inf, packing.n, 0))

    def __call__(self) -> tuple[Array, Array]:
        """The matrix, and the sizes of the terms that its diagonal is the sum of."""
        if not self.is_long.any():
            return self._of_short()
        images, diagonal = self.cones.inverse_times(self.k, self.matrices)
        across, own = self.rows.apply(images.T), self.long.squared.apply(diagonal)
        if self.is_long.all():
            return across, own
        is_short = ~self.is_long
        matrix, sizes = np.empty((self.rows.size, self.rows.size)), np.empty(self.rows.size)
        matrix[np.ix_(is_short, is_short)], sizes[is_short] = self._of_short()
        matrix[self.is_long], matrix[:, self.is_long], sizes[self.is_long] = across.T, across, own
        return matrix, sizes

    def _of_short(self) -> tuple[Array, Array]:
        rows = self.short
        if self.positions.size and rows.lengths.max() == 1:
            numbers, columns, values = rows.entries()
            chosen, factors = np.zeros(rows.size, int), np.zeros(rows.size)
            chosen[numbers], factors[numbers] = self.positions[columns], values
            matrix = self.cones.inverse_block(self.k, chosen, factors)
            return matrix, matrix.diagonal().copy()
        block = self.cones.inverse_block(self.k, self.positions)
        return rows.apply(rows.apply(block).T), rows.squared.apply(block.diagonal())


def _seconds(packing: Packing, lengths: Array, most: float) -> float:
    """If the rows up to that length count as short."""
    short = lengths[lengths <= most]
    used, long = min(packing.size, short.sum()), lengths.size - short.size
    seconds = blocks_seconds(used, packing.is_complex)
    seconds += _product_seconds(short.size * used, short.sum()) * (used + short.size)
    if long:
        each = each_seconds(packing) + _product_seconds(lengths.size * packing.size, lengths.sum())
        seconds += CALLS * cost.CALL + long * each + cost.GATHER * short.size**2
    return float(seconds)


def _product_seconds(entries: float, nonzeros: float) -> float:
    """For each column that a matrix with so many multiplies."""
    return min(2 * cost.FLOP * entries, cost.PASS * nonzeros)
