"""The one loop around every method: iterate, and show the judge what the method finds."""

import math
from collections.abc import Callable, Iterator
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
from cvxnear.solve.polish import polish
from cvxnear.solve.progress import LOOKAHEAD, Pauses, Progress
from cvxnear.solve.proofs import is_ripe, prove_infeasible, prove_unbounded

# The share of eps that polishing may use up at first. A constraint on many entries adds up what it
# moves, so the share is cut whenever a point fails although its estimates are far below eps.
POLISH_SHARE, POLISH_CUT, FAR_BELOW = 0.4, 4, 0.1
# After a point has failed, the goal for the estimates is this share of what would just have passed.
# One failure lowers it by no more than the second factor. An estimate below the third share of the
# goal says no more about the judge's residual than that share would.
AIM, TIGHTEST, OVERSHOOT = 0.55, 0.005, 0.3
# The estimates rest on guessed scales, so the judge may pass a point that they do not. It sees one
# at each pause within this factor of eps, and otherwise at every few pauses.
NEAR, PAUSES_PER_LOOK = 1000, 4
# In a race the pace counts after the method's trial, and this share of the allowed iterations.
TRIAL_SHARE = 0.12
# It also gives way if the judge's residual stays this many times eps, while its own is far below.
FOILED = 10.0
# A point this many times worse than an earlier one shows that rounding has taken over.
SETBACK = 2.0
# A failed proof can cost as much as tens of iterations, so the next waits for this many times more.
PROOF_SPACING = 1.5
# While the violation falls to this share from one pause to the next, no proposal is reworked.
RECEDING = 0.6


