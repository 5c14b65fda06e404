"""Functions of a matrix's singular values: the nuclear and spectral norms, and their balls."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from cvxnear.linalg import Array, cost, dense
from cvxnear.model.functions.epigraph import Epigraph, Kind, Membership, Pattern, semidefinite
from cvxnear.model.functions.function import Function, NormBall, Numbers
from cvxnear.model.functions.jacobians import (
    Jacobian,
    Slopes,
    divided_differences,
    in_eigenbasis,
    rotate,
)
from cvxnear.model.functions.polyhedral import l1_ball_slopes, project_on_l1_ball
from cvxnear.psd import Packing

SVD_COST = 2  # an SVD takes about as long as this many eigendecompositions


class MatrixForm(NamedTuple):
    """How a vector z holds a matrix Z: row by row, with any imaginary parts after the real ones.

    `is_hermitian` says that Z is Hermitian for every x. A multiplier's skew part then has no
    effect, and is ignored.
    """

    shape: tuple[int, ...]
    is_complex: bool = False
    is_hermitian: bool = False

    def matrix(self, z: Array) -> Array:
        """The matrix that the vector z holds; only its Hermitian part, if `is_hermitian`."""
        parts = z.reshape(-1, *self.shape)
        matrix = parts[0] + 1j * parts[1] if self.is_complex else parts[0]
        return (matrix + dense.adjoint(matrix)) / 2 if self.is_hermitian else matrix

    def singular_values(self, z: Array) -> Array:
        """The singular values of the matrix that z holds, in no particular order."""
        if self.is_hermitian:
            return np.abs(dense.eigenvalues(self.matrix(z)))
        return scipy.linalg.svdvals(self.matrix(z), check_finite=False)

    def map_singular_values(self, z: Array, change: Callable[[Array], Array]) -> Array:
        """The vector that holds U diag(change(σ)) Vᴴ, where z holds U diag(σ) Vᴴ.

        A Hermitian matrix passes its signed eigenvalues as σ, so `change` must be an odd function.
        """
        if self.is_hermitian:
            values, left = dense.eigh(self.matrix(z))
            right = dense.adjoint(left)
        else:
            left, values, right = scipy.linalg.svd(
                self.matrix(z), full_matrices=False, check_finite=False
            )
        values = change(values)
        kept = np.flatnonzero(values)
        return self.vector(dense.times(left[:, kept] * values[kept], right[kept]))

    def vector(self, matrix: Array) -> Array:
        """The vector z that holds this matrix."""
        return np.append(matrix.real, matrix.imag) if self.is_complex else matrix.ravel()

    def map_derivative(
        self, z: Array, change: Callable[[Array, float], tuple[Array, Slopes]], level: float
    ) -> Callable[[Array], Array]:
        """The derivative of `map_singular_values`, where change(σ, level) gives φ(σ) and φ′.

        In UᴴΔV, the Hermitian part is scaled by (φᵢ − φⱼ)/(σᵢ − σⱼ) and the skew part by
        (φᵢ + φⱼ)/(σᵢ + σⱼ). What a rectangular Δ has outside U or V is scaled by φ/σ.
        """
        left, values, right = scipy.linalg.svd(self.matrix(z), full_matrices=False)
        right = dense.adjoint(right)
        images, slopes = change(values, level)
        differences = divided_differences(values, images, slopes.diagonal)
        sums = divided_differences(values, images, slopes.diagonal, sign=1.0)
        ratios = sums.diagonal()

        def times(dz: Array) -> Array:
            matrix = self.matrix(dz)
            on_right = dense.times(matrix, right)
            on_left = dense.times(dense.adjoint(left), matrix)
            rotated = dense.times(on_left, right)
            hermitian = (rotated + dense.adjoint(rotated)) / 2
            inside = in_eigenbasis(hermitian, differences, slopes) + sums * (rotated - hermitian)
            inside -= np.add.outer(ratios, ratios) * rotated  # which the two terms below add
            result = rotate(left, inside, right) + dense.times(left * ratios, on_left)
            return self.vector(result + dense.times(on_right * ratios, dense.adjoint(right)))

        return times

    @property
    def seconds(self) -> float:
        """The estimated time to decompose the matrix, as if it were square with as many entries."""
        order = float(np.prod(self.shape)) ** 0.5
        eigh_seconds = cost.eigh(order, self.is_complex)
        return eigh_seconds if self.is_hermitian else SVD_COST * eigh_seconds

    @property
    def pattern(self) -> Pattern:
        """Z as a real matrix in a cone program. A complex Z has each singular value twice in it."""
        positions = np.arange(np.prod(self.shape)).reshape(self.shape)
        if not self.is_complex:
            return Pattern(positions, np.ones(self.shape))
        return Pattern.realified(positions, positions + positions.size, np.ones(self.shape))

    def block_constraint(self, left: Pattern, right: Pattern, width: int) -> Membership:
        """The constraint [[left, Z], [Zᵀ, right]] ⪰ 0, on `width` variables."""
        matrix = self.pattern
        return semidefinite(width, Pattern.block([[left, matrix], [matrix.transposed, right]]))

    def spectral_norm_bound(self, position: int) -> list[Membership]:
        """Constraints that say ‖Z‖₂ ≤ t, for the program's last variable t, at `position`.

        They are [[t I, Z], [Zᵀ, t I]] ⪰ 0, or for a Hermitian Z the smaller pair t I ± Z ⪰ 0.
        """
        matrix = self.pattern
        rows, columns = matrix.positions.shape
        t_identity = Pattern.identity(rows, position)
        width = position + 1
        if not self.is_hermitian:
            return [self.block_constraint(t_identity, Pattern.identity(columns, position), width)]
        return [
            semidefinite(width, t_identity, matrix.scaled(half), matrix.transposed.scaled(half))
            for half in (0.5, -0.5)
        ]

    def dense_block(self) -> int:
        """The entries in a triangle of the real matrix [[·, Z], [Zᵀ, ·]]: its Hessian's order."""
        order = sum(self.shape)
        return Packing(2 * order if self.is_complex else order).size


