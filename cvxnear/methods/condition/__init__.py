"""A limit on the condition, as a short sequence of plain repairs.

    minimise f(X)  subject to  t·I ⪯ X ⪯ κt·I  and linear constraints,  over X and the scalar t

Give the ceiling a multiplier P ⪰ 0. For fixed t and P, what is left is a plain repair: minimise
f(X) + ⟨P, X⟩ subject to X ⪰ t·I, whose floor has a multiplier S. Its answer is optimal once

    P = ρ Π₊(X + P/ρ − κt·I)    and    tr S = κ tr P.

Each round solves these two equations for the next t and P, with X held and a model of how tr S
grows with t. For P that is a step of alternating minimisation, whose length ρ is the least
curvature of f. Anderson's method accelerates the rounds.

Under a loose limit tr P = tr S / κ is tiny and t hardly moves X, so a few rounds are enough. The
repairs keep each variable in its own units. A splitting method cannot do that: the projection on
the whole cone is only known in the metric that treats all variables alike.
"""

import math
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.optimize import brentq

from cvxnear.linalg import Array, dense
from cvxnear.linalg.anderson import Anderson
from cvxnear.methods.condition.form import ConditionForm
from cvxnear.methods.condition.levels import ByFloor, ByPrice
from cvxnear.methods.method import Method, Step
from cvxnear.methods.newton import Newton
from cvxnear.methods.padm.tuned import TunedIteration
from cvxnear.model import Model, Options, Point
from cvxnear.model.declined import Declined
from cvxnear.model.functions.eigenvalues import top_shares
from cvxnear.reduce.presolve import Prepared
from cvxnear.reduce.scales import measure

# A repair is solved to this share of the last round's change. Anderson's method needs that.
ACCURACY_SHARE = 1e-2
# The last repair is solved to this share of the goal, which leaves the rest to the rounds.
GOAL_SHARE = 0.3
MEMORY = 8  # rounds that Anderson's method remembers; more gain nothing
# The trust radius of the level. It halves when a step turns back, and grows when one is cut short.
LARGEST_RADIUS = 3.0
LEAST_RADIUS = 0.25
RADIUS_GROWTH = 1.5
LINEAR_RANGE = 1.0  # of the level: a longer step is neither remembered nor extrapolated
LEVEL_ERROR = 1e-14  # of the root in each round
# The least variance v is priced once 1 − t/v is below this, and is a constraint again above that.
PRICED_ROOM = 1e-2
RELEASED_ROOM = 0.2
# Doubles for each unknown beyond the repair's: the history, the multiplier and the repair's model.
PER_UNKNOWN = 2 * MEMORY + 12
Search = ByFloor | ByPrice


class Round(NamedTuple):
    search: Search  # which gives t
    ceiling_dual: Array  # P, packed


class ConditionState(NamedTuple):
    floor: float
    ceiling_dual: Array
    repair: Any  # the state of the last repair, if it had every constraint


