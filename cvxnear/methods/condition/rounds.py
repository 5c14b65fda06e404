"""The rounds that move the floor and the ceiling's multiplier between repairs."""

import math
from typing import Any, ClassVar, NamedTuple, Protocol, runtime_checkable

import numpy as np
from scipy.optimize import brentq

from cvxnear.linalg import Array, dense
from cvxnear.linalg.anderson import Anderson
from cvxnear.methods.condition.condition_settings import SETTINGS
from cvxnear.methods.condition.form import ConditionForm
from cvxnear.methods.condition.levels import ByFloor, ByPrice, FloorLevel
from cvxnear.methods.method import Method, Step
from cvxnear.model import Model, Options, Point
from cvxnear.model.declined import Declined
from cvxnear.model.functions.eigenvalues import top_shares
from cvxnear.reduce.presolve import Prepared
from cvxnear.reduce.scales import measure

# Doubles for each unknown beyond the repair's: the history, the multiplier and the repair's model.
PER_UNKNOWN = 2 * SETTINGS.anderson_memory + 12


@runtime_checkable
class MixedPrecision(Protocol):
    """An inner method that works in single precision unless it is told not to."""

    def require_double_precision(self) -> None:
        """Use only double precision from now on."""


class OuterIterate(NamedTuple):
    """What one round holds fixed while its repair is solved."""

    floor: FloorLevel  # t, with the level that it is searched by
    ceiling_dual: Array  # P, packed


class ConditionState(NamedTuple):
    """A warm start: t, P, and the inner method's state."""

    floor: float
    ceiling_dual: Array
    repair: Any  # None if the last repair had a price in place of a constraint


