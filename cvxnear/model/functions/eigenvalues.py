"""Functions of a packed matrix's eigenvalues, whose domain lies in the semidefinite cone.

Each can take the place of a variable's constraint Z ⪰ 0, and follows that cone's conventions for
multipliers: y is the packed triangle of −S, with the entries off the diagonal doubled.
"""

from dataclasses import dataclass

import numpy as np

from cvxnear.linalg import Array, dense
from cvxnear.model.functions.cone import Semidefinite
from cvxnear.model.functions.epigraph import (
    Epigraph,
    Kind,
    Membership,
    Pattern,
    select,
    semidefinite,
)
from cvxnear.model.functions.function import Function, Mismatch, Numbers
from cvxnear.model.functions.jacobians import (
    Jacobian,
    Slopes,
    divided_differences,
    in_eigenbasis,
    rotate,
)
from cvxnear.psd import Packing, graded
from cvxnear.psd.spectral import indefiniteness

# Under a bound on the condition number, λ_min may have a relative error of this many times eps.
LEAST_RESOLUTION = 1e3
# That error need not be below eps times this fraction of the diagonal, which rounding would forbid.
ROUNDING_SHARE = 1e-6
# Under a log_det, the matrix's inverse may have a relative error of this many times eps.
INVERSE_RESOLUTION = 5.0


def top_shares(values: Array, total: float) -> Array:
    """Project ascending values on the simplex {p ≥ 0, Σ p = total}: max(values − level, 0).

    It works with the distances from the largest value, so a tiny total is not lost in rounding.
    """
    distances = values[-1] - values[::-1]
    level_distance = ((total + distances.cumsum()) / np.arange(1, distances.size + 1)).min()
    return np.maximum(level_distance - distances, 0.0)[::-1]


class OfEigenvalues(Function):
    """A function of the eigenvalues of a packed matrix Z, which is infinite unless Z ⪰ 0."""

    packing: Packing

    @property
    def cone(self) -> Semidefinite:
        """The constraint Z ⪰ 0, which this function implies."""
        return Semidefinite(self.packing)

    def prox(self, v: Array, rho: Numbers = 1.0) -> Array:
        """The prox in the Frobenius norm: keep the eigenvectors, and map the eigenvalues."""
        values, vectors = dense.eigh(self.packing.unpack(v))
        roots = np.sqrt(self.eigenvalue_prox(values, float(rho)))
        return self.packing.pack(dense.gram(vectors * roots))

    def prox_derivative(self, v: Array, rho: Numbers) -> Jacobian:
        """Q (Ω ∘ QᴴΔQ) Qᴴ for the divided differences Ω of the eigenvalues' map."""
        packing = self.packing
        values, vectors = graded.eigh(packing.unpack(v))
        images = self.eigenvalue_prox(values, float(rho))
        slopes = self.eigenvalue_slopes(values, images)
        differences = divided_differences(values, images, slopes.diagonal)

        def times(dv: Array) -> Array:
            rotated = dense.congruence(vectors, packing.unpack(dv))
            change = in_eigenbasis(rotated, differences, slopes)
            return packing.pack(rotate(vectors, change, vectors))

        return Jacobian(times, np.inf if self.barrier else 0.0)

    def eigenvalue_slopes(self, values: Array, images: Array) -> Slopes:
        """The derivative of `eigenvalue_prox`, which has taken the `values` to the `images`."""
        raise NotImplementedError

    def prox_seconds(self, length: int) -> float:
        """The estimated time of one prox: that of a projection on the semidefinite cone."""
        return self.cone.prox_seconds(length)

    def sizes_for_mismatch(self, sizes: Array) -> Array:
        """The magnitudes of the diagonal entries, from those of all the packed entries."""
        return self.cone.sizes_for_mismatch(sizes)


