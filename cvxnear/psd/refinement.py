"""Split Z into Π₊(Z) and Π₊(−Z) in double precision, from a decomposition of a matrix near it.

The part of lower rank is B Bᴴ, where ±Z B = B BᴴB. The chord method solves that equation: the
*defect* ±Z B − B BᴴB is exact, and its derivative comes from the old decomposition, in which it is
diagonal. So neither the distance from the old matrix nor its rounding stays in the result.
"""

import numpy as np

from cvxnear.linalg import dense
from cvxnear.linalg.dense import Array, adjoint, times
from cvxnear.psd.packing import ROOT2, Packing
from cvxnear.psd.perturbation import factor_move
from cvxnear.psd.spectral import Spectrum

# The old derivative does not hold for a column of B that moves by this share of its length.
LONGEST_MOVE = 0.3


class Refinement:
    """`factor` is B, for Π₊(Z) if `positive`. Call `measure` before each of the other methods.

    It takes and gives isometric vectors. Its matrices are those of `Packing.to_matrix`.
    """

    inner: Array  # BᴴB
    defect: Array

    def __init__(self, packing: Packing, spectrum: Spectrum) -> None:
        self.packing, self.spectrum, self.positive = packing, spectrum, spectrum.prefers_positive
        values, self.sign = spectrum.values, 1.0 if self.positive else -1.0
        zero = dense.ROUNDING * dense.largest(values)
        below, above = values.searchsorted(-zero), values.searchsorted(zero, "right")
        self.part = slice(int(above), None) if self.positive else slice(0, int(below))
        self.roots = np.sqrt(np.abs(values[self.part]))
        vectors = spectrum.vectors[:, self.part]
        self.factor, self.reach = vectors * self.roots, dense.row_norms(vectors).max()

    def measure(self, z: Array) -> float:
        """About how far any entry of the parts' difference would be from Z, at most."""
        self.inner = times(adjoint(self.factor), self.factor)
        product = dense.hermitian_times(self.packing.to_matrix(z), self.factor)
        self.defect = dense.add_product(product, self.sign, self.factor, -self.inner)
        return float(ROOT2 * self.reach * dense.row_norms(self.defect / self.roots).max())

    def correct(self) -> bool:
        """One step of the method. Says whether it was short enough for the next to be shorter."""
        self.defect /= self.roots
        move = factor_move(self.spectrum, self.part, self.defect)
        del self.inner, self.defect
        self.factor += move
        return bool((dense.row_norms(move.T) < LONGEST_MOVE * self.roots).all())

    def parts(self, z: Array) -> tuple[Array, Array] | None:
        """X ⪰ 0 and S ⪰ 0, with X S = 0 and X − S near the Z that was measured.

        The larger one is ∓Z, projected away from B. There are none if that is indefinite, because
        an eigenvalue has changed its sign.
        """
        self.spectrum.trim()
        other, diagonal = self._projection_move(), self.packing.diagonal
        other -= self.sign * z
        other += (own := self.packing.from_matrix(dense.gram(self.factor)))
        # X must be PSD relative to its own diagonal. A row of S may be nothing but rounding.
        sizes = other[diagonal] + (own[diagonal] if self.positive else 0.0)
        rounding = self.packing.n * dense.CHOLESKY_ERROR * sizes
        if not self.packing.is_definite(other, (ROOT2 - 1) * other[diagonal] + rounding):
            return None
        return (own, other) if self.positive else (other, own)

    def _projection_move(self) -> Array:
        """What projecting away from B adds to B Bᴴ ∓ Z."""
        if (root := dense.cholesky(self.inner)) is None:
            raise np.linalg.LinAlgError("a refined factor has lost its rank")
        dual_basis = adjoint(dense.cholesky_solve(root, adjoint(self.factor)))
        within = -0.5 * times(adjoint(self.factor), self.defect)
        excess = dense.add_product(self.defect, 1.0, dual_basis, within)
        del self.inner, self.defect, root, within
        return self.packing.from_matrix(dense.cross_gram(excess, dual_basis))
