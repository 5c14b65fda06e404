"""The cone of positive semidefinite matrices."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cvxnear.kernels import Array, Packing, cost, dense
from cvxnear.kernels.entries import pick
from cvxnear.kernels.spectral import Spectrum, face_basis, indefiniteness
from cvxnear.model.functions.base import Function, Mismatch, Numbers
from cvxnear.model.functions.epigraph import Epigraph, Pattern, semidefinite

# What a Cholesky factorisation may lose, in roundings for each row.
ROUNDINGS_PER_ROW = 8


@dataclass(frozen=True)
class Semidefinite(Function):
    """The constraint Z ⪰ 0 on a packed matrix; its multiplier is −S, packed, times multiplicity.

    Presolve sets `null` to columns N for which the other constraints force Z N = 0. Methods then
    project on that face of the cone, in their own metric.
    """

    packing: Packing
    null: Array | None = None
    is_constraint = True

    @property
    def cone(self) -> Self:
        return self

    def prox(self, v: Array, rho: Numbers = 1.0) -> Array:
        """The projection in the matrix's Frobenius norm, which counts most entries twice."""
        return self.packing.pack(dense.gram(Spectrum(self.packing.unpack(v)).factor()))

    def prox_seconds(self, length: int) -> float:
        return super().prox_seconds(length) + cost.eigh(self.packing.n, self.packing.is_complex)

    def holds(self, z: Array, offset: Numbers, size: Array) -> bool:
        upper, diagonal = self.packing.unpack(z), self.packing.diagonal
        if np.ndim(offset):  # subtracting a floor has rounded the diagonal
            rounding = ROUNDINGS_PER_ROW * self.packing.n * dense.ROUNDING
            np.fill_diagonal(upper, z[diagonal] + rounding * np.abs(pick(offset, diagonal)))
        return dense.is_semidefinite(upper)

    def dual_matrix(self, y: Array) -> Array:
        """S for the multiplier y."""
        return self.packing.full(y / -self.packing.multiplicity())

    def multiplier(self, upper: Array) -> Array:
        """The multiplier y for S."""
        return self.packing.pack(upper) * -self.packing.multiplicity()

    def pooled(self, sizes: Array) -> Array:
        """Entry (i, j) of a PSD matrix is at most the geometric mean of the diagonal's two."""
        return self.packing.outer(np.sqrt(sizes[self.packing.diagonal]))

    def condensed(self, sizes: Array) -> Array:
        return sizes[self.packing.diagonal]

    def mismatch(self, z: Array, y: Array, size: Array, force: Array, eps: float) -> Mismatch:
        """Z and S are semidefinite, S on the face, and the diagonal of Z S vanishes.

        The sizes are those of the diagonals alone.
        """
        packing, lengths, strengths = self.packing, np.sqrt(size), np.sqrt(force)
        outside = indefiniteness(packing, z, lengths, eps)
        dual = y * -0.5
        dual[packing.diagonal] *= 2
        face = None if self.null is None else face_basis(self.null / strengths[:, None])
        wrong_sign = indefiniteness(packing, dual, strengths, eps, face) if y.any() else 0.0
        products = packing.row_sums(np.multiply(z, y, out=dual))
        bounds = lengths * strengths * dense.dot(lengths, strengths)
        # On a face Z S need not vanish, but its trace, which is the gap, still does.
        slackness = dense.largest(products / bounds) if face is None else 0.0
        return Mismatch(outside, max(wrong_sign, slackness), abs(float(products.sum())))

    def signed(self, y: Array) -> Array:
        """Project S with a unit diagonal, so that its small rows keep their accuracy."""
        dual = self.dual_matrix(y)
        roots = np.sqrt(np.abs(dual.diagonal()))
        roots = np.maximum(roots, np.abs(dual).max(axis=0) / (roots.max() or np.inf))
        inverse = np.divide(1.0, roots, np.zeros_like(roots), where=roots > 0)
        factor = Spectrum(dual * np.outer(inverse, inverse)).factor()
        return self.multiplier(dense.gram(roots[:, None] * factor))

    def recession(self, d: Array) -> tuple[Array, float]:
        return self.prox(-d), 0.0

    def epigraph(self, size: Array) -> Epigraph:
        return Epigraph([semidefinite(size.size, Pattern.packed(self.packing))])

    def dense_block(self) -> int:
        return Packing(self.packing.n * (1 + self.packing.is_complex)).size
