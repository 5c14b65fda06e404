"""Solve a sparse repair: reduce it to groups of components, and follow the policy for each."""

import math
import time
from concurrent.futures import Executor
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import replace
from functools import partial

import numpy as np

from cvxnear.judge.distance_bound import DistanceJudge
from cvxnear.judge.step_conditions import STEP_ERROR
from cvxnear.linalg.supernodes import Extension, Supernodes
from cvxnear.methods.supernodal.bisected_step import bisected_step
from cvxnear.methods.supernodal.dual_factor import DualFactor
from cvxnear.model import Options
from cvxnear.model.sparse_repair import EdgeList, SparseRepair, SparseResult
from cvxnear.reduce.components import ComponentGroup, Components, UnitVariances
from cvxnear.runtime.dispatch import progress_counter, run_tasks
from cvxnear.runtime.memory import memory_limit
from cvxnear.runtime.threads import is_alone, one_thread
from cvxnear.solve import sparse_policy
from cvxnear.solve.dense_components import DenseComponents, unchanged, unfinished
from cvxnear.solve.monitor import Budget, Monitor
from cvxnear.solve.progress import Progress

# A component with this share of all edges shows its own iterations, if it is solved here.
SHOWN_SHARE = 0.1


class Deadline:
    """When a call's time is up, by the calendar, which the workers of an executor share."""

    def __init__(self, seconds: float) -> None:
        self.time = time.time() + seconds


class ComponentBudget(Budget):
    """The user's iterations for one component, and the time that is left for all."""

    def __init__(self, options: Options, deadline: Deadline) -> None:
        super().__init__(options)
        self.deadline = deadline

    @property
    def seconds_left(self) -> float:
        return self.deadline.time - time.time()


def solve_sparse(
    repair: SparseRepair, options: Options, executor: Executor | None, spent_seconds: float
) -> SparseResult:
    """The nearest matrix on the pattern, or a feasible one if the budget ends first.

    Raises MemoryError before any iteration, if some component would not fit.
    """
    deadline = Deadline((options.time_limit_secs or math.inf) - spent_seconds)
    units = UnitVariances()
    components = Components(sparse_policy.are_stacked)
    groups = components.apply(units.apply(repair))
    if not groups:
        return units.invert(unchanged(np.zeros(0)))
    extensions = [sparse_policy.extension_for(group, options) for group in groups]
    if len(groups) == 1:  # a worker would be no faster, and could show no progress
        executor = None
    quiet = replace(options, progress=False, verbose=False)
    least_shown = SHOWN_SHARE * repair.rows.size if executor is None else math.inf
    tasks = (
        partial(
            _solve_group,
            group,
            extension,
            options if group.edges.size >= least_shown else quiet,
            deadline,
        )
        for group, extension in zip(groups, extensions, strict=True)
    )
    counts = [group.component_count for group in groups]
    outcomes = run_tasks(tasks, len(groups), 0, executor, at_once=1)
    is_one_run = len(groups) == 1 and not groups[0].is_stack  # which has a bar of its own
    results = []
    try:
        with (
            closing(outcomes),
            progress_counter(False if is_one_run else options.progress, sum(counts)) as count_done,
        ):
            for count, outcome in zip(counts, outcomes, strict=True):
                if isinstance(outcome, Exception):
                    raise outcome
                results.append(outcome)
                count_done(count)
    finally:
        deadline.time = -math.inf  # after Ctrl-C, this stops the workers that are threads
    return units.invert(components.invert(results))


def shrink_sparse(start: EdgeList, end: EdgeList) -> tuple[float | None, int]:
    """The least α in [0, 1] that makes (1 − α)·start + α·end semidefinite, on their one pattern.

    It comes with the number of factorisations. Raises MemoryError if a factor would not fit.
    """
    n = start.diagonal.size
    extension = sparse_policy.fitting_extension(n, start.rows, start.columns, Options())
    with _threads():
        return bisected_step(
            Supernodes(extension, start.rows, start.columns), start, end, STEP_ERROR
        )


def _threads() -> AbstractContextManager[object]:
    """One thread, if no other can notice: the panels are too narrow for more to pay."""
    return one_thread() if is_alone() else nullcontext()


def _solve_group(
    group: ComponentGroup, extension: Extension | None, options: Options, deadline: Deadline
) -> SparseResult:
    """A worker's task: a stack of small components, or a large one on its extension."""
    budget = ComponentBudget(options, deadline)
    if extension is None:
        return DenseComponents(group, budget).solve()
    with memory_limit(options.max_memory_gb):
        result = _solve_on_extension(group.repair, extension, budget)
    is_done = result.is_finished and result.is_resolved
    if is_done or budget.exhausted or not sparse_policy.may_go_dense(group, options):
        return result
    second = DenseComponents(group, budget).solve()
    is_better = (second.is_finished and second.is_resolved) or second.worst <= result.worst
    return replace(second if is_better else result, history=result.history)


def _solve_on_extension(repair: SparseRepair, extension: Extension, budget: Budget) -> SparseResult:
    """Iterate until the judge passes the point, the budget ends, or the pace promises no end."""
    options = budget.options
    supernodes = Supernodes(extension, repair.rows, repair.columns)
    if supernodes.cholesky(repair.targets, 1 + extension.rounding):
        return unchanged(repair.targets)
    judge = DistanceJudge(repair, options.eps)
    method = DualFactor(repair, supernodes)
    progress = Progress()
    gap = most_steps = math.inf
    with Monitor(method.name, options, budget) as monitor:
        while not (limit := monitor.exhausted):
            method.step()
            if method.is_round_over:
                gap = judge.consider(supernodes, method.point(), method.factor)
                progress.record(method.steps, min(gap, 1 / options.eps))
            monitor.record(0.0, gap)
            is_due = method.is_round_over and method.steps >= sparse_policy.HORIZON
            if gap <= options.eps:
                most_steps = min(most_steps, sparse_policy.LIGHT_FACTOR * method.steps)
                if judge.misfit <= options.eps or method.steps >= most_steps:
                    break
            elif is_due and progress.is_hopeless(options.eps):
                break
    if not method.is_round_over:
        judge.consider(supernodes, method.point(), method.factor)
    result = judge.verdict(supernodes)
    result.route, result.reason = sparse_policy.ALONE_ROUTE
    result.history = monitor.history
    return result if result.is_finished else unfinished(result, limit)