class OfSingularValues(Function):
    """A function that depends only on the singular values of the matrix in its argument."""

    form: MatrixForm

    def prox_seconds(self, length: int) -> float:
        """The estimated time of one prox, with its decomposition of the matrix."""
        return super().prox_seconds(length) + self.form.seconds

    def dense_block(self) -> int:
        """The order of the dense Hessian block that g adds to an interior-point method's system."""
        return self.form.dense_block()


@dataclass(frozen=True)
class Nuclear(OfSingularValues):
    """weight · (the sum of the singular values)."""

    weight: float
    form: MatrixForm

    def prox(self, v: Array, rho: Numbers) -> Array:
        """Soft-threshold the singular values at weight / rho."""
        threshold = self.weight / rho
        return self.form.map_singular_values(v, lambda values: _soft_threshold(values, threshold))

    def prox_derivative(self, v: Array, rho: Numbers) -> Jacobian:
        return Jacobian(self.form.map_derivative(v, _thresholded, self.weight / float(rho)))

    def value(self, z: Array) -> float:
        return self.weight * float(self.form.singular_values(z).sum())

    def typical_slope(self, size: Array) -> Numbers:
        """The typical entry of a subgradient weight · U Vᴴ, at a matrix of full rank."""
        return self.weight / max(self.form.shape) ** 0.5

    def epigraph(self, size: Array) -> Epigraph:
        """g(size · z), by ‖Z‖_* = min (tr P + tr Q)/2 subject to [[P, Z], [Zᵀ, Q]] ⪰ 0."""
        rows, columns = self.form.pattern.positions.shape
        p_packing = Packing(rows)
        q_packing = Packing(columns)
        # The real form of a complex matrix has each singular value twice.
        trace_cost = self.weight * size[0] / (4 if self.form.is_complex else 2)
        cost = np.zeros(p_packing.size + q_packing.size)
        cost[p_packing.diagonal] = trace_cost
        cost[p_packing.size + q_packing.diagonal] = trace_cost
        p = Pattern.packed(p_packing, size.size)
        q = Pattern.packed(q_packing, size.size + p_packing.size)
        return Epigraph([self.form.block_constraint(p, q, size.size + cost.size)], cost)

    @property
    def semidefinite_slope(self) -> Array | None:
        """weight · I for a Hermitian argument: where Z ⪰ 0, the nuclear norm is the trace."""
        return self.weight * np.eye(self.form.shape[0]).ravel() if self.form.is_hermitian else None