@dataclass(frozen=True)
class LogDet(OfEigenvalues):
    """−weight · log det Z. Its dual matrix S satisfies Z S = weight · I."""

    packing: Packing
    weight: float

    @property
    def barrier(self) -> float:
        """The weight w in −w log det Z."""
        return self.weight

    @property
    def domain(self) -> Semidefinite:
        return self.cone

    def eigenvalue_prox(self, values: Array, rho: float) -> Array:
        """For each value v, the λ > 0 that minimises −weight · log λ + (rho/2)(λ − v)².

        It is the positive root of λ² − v λ − weight/rho. For v ≤ 0 it is computed from the
        product of the two roots, which avoids cancellation.
        """
        product = self.weight / rho
        larger_magnitude = np.abs(values) / 2 + np.hypot(values / 2, product**0.5)
        return np.where(values > 0, larger_magnitude, product / larger_magnitude)

    def eigenvalue_slopes(self, values: Array, images: Array) -> Slopes:
        """λ / (2λ − v), from λ² − v λ = weight/rho."""
        return Slopes(images / (2 * images - values))

    def typical_slope(self, size: Array) -> Numbers:
        """The typical magnitude of the gradient −weight · Z⁻¹, if Z's entries have that `size`."""
        return self.weight / size

    def evened_sizes(self, sizes: Array) -> Array:
        """The magnitude √(sᵢᵢ sⱼⱼ) for entry (i, j), from the diagonal of the packed `sizes`."""
        return self.cone.evened_sizes(sizes)

    def valid_multiplier(self, y: Array) -> Array:
        """Correct a multiplier so that its dual matrix is semidefinite."""
        return self.cone.valid_multiplier(y)

    def recession(self, d: Array, size: Numbers = 1.0) -> tuple[Array, float]:
        """The part of the direction d that leaves the semidefinite cone, and a slope of zero."""
        return self.cone.recession(d)

    def mismatch(self, z: Array, y: Array, size: Array, dual_size: Array, eps: float) -> Mismatch:
        """The residual of Z S = weight · I, measured as E = R S Rᴴ / weight − I for Z = RᴴR.

        That measures each direction by its own eigenvalue, so Z⁻¹ is as accurate as Z, and no sizes
        are needed. The gap is weight · Σ (t − 1 − log t) over the eigenvalues t of I + E, which is
        weight · ‖E‖²/2 to second order.
        """
        factor = dense.cholesky(self.packing.unpack(z))
        if factor is None:
            return Mismatch(1.0, 0.0, np.inf)
        product = dense.congruence(dense.adjoint(factor), self.cone.dual_matrix(y / self.weight))
        errors = np.abs(product - np.eye(len(product))).ravel()
        gap = self.weight * dense.dot(errors, errors) / 2
        return Mismatch(dense.largest(errors) / INVERSE_RESOLUTION, 0.0, gap)

    def epigraph(self, size: Array) -> Epigraph:
        """−weight · log det Z as a cone program in (z, L, t), up to a constant.

        log det Z is the maximum of Σ tᵢ subject to exp(tᵢ) ≤ Lᵢᵢ and [[Z, L], [Lᵀ, diag L]] ⪰ 0,
        for a lower triangular L.
        """
        matrix = Pattern.packed(self.packing)
        n = len(matrix.positions)  # twice Z's order if Z is complex, which squares the determinant
        l_packing = Packing(n)
        l_positions = Pattern.packed(l_packing, size.size).positions
        lower = Pattern(l_positions, np.tri(n))
        diagonal = Pattern(l_positions, np.eye(n))
        width = size.size + l_packing.size + n
        block = semidefinite(width, Pattern.block([[matrix, lower], [lower.transposed, diagonal]]))
        # Each (tᵢ, 1, Lᵢᵢ) lies in an exponential cone. Its middle row has only a constant.
        t_positions = np.arange(width - n, width)
        columns = np.column_stack([t_positions, t_positions, l_positions.diagonal()]).ravel()
        rows = select(columns, width, np.tile([1.0, 0.0, 1.0], n))
        exponentials = Membership(Kind.EXPONENTIAL, rows, np.tile([0.0, 1.0, 0.0], n), length=3)
        t_cost = -self.weight * self.packing.n / n
        cost = np.append(np.zeros(l_packing.size), np.full(n, t_cost))
        return Epigraph([block, exponentials], cost)

    def dense_block(self) -> int:
        """The order of the Hessian block of its PSD cone, which has twice the order of a real Z."""
        real_order = 2 * self.packing.n if self.packing.is_complex else self.packing.n
        return Packing(2 * real_order).size


