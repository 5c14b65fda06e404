"""The map Δ ↦ P Δ P, on matrices or as a matrix. A cone's D and its inverse have this form."""

from collections.abc import Iterator

import numpy as np

from cvxnear.linalg import Array, cost, dense
from cvxnear.model.functions import Numbers
from cvxnear.psd import Packing


def blocks_seconds(size: float, is_complex: bool) -> float:
    """Of forming the matrix at so many positions of one cone."""
    return cost.GATHER * size**2 * (cost.COMPLEX if is_complex else 1.0)


def of_each(factor: Array, matrices: Array, other: Array | None = None) -> Array:
    """FᴴMF for each Hermitian M of a stack, in two large products; or FᴴM times the other."""
    (n, order), count = factor.shape, len(matrices)
    half = dense.times(factor.T, matrices.reshape(-1, n).T).T.reshape(count, n, order)
    other = factor if other is None else other
    whole = dense.times(other.T, dense.adjoint(half).reshape(-1, n).T)
    return whole.T.reshape(count, order, order)


def each_seconds(packing: Packing) -> float:
    """For one matrix of `of_each`, with packing it."""
    real = (4 * cost.FLOP * packing.n + cost.GATHER) * packing.n**2
    return real * (cost.COMPLEX if packing.is_complex else 1.0)


class Congruence:
    """For each P of a stack, the rows and columns at some packed positions, times `factors`.

    The entry of Δ that a column stands for is shared with its mirror image. With a second stack,
    the map is P Δ Qᴴ, of which the rows read the upper triangle.
    """

    def __init__(
        self, packing: Packing, p: Array, positions: Array, factors: Numbers, q: Array | None = None
    ) -> None:
        self.count, self.size = len(p), positions.size
        self.i, self.j = packing.all_coordinates[:, positions]
        phases = np.where(positions < packing.reals, 1.0, 1j if packing.is_complex else 0.0)
        factors, of_i, of_j = factors * phases, p.take(self.i, axis=2), p.take(self.j, axis=2)
        self.straight, self.crossed = of_i * factors, of_j * factors.conj()
        if q is not None:
            of_i, of_j = q.take(self.i, axis=2), q.take(self.j, axis=2)
        self.of_i, self.of_j, self.halves = of_i.conj(), of_j.conj(), factors.conj()[:, None] / 2

    def whole(self, rows: "Congruence | None" = None) -> Array:
        """These columns, at their own rows or at those."""
        rows = rows or self
        result = np.empty((self.count, rows.size, self.size))
        for at in self._bands(rows.size):
            result[:, at] = self._part(rows, at, self.size)
        return result

    def _bands(self, rows: int) -> Iterator[slice]:
        height = dense.CACHED // max(self.count * self.size, 1) + 1
        return (slice(start, start + height) for start in range(0, rows, height))

    def _part(self, rows: "Congruence", at: slice, stop: int) -> Array:
        i, j = rows.i[at], rows.j[at]
        first, second = self.straight[:, i, :stop], self.crossed[:, i, :stop]
        first *= self.of_j[:, j, :stop]
        second *= self.of_i[:, j, :stop]
        first += second
        first *= rows.halves[at]
        return first.real
