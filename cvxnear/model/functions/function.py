"""What the rest of cvxnear may ask of a function. Nothing else asks which one it is."""

from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from cvxnear.linalg import Array, cost, dense
from cvxnear.model.functions.epigraph import Epigraph

if TYPE_CHECKING:
    from cvxnear.model.functions import Ball, Interval, Semidefinite

Numbers = Array | float  # one for each entry, or one for all
# A relative violation this small is only the rounding of a sum.
SUM_ROUNDING = 1e-12


class Mismatch(NamedTuple):
    """How far a multiplier y is from being a subgradient at an argument z."""

    primal: float  # the largest relative change that z would need
    dual: float  # and that y would need
    gap: float  # |g(z) + g*(y) − ⟨y, z⟩|, the term's share of the duality gap


class Function:
    """A convex function g. A penalty defines `prox`, `value`, `steepness` and `epigraph`; a
    constraint defines `prox`, `signed`, `support`, `recession` and `epigraph`.
    """

    elementwise: ClassVar[bool] = False  # whether it is a sum over the entries of its argument
    takes_uneven_rho: ClassVar[bool] = False  # whether `prox` accepts one for each entry
    is_constraint: ClassVar[bool] = False
    is_round: ClassVar[bool] = False  # whether it is a set that needs a second-order cone

    def prox(self, v: Array, rho: Numbers) -> Array:
        """argmin g(z) + (rho/2)‖z − v‖²."""
        raise NotImplementedError

    def prox_seconds(self, length: int) -> float:
        """An estimate, for an argument of that length."""
        return 8 * (cost.CALL + cost.PASS * length)

    def value(self, z: Array) -> float:
        """g(z), where a constraint counts as met. So does a barrier, whose zero is arbitrary."""
        return 0.0

    def steepness(self, size: Array) -> Numbers:
        """The size of a typical subgradient, for arguments of that size."""
        return 0.0

    def signed(self, y: Array) -> Array:
        """The nearest multiplier whose `support` is finite."""
        return np.zeros_like(y)

    def support(self, y: Array) -> float:
        """sup ⟨y, z⟩ over the domain of g, for a `signed` y: a constraint's conjugate."""
        return 0.0

    def recession(self, d: Array) -> tuple[Array, float]:
        """The part of d that leaves the domain of g, and the rate at which g grows along d."""
        return np.zeros_like(d), self.value(d)

    def epigraph(self, size: Array) -> Epigraph:
        """g(size · z) as a cone program in z, for sizes that are `pooled`."""
        raise NotImplementedError

    # Structure that detection, presolve and the methods can use, where a function has it.

    @property
    def interval(self) -> "Interval | None":
        """The bounds, if g only bounds the entries of its argument."""
        return None

    @property
    def cone(self) -> "Semidefinite | None":
        """The cone, if g makes its argument semidefinite. It is g itself if that is all."""
        return None

    @property
    def domain(self) -> "Function | None":
        """The constraint that g puts on its argument, if any."""
        return self if self.is_constraint else None

    @property
    def barrier(self) -> float:
        """w, if g is −w log det. A congruence then changes g only by a constant."""
        return 0.0

    def eigenvalue_prox(self, values: Array, rho: float) -> Array:
        """What `prox` makes of ascending eigenvalues, if g has a `cone` and is more than that."""
        raise NotImplementedError

    @property
    def ball(self) -> "Ball | None":
        """The ball, if g only bounds the Euclidean norm of its argument."""
        return None

    @property
    def slopes(self) -> "tuple[Function, Numbers] | None":
        """A constraint on y and a softness, if g(z) is the most of y·z − softness·y²/2."""
        return None

    @property
    def squares(self) -> tuple[Numbers, bool] | None:
        """(w, False) if g is Σ w z², and (w, True) if it is the root of that."""
        return None

    @property
    def semidefinite_slope(self) -> Array | None:
        """The gradient, if g is linear on the semidefinite matrices."""
        return None

    @property
    def is_bare_cone(self) -> bool:
        return self.cone is self

    def dense_block(self) -> int:
        """The order of the dense block that g gives an interior-point method."""
        return 0

    # How residuals are measured.

    def pooled(self, sizes: Array) -> Array:
        """Sizes for the entries of an argument, evened out among those that g combines."""
        if self.elementwise or not sizes.size:
            return sizes
        return np.full(sizes.size, dense.norm(sizes) / sizes.size**0.5)

    def condensed(self, sizes: Array) -> Array:
        """As much of `pooled` sizes as `mismatch` needs."""
        return sizes

    def limits(self, length: int) -> Array:
        """The size that a constraint itself gives each entry of its argument; else infinity."""
        return np.full(length, np.inf)

    def is_active(self, y: Array) -> Array:
        """Where the multiplier could change a little and still be a subgradient."""
        return y != 0 if self.elementwise else np.asarray(y.any())

    def holds(self, z: Array, offset: Numbers, size: Array) -> bool:
        """Whether z, which includes `offset`, meets the constraint to rounding."""
        return dense.largest((self.prox(z, 1.0) - z) / size) <= SUM_ROUNDING

    def mismatch(self, z: Array, y: Array, size: Array, force: Array, eps: float) -> Mismatch:
        """Take one proximal step, in the metric in which z has `size` and y has `force`.

        A residual below `eps` may be reported as zero, where that saves work.
        """
        rho = force / size if self.elementwise else force[0] / size[0]
        reached = self.prox(z + y / rho, rho)
        miss = z - reached
        if self.is_constraint:
            signed = self.signed(y)
            gap = self.support(signed) - dense.dot(signed, z)
        else:
            gap = self.value(z) - self.value(reached) - dense.dot(y + rho * miss, miss)
        return Mismatch(dense.largest(miss / size), 0.0, abs(gap))


class NormBall(Function):
    """The constraint that some norm of the argument is at most `radius`."""

    radius: float
    is_constraint = True

    def dual_norm(self, y: Array) -> float:
        raise NotImplementedError

    def signed(self, y: Array) -> Array:
        return y

    def support(self, y: Array) -> float:
        return self.radius * self.dual_norm(y)

    def recession(self, d: Array) -> tuple[Array, float]:
        return d, 0.0
