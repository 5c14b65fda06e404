"""A primal-dual interior-point method, with Mehrotra's corrector, in dense matrices.

It usually needs 5 to 20 iterations, on degenerate or badly conditioned models too, but each one
factorises a matrix over all the unknowns. AUTO turns to it where that costs less than PADM's pace.
"""

import math
import time
from collections.abc import Iterator

import numpy as np

from cvxnear.linalg import Array, cost, dense
from cvxnear.methods.interior import systems
from cvxnear.methods.interior.bundle import bundled
from cvxnear.methods.interior.estimate import TYPICAL_ITERATIONS, Estimate
from cvxnear.methods.interior.lifting import can_lift, lift
from cvxnear.methods.interior.narrowing import narrow
from cvxnear.methods.interior.reduction import Reduction
from cvxnear.methods.interior.sides import CALLS, grouped, kind_of, shape_of
from cvxnear.methods.method import Method, Step
from cvxnear.model import Model, Options, Point
from cvxnear.model.declined import Declined
from cvxnear.reduce.presolve import Prepared
from cvxnear.runtime.memory import fits_in_memory

# The first μ matches this share of the steepest slope: far below it, every step would be short.
FIRST_SLOPE = 0.1
# A step goes at least this share of the way to the boundary; further, the longer it is.
NEAR_BOUNDARY, NEAR_IF_FULL = 0.85, 0.995
# A step aims to multiply μ by this power of what the predictor falls short by, or by DEEPEST_CUT.
CUT_POWER, DEEPEST_CUT = 2.5, 1e-4
SPOILED = 2.0  # a corrector that shortens the predictor's step by this factor is left out
# A deep cut needs an iterate on the central path: there its error is about μ, and elsewhere √μ. A
# corrector removes only half of the angle between the ranges of slack and multiplier, so a plain
# one is followed by a doubled one. One such pair is added for a cut below each of these.
PAIRED_CUTS = 0.1, 0.01
NEARLY_FULL = 0.8  # repeated correctors diverge where the boundary leaves less of the step
# Where the optimum is not bounded, a barrier would push its slack away for ever. A linear cost that
# vanishes with μ stops it at its first value over this.
DAMPING = 1e-4
# The method is stuck after this many steps in a row that are shorter than this, or that leave a
# feasible iterate with no smaller μ.
MOST_SHORT, SHORT = 3, 0.02
GAP_SHARE = 0.01  # of the goal, to which the gap is closed before the slackness is measured
MARGIN = 30  # the slackness rests on guessed sizes, and the judge may find it this much larger
# Very near the optimum the form over the rows can lose its digits, above all on a norm. The other
# one takes over when the direction may be wrong by this much.
LARGEST_ERROR = 1e-2
LONGEST_SECONDS = 60.0  # a solve that is estimated to take longer is left to first-order methods


