"""Functions of a matrix's singular values."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from cvxnear.linalg import Array, cost, dense
from cvxnear.model.functions.epigraph import Epigraph, Kind, Membership, Pattern, semidefinite
from cvxnear.model.functions.function import Function, NormBall, Numbers
from cvxnear.model.functions.polyhedral import within_sum
from cvxnear.psd import Packing

SVD_COST = 2  # in eigendecompositions


class MatrixForm(NamedTuple):
    """How an argument holds a matrix: row by row, with any imaginary parts after the real ones.

    If it is Hermitian wherever x is, a multiplier's skew part has no effect and is ignored.
    """

    shape: tuple[int, ...]
    is_complex: bool = False
    is_hermitian: bool = False

    def matrix(self, z: Array) -> Array:
        parts = z.reshape(-1, *self.shape)
        matrix = parts[0] + 1j * parts[1] if self.is_complex else parts[0]
        return (matrix + dense.adjoint(matrix)) / 2 if self.is_hermitian else matrix

    def values(self, z: Array) -> Array:
        if self.is_hermitian:
            return np.abs(dense.eigenvalues(self.matrix(z)))
        return scipy.linalg.svdvals(self.matrix(z), check_finite=False)

    def mapped(self, z: Array, change: Callable[[Array], Array]) -> Array:
        """With new singular values. They may come signed, so `change` must be odd."""
        if self.is_hermitian:
            values, left = dense.eigh(self.matrix(z))
            right = dense.adjoint(left)
        else:
            left, values, right = scipy.linalg.svd(self.matrix(z), False, check_finite=False)
        used = np.flatnonzero(values := change(values))
        matrix = dense.times(left[:, used] * values[used], right[used])
        return np.append(matrix.real, matrix.imag) if self.is_complex else matrix.ravel()

    @property
    def seconds(self) -> float:
        each = cost.eigh(float(np.prod(self.shape)) ** 0.5, self.is_complex)
        return each * (1 if self.is_hermitian else SVD_COST)

    @property
    def pattern(self) -> Pattern:
        """A real matrix with the same singular values, twice over if this one is complex."""
        real = np.arange(np.prod(self.shape)).reshape(self.shape)
        if not self.is_complex:
            return Pattern(real, np.ones(self.shape))
        return Pattern.realified(real, real + real.size, np.ones(self.shape))

    def enclosed(self, left: Pattern, right: Pattern, width: int) -> Membership:
        """[[left, Z], [Zᵀ, right]] is PSD."""
        corner = self.pattern
        return semidefinite(width, Pattern.block([[left, corner], [corner.transposed, right]]))

    def below(self, helper: int) -> list[Membership]:
        """No singular value is above the last of the helpers, which stands at that position."""
        own = self.pattern
        left, right = (Pattern.identity(order, helper) for order in own.positions.shape)
        if not self.is_hermitian:
            return [self.enclosed(left, right, helper + 1)]
        sides = ((own.scaled(half), own.transposed.scaled(half)) for half in (0.5, -0.5))
        return [semidefinite(helper + 1, left, *halves) for halves in sides]

    def dense_block(self) -> int:
        return Packing(sum(self.shape) * (1 + self.is_complex)).size


class OfSingularValues(Function):
    form: MatrixForm

    def prox_seconds(self, length: int) -> float:
        return super().prox_seconds(length) + self.form.seconds

    def dense_block(self) -> int:
        return self.form.dense_block()


@dataclass(frozen=True)
class Nuclear(OfSingularValues):
    """weight · (the sum of the singular values)."""

    weight: float
    form: MatrixForm

    def prox(self, v: Array, rho: Numbers) -> Array:
        cut = self.weight / rho
        return self.form.mapped(v, lambda values: values - np.clip(values, -cut, cut))

    def value(self, z: Array) -> float:
        return self.weight * float(self.form.values(z).sum())

    def steepness(self, size: Array) -> Numbers:
        return self.weight / max(self.form.shape) ** 0.5

    def epigraph(self, size: Array) -> Epigraph:
        """The least half trace of a PSD matrix with Z as its corner."""
        left, right = (Packing(order) for order in self.form.pattern.positions.shape)
        cost = np.zeros(left.size + right.size)
        share = self.weight * size[0] / (2 + 2 * self.form.is_complex)
        cost[left.diagonal] = cost[left.size + right.diagonal] = share
        sides = Pattern.packed(left, size.size), Pattern.packed(right, size.size + left.size)
        return Epigraph([self.form.enclosed(*sides, size.size + cost.size)], cost)

    @property
    def semidefinite_slope(self) -> Array | None:
        return self.weight * np.eye(self.form.shape[0]).ravel() if self.form.is_hermitian else None


@dataclass(frozen=True)
class Spectral(OfSingularValues):
    """weight · (the largest singular value)."""

    weight: float
    form: MatrixForm

    def prox(self, v: Array, rho: Numbers) -> Array:
        cut = self.weight / float(rho)
        return self.form.mapped(v, lambda values: values - within_sum(values, cut))

    def value(self, z: Array) -> float:
        return self.weight * float(self.form.values(z).max())

    def steepness(self, size: Array) -> Numbers:
        return self.weight / (size.size * min(self.form.shape)) ** 0.5

    def epigraph(self, size: Array) -> Epigraph:
        return Epigraph(self.form.below(size.size), self.weight * size[:1])


@dataclass(frozen=True)
class SpectralBall(OfSingularValues, NormBall):
    """The constraint that no singular value is above `radius`."""

    radius: float
    form: MatrixForm

    def prox(self, v: Array, rho: Numbers = 1.0) -> Array:
        """Inside the ball, v comes back exactly."""
        radius = self.radius
        return v - self.form.mapped(v, lambda values: values - np.clip(values, -radius, radius))

    def limits(self, length: int) -> Array:
        return np.full(length, self.radius / max(self.form.shape) ** 0.5 or np.inf)

    def dual_norm(self, y: Array) -> float:
        return float(self.form.values(y).sum())

    def epigraph(self, size: Array) -> Epigraph:
        radius, found = self.radius / size[0], self.form.below(size.size)
        fixed = ((m.kind, m.rows[:, :-1], radius * m.rows[:, [-1]].toarray()[:, 0]) for m in found)
        return Epigraph([Membership(*parts) for parts in fixed])


@dataclass(frozen=True)
class NuclearBall(OfSingularValues, NormBall):
    """The constraint that the singular values add up to at most `radius`."""

    radius: float
    form: MatrixForm

    def prox(self, v: Array, rho: Numbers = 1.0) -> Array:
        return v - self.form.mapped(v, lambda values: values - within_sum(values, self.radius))

    def limits(self, length: int) -> Array:
        return np.full(length, self.radius / (length * min(self.form.shape)) ** 0.5 or np.inf)

    def dual_norm(self, y: Array) -> float:
        return float(self.form.values(y).max())

    def epigraph(self, size: Array) -> Epigraph:
        norm = Nuclear(1.0, self.form).epigraph(size)
        total = sp.csr_array(np.append(np.zeros(size.size), -norm.cost / size[0])[None])
        limit = Membership(Kind.NONNEGATIVE, total, self.radius / size[0])
        return Epigraph([*norm.memberships, limit], 0 * norm.cost)
