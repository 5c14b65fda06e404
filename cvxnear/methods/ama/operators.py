"""Linear maps operator as a number, a diagonal, a matrix or a SciPy LinearOperator."""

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

LANCZOS_STEPS = 60  # they underestimate the largest eigenvalue by far less than the margin below
LANCZOS_MARGIN = 1.01  # turns that estimate into an upper bound
BREAKDOWN = 1e-10  # a new direction this short is rounding: the Krylov space is complete


def spectral_range(matrix: LinearFunction, size: int) -> tuple[float, float]:
    """The extreme eigenvalues of a symmetric map, estimated from inside by Lanczos's method."""
    v = np.random.default_rng(0).standard_normal(size)
    v /= dense.norm(v)
    previous = np.zeros(size)
    diagonal = []
    off_diagonal = [0.0]
    for _ in range(min(LANCZOS_STEPS, 2 * size)):
        image = matrix(v)
        diagonal.append(dense.dot(v, image))
        remainder = image - diagonal[-1] * v - off_diagonal[-1] * previous
        off_diagonal.append(dense.norm(remainder))
        if not off_diagonal[-1] > BREAKDOWN * dense.norm(image):
            break
        previous = v
        v = remainder / off_diagonal[-1]
    values = eigvalsh_tridiagonal(diagonal, off_diagonal[1:-1])
    return float(values[0]), float(values[-1])


class BlockOperator:
    """A user's real linear map, in any accepted form, with one interface for products and norms.

    It must have `rows` rows. `norm`, if it is known, is an upper bound on its 2-norm, and `name` is
    for error messages.
    """

    def __init__(
        self, operator: OperatorLike, rows: int, name: str, norm: float | None = None
    ) -> None:
        self.matrix = _as_real_map(operator, name)
        self.norm = norm
        self.diagonal = self.matrix if self.matrix.ndim < 2 else None
        shape = self.matrix.shape
        if len(shape) > 2 or (shape and shape[0] != rows):
            raise ValueError(f"{name} has shape {shape}, but must have {rows} rows")
        self.columns: int = shape[-1] if shape else rows
        self.is_scalar = not shape

    def apply(self, v: Array) -> Array:
        """The map times v."""
        if self.diagonal is not None:
            return self.diagonal * v
        if isinstance(self.matrix, np.ndarray):
            return dense.times(self.matrix, v)
        return np.asarray(self.matrix @ v, float)

    def adjoint(self, v: Array) -> Array:
        """The map's transpose times v."""
        if self.diagonal is not None:
            return self.diagonal * v
        if isinstance(self.matrix, np.ndarray):
            return dense.times(self.matrix.T, v)
        return np.asarray(self._transpose @ v, float)

    @cached_property
    def squared_norm(self) -> float:
        """The squared 2-norm, as stated or else from below, so that no valid step is refused."""
        if self.norm is not None:
            return self.norm**2
        if self.diagonal is not None:
            return dense.largest(self.diagonal) ** 2
        return spectral_range(lambda v: self.adjoint(self.apply(v)), self.columns)[1]

    @property
    def squared_bound(self) -> float:
        """An upper bound on the squared 2-norm: a Lanczos estimate gets a margin."""
        estimated = self.norm is None and self.diagonal is None
        return self.squared_norm * (LANCZOS_MARGIN if estimated else 1.0)

    @cached_property
    def eigenvalue_range(self) -> tuple[float, float]:
        """The least and greatest eigenvalues, if the map is symmetric."""
        if self.diagonal is None:
            return spectral_range(self.apply, self.columns)
        return float(self.diagonal.min()), float(self.diagonal.max())

    @cached_property
    def _transpose(self) -> sp.sparray | LinearOperator:
        """The transpose of a sparse matrix or LinearOperator, formed only once."""
        return self.matrix.T


def _as_real_map(operator: OperatorLike, name: str) -> Array | sp.csr_array | LinearOperator:
    """A copy in floats, or a LinearOperator itself. Raises ValueError unless real and finite."""
    if np.iscomplexobj(operator):
        raise ValueError(f"{name} is complex: stack the real and imaginary parts")
    if isinstance(operator, LinearOperator):
        return operator
    if sp.issparse(operator):
        matrix = sp.csr_array(operator, dtype=float)
        entries = matrix.data
    else:
        matrix = entries = np.array(operator, float)
    if not np.isfinite(entries).all():
        raise ValueError(f"{name} holds NaN or Inf")
    return matrix
