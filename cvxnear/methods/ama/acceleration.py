"""Acceleration of v ← v + r(v), where r is close to the gradient of a concave dual function."""

import math

from cvxnear.linalg import dense
from cvxnear.linalg.anderson import Anderson, default_memory
from cvxnear.linalg.dense import Array
from cvxnear.methods.ama.ama_settings import SETTINGS


class Acceleration:
    """Anderson's method, with Nesterov's momentum where that stalls.

    Anderson's method shrinks the residual, so it is lost on the dual's plateaus, where the residual
    is constant. Momentum crosses them, and hands back once it overshoots.
    """

    def __init__(self, size: int) -> None:
        self.anderson = Anderson(size, default_memory(size))
        self.steps = 0
        self.first_norm = 0.0  # of the first nonzero residual
        self.reference_norm = math.inf  # of the residual at the last halving or change of method
        self.steps_without_halving = 0
        self.momentum_steps = 0
        self.last_plain: Array | None = None  # the last v + r(v), while momentum is in use

    def skip(self) -> None:
        """The map has changed slightly: take no difference between this step and the last."""
        self.anderson.skip()

    def next(self, v: Array, residual: Array) -> Array:
        """The next iterate: an extrapolation of v + residual, or that itself if it is unsafe."""
        norm = dense.norm(residual)
        plain = v + residual
        self.steps += 1
        self.first_norm = self.first_norm or norm
        if self.last_plain is None:
            proposed = self._anderson_step(v, residual, norm)
        else:
            proposed = self._momentum_step(plain, plain - self.last_plain, residual, norm)
        longest = SETTINGS.max_jump * self.first_norm / self.steps**SETTINGS.jump_decay
        if dense.norm(proposed - plain) <= longest:
            return proposed
        self._restart(norm)
        return plain

    def _anderson_step(self, v: Array, residual: Array, norm: float) -> Array:
        """Anderson's extrapolation. If the residual's norm has stalled, switch to momentum."""
        self.steps_without_halving += 1
        if norm < self.reference_norm / 2:
            self.reference_norm = norm
            self.steps_without_halving = 0
        if self.steps_without_halving >= SETTINGS.anderson_patience:
            self.reference_norm = norm
            self.last_plain = v + residual
            return self.last_plain
        proposed = self.anderson.next(v, residual)
        if self.anderson.extrapolated and dense.dot(residual, proposed - v) < 0:
            self.anderson.reset()  # it points against the residual, so away from every fixed point
            return v + residual
        return proposed

    def _momentum_step(self, plain: Array, velocity: Array, residual: Array, norm: float) -> Array:
        """Nesterov's step plain + k/(k + 3) · velocity, or a restart if the last one overshot."""
        is_unstable = norm > SETTINGS.unstable_growth * self.reference_norm
        if is_unstable or dense.dot(residual, velocity) < 0:
            self._restart(norm)
            return plain
        self.momentum_steps += 1
        self.last_plain = plain
        return plain + self.momentum_steps / (self.momentum_steps + 3) * velocity

    def _restart(self, norm: float) -> None:
        """Go back to Anderson's method, with no history, at a residual of this norm."""
        self.anderson.reset()
        self.reference_norm = norm
        self.steps_without_halving = 0
        self.momentum_steps = 0
        self.last_plain = None
