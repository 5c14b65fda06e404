"""Solve small matrices as one array, where the request is of the simplest kind.

Only a matrix that draws no error, warning or note is taken. The others, and any that the core
leaves without a verdict, are solved one by one, and so get exactly the answer of a single call.
"""

import time
from typing import NamedTuple

import numpy as np

from cvxnear.linalg import Array, dense
from cvxnear.methods.newton import Newton
from cvxnear.methods.newton.stacked import LARGEST_ORDER
from cvxnear.model import Iteration
from cvxnear.model.result import CLIPPED_REASON, OPTIMAL, UNCHANGED, VALID_REASON
from cvxnear.model.stack import Repaired, Repairs
from cvxnear.nearest.call_settings import CallSettings
from cvxnear.nearest.input_matrix import are_unremarkable, averaged
from cvxnear.nearest.magnitudes import are_ordinary
from cvxnear.nearest.nearest_report import NearestReport
from cvxnear.nearest.request import Extras
from cvxnear.solve.policy import AUTO
from cvxnear.solve.routing import NEWTON_REASON
from cvxnear.solve.stack_solver import solve_stack

# A chunk's Jacobians take this many numbers, which keeps them in the cache.
CHUNK_NUMBERS = 300_000
# A shorter time limit, in seconds, could be reached by one small matrix, and needs its own clock.
LEAST_TIME_LIMIT = 0.1


def can_take(n: int, extras: Extras, settings: CallSettings) -> bool:
    """For aligned `extras`."""
    options, w = settings.options, extras.weights
    if not (1 < n <= LARGEST_ORDER and settings.is_simple) or (settings.rank or n) < n:
        return False
    if options.solver not in (AUTO, Newton.name) or options.verify or options.verbose:
        return False
    if options.max_memory_gb or 0 < (options.time_limit_secs or 0) < LEAST_TIME_LIMIT:
        return False
    is_simple = w is None or (w.shape == (n,) and bool(((w > 0) & are_ordinary(w)).all()))
    return is_simple and all(extra is None for extra in extras[1:])


def chunk_length(n: int) -> int:
    return max(CHUNK_NUMBERS // n**3, 1)


class Solved(NamedTuple):
    """The matrices at these `positions` of a chunk, and on request their reports."""

    positions: Array
    matrices: Array
    reports: list[NearestReport]


def solve_together(
    values: Array, weights: Array | None, settings: CallSettings, full_output: bool
) -> Solved:
    started, n, values = time.perf_counter(), values.shape[1], values.astype(float, copy=False)
    variances = np.ones(values.shape[:2]) if settings.is_correlation else values.diagonal(0, 1, 2)
    taken = are_unremarkable(values, settings) & (variances.min(axis=1) > settings.min_eig)
    taken &= are_ordinary(variances).all(axis=1)
    w = np.ones(n) if weights is None else weights
    repairs = Repairs(averaged(values), variances, w, settings.min_eig)
    repairs = repairs if taken.all() else repairs.take(taken)
    try:
        found = solve_stack(repairs, settings.options) if taken.any() else None
    except np.linalg.LinAlgError:
        found = None
    if found is None:
        return Solved(np.zeros(0, int), values[:0], [])
    (solved,), seconds = found.is_optimal.nonzero(), (time.perf_counter() - started) / len(values)
    wanted = solved.tolist() if full_output else []
    reports = [_report(repairs, found, k, settings, seconds) for k in wanted]
    return Solved(taken.nonzero()[0][solved], found.matrices[solved], reports)


def _report(
    repairs: Repairs, found: Repaired, k: int, settings: CallSettings, seconds: float
) -> NearestReport:
    errors = found.history[k][~np.isnan(found.history[k])].tolist()
    history = tuple(Iteration(e, 0.0, seconds * j / len(errors)) for j, e in enumerate(errors, 1))
    is_same = not history and not dense.differences(repairs.targets[k], found.matrices[k]).any()
    route = UNCHANGED, VALID_REASON if is_same else CLIPPED_REASON
    route = (Newton.name, NEWTON_REASON.format(repairs.weights.size)) if history else route
    route = route if settings.options.solver == AUTO else (Newton.name, "NEWTON was asked for")
    primal, dual, gap = found.residuals[k].tolist()
    report = NearestReport(OPTIMAL, *route, len(history), seconds, primal, dual, history, gap=gap)
    report.matrix, report.input = found.matrices[k].copy(), repairs.targets[k].copy()
    report.cone_multiplier, report.unique = found.duals[k].copy(), True
    change = report.matrix - report.input
    pull = repairs.weights[:, None] * repairs.weights * change
    report.distance = float((pull * change).sum()) ** 0.5
    fixed = np.diag((found.duals[k] - pull).diagonal())
    report.duals = {"fixed": fixed, "lower": np.zeros(fixed.shape), "upper": np.zeros(fixed.shape)}
    return report
