"""Acceleration of v ← v + r(v), where r is close to the gradient of a concave dual function.

Anderson's method shrinks the residual, so it is lost on the dual's plateaus, where the residual
is constant. Nesterov's momentum crosses them: it takes over when Anderson's method stalls, and
hands back once it overshoots.
"""

import math

from cvxnear.linalg import dense
from cvxnear.linalg.anderson import Anderson, default_memory
from cvxnear.linalg.dense import Array

# Anderson's method has stalled if the residual has not halved in this many steps.
PATIENCE = 30
# Extrapolation k may be LONGEST_JUMP / k^DECAY times as long as the first residual. The lengths
# have a finite sum, so they cannot undo the convergence of the plain iteration.
LONGEST_JUMP, DECAY = 1e8, 1.1
# Momentum has become unstable if the residual grows by this factor.
GROWTH = 4.0


class Acceleration:
    def __init__(self, size: int) -> None:
        self.anderson = Anderson(size, default_memory(size))
        self.count, self.first = 0, 0.0
        self.best, self.waited = math.inf, 0
        self.run = 0  # the steps that the momentum has lasted
        self.last_image: Array | None = None  # set while momentum is in use

    def skip(self) -> None:
        """The map has changed slightly: take no difference between this step and the last."""
        self.anderson.skip()

    def next(self, v: Array, residual: Array) -> Array:
        length, image = dense.norm(residual), v + residual
        self.count, self.first = self.count + 1, self.first or length
        if self.last_image is None:
            proposed = self._anderson(v, residual, length)
        else:
            proposed = self._momentum(image, image - self.last_image, residual, length)
        if dense.norm(proposed - image) <= LONGEST_JUMP * self.first / self.count**DECAY:
            return proposed
        self._restart(length)
        return image

    def _anderson(self, v: Array, residual: Array, length: float) -> Array:
        self.waited += 1
        if length < self.best / 2:
            self.best, self.waited = length, 0
        if self.waited >= PATIENCE:
            self.last_image, self.best = v + residual, length
            return self.last_image
        proposed = self.anderson.next(v, residual)
        if self.anderson.extrapolated and dense.dot(residual, proposed - v) < 0:
            self.anderson.reset()  # it points against the residual, so away from every fixed point
            return v + residual
        return proposed

    def _momentum(self, image: Array, velocity: Array, residual: Array, length: float) -> Array:
        if dense.dot(residual, velocity) < 0 or length > GROWTH * self.best:
            self._restart(length)
            return image
        self.run, self.last_image = self.run + 1, image
        return image + self.run / (self.run + 3) * velocity

    def _restart(self, length: float) -> None:
        self.anderson.reset()
        self.best, self.waited, self.run, self.last_image = length, 0, 0, None
