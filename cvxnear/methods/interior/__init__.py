"""A primal-dual interior-point method, with Mehrotra's corrector, in dense matrices.

It usually needs 8 to 30 iterations, on degenerate or badly conditioned models too, but each one
factorises a matrix over all the unknowns. AUTO turns to it where that costs less than PADM's pace.
"""

import math
import time
from collections.abc import Iterator

import numpy as np

from cvxnear.kernels import Array, cost, dense
from cvxnear.methods.base import Method, Step
from cvxnear.methods.interior import systems
from cvxnear.methods.interior.bundle import bundled
from cvxnear.methods.interior.lifting import can_lift, lift
from cvxnear.methods.interior.reduction import Reduction
from cvxnear.methods.interior.sides import CALLS, grouped, kind_of, shape_of
from cvxnear.model import Model, Options, Point
from cvxnear.prepare.presolve import Prepared
from cvxnear.reporting.notices import Declined
from cvxnear.runtime.memory import fits_in_memory

TYPICAL_ITERATIONS = 15
# A step goes between these shares of the way to the boundary; further, the longer it is.
NEAR_BOUNDARY = 0.9, 0.995
LEAST_CENTRING = 0.01  # a step aims at no less than this share of μ
SPOILED = 2.0  # a corrector that shortens the predictor's step by this factor is left out
# Once μ is this share of the energy, the corrector is repeated, to hold the iterate on the central
# path: there its error is about μ, and elsewhere √μ. Repeating it need not converge earlier on, and
# diverges where the boundary leaves less than this share of the step.
LATE, LATE_CORRECTORS, NEARLY_FULL = 1e-4, 4, 0.8
# Where the optimum is not bounded, a barrier would push its slack away for ever. A linear cost that
# vanishes with μ stops it at its first value over this.
DAMPING = 1e-4
# The method is stuck after this many steps in a row that are shorter than this.
MOST_SHORT, SHORT = 3, 0.02
GAP_SHARE = 0.01  # of the goal, to which the gap is closed before the slackness is measured
MARGIN = 10  # the slackness rests on guessed sizes, and the judge tends to find it this much larger
# On a degenerate model the form over the rows loses its digits near the end. The other one takes
# over when a refinement changes the direction by this much.
LARGEST_ERROR = 1e-2
# All rows of a cone share one μ, which cannot resolve energies that are further apart than this.
WIDEST_GRADING = 1e13
LONGEST_SECONDS = 60.0  # a solve that is estimated to take longer is left to first-order methods


class Interior(Method[None]):
    name = "INTERIOR"
    budget, patience, horizon = 60, 6, 30

    @classmethod
    def choose(cls, prepared: Prepared, options: Options) -> type[Method]:
        if cls.estimate(prepared) > min(options.time_limit_secs or math.inf, LONGEST_SECONDS):
            raise Declined("the model is too large for an interior-point method")
        if not fits_in_memory(cls.footprint(lift(prepared).prepared.model), options.max_memory_gb):
            raise Declined("its matrices would not fit in memory")
        return cls

    @classmethod
    def footprint(cls, model: Model) -> float:
        return systems.cheapest(model).costs(model)[1] + 8.0 * 4 * _equalities(model) * model.size

    @staticmethod
    def estimate(prepared: Prepared, most: float = LONGEST_SECONDS) -> float:
        """The seconds of the whole solve. Infinite if it cannot, or plainly not within `most`."""
        if not can_lift(prepared.model, most / TYPICAL_ITERATIONS) or _is_too_graded(prepared):
            return math.inf
        model = lift(prepared).prepared.model
        n, equal = model.size, _equalities(model)
        cones = [cone for term in model.terms if (cone := term.function.cone)]
        kinds = len({kind_of(term) for term in model.terms}) + len({c.packing for c in cones})
        kinds += len({shape_of(term) for term in model.terms if not term.function.cone} - {None})
        each = systems.cheapest(model).costs(model)[0] + 4 * cost.FLOP * min(equal, n) * n**2
        each += CALLS * cost.CALL * kinds + 3 * sum(cone.prox_seconds(0) for cone in cones)
        return cost.STREAM * equal * n * min(equal, n) + TYPICAL_ITERATIONS * each

    def __init__(self, prepared: Prepared, options: Options, warm: None = None) -> None:
        self.lifted = lift(prepared)
        prepared = self.lifted.prepared
        self.model, self.energy = prepared.model, prepared.scales.energy
        self.reduction = reduction = Reduction(prepared)
        self.x, self.gradient = reduction.x, self.model.gradient(reduction.x)
        mu = max(self.energy, dense.largest(self.gradient * prepared.scales.unit))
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

    def step(self, goal: float) -> Step:
        try:
            with np.errstate(all="ignore"):
                length = self._newton()
        except np.linalg.LinAlgError:
            return Step(self.infeasibility, self.slackness, is_stuck=True)
        self.short = self.short + 1 if length < SHORT else 0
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

    def _newton(self) -> float:
        """A predictor and its correctors, with one factorisation. Returns the step's length."""
        for side in self.sides:
            side.linearise(self.x)
        reach = self._plan()
        if self.system.error > LARGEST_ERROR and self.can_change_form:
            self.system = systems.OverUnknowns(self.model, self.sides, self.reduction.equalities)
            reach = self._plan()
        share = NEAR_BOUNDARY[0] + (NEAR_BOUNDARY[1] - NEAR_BOUNDARY[0]) / max(reach, 1.0)
        length = share / max(reach, share)
        if not math.isfinite(length + dense.largest(self.move)):
            raise np.linalg.LinAlgError("the step overflowed")
        for side in self.sides:
            side.advance(length)
        self.x = self.x + length * self.move
        self.gradient, self.mu = self.model.gradient(self.x), self._mean_gap()
        return length

    def _plan(self) -> float:
        self.system.factorise()
        predicted = max(self._direction(0.0, corrected=False), 1.0)
        mu = self.mu * max((1 - 1 / predicted) ** 3, LEAST_CENTRING)
        for _ in range(LATE_CORRECTORS if self.mu < LATE * self.energy else 1):
            if not (reach := self._direction(mu, corrected=True)) < SPOILED * predicted:
                return self._direction(mu, corrected=False)
            if NEARLY_FULL * reach > 1:
                break
        return reach

    def _direction(self, mu: float, corrected: bool) -> float:
        """Set the move towards the central point of μ. Returns 1 over the longest step along it."""
        pull = sum((side.pull(mu, corrected) for side in self.sides), self.gradient)
        self.move, reach = self.system.solve(pull + mu * self.damping)
        return reach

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
        return self.lifted.point(
            self.x, self._multipliers(self.gradient, list(ys.values())), slacks
        )

    def proposals(self) -> Iterator[list[Array]]:
        yield self._multipliers(0 * self.x, [side.multiplier for side in self.sides])

    def rays(self) -> Iterator[Array]:
        yield self.move[: self.lifted.original.model.size]

    def state(self) -> None:
        """A point near the boundary is no start for another solve."""


def _is_too_graded(prepared: Prepared) -> bool:
    model, unit = prepared.model, prepared.scales.unit
    for floor in model.floors:
        energies = model.curvature[floor.diagonal] * unit[floor.diagonal] ** 2
        if energies.max() > WIDEST_GRADING * energies.min(where=energies > 0, initial=math.inf):
            return True
    return False


def _equalities(model: Model) -> int:
    intervals = [(term.function.interval, term.map.size) for term in model.terms]
    return sum(int(np.equal(*limits.ends(size)).sum()) for limits, size in intervals if limits)
