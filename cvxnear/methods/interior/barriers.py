"""What the interior-point method asks of a barrier, and the barrier of a box.

A barrier keeps a vector w in a convex set. It has a slack s and a multiplier λ in a symmetric
cone, and drives s ∘ λ to μ under the scaling of Nesterov and Todd. Its `gradient` is what λ adds
to the Lagrangian's gradient in w. Once Δs and Δλ are eliminated from Newton's equations,

    the gradient after a full step = H Δw + `target_gradient`,

where H is the barrier's primal-dual Hessian.
"""

from enum import Enum
from typing import NamedTuple

import numpy as np

from cvxnear.linalg import Array, dense
from cvxnear.linalg.entries import accumulate
from cvxnear.model.functions import Numbers


class Corrector(Enum):
    """How Newton's equations allow for the second-order term Δs ∘ Δλ of the last direction."""

    NONE = 0
    PLAIN = 1  # Mehrotra's: it is subtracted from μ
    DOUBLED = 2  # in a curved cone, the target changes twice as much as a plain one would make it
    REFINED = 3  # the target stays, and the next direction is added to the last one


class BlockHessian(NamedTuple):
    """diag(diagonal), plus a diagonal block coefficient · uuᵀ for each row u of `vectors`."""

    diagonal: Numbers
    coefficients: Numbers = 0.0
    vectors: Array | None = None

    def times(self, a: Array) -> Array:
        """The product of this matrix with the vector a."""
        result = self.diagonal * a
        u = self.vectors
        if u is None:
            return result
        if len(u) == 1:
            return result + self.coefficients * dense.dot(u[0], a) * u[0]
        inner_products = (u * a.reshape(u.shape)).sum(axis=1)
        return result + (u.T * (self.coefficients * inner_products)).T.ravel()


class Barrier:
    """The slack s and the multiplier λ that keep w in a set, with their part of a Newton step."""

    degree: int  # ⟨s, λ⟩ / μ on the central path
    ds: Array  # Δs, from the last `set_direction`
    dm: Array  # Δλ, likewise
    target: Array  # the right-hand side of the linearised s ∘ λ = μ, divided by the (scaled) s

    def gap(self) -> float:
        """The duality gap ⟨s, λ⟩."""
        raise NotImplementedError

    def gradient(self) -> Array:
        """What λ adds to the Lagrangian's gradient in w: an outward normal of the set."""
        raise NotImplementedError

    def hessian(self, inverse: bool) -> BlockHessian:
        """The primal-dual Hessian H, or its inverse. A semidefinite cone has dense blocks."""
        raise NotImplementedError

    def linearise(self, w: Array) -> None:
        """Set the scaling, the Hessian and the primal residual for Newton's equations at w."""
        raise NotImplementedError

    def target_gradient(self, mu: float, corrector: Corrector) -> Array:
        """Aim at s ∘ λ = μ, and return the gradient after a full Newton step with Δw = 0."""
        raise NotImplementedError

    def set_direction(self, dw: Array) -> None:
        """Set Δs and Δλ from Δw, for the last target."""
        raise NotImplementedError

    def inverse_step(self, least: float) -> float:
        """1 over the step length at which s or λ leaves its cone; or `least`, if that is more."""
        raise NotImplementedError

    def allows_step(self, length: float) -> bool:
        """Whether s and λ stay in their cone for a step of that length."""
        return self.inverse_step(0.0) <= 1 / length

    def take_step(self, length: float) -> None:
        """Move s and λ by `length` times their direction."""
        raise NotImplementedError

    def complementarity_error(self, size: Array, objective_scale: float) -> float:
        """How far s and λ are from complementary, relative to the sizes of w and the objective."""
        raise NotImplementedError


class BoxBarrier(Barrier):
    """lower ≤ w ≤ upper, with a slack for each finite limit, and a cost ½ softness · w²."""

    def __init__(
        self, lower: Array, upper: Array, softness: Numbers, w: Array, size: Array, mu: float
    ) -> None:
        """Starts with s λ = μ. A slack is at least w's typical `size`, or half the box's width."""
        has_lower = np.flatnonzero(lower > -np.inf)
        has_upper = np.flatnonzero(upper < np.inf)
        # For each slack: its entry of w, its limit, and the sign of s = ±(w − limit).
        self.rows = np.append(has_lower, has_upper)
        self.limits = np.append(lower[has_lower], upper[has_upper])
        self.signs = np.repeat([1.0, -1.0], [has_lower.size, has_upper.size])
        self.softness = softness
        self.degree = self.rows.size
        self.w = w
        least_slack = np.minimum(size, np.where(lower < upper, (upper - lower) / 2, size))
        self.s = np.maximum(np.abs(self._distances(w)), least_slack[self.rows])
        self.multipliers = mu / self.s

    def gap(self) -> float:
        return dense.dot(self.s, self.multipliers)

    def gradient(self) -> Array:
        return self._gradient_for(self.multipliers)

    def _gradient_for(self, multipliers: Array) -> Array:
        """softness · w, plus the multipliers of the upper limits, less those of the lower ones."""
        return self.softness * self.w - accumulate(self.rows, self.signs * multipliers, self.w.size)

    def _distances(self, w: Array) -> Array:
        """How far w is inside each finite limit; negative if it is outside."""
        return self.signs * (w[self.rows] - self.limits)

    def linearise(self, w: Array) -> None:
        """Set the primal residual at w, and the diagonal Hessian softness + Σ λ / s."""
        self.w = w
        self.ratios = self.multipliers / self.s
        self.residual = self._distances(w) - self.s
        self.diagonal = self.softness + accumulate(self.rows, self.ratios, w.size)

    def hessian(self, inverse: bool) -> BlockHessian:
        return BlockHessian(1 / (self.diagonal + dense.NEAR_ZERO) if inverse else self.diagonal)

    def target_gradient(self, mu: float, corrector: Corrector) -> Array:
        """The gradient for λ + Δλ = (μ − Δs Δλ − λ Δs) / s, where Δs only removes the residual."""
        if corrector is Corrector.REFINED:
            self.residual = self.ds
        else:
            self.target = (mu if corrector is Corrector.NONE else mu - self.ds * self.dm) / self.s
        return self._gradient_for(self.target - self.ratios * self.residual)

    def set_direction(self, dw: Array) -> None:
        """Set Δs from the move of w, and Δλ from the linearised s λ = μ."""
        self.ds = self.signs * dw[self.rows] + self.residual
        self.dm = self.target - self.ratios * self.ds - self.multipliers

    def inverse_step(self, least: float) -> float:
        """The ratio test: the largest of −Δs / s, −Δλ / λ and `least`."""
        return -float(np.minimum(self.ds / self.s, self.dm / self.multipliers).min(initial=-least))

    def take_step(self, length: float) -> None:
        self.s = self.s + length * self.ds
        self.multipliers = self.multipliers + length * self.dm

    def complementarity_error(self, size: Array, objective_scale: float) -> float:
        """The largest min(s, λ), with s in units of `size`, and λ in objective_scale / size."""
        size = size[self.rows]
        return dense.largest(np.minimum(self.s / size, self.multipliers * size / objective_scale))
