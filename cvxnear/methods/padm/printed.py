"""The iteration as Xu, Zhang, Huang and Yang print it.

It splits min ½‖X − C‖² + ½‖Y − C‖² subject to X = Y, with X in the cone and Y in the polyhedron B:

    X⁺ = Π₊[(C + rX + βY + Λ) / (1 + β + r)]
    Y⁺ = Π_B[(C + sY + βX⁺ − Λ) / (1 + β + s)]
    Λ⁺ = Λ − β(X⁺ − Y⁺)

Each half is 1-strongly convex, which is why r and s may be as low as −½. With elementwise weights
the X half takes the smallest weight and the Y half the rest; a negative r or s shrinks in
proportion to the smallest weight. Π_B is a clip for bounds, and otherwise the dual QP.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cvxnear.linalg import Array, dense
from cvxnear.linalg.anderson import Anderson, default_memory
from cvxnear.linalg.polyhedron import DualProjection
from cvxnear.methods.method import Method, Step
from cvxnear.methods.padm import penalty
from cvxnear.model import Options, Point
from cvxnear.model.declined import Declined
from cvxnear.psd.tracking import TrackedProjection
from cvxnear.reduce.presolve import Prepared

# A tracked projection may be off by this share of the last move.
TRACKING = 0.1
# The least β, in units of the weights. Below it the iteration only slows down.
LEAST_PENALTY = 0.1

# The projection on the constraints is a dense QP, which takes at most this many of them.
MOST_ROWS = 2500


class PrintedState(NamedTuple):
    iterate: Array  # X, Y and Λ/β, stacked
    beta: float


class PrintedIteration(Method[PrintedState]):
    name = "PADM"

    @classmethod
    def choose(cls, prepared: Prepared, options: Options) -> type[Method]:
        plain = prepared.plain
        if not plain.only_selects and (count := plain.lengths.size) > MOST_ROWS:
            raise Declined(f"its dual QP takes at most {MOST_ROWS} constraints, not {count}")
        return cls

    def __init__(
        self, prepared: Prepared, options: Options, warm: PrintedState | None = None
    ) -> None:
        self.plain = plain = prepared.plain
        weight = np.ones(plain.model.size) if plain.weight is None else plain.weight
        self.x_weight = min(float(weight.min()), 1.0)
        self.y_weight = 2 * weight - self.x_weight
        self.x_pull = self.x_weight * plain.target
        self.y_pull = 2 * plain.pull - self.x_pull
        given = options.r or 0, options.s or 0
        self.r, self.s = (p if p > 0 else p * self.x_weight for p in given)
        self.projection = TrackedProjection(plain.packing, plain.face)
        self.polyhedron: DualProjection | None = None
        as_printed = options.r is not None or options.s is not None
        accelerate = not as_printed if options.accelerate is None else options.accelerate
        size = 3 * weight.size
        self.anderson = Anderson(size, default_memory(weight.size) if accelerate else 0)
        self.tracks = accelerate
        self.schedule = penalty.Schedule() if options.beta is None else None
        start = np.stack([plain.target, plain.target, np.zeros(weight.size)])
        self.next, beta = warm or (start, 1.0)
        self._set_penalty(options.beta or beta)
        self.y, self.movement = np.zeros(plain.lengths.size), np.inf
        self.reference: tuple[Array, Array] | None = None

    def _set_penalty(self, beta: float) -> None:
        """Λ is stored divided by β, in the units of X."""
        self.beta, plain, before = beta, self.plain, self.polyhedron
        self.inverse = 1 / (self.y_weight + beta + self.s)
        if not plain.only_selects:
            inverse = self.inverse
            gram = plain.gram(inverse) if plain.is_diagonal else plain.unit_gram * inverse[0]
            self.polyhedron = DualProjection(gram, *plain.bounds.ends(len(gram)))
            if before is not None:
                self.polyhedron.sides = before.sides
        self.anderson.reset()

    def step(self, goal: float) -> Step:
        plain, beta = self.plain, self.beta
        x, y, scaled = before = self.next
        self.divisor = self.x_weight + beta + self.r
        argument = (self.x_pull + self.r * x + beta * (y + scaled)) / self.divisor
        self._project(argument, TRACKING * self.movement if self.tracks else 0.0)
        x = self.projected.image
        y, multipliers = self._polyhedral(
            (self.y_pull + self.s * y + beta * (x - scaled)) * self.inverse
        )
        self.growth, self.y = multipliers / 2 - self.y, multipliers / 2
        move = np.stack([x, y, scaled - (x - y)]) - before
        self.movement, self.drift = dense.norm(move.ravel()), move[1]
        if self.projected.has_jumped:
            self.anderson.skip()
        self.next = self.anderson.next(before.ravel(), move.ravel()).reshape(before.shape)
        image = plain.apply(x)
        primal = dense.largest((plain.bounds.prox(image + self.y) - image) / plain.units)
        gradient = (x if plain.weight is None else plain.weight * x) - plain.pull
        dual = dense.largest(gradient + plain.adjoint(self.y) - self.dual)
        self._review()
        return Step(primal, dual)

    def _project(self, argument: Array, tolerance: float) -> None:
        """The X-step, and the cone's multiplier."""
        self.projected = self.projection(argument, tolerance)
        self.dual = (self.projected.image - argument) * (self.divisor / 2)

    def _polyhedral(self, u: Array) -> tuple[Array, Array]:
        """Π_B in the metric of the Y-step, and its multipliers."""
        image = self.plain.apply(u)
        if self.polyhedron is None:
            multipliers = (image - self.plain.bounds.prox(image)) / self.plain.apply(self.inverse)
        else:
            multipliers = self.polyhedron(image)
        return u - self.inverse * self.plain.adjoint(multipliers), multipliers

    def _review(self) -> None:
        if self.schedule is None or (self.reference and not self.schedule.tick()):
            return
        earlier, self.reference = self.reference, (self.projected.image, self.dual)
        if earlier is not None:
            factor = penalty.correction(
                self.projected.image - earlier[0], (self.dual - earlier[1]) * (2 / self.beta)
            )
            beta = float(np.clip(self.beta * factor, LEAST_PENALTY, penalty.RANGE))
            changed = penalty.is_worthwhile(beta / self.beta)
            self.schedule.reviewed(changed)
            if changed:
                self.next[2] *= self.beta / beta
                self._set_penalty(beta)

    def settle(self) -> None:
        if not self.projected.is_exact:
            self._project(self.projected.argument, 0.0)

    def point(self) -> Point:
        return self.plain.point(self.projected.image, self.dual, self.y)

    def proposals(self) -> Iterator[list[Array]]:
        yield from self.plain.proposals(self.growth, self.y)

    def rays(self) -> Iterator[Array]:
        yield self.plain.lift(self.drift)

    def state(self) -> PrintedState:
        return PrintedState(self.next, self.beta)
