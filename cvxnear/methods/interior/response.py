"""R E Rᵀ for rows R on one semidefinite variable, where E is the inverse of its cone's D.

E maps Δ to W Δ W, for W = F Fᴴ. It grows as 1/μ on the matrices within the range of the slack. If
those are fewer than the rows, that *stiff* part of R E Rᵀ is singular, and near the optimum its
rounding buries the rest. Then it is kept apart, as a factor.
"""

import math
from collections.abc import Iterator

import numpy as np

from cvxnear.linalg import Array, cost, dense
from cvxnear.linalg.matrix import Matrix
from cvxnear.methods.interior.barriers import Cones
from cvxnear.methods.interior.congruence import Congruence, blocks_seconds, each_seconds, of_each
from cvxnear.model.functions import Numbers
from cvxnear.psd import Packing

CALLS = 12  # of NumPy, to take rows through E as matrices
# About this share of the stiff part stays with the rest, which might be singular without it.
STIFF_KEPT = 1e-10


class Response:
    """E is formed only at the entries that short rows read. A long row goes through it whole."""

    def __init__(self, cones: Cones, k: int, rows: Matrix) -> None:
        """For cone k. The rows have a column for each of its packed entries."""
        self.cones, self.k, self.rows, self.packing = cones, k, rows, cones.packing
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

    def whole(self) -> tuple[Array, Array]:
        """The matrix, and the sizes of the terms that its diagonal is the sum of."""
        return self._between(_square(self.cones.primal[self.k]))

    def apart(self, seconds: float) -> tuple[Array, Array, Iterator[Array]]:
        """The same without the stiff part; and that as BᵀB, in bands of the rows of B.

        It is left in if a Cholesky factor would take longer than that to absorb B.
        """
        grown, shrunk = self.cones.grown_and_shrunk(self.k)
        within = Packing(grown.shape[1], self.packing.is_complex)
        each = 2 * cost.FLOP * self.rows.size**2 + cost.GATHER * self.rows.nonzeros
        if not (within.n and within.size * each < seconds):
            return *self.whole(), iter(())
        # W Δ W − V Δ V is the Hermitian part of (W + V) Δ (W − V), in which nothing cancels.
        large, small = _square(grown), _square(shrunk)
        rest = self._between((2 - STIFF_KEPT) * large + small, STIFF_KEPT * large + small)
        return *rest, self._bands(grown * math.sqrt(1 - STIFF_KEPT), within)

    def _bands(self, factor: Array, within: Packing) -> Iterator[Array]:
        """Of FᴴMF, packed isometrically, in a column for each row's matrix M."""
        roots, is_short, height = np.sqrt(within.multiplicity()), ~self.is_long, self.rows.size
        if self.is_long.any():
            of_long = within.pack_stack(of_each(factor, self.matrices))
        if is_short.any():
            columns = Congruence(self.packing, dense.adjoint(factor)[None], self.positions, 1.0)
        for at in np.array_split(np.arange(within.size), math.ceil(within.size / height)):
            band = np.empty((self.rows.size, at.size))
            if self.is_long.any():
                band[self.is_long] = of_long[:, at]
            if is_short.any():
                entries = Congruence(within, np.eye(within.n)[None], at, 1.0)
                band[is_short] = self.short.apply(columns.whole(entries)[0].T)
            yield (band * roots[at]).T

    def _between(self, p: Array, q: Array | None = None) -> tuple[Array, Array]:
        """As `whole`, for the map to P Δ P, or to the Hermitian part of P Δ Q."""
        if not self.is_long.any():
            return self._of_short(p, q)
        images, (i, j) = of_each(p, self.matrices, q), self.packing.all_coordinates
        if q is not None:
            images = (images + dense.adjoint(images)) / 2
        across = self.rows.apply(self.packing.pack_stack(images).T)
        a, b = p.diagonal().real, (p if q is None else q).diagonal().real
        own = self.long.squared.apply(a[i] * b[j] + b[i] * a[j]) / 2
        if self.is_long.all():
            return across, own
        is_short = ~self.is_long
        matrix, sizes = np.empty((self.rows.size, self.rows.size)), np.empty(self.rows.size)
        matrix[np.ix_(is_short, is_short)], sizes[is_short] = self._of_short(p, q)
        matrix[self.is_long], matrix[:, self.is_long], sizes[self.is_long] = across.T, across, own
        return matrix, sizes

    def _of_short(self, p: Array, q: Array | None) -> tuple[Array, Array]:
        def block(positions: Array, factors: Numbers) -> Array:
            if q is None:
                return Congruence(self.packing, p[None], positions, factors).whole()[0]
            both = np.array([p, q])
            return Congruence(self.packing, both, positions, factors, both[::-1]).whole().mean(0)

        rows = self.short
        if self.positions.size and rows.lengths.max() == 1:
            numbers, columns, values = rows.entries()
            chosen, factors = np.zeros(rows.size, int), np.zeros(rows.size)
            chosen[numbers], factors[numbers] = self.positions[columns], values
            matrix = block(chosen, factors)
            return matrix, matrix.diagonal().copy()
        read = block(self.positions, 1.0)
        return rows.apply(rows.apply(read).T), rows.squared.apply(read.diagonal())


def _square(factor: Array) -> Array:
    return dense.times(factor, dense.adjoint(factor))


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
