"""A feasible factor with its multipliers θ, and the certificate B₂₂ = H ∘ (A₂A₂ᵀ − R₂₂) − Θ."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from cvxnear.linalg import dense
from cvxnear.linalg.dense import Array, times
from cvxnear.methods.procrustes.layout import Layout


def off_span(matrix: Array, columns: Array) -> Array:
    """P matrix P, where P projects on the orthogonal complement of the columns."""
    if not columns.size:
        return matrix
    basis = scipy.linalg.qr(columns, mode="economic", check_finite=False)[0]
    image = times(matrix, basis)
    image -= times(basis, times(basis.T, image)) / 2
    return matrix - times(np.hstack([basis, image]), np.hstack([image, basis]).T).T


@dataclass
class Iterate:
    layout: Layout
    rows: Array  # A₂, each row on its sphere

    @property
    def tail(self) -> Array:
        return self.rows[:, self.layout.head :]

    @cached_property
    def cross(self) -> Array:
        """G₂₁ − R₂₁, times the weights."""
        layout = self.layout
        return layout.cross_weights * (
            times(self.rows[:, : layout.head], layout.root.T) - layout.cross
        )

    @property
    def b22(self) -> Array:
        return self._stationarity[0]

    @property
    def gradient(self) -> Array:
        """Half the gradient along the spheres: the left side of equation (13), transposed."""
        return self._stationarity[1]

    @cached_property
    def _stationarity(self) -> tuple[Array, Array]:
        layout, rows = self.layout, self.rows
        b22 = layout.weighted(times(rows, rows.T).T - layout.target)
        np.fill_diagonal(b22, 0.0)
        gradient = times(b22, rows)
        gradient[:, : layout.head] += times(self.cross, layout.root)
        theta = dense.row_products(gradient, rows) / layout.radii**2
        np.fill_diagonal(b22, -theta)
        return b22, gradient - theta[:, None] * rows

    def gain(self, rows: Array) -> float:
        """How far the objective falls at other feasible rows, which may have more columns.

        It is computed from the move, because the difference of two values would be lost in their
        rounding long before the residuals are small.
        """
        layout = self.layout
        old = np.pad(self.rows, ((0, 0), (0, rows.shape[1] - self.rows.shape[1])))
        move = rows - old
        inner = times(move, (old + move / 2).T)
        inner = inner + inner.T
        cross = times(move[:, : layout.head], layout.root.T)
        within = (inner * (self.b22 + layout.weighted(inner) / 2)).sum()
        return -float(within + (cross * (2 * self.cross + layout.cross_weights * cross)).sum())

    @cached_property
    def normal_part(self) -> Array:
        """B₂₂ on the orthogonal complement of the tail, where all of it lies at a solution."""
        return off_span(self.b22, self.tail)

    @cached_property
    def spectrum(self) -> tuple[Array, Array]:
        """Of `normal_part`. By Lemma 1, a negative eigenvalue shows that a column is missing."""
        return dense.eigh(np.array(self.normal_part, order="F"))

    def multiplier(self, semidefinite: bool) -> tuple[Array, Array, Array]:
        """S₁₁, S₂₁ and S₂₂ of a multiplier that is complementary to G, on the block's face.

        S = [−W I]ᵀ B [−W I] for A₂₁ = W A₁₁, plus terms in the null space of R₁₁, which the face
        does not see. B is `normal_part` or, if `semidefinite`, its projection on the cone.
        """
        layout, s22 = self.layout, self.normal_part
        if semidefinite:
            values, vectors = self.spectrum
            factor = vectors[:, values > 0] * np.sqrt(values[values > 0])
            s22 = times(factor, factor.T)
        w = times(self.rows[:, : layout.head], layout.inverse)
        unseen = np.zeros_like(self.cross)
        if layout.head < layout.block.size:
            unseen = self.cross - times(times(self.cross, layout.root), layout.inverse)
        s21 = unseen - times(s22, w)
        return -times(w.T, s21) - times(unseen.T, w), s21, s22
