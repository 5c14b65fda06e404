"""Solve many small matrices as one array, where the request is of the simplest kind.

Only a matrix that draws no error, warning or note is taken. The others, and any that the solver
leaves without a verdict, are solved one by one, and so get exactly the answer of a single call.
"""

import time
from typing import NamedTuple

import numpy as np

from cvxnear.linalg import Array, dense
from cvxnear.model import Iteration, Options
from cvxnear.model.result import OPTIMAL
from cvxnear.model.stack import Repaired, Repairs
from cvxnear.nearest.call_settings import CallSettings
from cvxnear.nearest.hermitian import complex_form, real_form
from cvxnear.nearest.input_matrix import are_unremarkable, symmetric_part
from cvxnear.nearest.magnitudes import are_ordinary
from cvxnear.nearest.nearest_report import NearestReport
from cvxnear.nearest.request import EntryArguments
from cvxnear.solve.driver import solve_stack
from cvxnear.solve.policy import stack_route, takes_stack

# A chunk's Jacobians take this many numbers, which keeps them in the cache.
CHUNK_NUMBERS = 300_000


def can_vectorise(values: Array, arguments: EntryArguments, settings: CallSettings) -> bool:
    """Whether a matrix, or a stack, can be solved as one array, with these aligned arguments.

    The request may have only a fixed diagonal, a floor, and one vector of weights, or one each.
    """
    n = values.shape[-1]
    if not (settings.is_simple and takes_stack(_real_order(values), settings.options)):
        return False
    if settings.rank and settings.rank < n:
        return False
    if np.iscomplexobj(values) and (settings.rank or settings.rank_scale):
        return False
    weights, *others = arguments
    if any(argument is not None for argument in others):
        return False
    return weights is None or weights.shape in ((n,), values.shape[:-1])


def chunk_length(values: Array) -> int:
    """How many of these matrices are solved at once."""
    return max(CHUNK_NUMBERS // _real_order(values) ** 3, 1)


def _real_order(values: Array) -> int:
    """The order of the real matrices that are solved in the place of these."""
    return values.shape[-1] * (2 if values.dtype.kind == "c" else 1)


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
    values = values.astype(np.result_type(values, float), copy=False)
    variances = (
        np.ones((count, order)) if settings.is_correlation else values.diagonal(0, 1, 2).real
    )
    is_taken = are_unremarkable(values, settings) & (variances.min(axis=1) > settings.min_eig)
    is_taken &= are_ordinary(variances).all(axis=1)
    if weights is None:
        weights = np.ones(order)
    else:
        is_taken &= ((weights > 0) & are_ordinary(weights)).all(axis=-1)
    (taken,) = is_taken.nonzero()
    if not taken.size:
        return SolvedChunk(taken, values[:0], [])
    if taken.size < count:
        values = values[taken]
        variances = variances[taken]
        weights = weights[taken] if weights.ndim > 1 else weights
    given = symmetric_part(values)
    scale = settings.rank_scale
    repairs = Repairs(
        scale.to_pearson(given) if scale else given, variances, weights, settings.min_eig
    )
    try:
        repaired = _solve(repairs, settings.options)
    except np.linalg.LinAlgError:
        return SolvedChunk(taken[:0], values[:0], [])
    (optimal,) = repaired.is_optimal.nonzero()
    reports = []
    if full_output:
        seconds = (time.perf_counter() - started) / count
        reports = [_report(repairs, repaired, k, settings, seconds) for k in optimal.tolist()]
        if scale:
            for report, ranks in zip(reports, given[optimal], strict=True):
                report.input_ranks = ranks.copy()
                report.ranks = scale.answer(report.matrix, ranks)
    return SolvedChunk(taken[optimal], repaired.matrices[optimal], reports)


def _solve(repairs: Repairs, options: Options) -> Repaired:
    """Solve repairs that may be complex, or have a vector of weights each, as ones that do not."""
    targets, variances, weights, floor = repairs
    if targets.dtype.kind == "c":
        doubled = Repairs(real_form(targets), np.tile(variances, 2), np.tile(weights, 2), floor)
        real = _solve(doubled, options)
        return real._replace(matrices=complex_form(real.matrices), duals=complex_form(real.duals))
    if weights.ndim == 1:
        return solve_stack(repairs, options)
    # In Z = W^½ (X − floor·I) W^½ there are neither weights nor a floor.
    identity = np.eye(weights.shape[1])
    roots = np.sqrt(weights[:, :, None] * weights[:, None])
    slacks = roots * (targets - floor * identity)
    plain = Repairs(slacks, weights * (variances - floor), identity.diagonal(), 0.0)
    repaired = solve_stack(plain, options)
    covariances = np.where(repaired.matrices == slacks, targets, repaired.matrices / roots)
    matrices = np.where(identity, variances[:, None], covariances)
    return repaired._replace(matrices=matrices, duals=repaired.duals * roots)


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
    weights = repairs.weights[k] if repairs.weights.ndim > 1 else repairs.weights
    gradient = np.outer(weights, weights) * change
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
        distance=float(np.vdot(gradient, change).real) ** 0.5,
        duals={"fixed": fixed, "lower": np.zeros(fixed.shape), "upper": np.zeros(fixed.shape)},
        kind=settings.kind,
        reached={},
    )
