"""Semismooth Newton-CG on the dual (Qi and Sun, 2006; Borsdorf and Higham, 2010).

It minimises the dual function θ of `Dual`. Each step solves (B Π₊′ Bᵀ + μI) d = B u − bound on the
constraints that a projected gradient step finds active, and costs one eigendecomposition; so does
each step back in the line search. Four things go beyond the papers:

- Early decompositions and the conjugate gradients run in single precision.
- μ = ‖residual‖ / radius, where the radius grows after a full step and shrinks after a short one.
  Each constraint is measured in its own units, so small variances converge with the large ones.
- A step on the diagonal allows for how each entry bends.
- The last steps refine a factor of u or s, and need no decomposition.
"""

from collections.abc import Iterator
from copy import copy
from typing import NamedTuple

import numpy as np

from cvxnear.linalg import Array, dense
from cvxnear.methods.method import Method, Step
from cvxnear.methods.newton import search
from cvxnear.methods.newton.determinant import Determinant
from cvxnear.methods.newton.dual import Dual, Iterate
from cvxnear.model import Model, Options, Point
from cvxnear.model.declined import Declined
from cvxnear.psd.refinement import Refinement
from cvxnear.psd.spectral import Spectrum
from cvxnear.reduce.presolve import Prepared

# A decomposition is done in double precision once the residual is expected to fall below this.
SINGLE_LIMIT = 3e-4
# Refinement is tried if a plain Newton step would end below this error. That step must be expected
# to gain this factor, and so must each round.
REFINABLE, LEAST_GAIN = 1e-4, 4.0
# The share of the goal that may be lost to an inexact linear solve, and be left by a refinement.
SOLVE_SHARE, REFINED_SHARE = 0.2, 0.3
# The relative accuracy of a linear solve lies between these.
TIGHTEST, LOOSEST = 1e-10, 0.03
# A warm start reuses the last decomposition if the data have moved by less than this share.
SMALL_CHANGE, PREDICTION_ACCURACY = 0.1, 1e-3
# However wide the radius is, it lets a multiplier grow by about this factor on its own account.
MOST_GROWTH = 10.0
# The method is stuck after this many searches in a row have failed.
MOST_FAILURES = 4
# Doubles at the peak for each unknown, or about 12 n².
PER_UNKNOWN = 24


class Linearisation(NamedTuple):
    """What predicts a first step for nearby data."""

    spectrum: Spectrum
    image: Array
    argument: Array
    contraction: float


class NewtonState(NamedTuple):
    y: Array
    linearisation: Linearisation | None


