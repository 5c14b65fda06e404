"""Solve (diag(d) + Σ Aᵀ diag(w) A) x = b repeatedly, for sparse rows A."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxnear.kernels import dense
from cvxnear.kernels.dense import Array

# A row with more entries than this would fill the sparse factor; it enters by Woodbury's identity.
LONG_ROW = 24
MOST_LONG_ROWS, MOST_LONG_ENTRIES = 1000, 1e8  # each such row costs a solve, and is held dense
DENSE_BELOW = 400  # unknowns; on fewer, a dense factor is faster than a sparse one
DIAGONAL_RIDGE = 1e-14  # relative: keeps rounding from making the dense matrix indefinite


def is_factorable(rows: sp.csr_array) -> bool:
    long = int(np.count_nonzero(np.diff(rows.indptr) > LONG_ROW))
    few = long <= MOST_LONG_ROWS and long * rows.shape[1] < MOST_LONG_ENTRIES
    return rows.shape[1] < DENSE_BELOW or few


class NormalEquations:
    """A factorisation. Without its long rows the matrix must still be positive definite."""

    def __init__(self, diagonal: Array, terms: Sequence[tuple[sp.csr_array, Array]]) -> None:
        empty = sp.csr_array((0, diagonal.size))
        weighted = (a.multiply(np.sqrt(w)[:, None]) for a, w in terms)
        rows = sp.vstack([empty, *weighted], format="csr")
        self.cholesky = self.long = None
        if diagonal.size < DENSE_BELOW:
            matrix = (rows.T @ rows).toarray() + np.diag(diagonal)
            np.fill_diagonal(matrix, matrix.diagonal() * (1 + DIAGONAL_RIDGE))
            self.cholesky = _factor(matrix)
            return
        is_long = np.diff(rows.indptr) > LONG_ROW
        short = rows[~is_long]
        matrix = (short.T @ short + sp.diags_array(diagonal)).tocsr()
        self.diagonal = matrix.diagonal()
        self.coupled = np.flatnonzero(np.diff(matrix.indptr) > 1)
        if self.coupled.size:
            self.lu = splu(
                matrix[self.coupled][:, self.coupled].tocsc(),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0.0,
                options={"SymmetricMode": True},
            )
        if is_long.any():
            self.long = rows[is_long]
            inner = [self.long @ self._short_solve(row) for row in self.long.toarray()]
            self.capacitance = _factor(np.eye(len(inner)) + np.array(inner))

    def __call__(self, b: Array) -> Array:
        if self.cholesky is not None:
            return dense.cholesky_solve(self.cholesky, b) if b.size else b
        x = self._short_solve(b)
        if self.long is not None:
            correction = dense.cholesky_solve(self.capacitance, self.long @ x)
            x -= self._short_solve(self.long.T @ correction)
        return x

    def _short_solve(self, b: Array) -> Array:
        x = b / self.diagonal
        if self.coupled.size:
            x[self.coupled] = self.lu.solve(b[self.coupled])
        return x


def _factor(matrix: Array) -> Array:
    factor = dense.cholesky(matrix) if matrix.size else matrix
    if factor is None:
        raise np.linalg.LinAlgError("the normal equations are singular")
    return factor