@dataclass(frozen=True)
class Spectral(OfSingularValues):
    """weight · (the largest singular value)."""

    weight: float
    form: MatrixForm

    def prox(self, v: Array, rho: Numbers) -> Array:
        """Lower the largest singular values to a common level, by weight / rho in all."""
        radius = self.weight / float(rho)
        return self.form.map_singular_values(v, lambda values: _excess_over_l1(values, radius))

    def prox_derivative(self, v: Array, rho: Numbers) -> Jacobian:
        return Jacobian(self.form.map_derivative(v, _levelled, self.weight / float(rho)))

    def value(self, z: Array) -> float:
        return self.weight * float(self.form.singular_values(z).max())

    def typical_slope(self, size: Array) -> Numbers:
        """The typical entry of a subgradient whose equal singular values add up to `weight`."""
        return self.weight / (size.size * min(self.form.shape)) ** 0.5

    def epigraph(self, size: Array) -> Epigraph:
        """g(size · z) as the minimum of weight · size · t subject to ‖Z‖₂ ≤ t."""
        return Epigraph(self.form.spectral_norm_bound(size.size), self.weight * size[:1])


@dataclass(frozen=True)
class SpectralBall(OfSingularValues, NormBall):
    """The constraint that no singular value is above `radius`."""

    radius: float
    form: MatrixForm

    def prox(self, v: Array, rho: Numbers = 1.0) -> Array:
        """Clip the singular values. The excess is subtracted, so a v inside comes back exactly."""
        radius = self.radius
        return v - self.form.map_singular_values(v, lambda values: _soft_threshold(values, radius))

    def prox_derivative(self, v: Array, rho: Numbers) -> Jacobian:
        of_excess = self.form.map_derivative(v, _thresholded, self.radius)
        return Jacobian(lambda dv: dv - of_excess(dv))

    def limits(self, length: int) -> Array:
        """The typical entry if all singular values equal the radius; infinity if that is zero."""
        return np.full(length, self.radius / max(self.form.shape) ** 0.5 or np.inf)

    def dual_norm(self, y: Array) -> float:
        return float(self.form.singular_values(y).sum())

    def epigraph(self, size: Array) -> Epigraph:
        """The constraints for ‖Z‖₂ ≤ t, with their last variable t fixed at radius / size."""
        t = self.radius / size[0]
        memberships = []
        for kind, rows, *_ in self.form.spectral_norm_bound(size.size):
            t_column = rows[:, [-1]].toarray()[:, 0]
            memberships.append(Membership(kind, rows[:, :-1], t * t_column))
        return Epigraph(memberships)


@dataclass(frozen=True)
class NuclearBall(OfSingularValues, NormBall):
    """The constraint that the singular values add up to at most `radius`."""

    radius: float
    form: MatrixForm

    def prox(self, v: Array, rho: Numbers = 1.0) -> Array:
        """Project the singular values on the ℓ₁ ball. A v inside comes back exactly."""
        radius = self.radius
        return v - self.form.map_singular_values(v, lambda values: _excess_over_l1(values, radius))

    def prox_derivative(self, v: Array, rho: Numbers) -> Jacobian:
        of_excess = self.form.map_derivative(v, _levelled, self.radius)
        return Jacobian(lambda dv: dv - of_excess(dv))

    def limits(self, length: int) -> Array:
        """The typical entry if equal singular values add up to the radius; infinity if zero."""
        return np.full(length, self.radius / (length * min(self.form.shape)) ** 0.5 or np.inf)

    def dual_norm(self, y: Array) -> float:
        return float(self.form.singular_values(y).max())

    def epigraph(self, size: Array) -> Epigraph:
        """The cone program of the nuclear norm, with its cost turned into a bound by the radius."""
        norm = Nuclear(1.0, self.form).epigraph(size)
        minus_norm = sp.csr_array(np.append(np.zeros(size.size), -norm.cost / size[0])[None])
        bound = Membership(Kind.NONNEGATIVE, minus_norm, self.radius / size[0])
        return Epigraph([*norm.memberships, bound], np.zeros(norm.cost.size))


def _soft_threshold(values: Array, threshold: Numbers) -> Array:
    """Move each value towards zero by `threshold`, but not beyond it."""
    return values - np.clip(values, -threshold, threshold)


def _excess_over_l1(values: Array, radius: float) -> Array:
    """What remains of the values after subtracting their projection on Σ |z| ≤ radius."""
    return values - project_on_l1_ball(values, radius)


def _thresholded(values: Array, threshold: float) -> tuple[Array, Slopes]:
    """`_soft_threshold` of singular values, and its derivative."""
    return _soft_threshold(values, threshold), Slopes(1.0 * (values >= threshold))


def _levelled(values: Array, radius: float) -> tuple[Array, Slopes]:
    """`_excess_over_l1` of singular values, and its derivative."""
    return _excess_over_l1(values, radius), l1_ball_slopes(values, radius).complement()
