"""The one loop around every method: iterate, and show the judge what the method finds."""

import math

import numpy as np

from cvxnear.core import proofs
from cvxnear.core.polish import polish
from cvxnear.core.uniqueness import is_unique
from cvxnear.judge import optimality
from cvxnear.judge.certificates import may_be_unbounded
from cvxnear.judge.sizes import unknown_sizes
from cvxnear.methods.base import Method
from cvxnear.model.result import INACCURATE, LOCAL, OPTIMAL, USER_LIMIT, Point, Result
from cvxnear.prepare.faces import lift_multipliers
from cvxnear.prepare.presolve import Prepared
from cvxnear.runtime.monitor import Monitor
from cvxnear.runtime.progress import Progress

FACE_NOTE = (
    "The constraints force the matrix to be singular, so exact duals may not exist. Those returned "
    "prove optimality to about eps; a very large one marks a constraint with unbounded sensitivity."
)
# The share of eps that polishing may use up at first.
POLISH_SHARE = 0.4
# A method that stops within this many times eps has an inaccurate answer; further off, it has none.
NEARLY = 1000


class Run:
    """One method at work on one problem. After a stall it can be told to proceed again."""

    def __init__(self, method: Method, problem: Prepared, monitor: Monitor) -> None:
        self.method, self.problem, self.monitor = method, problem, monitor
        self.eps = self.goal = monitor.options.eps
        self.share = 0.0 if monitor.options.rank else POLISH_SHARE
        self.progress = Progress(method.patience)
        self.violation = 0.0  # of the last point that the judge saw

    @property
    def iterations(self) -> int:
        return len(self.progress.least)

    @property
    def is_over(self) -> bool:
        """Whether it is stuck, or has spent its own budget where the user has set none."""
        spent = self.monitor.options.max_iters is None and self.iterations >= self.method.budget
        return self.method.stuck or spent

    def proceed(self, horizon: float = math.inf, most: float = math.inf) -> Result:
        """Iterate to a verdict, or for at most `most` iterations, or to the end of the budget.

        From `horizon` iterations on, the method also stops if its pace will not get it there.
        """
        result = self._iterate(horizon, most)
        result.route = self.method.name
        return result

    def _iterate(self, horizon: float, most: float) -> Result:
        method, progress = self.method, self.progress
        while True:
            primal, dual = method.step(self.goal)
            self.monitor.record(primal, dual)
            if not math.isfinite(primal + dual):
                raise np.linalg.LinAlgError(f"{method.name} overflowed")
            estimate = max(primal, dual)
            paused = progress.pauses(estimate)
            stalled = self.is_over or progress.is_hopeless(self.goal, horizon)
            ended = stalled or self.iterations >= most or bool(self.monitor.exhausted)
            if (paused or ended) and (proof := self._proof(math.inf if ended else estimate)):
                return proof
            # The estimates rest on guessed scales, so the judge may pass what they do not.
            if estimate <= self.goal or ended or (paused and progress.earns_a_look(self.eps)):
                result = self._judged(estimate, ended)
                if result is not None:
                    return result

    def _proof(self, estimate: float) -> Result | None:
        problem, violation = self.problem, max(estimate, self.violation)
        for proposal in self.method.proposals():
            proof = proofs.prove_infeasible(problem.refuter, problem.scales, proposal, violation)
            if proof is not None:
                return proof
        rays = self.method.rays() if may_be_unbounded(problem.model) else ()
        found = (proofs.prove_unbounded(problem.model, problem.scales, ray) for ray in rays)
        return next(filter(None, found), None)

    def _candidate(self, share: float) -> tuple[Point, optimality.Residuals]:
        model, is_convex = self.problem.model, self.monitor.options.rank is None
        point = polish(model, self.problem.scales, self.method.point(), share * self.eps)
        return point, optimality.residuals(model, point, self.eps, is_convex)

    def _judged(self, estimate: float, ended: bool) -> Result | None:
        """The result, if the method's point is optimal or its last. Otherwise, aim higher."""
        problem, eps = self.problem, self.eps
        point, residuals = self._candidate(self.share)
        if max(residuals.primal, residuals.dual) <= eps < residuals.gap / 2 and self.share:
            bare = self._candidate(0.0)  # large multipliers put a price on what polishing moves
            point, residuals = bare if bare[1].worst <= eps else (point, residuals)
        if residuals.worst <= eps:
            return conclude(
                problem, point, residuals, LOCAL if self.method.is_local else OPTIMAL, eps
            )
        if ended:
            limit = self.monitor.exhausted
            status = INACCURATE if not limit and residuals.worst <= NEARLY * eps else USER_LIMIT
            result = conclude(problem, point, residuals, status, eps)
            cause = f"reached {limit}" if limit else "stopped improving"
            note = f"{self.method.name} {cause} at a residual of {residuals.worst:.1e}."
            result.notes.insert(0, note)
            return result
        if estimate < 0.1 * eps:  # a constraint on many entries adds up what polishing moves
            self.share /= 4
        if estimate <= self.goal:
            self.goal *= min(max(0.7 * eps / residuals.worst, 0.1), 0.7)
        self.violation = residuals.primal
        return None


def conclude(
    problem: Prepared, point: Point, residuals: optimality.Residuals, status: str, eps: float
) -> Result:
    """The result for a judged point, with multipliers for the objective as the user wrote it."""
    model = problem.model
    result = Result(status, point.x, primal_residual=residuals.primal, dual_residual=residuals.dual)
    result.gap = residuals.gap
    if residuals.is_exact_fit:
        point = point._replace(multipliers=[np.zeros_like(y) for y in point.multipliers])
    of_bounds = residuals.bound_multipliers
    if status == OPTIMAL:
        result.unique = is_unique(problem, point, of_bounds)
    for floor in model.floors:
        if floor.cone.null is not None and point.multipliers[floor.term].any():
            sizes = unknown_sizes(model, point.x)
            slack = eps * residuals.energy
            lift_multipliers(model, floor, point.multipliers, sizes[floor.diagonal], slack)
            of_bounds = optimality.residuals(model, point, eps).bound_multipliers
            result.notes = [FACE_NOTE]
    factor = 1.0
    if model.root_constant is not None:  # the derivative of √(2f)
        distance = (2 * max(model.gradient_and_value(point.x)[1] + model.root_constant, 0.0)) ** 0.5
        # At a distance of zero, zero is a subgradient of the norm.
        factor = 1 / distance if distance > 10 * eps * residuals.energy**0.5 else 0.0
    result.multipliers = [y if factor == 1 else factor * y for y in point.multipliers]
    result.bound_multipliers = proofs.two_sided(of_bounds if factor == 1 else factor * of_bounds)
    return result