class ConditionSearch(Method[ConditionState]):
    """A short sequence of plain repairs that solves, over X and the scalar t,

        minimise f(X)  subject to  t·I ⪯ X ⪯ κt·I  and linear constraints.

    Scaling: the repairs keep each variable in its units. A splitting method cannot do that: the
    projection on the whole cone is only known in the metric that treats all variables alike.
    Stopping: the judge is called once the repair's residuals, and the relative change of t and P
    in a round, are within the goal.
    Reference: the update of P is Tseng's (1991) alternating minimisation.

    Give the ceiling a multiplier P ⪰ 0. For fixed t and P, what is left is a plain repair: minimise
    f(X) + ⟨P, X⟩ subject to X ⪰ t·I, whose floor has a multiplier S. Its answer is optimal once

        P = ρ Π₊(X + P/ρ − κt·I)    and    tr S = κ tr P,

    where ρ is the least curvature of f. Each round solves these two equations for the next t and P,
    with X held and a model of how tr S grows with t. Anderson's method accelerates the rounds.
    Under a loose limit tr P = tr S / κ is tiny and t hardly moves X, so a few rounds are enough.

    A subclass names the `inner` method, which solves the repairs, and sets the two attributes that
    describe it. One iteration is one step of that method.
    """

    inner: ClassVar[type[Method]]
    takes_elementwise_weights: ClassVar[bool]
    max_inner_steps: ClassVar[int]  # a repair that takes more has a floor that is infeasible

    outer: OuterIterate
    next_outer: OuterIterate | None  # set once this round's repair is accurate enough
    repair: Method
    repair_steps: int

    @classmethod
    def choose(cls, prepared: Prepared, options: Options) -> type[Method]:
        """Raises Declined unless the model has this form, with weights that `inner` takes."""
        if prepared.form(ConditionForm).is_elementwise and not cls.takes_elementwise_weights:
            raise Declined("the objective has elementwise weights")
        return cls

    @classmethod
    def footprint(cls, model: Model) -> float:
        """The bytes of memory at the peak, with the inner method's."""
        return cls.inner.footprint(model) + 8.0 * PER_UNKNOWN * model.size

    def __init__(
        self, prepared: Prepared, options: Options, warm: ConditionState | None = None
    ) -> None:
        self.form = form = prepared.form(ConditionForm)
        self.options = options
        self.rho = float(form.weights.min()) ** 2
        # In these units a change of P is the relative change of X that it causes.
        self.dual_units = self.rho * form.top / np.sqrt(form.packing.multiplicity())
        self.anderson = Anderson(form.model.size + 1, SETTINGS.anderson_memory)
        self.radius = SETTINGS.max_radius
        self.last_level_step = 0.0
        self.outer_residual = 1.0  # relative, of the last round
        if warm is None or warm.repair is None or not warm.floor < form.max_floor:
            first_floor = min(form.top / form.limit, form.max_floor / 2)
            warm = ConditionState(first_floor, np.zeros(form.model.size), None)
        floor = ByFloor.at(form, warm.floor)
        self.scales = measure(form.repair(floor.t, warm.ceiling_dual))
        self._start_round(OuterIterate(floor, warm.ceiling_dual), warm.repair)

    def step(self, goal: float) -> Step:
        """One step of the inner method. Once its repair is accurate enough, plan the next round."""
        if self.next_outer is not None:
            has_same_constraints = type(self.next_outer.floor) is type(self.outer.floor)
            warm = self.repair.state() if has_same_constraints else None
            self._start_round(self.next_outer, warm)
        accuracy = max(
            SETTINGS.accuracy_share * min(self.outer_residual, 1.0), SETTINGS.goal_share * goal
        )
        if isinstance(self.outer.floor, ByFloor):  # an error e in v moves covariances by e/√slack
            accuracy *= math.sqrt(self.outer.floor.slack)
        inner_step = self.repair.step(accuracy)
        error = max(inner_step.primal, inner_step.dual)
        self.repair_steps += 1
        if error <= accuracy:
            self.repair.settle()
            self.next_outer = self._next_outer(self.repair.point())
        elif inner_step.is_stuck or self.repair_steps >= self.max_inner_steps:
            return Step(error, self.outer_residual, is_stuck=True)
        return Step(error, self.outer_residual)

    def settle(self) -> None:
        """Have the inner method redo its last step in double precision."""
        self.repair.settle()

    def point(self) -> Point:
        """The current repair's point, with the multipliers of the model with the limit."""
        floor, ceiling_dual = self.outer
        repaired = self.repair.point()
        if isinstance(floor, ByPrice):
            # Make tr S = κ tr P exact at the priced variance, where an error costs least.
            diagonal = self.form.packing.diagonal
            minus_s = repaired.multipliers[0].copy()
            surplus = -minus_s[diagonal].sum() - self.form.limit * ceiling_dual[diagonal].sum()
            minus_s[floor.position] += surplus
            repaired = repaired._replace(multipliers=[minus_s, *repaired.multipliers[1:]])
        return self.form.point(repaired, floor.t, ceiling_dual)

    def state(self) -> ConditionState:
        """A warm start for nearby data."""
        floor, ceiling_dual = self.outer
        repair = self.repair.state() if isinstance(floor, ByFloor) else None
        return ConditionState(floor.t, ceiling_dual, repair)

    def _start_round(self, outer: OuterIterate, warm: Any) -> None:
        """Set up the inner method on the repair for this t and P, from its state `warm`."""
        self.outer = outer
        self.next_outer = None
        self.repair_steps = 0
        model = outer.floor.repair(outer.ceiling_dual)
        self.repair = self.inner(Prepared(model, self.scales), self.options, warm)
        if isinstance(outer.floor, ByPrice) and isinstance(self.repair, MixedPrecision):
            self.repair.require_double_precision()  # the price swamps the rest of the data

    def _next_outer(self, repaired: Point) -> OuterIterate:
        """The next t and P: a fixed-point step from the solved repair, extrapolated by Anderson's
        method. The step's size is recorded as the outer residual.
        """
        floor = self.outer.floor.updated_by(repaired)
        level, ceiling_dual = self._fixed_point_step(floor, repaired)
        level_step = level - floor.level
        before = np.append(self.outer.ceiling_dual / self.dual_units, floor.level)
        residual = np.append(ceiling_dual / self.dual_units, level) - before
        # The least variance's covariances are proportional to √slack.
        slack = max(floor.slack, floor.at_level(level).slack)
        drift = abs(math.sqrt(floor.slack) - math.sqrt(self.outer.floor.slack))
        level_residual = abs(level_step) * math.sqrt(slack)
        self.outer_residual = max(dense.norm(residual[:-1]), level_residual, drift)

        longest = SETTINGS.linear_range
        if abs(level_step) >= min(self.radius, longest) - SETTINGS.level_tolerance * abs(level):
            self.anderson.reset()
        after = self.anderson.next(before, residual)
        level = np.clip(after[-1], level - longest, level + longest)
        proposed = floor.at_level(float(np.clip(level, *floor.level_range)))
        self._update_radius(level_step)
        next_floor = self._switch_pricing(proposed, floor, repaired)
        return OuterIterate(next_floor, after[:-1] * self.dual_units)

    def _fixed_point_step(self, floor: FloorLevel, repaired: Point) -> tuple[float, Array]:
        """The level of t, and the packed P, with P = ρ Π₊(X + P_old/ρ − κt·I) and tr S = κ tr P.

        If no level within the trust radius meets the second equation, it takes the nearest.
        """
        form = self.form
        shifted = repaired.x + form.offset + self.outer.ceiling_dual / self.rho
        values, vectors = dense.eigh(form.packing.unpack(shifted))
        trace_s = -repaired.multipliers[0][form.packing.diagonal].sum()

        def required_trace(level: float) -> float:
            """tr P / ρ, as tr S = κ tr P asks for it at this level."""
            return floor.predicted_trace(level, trace_s) / form.limit / self.rho

        def above_ceiling(level: float) -> Array:
            """The eigenvalues of P / ρ, as the projection gives them at this level."""
            return np.maximum(values - form.limit * floor.at_level(level).t, 0.0)

        def imbalance(level: float) -> float:
            """(tr S / κ − tr P) / ρ, which increases with the level."""
            return required_trace(level) - above_ceiling(level).sum()

        trusted = [floor.level - self.radius, floor.level + self.radius]
        low, high = np.clip(trusted, *floor.level_range)
        if imbalance(low) < 0 < imbalance(high):
            level = brentq(imbalance, low, high, xtol=SETTINGS.level_tolerance)
            # The same as above_ceiling(level), without its cancellation.
            p_values = top_shares(values, max(required_trace(level), 0.0))
        else:
            level = low if imbalance(low) >= 0 else high
            p_values = above_ceiling(level)
        factor = vectors[:, p_values > 0] * np.sqrt(self.rho * p_values[p_values > 0])
        return float(level), form.packing.pack(dense.gram(factor))

    def _update_radius(self, level_step: float) -> None:
        """Halve the trust radius if the level turned back, and grow it if it cut the step short.

        P moves tr S too, which the model of tr S leaves out, so t can oscillate.
        """
        if level_step * self.last_level_step < 0 and abs(level_step) > SETTINGS.min_radius:
            self.radius = max(abs(level_step) / 2, SETTINGS.min_radius)
        elif math.isclose(abs(level_step), self.radius):
            self.radius = min(SETTINGS.radius_growth * self.radius, SETTINGS.max_radius)
        self.last_level_step = level_step

    def _switch_pricing(
        self, proposed: FloorLevel, current: FloorLevel, repaired: Point
    ) -> FloorLevel:
        """The proposed floor, in the parametrisation that suits its distance from v.

        v is the least variance. If it is fixed and t rises to just below it, its constraint is
        replaced by a price. Once t has fallen well below v, the constraint is restored.
        """
        form = self.form
        if isinstance(current, ByPrice):
            if proposed.slack <= SETTINGS.constrain_above_slack and proposed.t >= form.least_floor:
                return proposed
            self.anderson.reset()
            return ByFloor.at(form, form.max_floor * (1 - SETTINGS.constrain_above_slack))
        is_fixed = form.min_variances[form.smallest_variable] == form.max_floor
        is_rising = proposed.level > current.level
        if not (is_fixed and is_rising and current.slack < SETTINGS.price_below_slack):
            return proposed
        self.anderson.reset()
        priced = ByPrice.instead_of(current, repaired)
        return priced.at_level(priced.level + proposed.level - current.level)