@dataclass(frozen=True)
class Conditioned(OfEigenvalues):
    """The constraint λ_max ≤ limit · λ_min, for a limit above 1. It is a convex cone."""

    packing: Packing
    limit: float
    is_constraint = True

    def eigenvalue_prox(self, values: Array, rho: float) -> Array:
        """Project ascending eigenvalues: clip them to [t, limit · t], for the best t ≥ 0.

        The squared distance is convex and piecewise quadratic in t, with knots where t or
        limit · t passes a value. The best t is in the first piece whose minimiser is not beyond it.
        """
        limit = self.limit
        if values[-1] <= limit * values[0]:
            return values
        knots = np.sort(np.maximum(np.concatenate([[0.0], values, values / limit]), 0.0))
        # After each knot, values[:raised] rise to t and values[kept:] fall to limit · t.
        raised = values.searchsorted(knots, "right")
        kept = (values / limit).searchsorted(knots, "right")
        sum_raised = np.append(0.0, values.cumsum())[raised]
        sum_lowered = np.append(values[::-1].cumsum()[::-1], 0.0)[kept]
        lowered = values.size - kept
        minimisers = (sum_raised / limit + sum_lowered) / (raised / limit + limit * lowered)
        piece = np.argmax(minimisers <= np.append(knots[1:], np.inf))
        t = max(minimisers[piece], knots[piece])
        return np.clip(values, t, limit * t)

    def eigenvalue_slopes(self, values: Array, images: Array) -> Slopes:
        """The clipped values move together, as t and limit · t. The others move freely."""
        axis = (images > values) + self.limit * (images < values)
        moves_t = images[0] > 0 and axis.any()
        return Slopes(1.0 * (axis == 0), 1 / dense.dot(axis, axis) if moves_t else 0.0, axis)

    def evened_sizes(self, sizes: Array) -> Array:
        """One magnitude for all entries, the diagonal's largest: the bound couples all of them."""
        return np.full(sizes.size, sizes[self.packing.diagonal].max())

    def valid_multiplier(self, y: Array) -> Array:
        """Project a multiplier on the polar cone, by subtracting its projection on this cone."""
        multiplicity = self.packing.multiplicity()  # y has the entries off the diagonal doubled
        return y - multiplicity * self.prox(y / multiplicity)

    def recession(self, d: Array, size: Numbers = 1.0) -> tuple[Array, float]:
        """The part of the direction d that lies outside the cone, and a slope of zero."""
        return d - self.prox(d), 0.0

    def holds(self, z: Array, offset: Numbers, size: Array) -> bool:
        """Whether the packed matrix z has λ_max ≤ limit · λ_min, with no tolerance."""
        values = dense.eigenvalues(self.packing.unpack(z))
        return bool(values[-1] <= self.limit * values[0])

    def mismatch(self, z: Array, y: Array, size: Array, dual_size: Array, eps: float) -> Mismatch:
        """The optimality residuals of t·I ⪯ Z ⪯ limit · t·I, at t = λ_max / limit.

        The multiplier is Y = P − S, where S ⪰ 0 belongs to the lower bound, P ⪰ 0 lies on the top
        eigenvectors of Z, and tr S = limit · tr P. Such a P is constructed, so any error shows in
        the semidefinite cone's conditions on Z − t·I and S = P − Y. `size` and `dual_size` are the
        magnitudes of the diagonals of Z and Y.
        """
        packing = self.packing
        values, vectors = dense.eigh(packing.unpack(z))
        largest = max(values[-1], 0.0)
        t = largest / self.limit
        slack = z.copy()
        slack[packing.diagonal] -= t
        variances = np.maximum(z[packing.diagonal], size.max() / self.limit)
        rhos = dual_size / max(largest, size.max())
        upper_dual = self._dual_of_upper_bound(values, vectors, y, rhos)
        lower_multiplier = y - upper_dual * packing.multiplicity()
        of_cone = self.cone.mismatch(slack, lower_multiplier, variances, dual_size, eps)
        # The cone measures entry (i, j) against √(ZᵢᵢZⱼⱼ). The lower bound must also hold relative
        # to t, which may be far below the diagonal.
        units = np.clip(LEAST_RESOLUTION * t, ROUNDING_SHARE * variances, variances)
        violation = indefiniteness(packing, slack, np.sqrt(units), eps)
        return Mismatch(max(of_cone.primal, violation), of_cone.dual, abs(dense.dot(y, z)))

    def _dual_of_upper_bound(self, values: Array, vectors: Array, y: Array, rhos: Array) -> Array:
        """Estimate the packed dual matrix P of Z ⪯ λ_max·I, from the constraint's multiplier Y.

        P is the projection of Y + ρZ on {P ⪰ 0 : tr P = −tr Y / (limit − 1)}. Z is given by its
        ascending eigenvalues and its eigenvectors. Only the upper half of their range takes part,
        so that the lower bound's dual adds no rounding errors. `rhos` has each row's ratio of
        dual to primal magnitude, and ρ is their mean, weighted by the top eigenvector.
        """
        trace = -y[self.packing.diagonal].sum() / (self.limit - 1)
        if not trace > 0:
            return np.zeros(y.size)
        is_upper = values >= (values[0] + values[-1]) / 2
        basis = vectors[:, is_upper]
        rho = dense.dot(np.abs(vectors[:, -1]) ** 2, rhos)
        y_in_basis = dense.congruence(basis, self.packing.unpack(y / self.packing.multiplicity()))
        shifted_z = np.diag(rho * (values[is_upper] - values[-1]))  # a shift does not change P
        eigenvalues, rotation = dense.eigh(y_in_basis + shifted_z)
        factor = dense.times(basis, rotation) * np.sqrt(top_shares(eigenvalues, trace))
        return self.packing.pack(dense.gram(factor))

    def epigraph(self, size: Array) -> Epigraph:
        """The constraint as u·I − Z ⪰ 0 and Z − (u / limit)·I ⪰ 0, for one new variable u."""
        matrix = Pattern.packed(self.packing)
        width = size.size + 1
        u_identity = Pattern.identity(len(matrix.positions), size.size)
        upper_bound = semidefinite(width, u_identity, matrix.scaled(-1.0))
        lower_bound = semidefinite(width, matrix, u_identity.scaled(-1 / self.limit))
        return Epigraph([upper_bound, lower_bound], np.zeros(1))

    def dense_block(self) -> int:
        """The order of its dense Hessian block in an interior-point method: that of Z ⪰ 0."""
        return self.cone.dense_block()
