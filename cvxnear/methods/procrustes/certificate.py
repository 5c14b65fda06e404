"""A feasible factor with its multipliers θ, and the certificate B₂₂ = H ∘ (A₂A₂ᵀ − R₂₂) − Θ."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from cvxnear.linalg import dense
from cvxnear.linalg.dense import Array, times
from cvxnear.methods.procrustes.layout import Layout


def project_out(matrix: Array, columns: Array) -> Array:
    """P M P for a symmetric M, where P projects on the orthogonal complement of the columns."""
    if not columns.size:
        return matrix
    q = scipy.linalg.qr(columns, mode="economic", check_finite=False)[0]
    # P M P = M − Q Yᵀ − Y Qᵀ, where Y = M Q − ½ Q QᵀM Q.
    y = times(matrix, q)
    y -= times(q, times(q.T, y)) / 2
    return matrix - times(np.hstack([q, y]), np.hstack([y, q]).T).T


@dataclass
class FeasibleFactor:
    """The free rows A₂ = [A₂₁ A₂₂] of a factor, each on its sphere, and their optimality measures.

    The symbols are those of `Layout`.
    """

    layout: Layout
    rows: Array

    @property
    def width(self) -> int:
        """The number of columns of the factor."""
        return self.rows.shape[1]

    @property
    def a21(self) -> Array:
        """The free rows in the columns that the fixed block uses."""
        return self.rows[:, : self.layout.fixed_rank]

    @property
    def a22(self) -> Array:
        """The free rows in the columns where the fixed rows are zero."""
        return self.rows[:, self.layout.fixed_rank :]

    @cached_property
    def b21(self) -> Array:
        """H₂₁ ∘ (A₂₁A₁₁ᵀ − R₂₁), the weighted residual between the free and the fixed rows."""
        layout = self.layout
        return layout.h21 * (times(self.a21, layout.a11.T) - layout.r21)

    @cached_property
    def b22(self) -> Array:
        """H₂₂ ∘ (A₂A₂ᵀ − R₂₂) − Θ: the weighted residual among the free rows, with the spheres'
        multipliers on its diagonal. Each θᵢ is the radial part of row i's gradient.
        """
        layout = self.layout
        b22 = layout.weighted(times(self.rows, self.rows.T).T - layout.r22)
        np.fill_diagonal(b22, 0.0)
        gradient = times(b22, self.rows)
        gradient[:, : layout.fixed_rank] += times(self.b21, layout.a11)
        theta = dense.row_products(gradient, self.rows) / layout.radii**2
        np.fill_diagonal(b22, -theta)
        return b22

    def decrease(self, rows: Array) -> float:
        """How much lower the objective is at other feasible rows, which may have more columns.

        It is computed from the step, because the difference of two values would be lost in their
        rounding long before the residuals are small.
        """
        layout = self.layout
        old = np.pad(self.rows, ((0, 0), (0, rows.shape[1] - self.width)))
        step = rows - old
        change22 = times(step, (old + step / 2).T)
        change22 = change22 + change22.T  # of A₂A₂ᵀ
        change21 = times(step[:, : layout.fixed_rank], layout.a11.T)
        rise22 = (change22 * (self.b22 + layout.weighted(change22) / 2)).sum()
        rise21 = (change21 * (2 * self.b21 + layout.h21 * change21)).sum()
        return -float(rise22 + rise21)

    @cached_property
    def projected_b22(self) -> Array:
        """B₂₂ on the orthogonal complement of A₂₂'s columns, where all of it lies at a solution."""
        return project_out(self.b22, self.a22)

    @cached_property
    def projected_eigenpairs(self) -> tuple[Array, Array]:
        """The eigenvalues and eigenvectors of `projected_b22`.

        By Knol and ten Berge's Lemma 1, a negative eigenvalue shows that a column is missing.
        """
        return dense.eigh(np.array(self.projected_b22, order="F"))

    def multiplier(self, semidefinite: bool) -> tuple[Array, Array, Array]:
        """The blocks S₁₁, S₂₁ and S₂₂ of a multiplier of the cone that is complementary to AAᵀ.

        S = [−W I]ᵀ B [−W I] for A₂₁ = W A₁₁, plus terms in the null space of R₁₁, which vanish on
        the face that R₁₁ allows. B is `projected_b22` or, if `semidefinite`, its positive part.
        """
        layout = self.layout
        s22 = self.projected_b22
        if semidefinite:
            values, vectors = self.projected_eigenpairs
            factor = vectors[:, values > 0] * np.sqrt(values[values > 0])
            s22 = times(factor, factor.T)
        w = times(self.a21, layout.a11_inverse)
        null_part = np.zeros_like(self.b21)
        if layout.fixed_rank < layout.fixed.size:
            null_part = self.b21 - times(times(self.b21, layout.a11), layout.a11_inverse)
        s21 = null_part - times(s22, w)
        s11 = -times(w.T, s21) - times(null_part.T, w)
        return s11, s21, s22
