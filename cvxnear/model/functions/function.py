"""The interface of the convex functions g. The rest of cvxnear never asks which one it has.

Throughout, z is the argument of g, and y is its multiplier: a subgradient of g at z.
"""

from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from cvxnear.linalg import Array, cost, dense
from cvxnear.model.functions.epigraph import Epigraph
from cvxnear.model.functions.jacobians import Jacobian

if TYPE_CHECKING:
    from cvxnear.model.functions import Ball, ConeProduct, Interval, SecondOrder, Semidefinite

Numbers = Array | float  # one number for each entry, or one for all
# A relative violation this small is only the rounding error of a sum.
SUM_ROUNDING = 1e-12
# A simple prox takes about this many NumPy operations on its argument.
PROX_OPERATIONS = 8
# The weights of `SizeRelations` that make the third entry the geometric mean of the first two.
GEOMETRIC_MEAN = np.array([0.5, 0.5, -1.0])


class Mismatch(NamedTuple):
    """The residuals of the optimality condition y ∈ ∂g(z), for a multiplier y and argument z."""

    primal: float  # the largest relative change that z would need
    dual: float  # the largest relative change that y would need
    gap: float  # |g(z) + g*(y) − ⟨y, z⟩|, the term's share of the duality gap


class SizeRelations(NamedTuple):
    """Equations Σ weights · log(size of z[positions]) = offset, with three terms each."""

    positions: Array  # a row for each equation
    weights: Array  # a row for each, or one for all
    offset: float = 0.0


