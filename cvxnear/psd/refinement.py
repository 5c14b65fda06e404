"""Split Z into Π₊(Z) and Π₊(−Z) in double precision, from a decomposition of a matrix near it.

The part of lower rank is B Bᴴ, where ±Z B = B BᴴB. The chord method solves that equation: the
residual ±Z B − B BᴴB is exact, and its derivative comes from the old decomposition, in which it is
diagonal. So neither the distance from the old matrix nor its rounding stays in the result.
"""

import numpy as np

from cvxnear.linalg import dense
from cvxnear.linalg.dense import Array, adjoint, times
from cvxnear.psd.packing import ROOT2, Packing
from cvxnear.psd.perturbation import factor_derivative
from cvxnear.psd.spectral import Spectrum

# The old derivative does not hold for a column of B that moves by this share of its length.
MAX_RELATIVE_STEP = 0.3


class Refinement:
    """Iterative refinement of a factor B of Π₊(Z) if `positive`, and otherwise of Π₊(−Z).

    Call `measure` before each call of `correct` or `parts`, which use up its residual. It takes
    and gives isometric vectors. Its matrices are those of `Packing.to_matrix`.
    """

    gram: Array  # BᴴB
    residual: Array  # ±Z B − B BᴴB

    def __init__(self, packing: Packing, spectrum: Spectrum) -> None:
        self.packing = packing
        self.spectrum = spectrum
        self.positive = spectrum.prefers_positive
        values = spectrum.values
        rounding = dense.ROUNDING * dense.largest(values)
        if self.positive:
            self.sign = 1.0
            self.side = slice(int(values.searchsorted(rounding, "right")), None)
        else:
            self.sign = -1.0
            self.side = slice(0, int(values.searchsorted(-rounding)))
        self.roots = np.sqrt(np.abs(values[self.side]))
        vectors = spectrum.vectors[:, self.side]
        self.factor = vectors * self.roots
        self.largest_row_norm = dense.row_norms(vectors).max()

    def measure(self, z: Array) -> float:
        """Form the residual of B at Z, and estimate the largest entry of X − S − Z.

        X and S are the positive and negative parts that B now gives.
        """
        self.gram = times(adjoint(self.factor), self.factor)
        product = dense.hermitian_times(self.packing.to_matrix(z), self.factor)
        self.residual = dense.add_product(product, self.sign, self.factor, -self.gram)
        largest_residual = dense.row_norms(self.residual / self.roots).max()
        return float(ROOT2 * self.largest_row_norm * largest_residual)

    def correct(self) -> bool:
        """Take one chord step on B. Returns whether it was short enough to expect convergence."""
        self.residual /= self.roots
        step = factor_derivative(self.spectrum, self.side, self.residual)
        del self.gram, self.residual
        self.factor += step
        return bool((dense.row_norms(step.T) < MAX_RELATIVE_STEP * self.roots).all())

    def parts(self, z: Array) -> tuple[Array, Array] | None:
        """X ⪰ 0 and S ⪰ 0, with X S = 0 and X − S near the Z that was measured.

        The one of lower rank is B Bᴴ. The other is ∓Z, projected on the complement of B's columns.
        Returns None if that is indefinite, because an eigenvalue has changed its sign.
        """
        self.spectrum.free_cache()
        diagonal = self.packing.diagonal
        high_rank = self._projection_correction()
        high_rank -= self.sign * z
        low_rank = self.packing.from_matrix(dense.gram(self.factor))
        high_rank += low_rank
        # X must be PSD relative to its own diagonal. A row of S may be nothing but rounding.
        sizes = high_rank[diagonal] + (low_rank[diagonal] if self.positive else 0.0)
        rounding = self.packing.n * dense.CHOLESKY_ERROR * sizes
        # Off-diagonal entries carry √2. Scaling the diagonal to match tests √2 times the matrix.
        if not self.packing.is_definite(high_rank, (ROOT2 - 1) * high_rank[diagonal] + rounding):
            return None
        return (low_rank, high_rank) if self.positive else (high_rank, low_rank)

    def _projection_correction(self) -> Array:
        """P M P − M, for M = B Bᴴ ∓ Z and the projector P on the complement of B's columns.

        With the residual R = −M B and D = B (BᴴB)⁻¹, that is E Dᴴ + D Eᴴ for E = R − ½ D BᴴR.
        """
        cholesky = dense.cholesky(self.gram)
        if cholesky is None:
            raise np.linalg.LinAlgError("a refined factor has lost its rank")
        d = adjoint(dense.cholesky_solve(cholesky, adjoint(self.factor)))
        overlap = -0.5 * times(adjoint(self.factor), self.residual)
        e = dense.add_product(self.residual, 1.0, d, overlap)
        del self.gram, self.residual, cholesky, overlap
        return self.packing.from_matrix(dense.cross_gram(e, d))
