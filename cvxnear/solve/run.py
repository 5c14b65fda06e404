"""One attempt: iterate a method, and show the judge what it finds."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from cvxnear.judge.rays import may_be_unbounded
from cvxnear.judge.verdict import Judge
from cvxnear.linalg.dense import NEAR_ZERO, Array
from cvxnear.methods.method import Method
from cvxnear.model import Point, Result
from cvxnear.reduce.presolve import Prepared
from cvxnear.solve.balance import balanced
from cvxnear.solve.monitor import Monitor
from cvxnear.solve.polish import POLISH_SHARE, polish
from cvxnear.solve.progress import LOOKAHEAD, Pauses, Progress
from cvxnear.solve.proofs import is_promising, prove_infeasible, prove_unbounded


@dataclass(frozen=True)
class RunSettings:
    """When the judge is called. A method's own residuals are estimates, on guessed scales."""

    # After a failed check, the goal for the estimates is this share of what would just have passed.
    aim: float = 0.55
    # One failed check multiplies the goal by at least this.
    least_shrink: float = 0.005
    # An estimate far below the goal says no more about the judge's residual than this share of it.
    overshoot: float = 0.3
    # An estimate below this share of eps should have passed, so polishing may be what fails it.
    far_below: float = 0.1
    # Polishing then gets this many times less room: a constraint on many entries sums its moves.
    polish_cut: float = 4.0
    # The judge may pass a point that the estimates do not. It sees each pause within this many eps,
    near: float = 1000.0
    # and otherwise one in so many.
    pauses_per_check: int = 4
    # A point this many times worse than an earlier one is a setback,
    setback: float = 2.0
    # and so many of those show that rounding has taken over.
    most_setbacks: int = 3
    # A failed proof can cost tens of iterations, so the next waits until this many times later.
    proof_spacing: float = 1.5
    # While the violation falls to this share between pauses, a failed proof is not reworked.
    receding: float = 0.6


SETTINGS = RunSettings()


