"""Many small cones of one kind as one array: the base class, and the quadratic cones."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse as sp

from cvxnear.linalg import Array, dense
from cvxnear.model.functions.epigraph import Epigraph, Kind, Membership
from cvxnear.model.functions.function import (
    GEOMETRIC_MEAN,
    Function,
    Mismatch,
    Numbers,
    SizeRelations,
)
from cvxnear.model.functions.jacobians import TIE, Jacobian

# Takes (u, v) to the (t, z₀) for which 2uv = t² − z₀², and back.
ROTATION = np.array([[1.0, 1.0], [1.0, -1.0]]) / 2**0.5
# The relative step of a central difference, at which truncation and rounding are both near 1e-10.
DIFFERENCE_STEP = 1e-6


class ConeProduct(Function):
    """The constraint that each consecutive `length` entries of z lie in a closed convex cone.

    The entries of one cone may be in different units. A subclass says in `nearest_metric` which
    metrics it can project in, and `prox` takes a rho for each entry that is of that form.
    """

    length: int
    is_constraint = True
    takes_uneven_rho = True

    @property
    def cones(self) -> Self:
        return self

    def project(self, v: Array, sizes: Array) -> Array:
        """For each row of v, the nearest w for which sizes · w is in the cone."""
        raise NotImplementedError

    def even_out(self, sizes: Array) -> Array:
        """For each row of magnitudes, similar ones that suit a point and a multiplier alike."""
        raise NotImplementedError

    def first_metric(self, sizes: Array, is_constant: Array) -> Array:
        """The sizes that suit a splitting method, from evened ones. Some rows are constants."""
        return sizes

    def nearest_metric(self, sizes: Array) -> Array:
        """For each row of positive sizes, the nearest in which `project` can measure distances."""
        return self.even_out(sizes)

    def by_cone(self, z: Array) -> Array:
        """A view of z with a row for each cone."""
        return z.reshape(-1, self.length)

    def prox(self, v: Array, rho: Numbers = 1.0) -> Array:
        """The projection on the cones in the metric rho."""
        sizes = np.broadcast_to(rho**-0.5, v.shape)
        return sizes * self.project(self.by_cone(v / sizes), self.by_cone(sizes)).ravel()

    def prox_derivative(self, v: Array, rho: Numbers) -> Jacobian:
        sizes = self.by_cone(np.broadcast_to(rho**-0.5, v.shape))
        times = self.project_derivative(self.by_cone(v) / sizes, sizes)
        return Jacobian(lambda dv: (sizes * times(self.by_cone(dv) / sizes)).ravel())

    def project_derivative(self, v: Array, sizes: Array) -> Callable[[Array], Array]:
        """The derivative of `project` in v, as a small matrix for each cone, by differences.

        The exact one is symmetric with eigenvalues in [0, 1]. Those within the error of the
        differences from an end are put on it, since they mark the normal and the ray.
        """
        norms = dense.row_norms(v)[:, None]
        directions = v / np.where(norms > 0, norms, 1.0)  # the derivative is constant along a ray
        columns = [
            self.project(directions + step, sizes) - self.project(directions - step, sizes)
            for step in DIFFERENCE_STEP * np.eye(self.length)
        ]
        matrices = np.stack(columns, axis=2) / (2 * DIFFERENCE_STEP)
        values, axes = np.linalg.eigh((matrices + matrices.swapaxes(1, 2)) / 2)
        values = np.clip(values, 0.0, 1.0)
        values = np.where(np.abs(values - values.round()) < TIE, values.round(), values)
        matrices = (axes * values[:, None]) @ axes.swapaxes(1, 2)
        return lambda dv: np.einsum("kij,kj->ki", matrices, dv)

    def evened_sizes(self, sizes: Array) -> Array:
        return self.even_out(self.by_cone(sizes)).ravel()

    def polar_map(self, count: int) -> tuple[Array | slice, Numbers]:
        """For `count` cones: y is in the polar cone if y[order] · factors is in this one."""
        return slice(None), -1.0

    def valid_multiplier(self, y: Array) -> Array:
        """Project a multiplier on the polar cone, in its own units.

        Moreau's identity would leave rounding errors of either sign, which could pass for a proof.
        """
        order, factors = self.polar_map(y.size // self.length)
        mapped = self.by_cone(y)[:, order] * factors
        least = dense.ROUNDING * np.abs(mapped).max(axis=1, keepdims=True)
        sizes = self.even_out(np.where(least > 0, np.maximum(np.abs(mapped), least), 1.0))
        return (sizes * self.project(mapped / sizes, sizes) / factors)[:, order].ravel()

    def recession(self, d: Array, size: Numbers = 1.0) -> tuple[Array, float]:
        """The part of the direction that lies outside the cones, and a slope of zero."""
        sizes = self.by_cone(np.broadcast_to(size, d.shape))
        return d - self.project(self.by_cone(d), sizes).ravel(), 0.0

    def natural_rho(self, size: Array, dual_size: Array) -> Array:
        return self.evened_sizes(dual_size) / self.evened_sizes(size)

    def mismatch(self, z: Array, y: Array, size: Array, dual_size: Array, eps: float) -> Mismatch:
        """The largest relative entry of z − prox(z + y / rho), and the cones' Σ |⟨y, z⟩|."""
        rho = self.natural_rho(size, dual_size)
        residual = z - self.prox(z + y / rho, rho)
        gap = np.abs(self.by_cone(y * z).sum(axis=1)).sum()
        return Mismatch(dense.largest(residual / size), 0.0, float(gap))


