"""Semismooth Newton-CG on the dual (Qi and Sun, 2006; Borsdorf and Higham, 2010).

Each step solves (B Π₊′ Bᵀ + μI) d = B u − bound on the constraints that a projected gradient step
finds active (see `Dual`), and costs one eigendecomposition; so does each step back in the line
search. Early decompositions and the conjugate gradients run in single precision. The last step
moves the factors of u and s along the derivative, and needs no decomposition at all.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from cvxnear.kernels import dense
from cvxnear.kernels.dense import Array
from cvxnear.kernels.spectral import Spectrum
from cvxnear.methods.base import Method
from cvxnear.methods.newton.dual import Dual, Iterate
from cvxnear.model.options import Options
from cvxnear.model.problem import Model
from cvxnear.model.result import Point
from cvxnear.prepare.plain import Plain
from cvxnear.prepare.presolve import Prepared

# A decomposition is done in double precision once the residual is expected to fall below this.
SINGLE_LIMIT = 3e-4
MOST_STEPS_BACK = 12
# The last step is tried if a plain Newton step would end within this factor of the goal.
REACH = 3


class Newton(Method):
    name = "NEWTON"
    budget = 500
    patience = 2
    horizon = 30

    @classmethod
    def footprint(cls, model: Model) -> float:
        """About 12 n² doubles."""
        return 8.0 * 24 * model.size

    @classmethod
    def declines(cls, problem: Prepared, options: Options) -> str | None:
        if isinstance(problem.plain, str):
            return problem.plain
        if problem.plain.weight is not None:
            return "the objective has elementwise weights"
        return None

    def __init__(self, problem: Prepared, options: Options, warm: Any = None) -> None:
        assert isinstance(problem.plain, Plain)
        self.plain, self.dual = problem.plain, Dual(problem.plain)
        self.warm, self.eps = warm, options.eps
        self.radius = 10 * self.dual.size  # μ = ‖residual‖ / radius keeps a step within it
        self.contraction = 1.0  # the next error is about this times the square of the last
        self.direction: Array | None = None  # a step from `now` that has not been accepted yet
        self.steps_back, self.length, self.failures = 0, 1.0, 0
        self.last_move = np.zeros(self.dual.equal.size)
        self.started = False

    def step(self, goal: float) -> tuple[float, float]:
        if not self.started:
            self.now, self.started = self._start(), True
        elif self.direction is None and self._can_finish(goal):
            self.direction = self._last_step(goal)
            return goal, 0.0
        else:
            self._advance(goal)
        return self.now.error if self.now.spectrum.exact else max(self.now.error, 2 * goal), 0.0

    def point(self) -> Point:
        if self.steps_back or not self.now.spectrum.exact:
            self._accept(self.dual.evaluate(self.now.y, exact=True))
        return self.dual.point(self.now, self.direction, self.eps)

    def proposals(self) -> Iterator[list[Array]]:
        return self.plain.proposals(self.last_move, self.now.y)

    def state(self) -> Any:
        now, y = self.now, self.now.y if self.direction is None else self.now.y + self.direction
        if not self.dual.coarse or self.plain.face is not None:
            return y, None
        argument = dense.single(self.dual.argument(now.y))
        return y, (now.spectrum.coarsened(), now.image, argument, self.contraction)

    def _start(self) -> Iterate:
        warm, self.warm = self.warm, None
        if warm is None:
            return self.dual.evaluate(0.0 * self.dual.equal, not self.dual.coarse, first=True)
        y = self.plain.bounds.support(warm[0])[0]
        usable = warm[1] is not None and self.dual.coarse and self.plain.face is None
        predicted = self._predicted(y, *warm[1]) if usable else None
        if predicted is None:
            return self.dual.evaluate(y, exact=not self.dual.coarse)
        return self.dual.evaluate(predicted, exact=True)

    def _predicted(
        self, y: Array, spectrum: Spectrum, image: Array, argument: Array, contraction: float
    ) -> Array | None:
        """A Newton step on the last solve's decomposition, if the data have moved little."""
        change = dense.single(self.dual.argument(y)) - argument
        if dense.norm(change) > 0.1 * dense.norm(argument):
            return None
        self.contraction = contraction
        guess = self.dual.iterate(y, spectrum, image + self.dual.response(spectrum, change))
        return self._moved(guess, self._solve(guess, -guess.residual, 1e-3))

    def _can_finish(self, goal: float) -> bool:
        now = self.now
        usable = self.dual.coarse and now.spectrum.exact and self.plain.face is None
        return (
            usable and now.error > goal and max(self.contraction, 2) * now.error**2 < REACH * goal
        )

    def _last_step(self, goal: float) -> Array:
        """A Newton step, corrected for the second-order error of moving the factor along it."""
        now = self.now
        step = self._newton_step(now, 0.2 * goal / now.error)
        if self.contraction * now.error**2 > 0.3 * goal:
            moved = self.dual.moved(now, step)
            step += self._solve(moved, -moved.residual, min(0.2 * goal / moved.error, 0.5))
        return step

    def _advance(self, goal: float) -> None:
        """Try the Newton step; if neither θ nor the residual falls, shorten it for the next try."""
        now = self.now
        expected = min(self.contraction * now.error, 0.1)
        if self.direction is None:
            accuracy = max(min(0.5 * expected, 0.03), 0.2 * goal / max(now.error, goal), 1e-10)
            self.direction = self._newton_step(now, accuracy)
        now.spectrum.release()
        exact = now.spectrum.exact or expected * now.error < SINGLE_LIMIT
        trial = self.dual.evaluate(self._moved(now, self.length * self.direction), exact)
        slope = -abs(dense.dot(now.residual, trial.y - now.y))
        gain, noise = trial.value - now.value, now.noise + trial.noise
        closer = dense.norm(trial.residual) < 0.9 * dense.norm(now.residual)
        if now.spectrum.exact and abs(gain) <= noise and not closer and now.error > 1e-9:
            # Tiny variances vanish in the rounding of θ, but its slopes still show the gain.
            gain, noise = 0.5 * (slope + dense.dot(trial.residual, trial.y - now.y)), 0.0
        if gain < min(1e-4 * slope, -noise) or (closer and gain <= noise):
            self.failures = 0
            measured = trial.error / max(now.error, 1e-150) ** 2
            revealed = exact and not now.spectrum.exact  # the error may be the last one's noise
            self.contraction = min(measured, 2 * self.contraction) if revealed else measured
            reached = 2 * dense.norm(trial.y - now.y) + 1e-300
            self.radius = (
                reached if self.steps_back else min(10 * self.radius, 1e14 * self.dual.size)
            )
        elif gain > noise and self.steps_back < MOST_STEPS_BACK:
            self.steps_back += 1
            self.length *= float(np.clip(-0.5 * slope / (gain - slope), 0.1, 0.5))
            return
        elif not now.spectrum.exact:  # single precision has nothing more to give
            trial = trial if exact else self.dual.evaluate(trial.y, exact=True)
        else:
            self.failures += 1
            self.stuck, self.dual.coarse = self.failures >= 4, False
            trial = self.dual.gradient_step(now)
        self.last_move = trial.y - now.y
        self._accept(trial)

    def _accept(self, iterate: Iterate) -> None:
        self.now, self.direction, self.steps_back, self.length = iterate, None, 0, 1.0

    def _moved(self, now: Iterate, move: Array) -> Array:
        """y + move, without letting an inequality's multiplier change its side."""
        y = now.y + move
        y[~self.dual.equal & (y * np.where(now.sides, now.sides, now.y) < 0)] = 0.0
        return y

    def _newton_step(self, now: Iterate, accuracy: float) -> Array:
        excess = self.dual.logarithmic_excess(now)
        if excess is not None:
            step = self._solve(now, excess, accuracy)
            if dense.dot(step, now.residual) < 0:
                return step
        return self._solve(now, -now.residual, accuracy)

    def _solve(self, now: Iterate, excess: Array, accuracy: float) -> Array:
        """Solve the Newton equations on the active constraints, and release the others."""
        active, spectrum = now.sides != 0, now.spectrum
        damping = dense.norm(now.residual) / self.radius
        released = np.where(active, 0.0, -now.y)
        if released.any():
            excess = excess - self.dual.hessian(spectrum, released)
        return released + self.dual.solve(spectrum, active, damping, excess, accuracy)
