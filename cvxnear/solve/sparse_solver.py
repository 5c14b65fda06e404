"""Solve a sparse repair: reduce it to groups of components, and follow the policy for each."""

import math
import time
from concurrent.futures import Executor
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import replace
from functools import partial

import numpy as np

from cvxnear.judge.distance_bound import DistanceJudge, result_with_gap
from cvxnear.judge.step_conditions import STEP_ERROR
from cvxnear.judge.verdict import cut_short, overall
from cvxnear.linalg import Array
from cvxnear.linalg.dense import CHOLESKY_ERROR
from cvxnear.linalg.supernodes import Extension, Supernodes
from cvxnear.methods.supernodal.bisected_step import bisected_step
from cvxnear.methods.supernodal.dual_factor import DualFactor
from cvxnear.model import Options
from cvxnear.model.result import UNCHANGED, VALID_REASON
from cvxnear.model.sparse_repair import EdgeList, SparseRepair, SparseResult
from cvxnear.model.stack import Repairs
from cvxnear.reduce.components import ComponentGroup, Components, UnitVariances
from cvxnear.runtime.dispatch import progress_counter, run_tasks
from cvxnear.runtime.memory import memory_limit
from cvxnear.runtime.threads import is_alone, one_thread
from cvxnear.solve import sparse_policy
from cvxnear.solve.monitor import Budget, Monitor
from cvxnear.solve.progress import Progress
from cvxnear.solve.stack_solver import solve_stack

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
        return units.invert(_unchanged(np.zeros(0)))
    extensions = [sparse_policy.extension_for(group, options) for group in groups]
    if len(groups) == 1:  # a worker would be no faster, and could show no progress
        executor = None
    least_shown = SHOWN_SHARE * repair.rows.size if executor is None else math.inf
    tasks = (
        partial(
            _solve_group,
            group,
            extension,
            options if group.edges.size >= least_shown else _quiet(options),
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
    """A worker's task: one large component on its extension, or a stack of small ones."""
    with memory_limit(options.max_memory_gb):
        if extension is None:
            return _solve_stacked(group, options, deadline)
        return _solve_alone(group.repair, extension, options, deadline)


def _solve_alone(
    repair: SparseRepair, extension: Extension, options: Options, deadline: Deadline
) -> SparseResult:
    """Iterate until the judge passes the point, the budget ends, or the pace promises no end."""
    supernodes = Supernodes(extension, repair.rows, repair.columns)
    if supernodes.cholesky(repair.targets, 1 + extension.rounding):
        return _unchanged(repair.targets)
    judge = DistanceJudge(repair, options.eps)
    method = DualFactor(repair, supernodes)
    progress = Progress()
    gap = math.inf
    with Monitor(method.name, options, ComponentBudget(options, deadline)) as monitor:
        while not (limit := monitor.exhausted):
            method.step()
            if method.is_round_over:
                gap = judge.of_valid(supernodes, method.point(), method.factor).gap
                progress.record(method.steps, min(gap, 1 / options.eps))
            monitor.record(0.0, gap)
            is_due = method.is_round_over and method.steps >= sparse_policy.HORIZON
            if gap <= options.eps or (is_due and progress.is_hopeless(options.eps)):
                break
    result = judge.of_factor(supernodes, method.point(), method.factor)
    if not result.is_finished:
        cause = f"reached {limit}" if limit else "stopped improving"
        result = cut_short(result) if limit else result
        result.notes.append(f"{method.name} {cause}.")
    result.route, result.reason = sparse_policy.ALONE_ROUTE
    result.history = monitor.history
    return result


def _solve_stacked(group: ComponentGroup, options: Options, deadline: Deadline) -> SparseResult:
    """Solve small components as one array. Those without a verdict go on as one pattern."""
    repair, order = group.repair, group.order
    members, rows = np.divmod(repair.rows, order)
    places = members, rows, repair.columns % order
    targets = np.tile(np.eye(order), (group.component_count, 1, 1))
    targets[places] = targets.swapaxes(1, 2)[places] = repair.targets
    rounding = order * CHOLESKY_ERROR
    is_invalid = np.linalg.eigvalsh(targets)[:, 0] < -rounding
    if not is_invalid.any():
        return _unchanged(repair.targets)
    matrices = targets.copy()
    duals = np.zeros(targets.shape)
    is_optimal = ~is_invalid
    limit = ComponentBudget(options, deadline).exhausted
    if not limit:
        weights = repair.weights.reshape(-1, order)[is_invalid]
        found = _repaired(targets[is_invalid], weights, sparse_policy.for_stacks(options))
        is_optimal[is_invalid], matrices[is_invalid], duals[is_invalid] = found
    # Dividing the entries by 1 + e is adding e to the diagonal, and scaling that back to 1.
    least = np.linalg.eigvalsh(matrices)[:, 0]
    shifts = np.where(is_invalid, np.maximum(2 * rounding - least, 0.0), 0.0)
    x = matrices[places] / (1 + shifts[members])
    distances, bounds, gaps = DistanceJudge(repair, options.eps, members).of_stack(x, duals, places)
    is_left = ~is_optimal & (gaps > options.eps) & (not limit)
    gap = np.where(is_optimal | is_left, 0.0, gaps).max()
    lengths = (float(np.linalg.norm(length[~is_left])) for length in (distances, bounds))
    results = [result_with_gap(x, next(lengths), next(lengths), gap, options.eps)]
    results[0].route, results[0].reason = sparse_policy.STACK_ROUTE
    if not results[0].is_finished:
        results[0] = cut_short(replace(results[0], notes=[f"The stacks reached {limit}."]))
    if is_left.any():
        left = group.restricted(is_left)
        extension = Extension.smallest(left.n, left.rows, left.columns)
        results.append(_solve_alone(left, extension, _quiet(options), deadline))
        x[is_left[members]] = results[-1].x
    return SparseResult.joined(overall(results), x, results)


def _repaired(targets: Array, weights: Array, options: Options) -> tuple[Array, Array, Array]:
    """For a stack with unit variances: which are optimal, the matrices, and their multipliers.

    Entry (i, j) is scaled by √(wᵢwⱼ), over the largest weight of its matrix. That removes the
    weights. A matrix that has no finite answer gets its target, and a multiplier of zero.
    """
    sizes = weights.max(axis=1, keepdims=True)
    variances = weights / sizes
    roots = np.sqrt(variances[:, :, None] * variances[:, None])
    repairs = Repairs(targets * roots, variances, np.ones((1, targets.shape[1])), 0.0)
    identity = np.eye(targets.shape[1])
    if not targets.all():
        is_free = (targets != 0) & (identity == 0)
        kept = identity * variances[:, None]
        lower, upper = (np.where(is_free, side, kept) for side in (-np.inf, np.inf))
        repairs = repairs._replace(lower=lower, upper=upper)
    repaired = solve_stack(repairs, options)
    is_finite = np.isfinite(repaired.matrices + repaired.duals).all(axis=(1, 2), keepdims=True)
    is_taken = is_finite & (targets != 0) & (identity == 0)
    matrices = np.where(is_taken, repaired.matrices / roots, targets)
    duals = np.where(is_finite, repaired.duals * roots * sizes[:, :, None] ** 2, 0.0)
    return repaired.is_optimal, (matrices + matrices.swapaxes(1, 2)) / 2, duals


def _quiet(options: Options) -> Options:
    return replace(options, progress=False, verbose=False)


def _unchanged(targets: Array) -> SparseResult:
    """The result of a repair whose target has been found semidefinite."""
    result = result_with_gap(targets, 0.0, 0.0, 0.0, 0.0)
    return replace(result, route=UNCHANGED, reason=VALID_REASON)
