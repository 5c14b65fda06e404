"""Linear maps given as a number, a diagonal, a matrix or a SciPy LinearOperator."""

from functools import cached_property
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.linalg import eigvalsh_tridiagonal
from scipy.sparse.linalg import LinearOperator

from cvxnear.linalg import dense
from cvxnear.linalg.cg import LinearFunction
from cvxnear.linalg.dense import Array

OperatorLike: TypeAlias = ArrayLike | sp.sparray | LinearOperator

# This many steps underestimate the largest eigenvalue by far less than the margin.
LANCZOS_STEPS, LANCZOS_MARGIN = 60, 1.01
BREAKDOWN = 1e-10  # a new direction this short is rounding: the Krylov space is complete


def spectral_range(matrix: LinearFunction, size: int) -> tuple[float, float]:
    """The extreme eigenvalues of a symmetric map, estimated from inside by Lanczos's method."""
    v = np.random.default_rng(0).standard_normal(size)
    v, previous = v / dense.norm(v), np.zeros(size)
    diagonal, beside = [], [0.0]
    for _ in range(min(LANCZOS_STEPS, 2 * size)):
        image = matrix(v)
        diagonal.append(dense.dot(v, image))
        rest = image - diagonal[-1] * v - beside[-1] * previous
        beside.append(dense.norm(rest))
        if not beside[-1] > BREAKDOWN * dense.norm(image):
            break
        v, previous = rest / beside[-1], v
    values = eigvalsh_tridiagonal(diagonal, beside[1:-1])
    return float(values[0]), float(values[-1])


class Operator:
    """A real map with `rows` rows. `norm`, if it is known, is an upper bound on its 2-norm."""

    def __init__(
        self, given: OperatorLike, rows: int, name: str, norm: float | None = None
    ) -> None:
        self.matrix, self.norm = _real(given, name), norm
        self.diagonal = self.matrix if self.matrix.ndim < 2 else None
        shape = self.matrix.shape
        if len(shape) > 2 or (shape and shape[0] != rows):
            raise ValueError(f"{name} has shape {shape}, but must have {rows} rows")
        self.columns: int = shape[-1] if shape else rows
        self.is_scalar = not shape

    def apply(self, v: Array) -> Array:
        if self.diagonal is not None:
            return self.diagonal * v
        if isinstance(self.matrix, np.ndarray):
            return dense.times(self.matrix, v)
        return np.asarray(self.matrix @ v, float)

    def adjoint(self, v: Array) -> Array:
        if self.diagonal is not None:
            return self.diagonal * v
        if isinstance(self.matrix, np.ndarray):
            return dense.times(self.matrix.T, v)
        return np.asarray(self._transpose @ v, float)

    @cached_property
    def squared_norm(self) -> float:
        """‖·‖², as stated or else estimated from below, so that no valid step is refused."""
        if self.norm is not None:
            return self.norm**2
        if self.diagonal is not None:
            return dense.largest(self.diagonal) ** 2
        return spectral_range(lambda v: self.adjoint(self.apply(v)), self.columns)[1]

    @property
    def squared_bound(self) -> float:
        """‖·‖² from above."""
        estimated = self.norm is None and self.diagonal is None
        return self.squared_norm * (LANCZOS_MARGIN if estimated else 1.0)

    @cached_property
    def extremes(self) -> tuple[float, float]:
        """The least and greatest eigenvalues, if the map is symmetric."""
        if self.diagonal is None:
            return spectral_range(self.apply, self.columns)
        return float(self.diagonal.min()), float(self.diagonal.max())

    @cached_property
    def _transpose(self) -> sp.sparray | LinearOperator:
        return self.matrix.T


def _real(given: OperatorLike, name: str) -> Array | sp.csr_array | LinearOperator:
    if np.iscomplexobj(given):
        raise ValueError(f"{name} is complex: stack the real and imaginary parts")
    if isinstance(given, LinearOperator):
        return given
    matrix = sp.csr_array(given, dtype=float) if sp.issparse(given) else np.array(given, float)
    if not np.isfinite(matrix.data if sp.issparse(matrix) else matrix).all():
        raise ValueError(f"{name} holds NaN or Inf")
    return matrix
