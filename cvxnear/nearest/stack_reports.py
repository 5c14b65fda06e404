"""The report on one matrix of a stack that was solved as one array, in NumPy."""

import numpy as np

from cvxnear.linalg import Array, dense
from cvxnear.model import Iteration
from cvxnear.model.result import OPTIMAL
from cvxnear.model.stack import Repaired
from cvxnear.nearest.call_settings import CallSettings
from cvxnear.nearest.final_matrix import MOVED_NOTE
from cvxnear.nearest.nearest_report import NearestReport
from cvxnear.nearest.rounding import RoundingGrid
from cvxnear.nearest.stack_reading import StackReading
from cvxnear.solve.stack_policy import stack_route


def member_report(
    reading: StackReading,
    repaired: Repaired,
    k: int,
    matrix: Array,
    settings: CallSettings,
    seconds: float,
) -> NearestReport:
    """The report on repair k, whose answer is `matrix` and whose share of the time is `seconds`."""
    repairs = reading.repairs
    optimum = repaired.matrices[k]
    target = repairs.targets[k].copy()
    cone_dual = repaired.duals[k].copy()
    errors = repaired.history[k][~np.isnan(repaired.history[k])].tolist()
    history = tuple(
        Iteration(error, 0.0, seconds * iteration / len(errors))
        for iteration, error in enumerate(errors, 1)
    )
    has_moved = bool(history) or bool(dense.differences(target, optimum).any())
    route, reason = stack_route(
        len(matrix), settings.options, repaired.is_by_admm[k], bool(history), has_moved
    )
    primal, dual, gap = repaired.residuals[k].tolist()
    if reading.squared_weights is None:
        weights = np.outer(_row(repairs.weights, k), _row(repairs.weights, k))
    else:
        weights = _row(reading.squared_weights, k)
    change = matrix - target
    report = NearestReport(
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
        matrix=matrix.astype(settings.dtype or matrix.dtype),
        input=target,
        distance=float(np.vdot(weights * change, change).real) ** 0.5,
        kind=settings.kind,
    )
    # Stationarity, gradient + Y = S, gives the multipliers Y of the limits.
    _add_limits(report, reading, k, optimum, cone_dual - weights * (optimum - target), settings)
    if scale := settings.rank_scale:
        report.input_ranks = reading.given[k].copy()
        report.ranks = scale.answer(matrix, report.input_ranks)
        if not (repairs.is_plain or settings.is_rounding):
            report.ranks = report.ranks.clip(_row(reading.lower, k), _row(reading.upper, k))
    if settings.is_rounding and (move := dense.largest(matrix - optimum)):
        grid = RoundingGrid(settings.decimals, settings.dtype)
        report.notes = (MOVED_NOTE.format(move, f"in rounding to {grid}", "rounding"),)
    return report


def _add_limits(
    report: NearestReport,
    reading: StackReading,
    k: int,
    optimum: Array,
    multipliers: Array,
    settings: CallSettings,
) -> None:
    """Share the multipliers out among the kinds of limit, and mark the limits that are reached."""
    n = len(optimum)
    is_diagonal = np.eye(n, dtype=bool)
    is_fixed = is_diagonal if reading.is_fixed is None else _row(reading.is_fixed, k)
    zeros = np.zeros((n, n))
    report.duals = {"fixed": multipliers * is_fixed, "lower": zeros, "upper": zeros.copy()}
    report.reached = {}
    if reading.repairs.is_plain:
        return
    if (is_listed := is_fixed & ~(is_diagonal & settings.keep_diagonal)).any():
        report.reached["fixed"] = is_listed
    deviations = np.sqrt(optimum.diagonal())
    allowed = settings.options.eps**0.5 * np.outer(deviations, deviations)  # as in `reached_limits`
    for kind, sign in (("lower", -1), ("upper", 1)):
        bound = _row(getattr(reading, kind), k)
        if np.isfinite(bound).any():
            bound = settings.rank_scale.to_pearson(bound) if settings.rank_scale else bound
            report.reached[kind] = np.abs(optimum - bound) <= allowed
            report.duals[kind] = np.maximum(sign * multipliers, 0) * (optimum == bound) * ~is_fixed


def _row(array: Array, k: int) -> Array:
    """Row k, or the one row that the whole stack shares."""
    return array[k if len(array) > 1 else 0]
