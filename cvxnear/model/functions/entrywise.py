"""Functions that are a sum over the entries of their argument."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse as sp

from cvxnear.linalg import Array, dense
from cvxnear.linalg.entries import spread
from cvxnear.model.functions.epigraph import Epigraph, Kind, Membership, select
from cvxnear.model.functions.function import Function, Numbers
from cvxnear.model.functions.jacobians import Jacobian, Slopes


@dataclass(frozen=True)
class Interval(Function):
    """The constraint lower ≤ z ≤ upper. A multiplier is ≥ 0 at `upper` and ≤ 0 at `lower`."""

    lower: Numbers
    upper: Numbers
    elementwise = True
    takes_uneven_rho = True
    is_constraint = True

    def prox(self, v: Array, rho: Numbers = 1.0) -> Array:
        """Clip v to the bounds."""
        return np.minimum(np.maximum(v, self.lower), self.upper)

    def prox_derivative(self, v: Array, rho: Numbers) -> Jacobian:
        """One for an entry within its bounds, unless they are equal, and otherwise zero."""
        is_free = (self.lower <= v) & (v <= self.upper) & (self.lower != self.upper)
        return Jacobian(Slopes(1.0 * is_free))

    def limits(self, length: int) -> Array:
        """For each entry, the smaller magnitude of its nonzero bounds; infinity without one."""
        magnitudes = np.abs(self.ends(length))
        return np.where(magnitudes > 0, magnitudes, np.inf).min(axis=0)

    def is_active(self, y: Array) -> Array:
        """A mask of the entries that have a nonzero multiplier, or are fixed by equal bounds."""
        return (y != 0) | (self.lower == self.upper)

    @property
    def interval(self) -> Self:
        return self

    def valid_multiplier(self, y: Array) -> Array:
        """The multiplier y, with zeros where its sign belongs to an infinite bound."""
        return np.where(np.isfinite(self.active_limits(y)), y, 0.0)

    def support(self, y: Array) -> float:
        """The maximum of ⟨y, z⟩ over the box, leaving out the infinite bounds."""
        bounds = self.active_limits(y)
        bounds[~np.isfinite(bounds)] = 0.0
        return dense.dot(y, bounds)

    def ends(self, length: int) -> tuple[Array, Array]:
        """The lower and the upper bounds, as arrays of that length."""
        return spread(self.lower, length), spread(self.upper, length)

    def active_limits(self, y: Array) -> Array:
        """The bound that each multiplier belongs to: the upper one if y > 0, else the lower."""
        return np.where(y > 0, self.upper, self.lower)

    def recession(self, d: Array, size: Numbers = 1.0) -> tuple[Array, float]:
        """The entries of the direction d that head for a finite bound, and a slope of zero."""
        return np.where(np.isfinite(self.active_limits(d)), d, 0.0), 0.0

    def epigraph(self, size: Array) -> Epigraph:
        """lower ≤ size · z ≤ upper, as equations for equal bounds and inequalities for the rest."""
        lower = self.lower / size
        upper = self.upper / size

        def constraint(kind: Kind, is_chosen: Array, bound: Array, sign: float) -> Membership:
            """sign · (z − bound) is in the cone, for the chosen entries with a finite bound."""
            entries = np.flatnonzero(is_chosen & np.isfinite(bound))
            return Membership(kind, select(entries, size.size, sign), -sign * bound[entries])

        is_fixed = lower == upper
        equations = constraint(Kind.ZERO, is_fixed, lower, 1.0)
        above_lower = constraint(Kind.NONNEGATIVE, ~is_fixed, lower, 1.0)
        below_upper = constraint(Kind.NONNEGATIVE, ~is_fixed, upper, -1.0)
        return Epigraph([equations, above_lower, below_upper])


@dataclass(frozen=True)
class Penalty(Function):
    """g(z) = Σ max over low ≤ y ≤ high of (y z − softness · y²/2).

    Its slope is z / softness, clipped to [low, high]. With softness 0 that makes |z| or a hinge,
    and otherwise Huber's function or a squared hinge.
    """

    low: Numbers
    high: Numbers
    softness: Numbers = 0.0
    elementwise = True
    takes_uneven_rho = True

    def prox(self, v: Array, rho: Numbers) -> Array:
        """By Moreau's identity, v − y / rho, where y is the slope of g at the result."""
        y = np.clip(v / (self.softness + 1 / rho), self.low, self.high)
        return v - y / rho

    def prox_derivative(self, v: Array, rho: Numbers) -> Jacobian:
        """One where the slope y is clipped, and otherwise softness / (softness + 1/rho)."""
        spans = self.softness + 1 / rho
        is_clipped = (v <= self.low * spans) | (v >= self.high * spans)
        return Jacobian(Slopes(np.where(is_clipped, 1.0, self.softness / spans)))

    def value(self, z: Array) -> float:
        """Σ (y z − softness · y²/2), at the maximising y = clip(z / softness, low, high)."""
        with np.errstate(divide="ignore", invalid="ignore"):
            y = np.clip(np.where(z == 0, 0.0, z / self.softness), self.low, self.high)
        return dense.dot(y, z - self.softness * y / 2)

    def typical_slope(self, size: Array) -> Numbers:
        """The largest magnitude of the slope, for each entry, over |z| ≤ size."""
        with np.errstate(divide="ignore"):
            return np.minimum(np.maximum(self.high, -self.low), size / self.softness)

    @property
    def slopes(self) -> tuple[Function, Numbers]:
        """The set Y and the number s in g(z) = max over y ∈ Y of y·z − s y²/2."""
        return Interval(self.low, self.high), self.softness

    def recession(self, d: Array, size: Numbers = 1.0) -> tuple[Array, float]:
        """The entries of d along which g grows quadratically, and its final slope in the rest."""
        final_slope = np.where(d > 0, self.high, self.low)
        is_linear = np.isfinite(final_slope)
        return np.where(is_linear, 0.0, d), dense.dot(d, np.where(is_linear, final_slope, 0.0))

    def epigraph(self, size: Array) -> Epigraph:
        """g(size · z) as a quadratic program, by splitting z = s + p − m with p, m ≥ 0.

        Before scaling by `size`, the cost is s²/(2 softness) + high · p − low · m. An entry has no
        s if its softness is zero, and no p or m if that slope is infinite.
        """
        count = size.size
        low = spread(self.low, count)
        high = spread(self.high, count)
        softness = spread(self.softness, count)
        has_s = np.flatnonzero(softness)
        has_p = np.flatnonzero(high < np.inf)
        has_m = np.flatnonzero(low > -np.inf)
        # The equations z − s − p + m = 0, on the variables (z, s, p, m).
        terms = [(np.arange(count), 1.0), (has_s, -1.0), (has_p, -1.0), (has_m, 1.0)]
        split = sp.hstack([select(rows, count, sign).T for rows, sign in terms], format="csr")
        width = split.shape[1]
        p_and_m = select(np.arange(count + has_s.size, width), width)
        cost = np.concatenate([np.zeros(has_s.size), (high * size)[has_p], -(low * size)[has_m]])
        curvature = np.append(size[has_s] ** 2 / softness[has_s], np.zeros(has_p.size + has_m.size))
        memberships = [Membership(Kind.ZERO, split), Membership(Kind.NONNEGATIVE, p_and_m)]
        return Epigraph(memberships, cost, curvature)


HALF_SQUARE = Penalty(-np.inf, np.inf, softness=1.0)  # ‖z‖²/2
