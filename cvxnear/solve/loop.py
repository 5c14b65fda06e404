"""The one loop: make a plan's attempts in order, under one budget, until one has a verdict."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvxnear.judge.verdict import Judge, cut_short
from cvxnear.linalg import Array
from cvxnear.methods.method import Method, WarmStart
from cvxnear.methods.padm.tuned import TunedIteration
from cvxnear.model import Options, Result
from cvxnear.model.result import INFEASIBLE, OPTIMAL, UNBOUNDED
from cvxnear.reduce.feasibility import Feasibility
from cvxnear.reduce.scales import measure
from cvxnear.runtime.memory import require_memory
from cvxnear.solve import policy
from cvxnear.solve.monitor import MOMENT, Monitor
from cvxnear.solve.policy import Attempt, Plan, Start
from cvxnear.solve.proofs import prove_infeasible
from cvxnear.solve.run import Run

# A warm start is abandoned once it has had this many times the iterations of a cold one,
WARM_FACTOR = 2
# and this many more.
WARM_EXTRA = 10
# Scales that are measured again at a point are used if one has moved by this many decades.
RESCALING_DECADES = 1.5


class Loop:
    """All the attempts at one model. They share one monitor, and so the user's budget."""

    def __init__(self, plan: Plan, monitor: Monitor, warm: WarmStart | None = None) -> None:
        self.plan = plan
        self.monitor = monitor
        self.warm = warm
        self.judge = Judge(plan.prepared.model, plan.options.eps)
        self.prepared = plan.prepared  # with the latest scales
        self.runs: dict[type[Method], Run] = {}  # each method's latest, which may be resumed
        self.last_run: Run | None = None  # that of the attempt just before, unless it was skipped
        self.last_result: Result | None = None
        self.stalls: list[str] = []  # how each unfinished attempt ended

    def solve(self) -> Result:
        """The first verdict; or else, when the attempts or the budget run out, the best point.

        Raises LinAlgError if every attempt breaks down.
        """
        best: Result | None = None
        for result in self.results():
            result.reason = " ".join(self.stalls).rstrip(".")
            if result.is_finished:
                return self._if_feasible(result) if result.status == UNBOUNDED else result
            limit = self.monitor.exhausted
            cause = f"reached {limit}" if limit else "stopped improving"
            self.stalls.append(f"{result.route} {cause} at a residual of {result.worst:.1e}.")
            if best is None or not best.worst < result.worst:
                best = result
            if limit:
                best = cut_short(best)
                break
        if best is None:
            raise np.linalg.LinAlgError(self.stalls[0])
        best.notes = self.stalls[::-1]
        return best

    def results(self) -> Iterator[Result]:
        """The outcome of each attempt that is not skipped, and does not break down."""
        for attempt in policy.attempts(self.plan):
            try:
                result = self._make(attempt)
            except np.linalg.LinAlgError as error:
                self.stalls.append(f"{attempt.method.name} broke down: {error}.")
                self.runs.pop(attempt.method, None)
                result = self.last_run = None
            if result is not None:
                self.last_result = result
                yield result

    def _make(self, attempt: Attempt) -> Result | None:
        """The attempt's outcome, or None if it has nothing to start from."""
        if attempt.start is Start.CONFLICT:
            return self._conflict(attempt)
        if attempt.start is Start.REFINING:
            return self._refined(attempt)
        self.last_run = run = self._run_for(attempt)
        if run is None:
            return None
        self.runs[attempt.method] = run
        warm = self.warm if attempt.start is Start.WARM else None
        most = WARM_FACTOR * warm.iterations + WARM_EXTRA if warm else attempt.most
        result = run.proceed(attempt.horizon, most, attempt.rival)
        has_state = not (attempt.method in policy.UNINTERRUPTED or self.prepared.model.rank)
        if result.status == OPTIMAL and has_state:
            cold_iterations = (warm or run).iterations
            result.warm = (WarmStart.of(run.method, run.prepared, cold_iterations),)
        return result

    def _run_for(self, attempt: Attempt) -> Run | None:
        """The new or resumed run that the attempt calls for. None if it is to be skipped."""
        earlier = self.runs.get(attempt.method)
        match attempt.start:
            case Start.WARM:
                is_alike = self.warm and self.warm.suits(attempt.method, self.prepared)
                return self._started(attempt.method, self.warm) if is_alike else None
            case Start.RESUMED:
                can_go_on = earlier and not earlier.is_over and earlier.iterations < attempt.horizon
                return earlier if can_go_on else None
            case Start.RESCALED:
                self._rescale()
                is_new = earlier and earlier.prepared is not self.prepared
                return self._started(attempt.method) if is_new else None
        return self._started(attempt.method)

    def _started(self, method: type[Method], warm: WarmStart | None = None) -> Run:
        """A new run of the method. Raises MemoryError if it would not fit."""
        options = self.plan.options
        if method in policy.UNINTERRUPTED:  # its memory was checked when it was chosen
            seconds = max(self.monitor.budget.seconds_left, MOMENT)
            options = policy.for_uninterrupted(options, seconds)
        else:
            needed = method.footprint(self.prepared.model)
            require_memory(needed, f"{method.name} on this model", options.max_memory_gb)
        started = method(self.prepared, options, warm and warm.state)
        return Run(started, self.prepared, self.judge, self.monitor)

    def _rescale(self) -> None:
        """Take the scales from the last point, if those are much different."""
        if self.last_result is not None:
            scales = measure(self.prepared.model, self.last_result.x)
            if np.abs(scales.decades() - self.prepared.scales.decades()).max() > RESCALING_DECADES:
                self.prepared = replace(self.prepared, scales=scales)

    def _refined(self, attempt: Attempt) -> Result | None:
        """PADM from the best point of the attempt just before, under that one's name."""
        before = self.last_run
        if before is None:
            return None
        self._rescale()
        padm = TunedIteration(self.prepared, Options())
        padm.start_at(before.best or before.method.point())
        result = Run(padm, self.prepared, self.judge, self.monitor).proceed(attempt.horizon)
        return replace(result, route=before.method.name)

    def _conflict(self, attempt: Attempt) -> Result | None:
        """The result "infeasible", if one run on the constraints alone proves that."""
        if self.last_result is None or self.last_result.primal_residual <= self.judge.eps:
            return None
        feasibility, loop = self._on_constraints(attempt.method)
        result = loop.plan.settled or loop.side_run()
        if result.status != INFEASIBLE:
            return None
        multipliers: list[Array] = feasibility.invert(result).multipliers
        return prove_infeasible(self.judge, self.prepared.scales, multipliers)

    def _if_feasible(self, unbounded: Result) -> Result:
        """A ray proves a model unbounded only if the constraints can be met."""
        feasibility, loop = self._on_constraints(self.plan.method)
        eps = self.judge.eps
        result = loop.plan.settled or loop.side_run()
        if not (result.is_finished or result.primal_residual <= eps or self.monitor.exhausted):
            result = loop.solve()
        if result.primal_residual <= eps:  # any feasible point will do, and need not be the nearest
            return unbounded
        if self.monitor.exhausted and not result.is_finished:
            result = cut_short(result)
        return replace(feasibility.invert(result), route=unbounded.route)

    def _on_constraints(self, method: type[Method]) -> tuple[Feasibility, "Loop"]:
        feasibility = Feasibility()
        projection = feasibility.apply(self.prepared.model)
        plan = policy.plan_for_constraints(projection, self.plan, method)
        return feasibility, Loop(plan, self.monitor)

    def side_run(self) -> Result:
        """One run of the plan's method. It answers a side question, so it may not creep on."""
        method = self.plan.method
        return self._started(method).proceed(method.horizon, policy.MOST_HORIZONS * method.horizon)
