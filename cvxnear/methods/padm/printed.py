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
from cvxnear.methods.padm.padm_settings import SETTINGS
from cvxnear.model import Options, Point
from cvxnear.model.declined import Declined
from cvxnear.psd.tracking import TrackedProjection
from cvxnear.reduce.presolve import Prepared


class PrintedState(NamedTuple):
    """A warm start for the printed iteration."""

    iterate: Array  # X, Y and Λ/β, stacked
    beta: float


class PrintedIteration(Method[PrintedState]):
    """The three steps at the top of this module, on a model with one matrix and one cone.

    Its objective is twice the model's, so its multipliers are halved on the way out.
    """

    name = "PADM"

    @classmethod
    def choose(cls, prepared: Prepared, options: Options) -> type[Method]:
        """This class. Raises Declined unless the model is a least-squares SDP with few rows."""
        plain = prepared.plain
        count = plain.lengths.size
        most = SETTINGS.printed_most_rows
        if not plain.only_selects and count > most:
            raise Declined(f"its dual QP takes at most {most} constraints, not {count}")
        return cls

    def __init__(
        self, prepared: Prepared, options: Options, warm: PrintedState | None = None
    ) -> None:
        self.plain = plain = prepared.plain
        weight = np.ones(plain.model.size) if plain.weight is None else plain.weight
        self.x_weight = min(float(weight.min()), 1.0)
        self.y_weight = 2 * weight - self.x_weight
        # Each half's weight times its target: the C of the formulas.
        self.x_constant = self.x_weight * plain.target
        self.y_constant = 2 * plain.pull - self.x_constant
        self.r = self._proximal_weight(options.r or 0)
        self.s = self._proximal_weight(options.s or 0)
        self.projection = TrackedProjection(plain.packing, plain.face)
        self.polyhedron: DualProjection | None = None
        as_printed = options.r is not None or options.s is not None
        self.accelerates = not as_printed if options.accelerate is None else options.accelerate
        memory = default_memory(weight.size) if self.accelerates else 0
        self.anderson = Anderson(3 * weight.size, memory)
        self.schedule = penalty.ReviewSchedule() if options.beta is None else None
        if warm is None:
            warm = PrintedState(np.stack([plain.target, plain.target, np.zeros(weight.size)]), 1.0)
        self.iterate = warm.iterate
        self._set_penalty(options.beta or warm.beta)
        self.row_multipliers = np.zeros(plain.lengths.size)
        self.move_norm = np.inf
        self.last_review: tuple[Array, Array] | None = None  # X and the cone's multiplier

    def _proximal_weight(self, value: float) -> float:
        """The user's r or s. A negative one shrinks with the least weight, to keep convexity."""
        return value if value > 0 else value * self.x_weight

    def _set_penalty(self, beta: float) -> None:
        """Set β, and rebuild the projection on B in the Y-step's new metric."""
        plain = self.plain
        self.beta = beta
        self.inverse_metric = inverse = 1 / (self.y_weight + beta + self.s)
        if not plain.only_selects:
            previous = self.polyhedron
            gram = plain.gram(inverse) if plain.is_diagonal else plain.unit_gram * inverse[0]
            self.polyhedron = DualProjection(gram, *plain.bounds.ends(len(gram)))
            if previous is not None:
                self.polyhedron.sides = previous.sides  # the active set
        self.anderson.reset()

    def step(self, goal: float) -> Step:
        """Update X, Y and Λ once, extrapolate them if accelerated, and adapt β when that is due."""
        beta = self.beta
        before = self.iterate
        x, y, scaled_multiplier = before
        self.x_divisor = self.x_weight + beta + self.r
        argument = (self.x_constant + self.r * x + beta * (y + scaled_multiplier)) / self.x_divisor
        tolerance = SETTINGS.printed_error_share * self.move_norm if self.accelerates else 0.0
        self._project_on_cone(argument, tolerance)
        x = self.projected.image
        numerator = self.y_constant + self.s * y + beta * (x - scaled_multiplier)
        y, multipliers = self._project_on_polyhedron(numerator * self.inverse_metric)
        self.multiplier_growth = multipliers / 2 - self.row_multipliers
        self.row_multipliers = multipliers / 2
        move = np.stack([x, y, scaled_multiplier - (x - y)]) - before
        self.move_norm = dense.norm(move.ravel())
        self.drift = move[1]
        if self.projected.has_jumped:
            self.anderson.skip()
        self.iterate = self.anderson.next(before.ravel(), move.ravel()).reshape(before.shape)
        estimates = self._estimates(x)
        self._review()
        return estimates

    def _estimates(self, x: Array) -> Step:
        """The largest errors at X in the constraints, with slackness, and in stationarity."""
        plain = self.plain
        values = plain.apply(x)
        violations = plain.bounds.prox(values + self.row_multipliers) - values
        gradient = (x if plain.weight is None else plain.weight * x) - plain.pull
        stationarity = gradient + plain.adjoint(self.row_multipliers) - self.cone_multiplier
        return Step(dense.largest(violations / plain.units), dense.largest(stationarity))

    def _project_on_cone(self, argument: Array, tolerance: float) -> None:
        """The X-step: set X = Π₊(argument), to about `tolerance`, and the cone's multiplier."""
        self.projected = self.projection(argument, tolerance)
        self.cone_multiplier = (self.projected.image - argument) * (self.x_divisor / 2)

    def _project_on_polyhedron(self, u: Array) -> tuple[Array, Array]:
        """The Y-step: Π_B(u) in that step's metric, and the multipliers of B's constraints."""
        plain = self.plain
        values = plain.apply(u)
        if self.polyhedron is None:
            multipliers = (values - plain.bounds.prox(values)) / plain.apply(self.inverse_metric)
        else:
            multipliers = self.polyhedron(values)
        return u - self.inverse_metric * plain.adjoint(multipliers), multipliers

    def _review(self) -> None:
        """When a review is due, change β so that X and the cone's scaled multiplier move alike."""
        earlier = self.last_review
        if self.schedule is None or (earlier and not self.schedule.tick()):
            return
        self.last_review = self.projected.image, self.cone_multiplier
        if earlier is None:
            return
        earlier_x, earlier_multiplier = earlier
        primal_move = self.projected.image - earlier_x
        dual_move = (self.cone_multiplier - earlier_multiplier) * (2 / self.beta)
        beta = self.beta * penalty.balancing_factor(primal_move, dual_move)
        beta = float(np.clip(beta, SETTINGS.printed_least_penalty, SETTINGS.tuning_range))
        is_worthwhile = penalty.is_worthwhile(beta / self.beta)
        self.schedule.reviewed(is_worthwhile)
        if is_worthwhile:
            self.iterate[2] *= self.beta / beta  # Λ/β
            self._set_penalty(beta)

    def settle(self) -> None:
        """Redo the last projection on the cone exactly, if it was approximate."""
        if not self.projected.is_exact:
            self._project_on_cone(self.projected.argument, 0.0)

    def point(self) -> Point:
        """The candidate: X and its multipliers, in the model's coordinates."""
        return self.plain.point(self.projected.image, self.cone_multiplier, self.row_multipliers)

    def proposals(self) -> Iterator[list[Array]]:
        """Candidates for a certificate of infeasibility: B's multipliers, and their last growth."""
        yield from self.plain.proposals(self.multiplier_growth, self.row_multipliers)

    def rays(self) -> Iterator[Array]:
        """The last move of Y, which follows a ray if there is no minimum."""
        yield self.plain.lift(self.drift)

    def state(self) -> PrintedState:
        return PrintedState(self.iterate, self.beta)