class Newton(Method[NewtonState]):
    name, paper = "NEWTON", "qi2006newton"
    budget, patience, horizon = 500, 2, 30
    now: Iterate
    direction: Array | None  # a step from the iterate that has not been accepted yet
    length: float  # the share of it that is tried next
    steps_back: int
    refined: tuple[Iterate, Point] | None  # an answer from the last decomposition

    @classmethod
    def choose(cls, prepared: Prepared, options: Options) -> type[Method]:
        if prepared.model.barriers:
            return Determinant.choose(prepared, options)
        if prepared.plain.weight is not None:
            raise Declined("the objective has elementwise weights")
        return cls

    @classmethod
    def footprint(cls, model: Model) -> float:
        return 8.0 * PER_UNKNOWN * model.size

    def __init__(
        self, prepared: Prepared, options: Options, warm: NewtonState | None = None
    ) -> None:
        self.plain, self.dual = prepared.plain, Dual(prepared.plain)
        units = self.plain.units
        # The data's norm over a typical unit, as the radius is measured.
        self.width = self.dual.size * units.size**0.5 / dense.norm(units) if units.size else 1.0
        self.radius = search.RADIUS_GROWTH * self.width
        self.contraction = 1.0  # the next error is about this times the square of the last
        self.failures, self.has_started = 0, False
        self.last_move = np.zeros(self.dual.equal.size)
        self._accept(self._start(warm))

    def step(self, goal: float) -> Step:
        if not self.has_started:  # the first iteration is the start itself
            self.has_started = True
        elif self.direction is None and self._can_refine(goal) and self._refine(goal):
            return Step(goal, 0.0, is_measured=False)
        else:
            self._search(goal)
        return Step(self.now.error, 0.0, self.failures >= MOST_FAILURES)

    def settle(self) -> None:
        if self.refined:
            return
        if not self.now.spectrum.exact:
            self._accept(self.dual.evaluate(self.now.y, exact=True))
        elif self.steps_back:  # the search has released the eigenvectors, and goes on where it is
            self.now = self.dual.evaluate(self.now.y, exact=True)

    def point(self) -> Point:
        return self.refined[1] if self.refined else self.dual.point(self.now)

    def proposals(self) -> Iterator[list[Array]]:
        return self.plain.proposals(self.last_move, self.now.y)

    def state(self) -> NewtonState:
        now = self.refined[0] if self.refined else self.now
        if not self._can_linearise:
            return NewtonState(now.y, None)
        spectrum, argument = copy(now.spectrum).coarsened(), dense.single(self.dual.argument(now.y))
        return NewtonState(now.y, Linearisation(spectrum, now.image, argument, self.contraction))

    @property
    def _can_linearise(self) -> bool:
        return self.dual.coarse and self.plain.face is None

    def _start(self, warm: NewtonState | None) -> Iterate:
        if warm is None:
            return self.dual.evaluate(0.0 * self.dual.equal, not self.dual.coarse, first=True)
        y, last = self.plain.bounds.signed(warm.y), warm.linearisation
        if last is not None and self._can_linearise:
            change = dense.single(self.dual.argument(y)) - last.argument
            if dense.norm(change) <= SMALL_CHANGE * dense.norm(last.argument):
                self.contraction = last.contraction
                image = last.image + self.dual.response(last.spectrum, change)
                guess = self.dual.iterate(y, last.spectrum, image)
                step = self._solve(guess, -guess.residual, PREDICTION_ACCURACY)
                return self.dual.evaluate(self._moved(guess, step), exact=True)
        return self.dual.evaluate(y, exact=not self.dual.coarse)

    def _can_refine(self, goal: float) -> bool:
        rate = max(self.contraction, search.LEAST_CONTRACTION) * self.now.error
        is_near = rate < 1 / LEAST_GAIN and rate * self.now.error < REFINABLE
        is_done = self.now.error <= goal and self.now.spectrum.exact
        return self._can_linearise and is_near and not is_done

    def _refine(self, goal: float) -> bool:
        """Take Newton steps with the last Hessian, and say whether they have reached an answer.

        If not, the first of them is left as the `direction` of a search.
        """
        dual, refinement = self.dual, Refinement(self.dual.packing, self.now.spectrum)
        self.now.spectrum.narrow()
        self.direction, close = self._direction(self.now, goal), REFINED_SHARE * goal
        y, unit = self._moved(self.now, self.direction), self.plain.units.min()
        allowed = refinement.measure(dual.argument(y))
        if not refinement.correct():
            return False
        while (defect := refinement.measure(dual.argument(y))) < (allowed := allowed / LEAST_GAIN):
            if defect <= close * unit and (last := dual.refined(y, refinement)).error <= goal:
                parts = refinement.parts(dual.argument(y))
                self.refined = parts and (last, dual.point(last, parts))
                break
            if not refinement.correct():
                break
            if (trial := dual.refined(y, refinement)).error > close:
                y = self._moved(trial, self._direction(trial, goal))
        return self.refined is not None

    def _rate(self, now: Iterate) -> float:
        return min(self.contraction * now.error, search.SLOWEST_RATE)

    def _direction(self, now: Iterate, goal: float) -> Array:
        """A step that is solved no better than it can itself use, or than the goal can."""
        needed = SOLVE_SHARE * goal / max(now.error, goal)
        return self._newton_step(now, max(min(self._rate(now) / 2, LOOSEST), needed, TIGHTEST))

    def _search(self, goal: float) -> None:
        """One trial of the line search: accept it, shorten it for the next step, or give it up."""
        now, self.refined = self.now, None
        if self.direction is None:
            self.direction = self._direction(now, goal)
        now.spectrum.release()
        exact = now.spectrum.exact or self._rate(now) * now.error < SINGLE_LIMIT
        trial = self.dual.evaluate(self._moved(now, self.length * self.direction), exact)
        change = search.compare(now, trial, self.plain.units)
        if change.is_progress:
            self.failures = 0
            moved = dense.norm((trial.y - now.y) / self._multiplier_units(now))
            self.contraction = search.contraction(now, trial, self.contraction)
            grown = min(search.RADIUS_GROWTH * self.radius, search.WIDEST * self.width)
            self.radius = 2 * moved + search.LEAST_DIVISOR if self.steps_back else grown
        elif change.rise > change.noise and self.steps_back < search.MOST_STEPS_BACK:
            self.steps_back, self.length = self.steps_back + 1, self.length * change.shortening
            return
        elif not now.spectrum.exact:  # single precision has nothing more to give
            trial = trial if exact else self.dual.evaluate(trial.y, exact=True)
        else:
            self.failures, self.dual.coarse = self.failures + 1, False
            trial = self.dual.gradient_step(now)
        self.last_move = trial.y - now.y
        self._accept(trial)

    def _accept(self, iterate: Iterate) -> None:
        self.now, self.direction, self.steps_back, self.length = iterate, None, 0, 1.0
        self.refined = None

    def _moved(self, now: Iterate, move: Array) -> Array:
        """y + move, without letting an inequality's multiplier change its side."""
        y = now.y + move
        y[~self.dual.equal & (y * np.where(now.sides, now.sides, now.y) < 0)] = 0.0
        return y

    def _newton_step(self, now: Iterate, accuracy: float) -> Array:
        excess = self.dual.bent_excess(now, self._damping(now))
        if excess is not None:
            step = self._solve(now, excess, accuracy)
            if dense.dot(step, now.residual) < 0:
                return step
        return self._solve(now, -now.residual, accuracy)

    def _solve(self, now: Iterate, excess: Array, accuracy: float) -> Array:
        """Solve the Newton equations on the active constraints, and release the others."""
        active, spectrum = now.sides != 0, now.spectrum
        released = np.where(active, 0.0, -now.y)
        if released.any():
            excess = excess - self.dual.hessian(spectrum, released)
        return released + self.dual.solve(spectrum, active, self._damping(now), excess, accuracy)

    def _damping(self, now: Iterate) -> Array:
        """The μ that keeps a step within the radius, with each multiplier in its own units."""
        units = self.plain.units
        relative = dense.norm(now.residual / np.maximum(units, np.abs(now.image)))
        return relative / self.radius * units / self._multiplier_units(now)

    def _multiplier_units(self, now: Iterate) -> Array:
        """The size of each multiplier. That of a small variance grows to the large variances'."""
        return self.plain.units + np.abs(now.y) * min(MOST_GROWTH / self.radius, 1.0)