class FloorSearch(Method[ConditionState]):
    """One iteration is one step on the current repair."""

    name = Newton.name
    paper = Newton.paper
    budget = 1000
    horizon = 200
    repairer: ClassVar[type[Method]] = Newton
    most_repair_steps = 100  # a repair that takes more has a floor that its constraints forbid
    round: Round
    repair: Method
    repair_steps: int
    following: Round | None  # the next round, once this one's repair is accurate enough

    @classmethod
    def choose(cls, prepared: Prepared, options: Options) -> type[Method]:
        if prepared.form(ConditionForm).is_elementwise and cls.repairer is Newton:
            raise Declined("the objective has elementwise weights")
        return cls

    @classmethod
    def footprint(cls, model: Model) -> float:
        return cls.repairer.footprint(model) + 8.0 * PER_UNKNOWN * model.size

    def __init__(
        self, prepared: Prepared, options: Options, warm: ConditionState | None = None
    ) -> None:
        self.form = form = prepared.form(ConditionForm)
        self.options = options
        self.rho = float(form.weights.min()) ** 2
        # In these units a change of P is the relative change of X that it causes.
        self.dual_units = self.rho * form.top / np.sqrt(form.packing.multiplicity())
        self.anderson = Anderson(form.model.size + 1, MEMORY)
        self.radius = LARGEST_RADIUS
        self.last_step = 0.0
        self.change = 1.0  # the relative residual of the last round
        if warm is None or warm.repair is None or not warm.floor < form.most_floor:
            floor = min(form.top / form.limit, form.most_floor / 2)
            warm = ConditionState(floor, np.zeros(form.model.size), None)
        search = ByFloor.at(form, warm.floor)
        self.scales = measure(form.repair(search.floor, warm.ceiling_dual))
        self._start(Round(search, warm.ceiling_dual), warm.repair)

    def step(self, goal: float) -> Step:
        if self.following is not None:
            is_alike = type(self.following.search) is type(self.round.search)
            self._start(self.following, self.repair.state() if is_alike else None)
        accuracy = max(ACCURACY_SHARE * min(self.change, 1.0), GOAL_SHARE * goal)
        if isinstance(self.round.search, ByFloor):  # covariances feel the root of the room
            accuracy *= math.sqrt(self.round.search.room)
        primal, dual, is_stuck, _ = self.repair.step(accuracy)
        error = max(primal, dual)
        self.repair_steps += 1
        if error <= accuracy:
            self.repair.settle()
            self.following = self._next_round(self.repair.point())
        elif is_stuck or self.repair_steps >= self.most_repair_steps:
            return Step(error, self.change, is_stuck=True)
        return Step(error, self.change)

    def settle(self) -> None:
        self.repair.settle()

    def point(self) -> Point:
        search, ceiling_dual = self.round
        repaired = self.repair.point()
        if isinstance(search, ByPrice):  # any error in tr S costs least at the priced variance
            of_floor, diagonal = repaired.multipliers[0], self.form.packing.diagonal
            surplus = -of_floor[diagonal].sum() - self.form.limit * ceiling_dual[diagonal].sum()
            of_floor = of_floor.copy()
            of_floor[search.position] += surplus
            repaired = repaired._replace(multipliers=[of_floor, *repaired.multipliers[1:]])
        return self.form.point(repaired, search.floor, ceiling_dual)

    def state(self) -> ConditionState:
        search, ceiling_dual = self.round
        repair = self.repair.state() if isinstance(search, ByFloor) else None
        return ConditionState(search.floor, ceiling_dual, repair)

    def _start(self, round_: Round, warm: Any) -> None:
        self.round = round_
        self.following = None
        self.repair_steps = 0
        model = round_.search.model(self.form.repair(round_.search.floor, round_.ceiling_dual))
        self.repair = self.repairer(Prepared(model, self.scales), self.options, warm)
        if isinstance(round_.search, ByPrice) and isinstance(self.repair, Newton):
            self.repair.dual.coarse = False  # the price swamps the rest in single precision
            self.repair.settle()

    def _next_round(self, repaired: Point) -> Round:
        """Solve the two equations, record how far that moves, and extrapolate."""
        search = self.round.search.after(repaired)
        level, ceiling_dual = self._balanced(search, repaired)
        step = level - search.level
        before = np.append(self.round.ceiling_dual / self.dual_units, search.level)
        residual = np.append(ceiling_dual / self.dual_units, level) - before
        room = max(search.room, search.moved(level).room)
        drift = abs(math.sqrt(search.room) - math.sqrt(self.round.search.room))
        self.change = max(dense.norm(residual[:-1]), abs(step) * math.sqrt(room), drift)

        if abs(step) >= min(self.radius, LINEAR_RANGE) - LEVEL_ERROR * abs(level):
            self.anderson.reset()
        after = self.anderson.next(before, residual)
        level = np.clip(after[-1], level - LINEAR_RANGE, level + LINEAR_RANGE)
        following = search.moved(float(np.clip(level, *search.span)))
        self._review_radius(step)
        return Round(self._suited(following, search, repaired), after[:-1] * self.dual_units)

    def _balanced(self, search: Search, repaired: Point) -> tuple[float, Array]:
        """The level within the trust radius that comes nearest to tr S = κ tr P, and its P."""
        form, packing = self.form, self.form.packing
        pushed = repaired.x + form.offset + self.round.ceiling_dual / self.rho
        values, vectors = dense.eigh(packing.unpack(pushed))
        trace = -repaired.multipliers[0][packing.diagonal].sum()

        def supplied(level: float) -> float:
            """tr P / ρ, as the floor's multiplier asks for it."""
            return search.trace_at(level, trace) / form.limit / self.rho

        def excesses(level: float) -> Array:
            """The eigenvalues of P / ρ, as the ceiling asks for them."""
            return np.maximum(values - form.limit * search.moved(level).floor, 0.0)

        def surplus(level: float) -> float:
            return supplied(level) - excesses(level).sum()

        low, high = np.clip([search.level - self.radius, search.level + self.radius], *search.span)
        if surplus(low) < 0 < surplus(high):
            level = brentq(surplus, low, high, xtol=LEVEL_ERROR)
            loads = top_shares(values, max(supplied(level), 0.0))  # the excesses would cancel
        else:
            level = low if surplus(low) >= 0 else high
            loads = excesses(level)
        factor = vectors[:, loads > 0] * np.sqrt(self.rho * loads[loads > 0])
        return float(level), packing.pack(dense.gram(factor))

    def _review_radius(self, step: float) -> None:
        """P moves tr S too, which the model leaves out. Under a tight limit t can then swing."""
        if step * self.last_step < 0 and abs(step) > LEAST_RADIUS:
            self.radius = max(abs(step) / 2, LEAST_RADIUS)
        elif math.isclose(abs(step), self.radius):
            self.radius = min(RADIUS_GROWTH * self.radius, LARGEST_RADIUS)
        self.last_step = step

    def _suited(self, following: Search, search: Search, repaired: Point) -> Search:
        """The following search, or one of the other kind if the room now calls for that."""
        form = self.form
        if isinstance(search, ByPrice):
            if following.room <= RELEASED_ROOM and following.floor >= form.least_floor:
                return following
            self.anderson.reset()
            return ByFloor.at(form, form.most_floor * (1 - RELEASED_ROOM))
        is_fixed = form.least_variances[form.most_variances.argmin()] == form.most_floor
        is_rising = following.level > search.level
        if not (is_fixed and is_rising and search.room < PRICED_ROOM):
            return following
        self.anderson.reset()
        priced = ByPrice.instead_of(search, repaired)
        return priced.moved(priced.level + following.level - search.level)


class WeightedFloorSearch(FloorSearch):
    """The same rounds under elementwise weights, where each repair is PADM's."""

    name = TunedIteration.name
    paper = "xu2014proximal"
    budget = TunedIteration.budget
    horizon = TunedIteration.horizon
    repairer = TunedIteration
    most_repair_steps = 2000