@dataclass(frozen=True)
class SecondOrder(ConeProduct):
    """Second-order cones: ‖z‖₂ ≤ t for each consecutive (t, z)."""

    length: int

    @property
    def second_order(self) -> Self:
        return self

    def project(self, v: Array, sizes: Array) -> Array:
        """The new t is the largest of t, (t + ‖z‖)/2 and 0, and z is cut to at most that length."""
        t = v[:, 0]
        norms = dense.row_norms(v[:, 1:])
        new_t = np.maximum(np.maximum(t + norms, 0.0) / 2, t)
        projected = v * (np.minimum(new_t, norms) / np.where(norms > 0, norms, 1.0))[:, None]
        projected[:, 0] = new_t
        return projected

    def project_derivative(self, v: Array, sizes: Array) -> Callable[[Array], Array]:
        """It keeps the boundary's ray, drops its normal, and shrinks the rest as it does z."""
        t = v[:, 0]
        norms = dense.row_norms(v[:, 1:])
        is_curved = np.abs(t) < norms
        divisors = np.where(is_curved, norms, np.inf)
        shrinking = np.where(is_curved, (1 + t / divisors) / 2, t >= norms)[:, None]
        ray = np.column_stack([is_curved, v[:, 1:] / divisors[:, None]]) / 2**0.5
        normal = np.column_stack([-ray[:, 0], ray[:, 1:]])

        def times(dv: Array) -> Array:
            along_ray = dense.row_products(ray, dv)[:, None] * ray
            along_normal = dense.row_products(normal, dv)[:, None] * normal
            return along_ray + shrinking * (dv - along_ray - along_normal)

        return times

    def even_out(self, sizes: Array) -> Array:
        """The root mean square of each cone's magnitudes."""
        return (dense.row_norms(sizes) / self.length**0.5)[:, None].repeat(self.length, axis=1)

    def size_relations(self, length: int) -> SizeRelations:
        """t is the norm of as many entries as z has, which are all alike."""
        return _heads_and_tails(length, self.length, 1)

    def epigraph(self, size: Array) -> Epigraph:
        """The cones themselves, since a common scale does not change one."""
        rows = sp.eye_array(size.size, format="csr")
        return Epigraph([Membership(Kind.SECOND_ORDER, rows, length=self.length)])


@dataclass(frozen=True)
class RotatedCone(ConeProduct):
    """Rotated second-order cones: ‖z‖² ≤ 2uv with u, v ≥ 0, for each consecutive (u, v, z).

    As a plain cone it would hold u + v and u − v, in which the smaller of the two is lost.
    """

    length: int

    def project(self, v: Array, sizes: Array) -> Array:
        """Rotate to a plain second-order cone, project, and rotate back."""
        projected = SecondOrder(self.length).project(_rotated(v), sizes)
        projected[:, :2] = np.maximum(projected[:, :2] @ ROTATION, 0.0)
        return projected

    def project_derivative(self, v: Array, sizes: Array) -> Callable[[Array], Array]:
        times = SecondOrder(self.length).project_derivative(_rotated(v), sizes)
        return lambda dv: _rotated(times(_rotated(dv)))

    def even_out(self, sizes: Array) -> Array:
        """Magnitudes (a, b, √(ab), …), which leave the cone as it is."""
        tails = dense.row_norms(sizes[:, 2:]) / (self.length - 2) ** 0.5
        evened = with_geometric_mean(sizes[:, 0], sizes[:, 1], tails, 0.5)
        return evened.repeat([1, 1, self.length - 2], axis=1)

    def size_relations(self, length: int) -> SizeRelations:
        """√(uv) is the norm of as many entries as z has, which are all alike."""
        return _heads_and_tails(length, self.length, 2)

    def epigraph(self, size: Array) -> Epigraph:
        """Plain second-order cones on the rotated entries."""
        one_cone = sp.block_diag([ROTATION, sp.eye_array(self.length - 2)])
        rows = sp.csr_array(sp.kron(sp.eye_array(size.size // self.length), one_cone, "csr"))
        return Epigraph([Membership(Kind.SECOND_ORDER, rows, length=self.length)])


def _rotated(v: Array) -> Array:
    """Each row (u, v, z) of a rotated cone as a point of the plain one, or the other way round."""
    return np.hstack([v[:, :2] @ ROTATION, v[:, 2:]])


def _heads_and_tails(size: int, length: int, heads: int) -> SizeRelations:
    """In each cone of that `length`, the mean of its first entries is the norm of the others."""
    tails = np.flatnonzero(np.arange(size) % length >= heads)
    first = tails - tails % length
    positions = np.column_stack([first, first + heads - 1, tails])
    return SizeRelations(positions, GEOMETRIC_MEAN, np.log(max(length - heads, 1)) / 2)


def with_geometric_mean(a: Array, b: Array, c: Array, alpha: Numbers) -> Array:
    """Rows (a, b, aᵅ b¹⁻ᵅ), where a and b are raised until that mean is at least c.

    One that is zero takes the value that makes the mean c, and otherwise both rise alike.
    """
    with np.errstate(all="ignore"):
        a = np.where(a > 0, a, np.where(b > 0, b * (c / b) ** (1 / alpha), c))
        b = np.where(b > 0, b, np.where(a > 0, a * (c / a) ** (1 / (1 - alpha)), c))
        mean = a**alpha * b ** (1 - alpha)
        factors = np.where((c > mean) & (mean > 0), c / mean, 1.0)
    return np.column_stack([a, b, mean]) * factors[:, None]
