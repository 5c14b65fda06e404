"""The cone of positive semidefinite matrices."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cvxnear.linalg import Array, cost, dense, portable
from cvxnear.linalg.entries import pick
from cvxnear.model.functions.epigraph import Epigraph, Pattern, semidefinite
from cvxnear.model.functions.function import (
    GEOMETRIC_MEAN,
    Function,
    Mismatch,
    Numbers,
    SizeRelations,
)
from cvxnear.model.functions.jacobians import Jacobian
from cvxnear.psd import Packing
from cvxnear.psd.spectral import Spectrum, face_basis, indefiniteness

# What a Cholesky factorisation may lose, in roundings for each row.
ROUNDINGS_PER_ROW = 8
# The diagonal of Z S shows the errors of a row whose √(ZᵢᵢSᵢᵢ) is within this factor of the mean.
EVEN = 30.0


def slackness(products: Array, roots: Array, most: float = EVEN) -> Array:
    """The largest |(Z S)ᵢᵢ| / (rᵢ Σ rₖ), for the sizes rᵢ = √(ZᵢᵢSᵢᵢ) along the last axis.

    The mean of the rₖ is capped at `most` · rᵢ, so a large row cannot hide a small row's error.
    """
    xp = portable.namespace(roots)
    total = xp.minimum(xp.sum(roots, axis=-1, keepdims=True), most * roots.shape[-1] * roots)
    return xp.max(xp.abs(products) / (roots * total), axis=-1)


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

    def prox_derivative(self, v: Array, rho: Numbers) -> Jacobian:
        """Π₊′, which has a kink only where an eigenvalue is zero."""
        packing = self.packing
        spectrum = Spectrum(packing.unpack(v))
        margin = float(np.abs(spectrum.values).min()) / 2**0.5  # most entries count twice
        return Jacobian(lambda dv: packing.pack(spectrum.derivative(packing.unpack(dv))), margin)

    def prox_seconds(self, length: int) -> float:
        return super().prox_seconds(length) + cost.eigh(self.packing.n, self.packing.is_complex)

    def holds(self, z: Array, offset: Numbers, size: Array) -> bool:
        upper = self.packing.unpack(z)
        diagonal = self.packing.diagonal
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

    def evened_sizes(self, sizes: Array) -> Array:
        """Entry (i, j) of a PSD matrix is at most the geometric mean of the diagonal's two."""
        return self.packing.outer(np.sqrt(sizes[self.packing.diagonal]))

    def size_relations(self, length: int) -> SizeRelations:
        """Entry (i, j) is the geometric mean of the diagonal's two."""
        i, j = self.packing.all_coordinates
        diagonal = self.packing.diagonal
        positions = np.column_stack([diagonal[i], diagonal[j], np.arange(length)])
        return SizeRelations(positions[i != j], GEOMETRIC_MEAN)

    def sizes_for_mismatch(self, sizes: Array) -> Array:
        return sizes[self.packing.diagonal]

    def mismatch(
        self, z: Array, y: Array, size: Array, multiplier_size: Array, eps: float
    ) -> Mismatch:
        """How far Z and S are from semidefinite, S on the face, and from complementary.

        The diagonal of Z S shows the last without a decomposition, except in rows that are far
        smaller than the others. A projection checks those. The sizes are those of the diagonals.
        """
        packing = self.packing
        deviations = np.sqrt(size)
        dual_deviations = np.sqrt(multiplier_size)
        outside = indefiniteness(packing, z, deviations, eps)
        dual = y * -0.5
        dual[packing.diagonal] *= 2
        face = None if self.null is None else face_basis(self.null / dual_deviations[:, None])
        wrong_sign = indefiniteness(packing, dual, dual_deviations, eps, face) if y.any() else 0.0
        products = packing.row_sums(np.multiply(z, y, out=dual))  # the diagonal of −Z S
        roots = deviations * dual_deviations
        # On a face Z S need not vanish, but its trace, which is the gap, does.
        overlap = float(slackness(products, roots, most=np.inf)) if face is None else 0.0
        could_pass = y.any() and max(outside, wrong_sign, overlap) <= eps
        has_small_rows = roots.mean() > EVEN * roots.min()
        if could_pass and has_small_rows and (face is not None or slackness(products, roots) > eps):
            overlap = self._natural_residual(z, y, size, multiplier_size)
        return Mismatch(outside, max(wrong_sign, overlap), abs(float(products.sum())))

    def _natural_residual(self, z: Array, y: Array, size: Array, multiplier_size: Array) -> float:
        """The largest relative entry of Z − Π₊(Z − S), in a metric that gives both one size."""
        packing = self.packing
        roots = (multiplier_size / size) ** 0.25
        metric = packing.outer(roots)
        face = None if self.null is None else face_basis(self.null / roots[:, None])
        difference = packing.unpack(z * metric + y / (packing.multiplicity() * metric))
        projected = packing.pack(dense.gram(Spectrum(difference, face).factor())) / metric
        return dense.largest((z - projected) / packing.outer(np.sqrt(size)))

    def valid_multiplier(self, y: Array) -> Array:
        """The multiplier of the nearest S ⪰ 0, found at a unit diagonal to spare its small rows."""
        dual = self.dual_matrix(y)
        roots = np.sqrt(np.abs(dual.diagonal()))
        roots = np.maximum(roots, np.abs(dual).max(axis=0) / (roots.max() or np.inf))
        inverse = np.divide(1.0, roots, np.zeros_like(roots), where=roots > 0)
        factor = Spectrum(dual * np.outer(inverse, inverse)).factor()
        return self.multiplier(dense.gram(roots[:, None] * factor))

    def recession(self, d: Array, size: Numbers = 1.0) -> tuple[Array, float]:
        return self.prox(-d), 0.0

    def epigraph(self, size: Array) -> Epigraph:
        return Epigraph([semidefinite(size.size, Pattern.packed(self.packing))])

    def dense_block(self) -> int:
        return Packing(self.packing.n * (1 + self.packing.is_complex)).size
