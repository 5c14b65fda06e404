"""Knol and ten Berge's problem as plain arrays, with the fixed block first."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxnear.linalg import Array, dense

BOUNDARY_TOLERANCE = 1e-12  # a row whose squared norm is this near to its radius's has reached it
FEW_WEIGHTS = 0.1  # up to this share of the entries, a sparse product beats a dense one


class WeightedEntries(NamedTuple):
    """The entries that have a nonzero weight, in the order of the sparse matrix's data."""

    weights: sp.csr_array
    targets: Array
    positions: Array  # in the upper triangle of a flattened matrix in Fortran order


@dataclass(frozen=True)
class Layout:
    """The data of: minimise ½ Σ H ∘ (G − R)²  subject to  G ⪰ 0,  G₁₁ = R₁₁,  diag G₂₂ = diag R₂₂.

    G = AAᵀ with A = [A₁₁ 0; A₂₁ A₂₂]. Only the free rows A₂ = [A₂₁ A₂₂] move, each on the sphere
    that its diagonal entry sets. Variables without variance have zero rows in A, and are left out.
    """

    fixed: Array  # the variables of R₁₁
    free: Array  # those of R₂₂
    a11: Array  # a factor of R₁₁, with as many columns as R₁₁ has rank
    a11_inverse: Array  # a left inverse of it
    r21: Array
    r22: Array
    radii: Array  # the lengths of the free rows
    h22: Array | None  # with a zero diagonal; None if all of H is 1
    h21: Array | float
    is_ball: bool = False  # the rows may be shorter than their radii, and diag R₂₂ does not count

    @classmethod
    def of_balls(cls, target: Array, radii: Array, weights: Array | None) -> "Layout":
        """The problem with no fixed block and each row in a ball. The target's diagonal is zero."""
        free = np.arange(radii.size)
        return cls(
            fixed=free[:0],
            free=free,
            a11=np.zeros((0, 0)),
            a11_inverse=np.zeros((0, 0)),
            r21=target[:, :0],
            r22=target,
            radii=radii,
            h22=weights,
            h21=1.0,
            is_ball=True,
        )

    @property
    def fixed_rank(self) -> int:
        """The rank of the fixed block R₁₁, which is the number of columns of A₁₁ and of A₂₁."""
        return self.a11.shape[1]

    def weighted(self, matrix: Array) -> Array:
        """H₂₂ ∘ matrix. Without weights it is the matrix itself."""
        return matrix if self.h22 is None else self.h22 * matrix

    @cached_property
    def squared_target_norm(self) -> float:
        """Σ H₂₂ ∘ R₂₂², which sets the rounding error of the objective."""
        return float(self.weighted(self.r22**2).sum())

    @cached_property
    def sparse_entries(self) -> WeightedEntries | None:
        """The entries with a weight, if they are few enough to be worth picking out."""
        if self.h22 is None or np.count_nonzero(self.h22) > FEW_WEIGHTS * self.h22.size:
            return None
        i, j = np.nonzero(self.h22)
        positions = np.minimum(i, j) + len(self.h22) * np.maximum(i, j)
        return WeightedEntries(sp.csr_array(self.h22), self.r22[i, j], positions)

    @cached_property
    def row_coupling(self) -> tuple[Array, Array]:
        """For each free row i, the sum of the terms Hᵢⱼ‖aⱼ‖² over the rows aⱼ of A, and their
        effective number, (Σ term)² / Σ term².
        """
        fixed_norms = dense.row_products(self.a11, self.a11)
        fixed_terms = np.broadcast_to(self.h21 * fixed_norms, self.r21.shape)
        free_terms = self.weighted(np.ones(self.r22.shape)) * self.radii**2
        terms = np.hstack([fixed_terms, free_terms])
        totals = terms.sum(axis=1)
        counts = totals**2 / (dense.row_products(terms, terms) + dense.NEAR_ZERO)
        return totals, np.maximum(counts, 1.0)

    def project(self, rows: Array) -> Array:
        """Scale each row to its radius. If `is_ball`, only the rows that are longer are scaled."""
        lengths = dense.row_norms(rows)
        factors = self.radii / np.where(lengths > 0, lengths, 1.0)
        if self.is_ball:
            factors = np.minimum(factors, 1.0)
        return rows * factors[:, None]

    def on_boundary(self, rows: Array) -> Array:
        """For each row, whether its length has reached its radius."""
        return dense.row_products(rows, rows) > (1 - BOUNDARY_TOLERANCE) * self.radii**2

    def column_gram(self, rows: Array) -> Array:
        """AᵀA, for the factor A that has these free rows."""
        gram = dense.times(rows.T, rows)
        gram[: self.fixed_rank, : self.fixed_rank] += dense.times(self.a11.T, self.a11)
        return gram

    def full_factor(self, rows: Array, n: int) -> Array:
        """The factor A that has these free rows, with all n rows in the model's order."""
        factor = np.zeros((n, rows.shape[1]))
        factor[self.fixed, : self.fixed_rank] = self.a11
        factor[self.free] = rows
        return factor


def principal_block(matrix: Array, members: Array) -> Array:
    """The block of a symmetric matrix on ascending indices, in C order. It may share its memory."""
    matrix = matrix.T if matrix.flags.f_contiguous else matrix
    return matrix if members.size == len(matrix) else matrix[np.ix_(members, members)]
