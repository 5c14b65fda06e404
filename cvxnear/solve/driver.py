"""The entry that every door calls: reduce, plan, run the loop, and take the result back."""

import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial
from itertools import zip_longest

from cvxnear.judge.step_conditions import is_least_step
from cvxnear.judge.verdict import not_started
from cvxnear.linalg import Array
from cvxnear.methods.least_step import Shrinking, least_step
from cvxnear.methods.method import WarmStart
from cvxnear.model import Model, Options, Result
from cvxnear.model.range import require_range
from cvxnear.model.result import OPTIMAL
from cvxnear.model.stack import Repaired, Repairs
from cvxnear.reduce.partition import Partition
from cvxnear.reduce.rewrites import SquaredNorm
from cvxnear.runtime.memory import memory_limit
from cvxnear.runtime.streams import show
from cvxnear.runtime.threads import threads_for
from cvxnear.solve import policy, stack_solver
from cvxnear.solve.loop import Loop
from cvxnear.solve.monitor import Budget, Monitor
from cvxnear.solve.policy import Plan
from cvxnear.solve.uniqueness import is_unique

WarmStarts = Sequence[WarmStart | None]  # one for each part of a model


def solve(
    models: Sequence[Model],
    options: Options,
    warm: Sequence[WarmStarts] = (),
    spent_seconds: float = 0.0,
) -> list[Result]:
    """Solve the independent models of a problem, of whose time limit `spent_seconds` are gone.

    They share one budget of time and iterations. Raises Declined or ValueError before any method
    runs, and LinAlgError if every attempt at a model breaks down.
    """
    clock = time.perf_counter()
    budget = Budget(options, started=clock - spent_seconds)
    term_count = sum(len(model.terms) for model in models)
    may_start = partial(policy.is_worth_starting, term_count, budget)
    results = []
    with threads(models), memory_limit(options.max_memory_gb):
        planned = [PlannedModel(model, options, may_start) for model in models]
        for model, starts in zip_longest(planned, warm if len(warm) == len(models) else ()):
            result = model.solve(budget, starts or ())
            result.seconds = time.perf_counter() - clock
            clock += result.seconds
            results.append(result)
    return results


def plans(models: Sequence[Model], options: Options) -> list[Plan]:
    """The plans that `solve` would follow, one for each independent part."""
    with threads(models), memory_limit(options.max_memory_gb):
        planned = [PlannedModel(model, options, lambda: True) for model in models]
    return [plan for model in planned for plan in model.plans if plan]


def solve_stack(repairs: Repairs, options: Options, warm: Repaired | None = None) -> Repaired:
    """Solve many repairs as one array. Those that get no verdict are for `solve`."""
    count, order, _ = repairs.targets.shape
    with threads_for(order, 0, in_numpy=count > 1):
        return stack_solver.solve_stack(repairs, options, warm)


def solve_shrinking(start: Array, end: Array) -> Shrinking:
    """The least α in [0, 1] for which (1 − α)·start + α·end is semidefinite, if there is one."""
    return least_step(start, end, is_least_step)


class PlannedModel:
    """One model's independent parts, each with its plan, or with None if the time was up."""

    def __init__(self, model: Model, options: Options, may_start: Callable[[], bool]) -> None:
        require_range(model)
        self.may_start = may_start
        self.norm = SquaredNorm(options.eps)
        self.partition = Partition()
        self.parts = self.partition.apply(self.norm.apply(model))
        self.plans = [policy.plan(part, options) if may_start() else None for part in self.parts]

    def solve(self, budget: Budget, warm: WarmStarts) -> Result:
        """Solve the parts in turn while the budget lasts, and join their results."""
        if len(warm) != len(self.parts):
            warm = [None] * len(self.parts)
        results = []
        for part, plan, start in zip(self.parts, self.plans, warm, strict=True):
            if plan and (plan.settled or (budget.has_iterations_left and self.may_start())):
                results.append(_follow(plan, budget, start))
            else:
                results.append(_unreached(part, plan, budget))
        whole = self.norm.invert(self.partition.invert(results))
        whole.warm = tuple(result.warm[0] if result.warm else None for result in results)
        return whole


def _unreached(model: Model, plan: Plan | None, budget: Budget) -> Result:
    """The result of a part that the budget ended before."""
    result = not_started(model, budget.exhausted)
    result.route = plan.route if plan else budget.options.solver
    result.reason = plan.reason if plan else "the time was up before a method was chosen"
    return result


def _follow(plan: Plan, budget: Budget, warm: WarmStart | None) -> Result:
    """Carry out the plan of one part, and take its result back through presolve."""
    result = plan.settled or _run(plan, budget, warm)
    if result.status == OPTIMAL:
        result.unique = is_unique(plan.prepared, result)
    result = plan.prepared.reductions.invert(result)
    if result.route in ("", plan.method.name) or not result.reason:
        result.route = plan.route
        result.reason = plan.reason
    result.declined = plan.declined
    if plan.options.verbose:
        show(f"cvxnear: {result.status} after {len(result.history)} iterations ({result.reason})")
    return result


def _run(plan: Plan, budget: Budget, warm: WarmStart | None) -> Result:
    monitor = Monitor(plan.method.name, plan.options, budget)
    with monitor, threads([plan.prepared.model]):  # a part may be much smaller than the whole
        result = Loop(plan, monitor, warm).solve()
    result.history = monitor.history
    return result


def threads(models: Sequence[Model]) -> AbstractContextManager[object]:
    """The limit on BLAS's threads that suits the largest matrix, and the maps as dense ones."""
    orders = [model.size**0.5 for model in models]
    cones = (term.function.cone for model in models for term in model.terms)
    orders += [cone.packing.n for cone in cones if cone]
    entries = (model.size * sum(mapped.map.size for mapped in model.mapped) for model in models)
    return threads_for(max(orders, default=0), sum(entries))