class Run:
    """One method at work on one model. After a stall it can be told to proceed again."""

    def __init__(self, method: Method, prepared: Prepared, judge: Judge, monitor: Monitor) -> None:
        self.method, self.prepared, self.judge, self.monitor = method, prepared, judge, monitor
        self.goal, self.share = judge.eps, 0.0 if prepared.model.rank else POLISH_SHARE
        self.pauses, self.estimates, self.rulings = Pauses(method.patience), Progress(), Progress()
        self.iterations = 0
        # The iteration of the last try at a proof. One goes through each cone, so many delay it.
        cones = sum(term.function.cone is not None for term in prepared.model.terms)
        self.last_attempt = min(cones, LOOKAHEAD * method.patience)
        self.primal = self.violation = 0.0  # as last estimated, and as last judged
        self.paused_at = math.inf  # the former, at the last pause
        self.is_over = False  # it is stuck, or has spent its own budget where the user has set none
        self.is_foiled = False  # it has converged by its own estimates, but not for the judge
        self.best: Point | None = None  # if the method `meets_rounding`
        self.least_worst = math.inf

    def proceed(self, horizon: float = math.inf, most: float = math.inf) -> Result:
        """Iterate to a verdict, or for at most `most` iterations, or to the end of the budget.

        From `horizon` iterations on, the method also stops if its pace will not get it there.
        """
        while (result := self._iterate(horizon, most)) is None:
            pass
        result.route = self.method.name
        return result

    def race(self, horizon: float, rival: Callable[[float], float]) -> Result | None:
        """As `proceed`; but None once the pace promises no end before the rival's.

        `rival` gives its cost in iterations of this run. It may say infinity instead of working out
        a cost above its argument.
        """
        allowed, review = math.inf, self.method.trial
        while (result := self._iterate(horizon, math.inf)) is None:
            if self.iterations >= review:
                review = 2 * self.iterations
                allowed = rival(review / TRIAL_SHARE)
            is_due = self.iterations >= TRIAL_SHARE * allowed
            is_late = self.is_foiled or self.iterations > LOOKAHEAD * allowed
            if is_due and (is_late or self.estimates.is_hopeless(self.goal, allowed)):
                return None
        result.route = self.method.name
        return result

    def _iterate(self, horizon: float, most: float) -> Result | None:
        (estimate, ruled), eps = self._step(), self.judge.eps
        paused, is_due = self.pauses.tick(estimate), self.iterations >= horizon
        stalled = self.is_over or (is_due and self.estimates.is_hopeless(self.goal))
        ended = stalled or self.iterations >= most or bool(self.monitor.exhausted)
        if (paused or ended) and (proof := self._proof(ended)):
            return proof
        is_near = self.estimates.least[-1] <= NEAR * eps
        look = paused and (is_near or self.pauses.count % PAUSES_PER_LOOK == 0)
        look = look or (self.method.meets_rounding and estimate <= eps)
        if not (estimate <= self.goal or ended or look):
            return None
        before = min(self.rulings.least[-1:], default=math.inf)
        result = ruled or self._ruling()
        self.is_foiled = estimate < FAR_BELOW * eps and result.worst > max(before / 2, FOILED * eps)
        if self.method.meets_rounding and estimate <= eps and not result.is_finished:
            self._keep_if_best(result.worst)
            ended = ended or self.is_over
        if result.is_finished or ended or (is_due and is_near and self.rulings.is_hopeless(eps)):
            return result
        if estimate < FAR_BELOW * eps:
            self.share /= POLISH_CUT
        if estimate <= self.goal:
            passing = max(estimate, OVERSHOOT * self.goal) * eps / result.worst
            self.goal = max(TIGHTEST * self.goal, AIM * passing, NEAR_ZERO)
        self.violation = result.primal_residual
        return None

    def _keep_if_best(self, worst: float) -> None:
        if worst < self.least_worst:
            self.least_worst, self.best = worst, self.method.point()
        self.is_over |= worst > SETBACK * self.least_worst

    def _step(self) -> tuple[float, Result | None]:
        """The larger of the method's estimates; and the judge's ruling, if it measured none."""
        primal, dual, is_stuck, is_measured = self.method.step(self.goal)
        self.iterations, self.primal = self.iterations + 1, primal
        ruled = None if is_measured else self._ruling()
        self.monitor.record(
            *((ruled.primal_residual, ruled.dual_residual) if ruled else (primal, dual))
        )
        if not math.isfinite(primal + dual):
            raise np.linalg.LinAlgError(f"{self.method.name} overflowed")
        self.estimates.record(self.iterations, max(primal, dual))
        is_spent = self.monitor.options.max_iters is None and self.iterations >= self.method.budget
        self.is_over = is_stuck or is_spent
        return max(primal, dual), ruled

    def _proof(self, is_last: bool) -> Result | None:
        method, judge, scales = self.method, self.judge, self.prepared.scales
        method.pause()
        as_given = not is_last and self.primal < RECEDING * self.paused_at
        self.paused_at, ripe = self.primal, self._ripe_proposals(is_last)
        proofs = [(prove_infeasible(judge, scales, ys, as_given) for ys in ripe)]
        if may_be_unbounded(judge.model):
            rays = chain(method.rays(), self.prepared.level_rays)
            proofs.append(prove_unbounded(judge, scales, ray) for ray in rays)
        return next((proof for tries in proofs for proof in tries if proof), None)

    def _ripe_proposals(self, is_last: bool) -> Iterator[list[Array]]:
        if not is_last and self.iterations < PROOF_SPACING * self.last_attempt:
            return
        violation = math.inf if is_last else max(self.primal, self.violation)
        for ys in self.method.proposals():
            if is_ripe(self.judge, self.prepared.scales, ys, violation):
                self.last_attempt = self.iterations
                yield ys

    def _ruling(self) -> Result:
        self.method.settle()
        result, eps = self._judged(self.share), self.judge.eps
        if max(result.primal_residual, result.dual_residual) <= eps < result.worst / 2:
            bare = self._judged(0.0)  # large multipliers make the gap feel what polishing moves
            result = bare if bare.is_finished else result
        self.rulings.record(self.iterations, result.worst)
        return result

    def _judged(self, share: float) -> Result:
        eps = self.judge.eps
        result = self.judge.point(point := polish(self.prepared, self.method.point(), share * eps))
        is_unbalanced = result.primal_residual <= eps < result.dual_residual
        if is_unbalanced and (better := balanced(self.prepared, point, eps)):
            return min(result, self.judge.point(better), key=lambda found: found.worst)
        return result