class Interior(Method[None]):
    name = "INTERIOR"
    budget, patience, horizon = 60, 6, 60
    meets_rounding = True

    @classmethod
    def choose(cls, prepared: Prepared, options: Options) -> type[Method]:
        if cls.estimate(prepared) > min(options.time_limit_secs or math.inf, LONGEST_SECONDS):
            raise Declined("the model is too large for an interior-point method")
        if not fits_in_memory(prepared.form(Estimate).memory, options.max_memory_gb):
            raise Declined("its matrices would not fit in memory")
        return cls

    @staticmethod
    def estimate(prepared: Prepared, most: float = LONGEST_SECONDS) -> float:
        """The seconds of the whole solve. Infinite if it cannot, or plainly not within `most`."""
        is_hopeful = can_lift(prepared.model, most / TYPICAL_ITERATIONS)
        return prepared.form(Estimate).seconds if is_hopeful else math.inf

    def __init__(self, prepared: Prepared, options: Options, warm: None = None) -> None:
        self.narrowed = narrow(prepared)
        self.lifted = lift(self.narrowed.prepared)
        prepared = self.lifted.prepared
        self.model, self.energy = prepared.model, prepared.scales.energy
        self.reduction = reduction = Reduction(prepared)
        self.x, self.gradient = reduction.x, self.model.gradient(reduction.x)
        forces = np.maximum(np.abs(self.gradient), FIRST_SLOPE * prepared.scales.slope)
        mu = max(self.energy, dense.largest(forces * prepared.scales.unit))
        form, groups = systems.cheapest(self.model), grouped(reduction.members)
        groups = bundled(groups, self.x.size) if form is systems.OverUnknowns else groups
        self.sides = [kind(members, self.x, mu) for kind, members in groups]
        pulls = (side.map.adjoint(side.multiplier) for side in self.sides)
        self.damping = -DAMPING / mu * sum(pulls, np.zeros(self.x.size))
        self.system = form(self.model, self.sides, reduction.equalities)
        seconds, needed = systems.OverUnknowns.costs(self.model)
        is_in_time = TYPICAL_ITERATIONS * seconds < (options.time_limit_secs or LONGEST_SECONDS)
        self.can_change_form = is_in_time and fits_in_memory(needed, options.max_memory_gb)
        self.deadline = time.perf_counter() + (options.time_limit_secs or math.inf)
        self.degree = max(sum(side.barrier.degree for side in self.sides), 1)
        self.infeasibility, self.slackness, self.short = 1.0, 1.0, 0
        self.move, self.mu = np.zeros(self.x.size), self._mean_gap()
        self.least_mu = self.mu  # since the iterate became feasible

    def step(self, goal: float) -> Step:
        try:
            with np.errstate(all="ignore"):
                length = self._newton(goal)
        except np.linalg.LinAlgError:
            return Step(self.infeasibility, self.slackness, is_stuck=True)
        if length is None:
            return Step(self.infeasibility, self.slackness / MARGIN)
        is_idle = length < SHORT or (self.infeasibility <= goal and self.mu >= self.least_mu)
        self.short = self.short + 1 if is_idle else 0
        self.least_mu = min(self.least_mu, self.mu) if self.infeasibility <= goal else self.mu
        self.infeasibility *= 1 - length
        self.slackness = self.mu / self.energy / GAP_SHARE
        if max(self.slackness, self.infeasibility) <= goal:
            for side in self.sides:
                own = MARGIN * side.barrier.slackness(side.size, self.energy)
                self.slackness = max(self.slackness, own)
        is_stuck = self.short >= MOST_SHORT or time.perf_counter() > self.deadline
        return Step(self.infeasibility, self.slackness, is_stuck)

    def _mean_gap(self) -> float:
        return sum(side.barrier.gap() for side in self.sides) / self.degree

    def _newton(self, goal: float) -> float | None:
        """A predictor and its correctors, with one factorisation. Returns the step's length.

        It is None if the iterate may be good enough to spare a change of form. The judge decides.
        """
        for side in self.sides:
            side.linearise(self.x)
        if not self._has_lost_digits():
            cut, reach = self._plan()
            is_near = max(self.infeasibility, self.slackness / MARGIN) <= goal
            if is_near and self._has_lost_digits():
                return None
        if self._has_lost_digits():
            self.system = systems.OverUnknowns(self.model, self.sides, self.reduction.equalities)
            cut, reach = self._plan()
        furthest = max(NEAR_IF_FULL, 1 - cut / 2)
        share = NEAR_BOUNDARY + (furthest - NEAR_BOUNDARY) / max(reach, 1.0)
        length = share / max(reach, share)
        if not math.isfinite(length + dense.largest(self.move)):
            raise np.linalg.LinAlgError("the step overflowed")
        for side in self.sides:
            side.advance(length)
        self.x = self.x + length * self.move
        self.gradient, self.mu = self.model.gradient(self.x), self._mean_gap()
        return length

    def _has_lost_digits(self) -> bool:
        return self.system.error > LARGEST_ERROR and self.can_change_form

    def _plan(self) -> tuple[float, float]:
        """Set the move. Returns the factor on μ that it aims at, and 1 over the longest step."""
        self.system.factorise()
        self._direction(0.0, correction=0)
        predicted = self._reach(1.0)
        cut = max((1 - 1 / predicted) ** CUT_POWER, DEEPEST_CUT)
        self._direction(cut * self.mu, correction=1)
        for correction in (1, 2) * sum(cut < limit for limit in PAIRED_CUTS):
            if not all(side.barrier.is_within(1 / NEARLY_FULL) for side in self.sides):
                break
            self._direction(cut * self.mu, correction)
        if not (reach := self._reach(NEAR_IF_FULL)) < SPOILED * predicted:
            self._direction(cut * self.mu, correction=0)
            reach = self._reach(NEAR_IF_FULL)
        return cut, reach

    def _direction(self, mu: float, correction: int) -> None:
        """Set the move towards the central point of μ."""
        pull = sum((side.pull(mu, correction) for side in self.sides), self.gradient)
        self.move = self.system.solve(pull + mu * self.damping)

    def _reach(self, least: float) -> float:
        """1 over the longest step along the move, or `least`. Cones come last, to gain from it."""
        for side in (*self.system.others, *self.system.cones):
            least = side.barrier.reach(least)
        return least

    def _multipliers(self, gradient: Array, ys: list[Array]) -> list[Array]:
        found: dict[int, Array] = {}
        for side, y in zip(self.sides, ys, strict=True):
            found |= side.by_term(y)
            gradient = gradient + side.map.adjoint(y)
        return self.lifted.multipliers(self.reduction.multipliers(found, gradient))

    def point(self) -> Point:
        """Each cone is made exactly complementary. Otherwise the judge would see only a product of
        μ where slack and multiplier are both off by √μ; this way it sees that in stationarity.
        """
        ys, slacks = {side: side.multiplier for side in self.sides}, dict[int, Array]()
        for cones in self.system.cones:
            slack, ys[cones] = cones.barrier.complementary(cones.size, self.energy)
            slacks |= cones.by_term(slack)
        multipliers = self._multipliers(self.gradient, list(ys.values()))
        point = self.lifted.point(self.x, multipliers, slacks)
        return point._replace(x=self.narrowed.widened(point.x))

    def proposals(self) -> Iterator[list[Array]]:
        yield self._multipliers(0 * self.x, [side.multiplier for side in self.sides])

    def rays(self) -> Iterator[Array]:
        yield self.narrowed.widened(self.move[: self.lifted.original.model.size])

    def state(self) -> None:
        """A point near the boundary is no start for another solve."""