class Run:
    """One method at work on one model. After a stall it can be told to proceed again."""

    def __init__(self, method: Method, prepared: Prepared, judge: Judge, monitor: Monitor) -> None:
        self.method = method
        self.prepared = prepared
        self.judge = judge
        self.monitor = monitor
        self.goal = judge.eps  # for the method's estimates
        self.polish_share = 0.0 if prepared.model.rank else POLISH_SHARE
        self.pauses = Pauses(method.patience)
        self.estimates = Progress()
        self.judged_residuals = Progress()
        self.iterations = 0
        # The iteration of the last try at a proof. One goes through each cone, so many delay it.
        cones = sum(term.function.cone is not None for term in prepared.model.terms)
        self.last_proof = min(cones, LOOKAHEAD * method.patience)
        self.estimated_violation = 0.0
        self.judged_violation = 0.0
        self.violation_at_pause = math.inf  # the estimate at the last pause
        self.is_over = False  # it is stuck, or has spent its own budget where the user has set none
        self.best: Point | None = None  # kept if more iterations can make the method's points worse
        self.best_residual = math.inf
        self.setbacks = 0

    def proceed(
        self,
        horizon: float = math.inf,
        most: float = math.inf,
        rival: Callable[[], float] = lambda: math.inf,
    ) -> Result:
        """Iterate to a verdict, or for at most `most` iterations, or to the end of the budget.

        From `horizon` iterations on, the method also stops if its pace will not get it there,
        or not within the iterations that its `rival` costs.
        """
        result = None
        while result is None:
            result = self._iterate(horizon, most, rival)
        result.route = self.method.name
        return result

    def _iterate(self, horizon: float, most: float, rival: Callable[[], float]) -> Result | None:
        """One step, and a check if one is due. Returns the result if the run ends here."""
        eps = self.judge.eps
        estimate, checked = self._step()
        is_pause = self.pauses.tick(estimate)
        is_due = self.iterations >= horizon
        is_stalled = self.is_over or (is_due and self.estimates.is_hopeless(self.goal, rival()))
        is_last = is_stalled or self.iterations >= most or bool(self.monitor.exhausted)
        if (is_pause or is_last) and (proof := self._proof(is_last)):
            return proof

        is_near = self.estimates.least[-1] <= SETTINGS.near * eps
        is_routine = is_pause and (is_near or self.pauses.count % SETTINGS.pauses_per_check == 0)
        is_at_rounding = self.method.meets_rounding and estimate <= eps
        if not (estimate <= self.goal or is_last or is_routine or is_at_rounding):
            return None
        result = checked or self._check()
        if is_at_rounding and not result.is_finished:
            self._keep_if_best(result.worst)
        if result.is_finished or is_last or self.is_over:
            return result
        if is_due and is_near and self.judged_residuals.is_hopeless(eps):
            return result
        self._tighten(estimate, result)
        return None

    def _tighten(self, estimate: float, failed: Result) -> None:
        """After a failed check, lower the goal by the ratio of the estimate to the residual."""
        eps = self.judge.eps
        if estimate < SETTINGS.far_below * eps:
            self.polish_share /= SETTINGS.polish_cut
        if estimate <= self.goal:
            passing = max(estimate, SETTINGS.overshoot * self.goal) * eps / failed.worst
            self.goal = max(SETTINGS.least_shrink * self.goal, SETTINGS.aim * passing, NEAR_ZERO)
        self.judged_violation = failed.primal_residual

    def _keep_if_best(self, residual: float) -> None:
        """Remember the best point, and end the run once the points get clearly worse."""
        if residual < self.best_residual:
            self.best_residual = residual
            self.best = self.method.point()
        self.setbacks += residual > SETTINGS.setback * self.best_residual
        self.is_over |= self.setbacks >= SETTINGS.most_setbacks

    def _step(self) -> tuple[float, Result | None]:
        """The larger of the method's estimates; and the judge's result, if it measured none."""
        primal, dual, is_stuck, is_measured = self.method.step(self.goal)
        self.iterations += 1
        self.estimated_violation = primal
        checked = None if is_measured else self._check()
        if checked:
            self.monitor.record(checked.primal_residual, checked.dual_residual)
        else:
            self.monitor.record(primal, dual)
        if not math.isfinite(primal + dual):
            raise np.linalg.LinAlgError(f"{self.method.name} overflowed")
        self.estimates.record(self.iterations, max(primal, dual))
        is_spent = self.monitor.options.max_iters is None and self.iterations >= self.method.budget
        self.is_over = is_stuck or is_spent
        return max(primal, dual), checked

    def _proof(self, is_last: bool) -> Result | None:
        """The result "infeasible" or "unbounded", if the method's drift proves either."""
        if self.monitor.budget.is_late:
            return None
        judge, scales = self.judge, self.prepared.scales
        self.method.pause()
        is_receding = self.estimated_violation < SETTINGS.receding * self.violation_at_pause
        self.violation_at_pause = self.estimated_violation
        for multipliers in self._promising_certificates(is_last):
            if proof := prove_infeasible(judge, scales, multipliers, is_receding and not is_last):
                return proof
        if may_be_unbounded(judge.model):
            for ray in chain(self.method.rays(), self.prepared.level_rays):
                if proof := prove_unbounded(judge, scales, ray):
                    return proof
        return None

    def _promising_certificates(self, is_last: bool) -> Iterator[list[Array]]:
        """Those of the method's proposals that are worth a proof. None, soon after the last try."""
        if not is_last and self.iterations < SETTINGS.proof_spacing * self.last_proof:
            return
        violation = math.inf if is_last else max(self.estimated_violation, self.judged_violation)
        for multipliers in self.method.proposals():
            if is_promising(self.judge, self.prepared.scales, multipliers, violation):
                self.last_proof = self.iterations
                yield multipliers

    def _check(self) -> Result:
        """The judge's result for the method's point."""
        eps = self.judge.eps
        self.method.settle()
        result = self._judged(self.polish_share)
        if max(result.primal_residual, result.dual_residual) <= eps < result.worst / 2:
            # Only the gap fails. Large multipliers make it feel what polishing moves.
            unmoved = self._judged(0.0)
            result = unmoved if unmoved.is_finished else result
        self.judged_residuals.record(self.iterations, result.worst)
        return result

    def _judged(self, polish_share: float) -> Result:
        """The result for the polished point, or for its balanced multipliers if those do better."""
        eps = self.judge.eps
        point = polish(self.prepared, self.method.point(), polish_share * eps)
        result = self.judge.point(point)
        is_unbalanced = result.primal_residual <= eps < result.dual_residual
        if is_unbalanced and (better := balanced(self.prepared, point, eps)):
            return min(result, self.judge.point(better), key=lambda candidate: candidate.worst)
        return result
