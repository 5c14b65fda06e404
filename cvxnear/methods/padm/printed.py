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
from typing import Any

import numpy as np

from cvxnear.kernels import dense
from cvxnear.kernels.anderson import Anderson, default_memory
from cvxnear.kernels.dense import Array
from cvxnear.kernels.polyhedron import DualProjection
from cvxnear.kernels.tracking import TrackedProjection
from cvxnear.methods.base import Method
from cvxnear.methods.padm import penalty
from cvxnear.methods.padm.xstep import MOST_ROWS
from cvxnear.model.options import Options
from cvxnear.model.result import Point
from cvxnear.prepare.plain import Plain
from cvxnear.prepare.presolve import Prepared


def obstacle(problem: Prepared) -> str | None:
    """Why the printed iteration cannot take the model."""
    plain = problem.plain
    if isinstance(plain, str):
        return f"r and s select the printed iteration, and {plain}"
    if not plain.only_selects and plain.lengths.size > MOST_ROWS:
        return (
            f"r and s select the printed iteration, whose dual QP takes at most {MOST_ROWS} "
            f"constraints; the model has {plain.lengths.size}"
        )
    return None


class PrintedIteration(Method):
    name = "PADM"

    def __init__(self, problem: Prepared, options: Options, warm: Any = None) -> None:
        assert isinstance(problem.plain, Plain)
        self.plain = plain = problem.plain
        weight = np.ones(plain.model.size) if plain.weight is None else plain.weight
        self.x_weight = min(float(weight.min()), 1.0)
        self.y_weight = 2 * weight - self.x_weight
        self.x_pull = self.x_weight * plain.target
        self.y_pull = 2 * plain.pull - self.x_pull
        self.r, self.s = (
            p if p > 0 else p * self.x_weight for p in (options.r or 0, options.s or 0)
        )
        self.projection = TrackedProjection(plain.packing, plain.face)
        self.polyhedron: DualProjection | None = None
        as_printed = options.r is not None or options.s is not None
        accelerate = not as_printed if options.accelerate is None else options.accelerate
        size = 3 * weight.size
        self.anderson = Anderson(size, default_memory(weight.size) if accelerate else 0)
        self.tracks = accelerate
        self.schedule = penalty.Schedule() if options.beta is None else None
        start = np.stack([plain.target, plain.target, np.zeros(weight.size)])
        self.next: Array = warm[0] if warm else start
        beta = warm[1] if warm else 1.0
        self._set_penalty(options.beta or beta)
        self.y, self.movement = np.zeros(plain.lengths.size), np.inf
        self.reference: tuple[Array, Array] | None = None

    def _set_penalty(self, beta: float) -> None:
        """Λ is stored divided by β, in the units of X."""
        self.beta, plain, before = beta, self.plain, self.polyhedron
        self.inverse = 1 / (self.y_weight + beta + self.s)
        if not plain.only_selects:
            gram = (
                plain.gram(self.inverse) if plain.is_diagonal else plain.unit_gram * self.inverse[0]
            )
            self.polyhedron = DualProjection(gram, plain.bounds.lower, plain.bounds.upper)
            if before is not None:
                self.polyhedron.sides = before.sides
        self.anderson.reset()

    def step(self, goal: float) -> tuple[float, float]:
        plain, beta = self.plain, self.beta
        x, y, scaled = before = self.next
        divisor = self.x_weight + beta + self.r
        self.argument = (self.x_pull + self.r * x + beta * (y + scaled)) / divisor
        x = self.projection(self.argument, 0.1 * self.movement if self.tracks else 0.0)
        self.x, self.dual = x, (x - self.argument) * (divisor / 2)
        y, multipliers = self._polyhedral(
            (self.y_pull + self.s * y + beta * (x - scaled)) * self.inverse
        )
        self.growth, self.y = multipliers / 2 - self.y, multipliers / 2
        move = np.stack([x, y, scaled - (x - y)]) - before
        self.movement, self.drift = dense.norm(move.ravel()), move[1]
        if self.projection.jumped:
            self.anderson.skip()
        self.next = self.anderson.next(before.ravel(), move.ravel()).reshape(before.shape)
        image = plain.apply(x)
        primal = dense.largest((plain.bounds.prox(image + self.y) - image) / plain.units)
        gradient = (x if plain.weight is None else plain.weight * x) - plain.pull
        dual = dense.largest(gradient + plain.adjoint(self.y) - self.dual)
        self._review()
        return primal, dual

    def _polyhedral(self, u: Array) -> tuple[Array, Array]:
        """Π_B in the metric of the Y-step, and its multipliers."""
        image = self.plain.apply(u)
        if self.polyhedron is None:
            multipliers = (image - self.plain.bounds.prox(image)) / self.plain.apply(self.inverse)
        else:
            multipliers = self.polyhedron(image)
        return u - self.inverse * self.plain.adjoint(multipliers), multipliers

    def _review(self) -> None:
        if self.schedule is None or (self.reference and not self.schedule.due()):
            return
        earlier, self.reference = self.reference, (self.x, self.dual)
        if earlier is not None:
            factor = penalty.correction(
                self.x - earlier[0], (self.dual - earlier[1]) * (2 / self.beta)
            )
            beta = float(np.clip(self.beta * factor, 0.1, penalty.REACH))
            changed = penalty.is_worthwhile(beta / self.beta)
            self.schedule.reviewed(changed)
            if changed:
                self.next[2] *= self.beta / beta
                self._set_penalty(beta)

    def point(self) -> Point:
        x = self.x if self.projection.exact else self.projection(self.argument)
        if not self.projection.exact or x is not self.x:
            self.dual = self.dual + (x - self.x) * ((self.x_weight + self.beta + self.r) / 2)
            self.x = x
        return self.plain.point(x, self.dual, self.y)

    def proposals(self) -> Iterator[list[Array]]:
        yield from self.plain.proposals(self.growth, self.y)

    def rays(self) -> Iterator[Array]:
        yield self.plain.lift(self.drift)

    def state(self) -> Any:
        return type(self).__name__, (self.next, self.beta)