class Function:
    """A closed convex function g: a penalty, or a constraint, which is the indicator of a set.

    A penalty defines `prox`, `value`, `typical_slope` and `epigraph`. A constraint defines `prox`,
    `valid_multiplier`, `support`, `recession` and `epigraph`. Both define `prox_derivative`.
    """

    elementwise: ClassVar[bool] = False  # whether g is a sum over the entries of its argument
    takes_uneven_rho: ClassVar[bool] = False  # whether `prox` accepts a rho for each entry
    is_constraint: ClassVar[bool] = False
    is_symmetric: ClassVar[bool] = True  # false if its epigraph has an exponential or power cone

    def prox(self, v: Array, rho: Numbers) -> Array:
        """The proximal operator: the z that minimises g(z) + (rho/2)‖z − v‖²."""
        raise NotImplementedError

    def prox_derivative(self, v: Array, rho: Numbers) -> Jacobian:
        """The derivative of `prox` in v. It is self-adjoint in the metric of that prox."""
        raise NotImplementedError

    def prox_seconds(self, length: int) -> float:
        """The estimated time of one `prox`, for an argument with `length` entries."""
        return PROX_OPERATIONS * (cost.CALL + cost.PASS * length)

    def value(self, z: Array) -> float:
        """g(z). It is zero for a constraint, even a violated one, and for a log-det barrier."""
        return 0.0

    def typical_slope(self, size: Array) -> Numbers:
        """The typical magnitude of a subgradient's entries, if those of z have that `size`."""
        return 0.0

    def valid_multiplier(self, y: Array) -> Array:
        """Project a multiplier on those of valid sign, for which `support` is finite."""
        return np.zeros_like(y)

    def support(self, y: Array) -> float:
        """The support function sup ⟨y, z⟩ of g's domain, for a multiplier y of valid sign."""
        return 0.0

    def recession(self, d: Array, size: Numbers = 1.0) -> tuple[Array, float]:
        """For a ray z + t · size · d: the part of d that leaves g's domain, and g's slope in d.

        `size` must be a result of `evened_sizes`. Only the exponential cone's domain depends on it.
        """
        return np.zeros_like(d), self.value(d)

    def epigraph(self, size: Array) -> Epigraph:
        """z ↦ g(size · z) as a cone program. `size` must be a result of `evened_sizes`."""
        raise NotImplementedError

    # Structure that detection, presolve and the methods can use, where a function has it.

    @property
    def interval(self) -> "Interval | None":
        """The constraint lower ≤ z ≤ upper, if that is what g is."""
        return None

    @property
    def cone(self) -> "Semidefinite | None":
        """The constraint Z ⪰ 0, if g implies it. It is g itself if g is nothing more."""
        return None

    @property
    def domain(self) -> "Function | None":
        """The constraint that g puts on its argument, or None if g is finite everywhere."""
        return self if self.is_constraint else None

    @property
    def barrier(self) -> float:
        """w if g is −w log det Z, and otherwise zero. Z → TᵀZT changes such a g by a constant."""
        return 0.0

    def eigenvalue_prox(self, values: Array, rho: float) -> Array:
        """The eigenvalues of prox(V), from V's ascending ones, if g depends only on those."""
        raise NotImplementedError

    @property
    def ball(self) -> "Ball | None":
        """The constraint ‖z‖₂ ≤ radius, if that is what g is."""
        return None

    @property
    def cones(self) -> "ConeProduct | None":
        """The product of small cones, if that is what g is."""
        return None

    @property
    def second_order(self) -> "SecondOrder | None":
        """The product of plain second-order cones, if that is what g is."""
        return None

    @property
    def slopes(self) -> "tuple[Function, Numbers] | None":
        """The set Y and the number s, if g has the form g(z) = max over y ∈ Y of y·z − s y²/2."""
        return None

    @property
    def squares(self) -> tuple[Numbers, bool] | None:
        """(w, False) if g(z) = Σ w z², (w, True) if g(z) = √(Σ w z²), and otherwise None."""
        return None

    @property
    def semidefinite_slope(self) -> Array | None:
        """The gradient of g on the semidefinite matrices, if g is linear there."""
        return None

    @property
    def is_bare_cone(self) -> bool:
        """Whether g is the constraint Z ⪰ 0 and nothing more."""
        return self.cone is self

    def dense_block(self) -> int:
        """The order of the dense Hessian block that g adds to an interior-point method's system."""
        return 0

    # How residuals are measured. A `size` is the magnitude against which an entry is compared.

    def evened_sizes(self, sizes: Array) -> Array:
        """Even out the magnitudes of z's entries among the entries that g couples.

        A separable g leaves them as they are. Any other gives all their root mean square.
        """
        if self.elementwise or not sizes.size:
            return sizes
        return np.full(sizes.size, dense.norm(sizes) / sizes.size**0.5)

    def size_relations(self, length: int) -> SizeRelations:
        """How the magnitudes of z's entries go together on the boundary, if g is a cone."""
        raise NotImplementedError

    def sizes_for_mismatch(self, sizes: Array) -> Array:
        """The part of the entries' magnitudes that `mismatch` takes: all, unless overridden."""
        return sizes

    def limits(self, length: int) -> Array:
        """For each of `length` entries, the magnitude that g's bounds suggest; else infinity."""
        return np.full(length, np.inf)

    def is_active(self, y: Array) -> Array:
        """Where g is active, going by a nonzero multiplier: entrywise, or as one flag for all."""
        return y != 0 if self.elementwise else np.asarray(y.any())

    def holds(self, z: Array, offset: Numbers, size: Array) -> bool:
        """Whether z = A x + `offset` meets the constraint, up to rounding relative to `size`."""
        return dense.largest((self.prox(z, 1.0) - z) / size) <= SUM_ROUNDING

    def natural_rho(self, size: Array, dual_size: Array) -> Numbers:
        """The ratio of the magnitudes of y and z, in the form that `prox` takes."""
        return dual_size / size if self.elementwise else dual_size[0] / size[0]

    def mismatch(self, z: Array, y: Array, size: Array, dual_size: Array, eps: float) -> Mismatch:
        """The residuals of y ∈ ∂g(z), which holds exactly if z = prox(z + y / rho).

        `size` and `dual_size` are the magnitudes of z and y, and rho is their ratio. A subclass
        may report a residual below `eps` as zero, where that saves work.
        """
        rho = self.natural_rho(size, dual_size)
        proximal = self.prox(z + y / rho, rho)
        residual = z - proximal
        if self.is_constraint:
            valid_y = self.valid_multiplier(y)
            gap = self.support(valid_y) - dense.dot(valid_y, z)
        else:
            # g* is not available at y, so the gap is taken for this subgradient at `proximal`.
            subgradient = y + rho * residual
            gap = self.value(z) - self.value(proximal) - dense.dot(subgradient, residual)
        return Mismatch(dense.largest(residual / size), 0.0, abs(gap))


class NormBall(Function):
    """The constraint ‖z‖ ≤ radius, for a norm that a subclass defines."""

    radius: float
    is_constraint = True

    def dual_norm(self, y: Array) -> float:
        """The maximum of ⟨y, z⟩ over ‖z‖ ≤ 1."""
        raise NotImplementedError

    def valid_multiplier(self, y: Array) -> Array:
        """y itself: a ball is bounded, so a multiplier of any sign is valid."""
        return y

    def support(self, y: Array) -> float:
        """The maximum of ⟨y, z⟩ over the ball."""
        return self.radius * self.dual_norm(y)

    def recession(self, d: Array, size: Numbers = 1.0) -> tuple[Array, float]:
        """All of the direction d leaves the ball in the end, and the slope is zero."""
        return d, 0.0
