"""Solve many small matrices as one array, where the request is of the simplest kind.

Only a matrix that draws no error, warning or note is taken. The others, and any that the solver
leaves without a verdict, are solved one by one, and so get exactly the answer of a single call.
"""

import time
from typing import NamedTuple

import numpy as np

from cvxnear.linalg import Array, dense
from cvxnear.model import Iteration
from cvxnear.model.result import OPTIMAL
from cvxnear.model.stack import Repaired, Repairs
from cvxnear.nearest.call_settings import CallSettings
from cvxnear.nearest.input_matrix import are_unremarkable, symmetric_part
from cvxnear.nearest.magnitudes import are_ordinary
from cvxnear.nearest.nearest_report import NearestReport
from cvxnear.nearest.request import EntryArguments
from cvxnear.solve.driver import solve_stack
from cvxnear.solve.policy import stack_route, takes_stack

# A chunk's Jacobians take this many numbers, which keeps them in the cache.
CHUNK_NUMBERS = 300_000


def can_vectorise(order: int, arguments: EntryArguments, settings: CallSettings) -> bool:
    """Whether matrices of this order can be solved as one array, with these aligned arguments.

    The request may have only a fixed diagonal, a floor, and a vector of positive weights.
    """
    if not (settings.is_simple and takes_stack(order, settings.options)):
        return False
    if settings.rank and settings.rank < order:
        return False
    weights, *others = arguments
    if any(argument is not None for argument in others):
        return False
    if weights is None:
        return True
    return weights.shape == (order,) and bool(((weights > 0) & are_ordinary(weights)).all())


def chunk_length(order: int) -> int:
    """How many matrices of this order are solved at once."""
    return max(CHUNK_NUMBERS // order**3, 1)


class SolvedChunk(NamedTuple):
    """The matrices of a chunk that were solved. The rest are left to be solved one by one."""

    positions: Array  # in the chunk
    matrices: Array
    reports: list[NearestReport]  # empty unless they were asked for


def solve_chunk(
    values: Array, weights: Array | None, settings: CallSettings, full_output: bool
) -> SolvedChunk:
    """Repair those of the matrices in `values`, of shape (count, n, n), that need no message."""
    started = time.perf_counter()
    count, order, _ = values.shape
    values = values.astype(float, copy=False)
    variances = np.ones((count, order)) if settings.is_correlation else values.diagonal(0, 1, 2)
    is_taken = are_unremarkable(values, settings) & (variances.min(axis=1) > settings.min_eig)
    is_taken &= are_ordinary(variances).all(axis=1)
    if not is_taken.any():
        return SolvedChunk(np.zeros(0, int), values[:0], [])
    if weights is None:
        weights = np.ones(order)
    repairs = Repairs(symmetric_part(values), variances, weights, settings.min_eig)
    if not is_taken.all():
        repairs = repairs.take(is_taken)
    try:
        repaired = solve_stack(repairs, settings.options)
    except np.linalg.LinAlgError:
        return SolvedChunk(np.zeros(0, int), values[:0], [])
    (optimal,) = repaired.is_optimal.nonzero()
    reports = []
    if full_output:
        seconds = (time.perf_counter() - started) / count
        reports = [_report(repairs, repaired, k, settings, seconds) for k in optimal.tolist()]
    (taken,) = is_taken.nonzero()
    return SolvedChunk(taken[optimal], repaired.matrices[optimal], reports)


def _report(
    repairs: Repairs, repaired: Repaired, k: int, settings: CallSettings, seconds: float
) -> NearestReport:
    """The report on matrix k of a solved stack, whose share of the time is `seconds`."""
    matrix = repaired.matrices[k].copy()
    target = repairs.targets[k].copy()
    cone_dual = repaired.duals[k].copy()
    errors = repaired.history[k][~np.isnan(repaired.history[k])].tolist()
    history = tuple(
        Iteration(error, 0.0, seconds * iteration / len(errors))
        for iteration, error in enumerate(errors, 1)
    )
    has_moved = bool(history) or bool(dense.differences(target, matrix).any())
    route, reason = stack_route(len(matrix), settings.options, bool(history), has_moved)
    primal, dual, gap = repaired.residuals[k].tolist()
    change = matrix - target
    gradient = repairs.weights[:, None] * repairs.weights * change
    # Stationarity, gradient + diag(y) = S, gives the multipliers y of the fixed diagonal.
    fixed = np.diag((cone_dual - gradient).diagonal())
    return NearestReport(
        OPTIMAL,
        route,
        reason,
        iterations=len(history),
        seconds=seconds,
        primal_residual=primal,
        dual_residual=dual,
        gap=gap,
        history=history,
        cone_multiplier=cone_dual,
        unique=True,
        matrix=matrix,
        input=target,
        distance=float((gradient * change).sum()) ** 0.5,
        duals={"fixed": fixed, "lower": np.zeros(fixed.shape), "upper": np.zeros(fixed.shape)},
    )
