"""Solve one request, and report in the request's own terms."""

import time

import numpy as np

from cvxnear.linalg import Array
from cvxnear.nearest import shrinking
from cvxnear.nearest.arguments import EntryValues, find_gaps, read_bound, read_fixed, read_weights
from cvxnear.nearest.conflict_text import KEPT_VARIANCES
from cvxnear.nearest.failures import NOT_ROUNDED, explain_failure
from cvxnear.nearest.final_matrix import Finishing
from cvxnear.nearest.formulation import SIDES, Formulation, Restriction
from cvxnear.nearest.input_matrix import Notes, read_target
from cvxnear.nearest.magnitudes import frobenius_norm
from cvxnear.nearest.nearest_report import NearestError, NearestReport
from cvxnear.nearest.optimum import answer
from cvxnear.nearest.request import Request
from cvxnear.nearest.rounding import Grid


def solve_request(request: Request, full_output: bool) -> NearestReport:
    """A report of plain arrays. Raises NearestError unless its matrix is an optimum.

    An optimum has its duals and its distance only under `full_output`.
    """
    # Beside entries near 1e308 a difference or a margin can overflow, and compares rightly as inf.
    with np.errstate(over="ignore"):
        if request.settings.is_shrinking:
            return shrinking.solve(request, full_output)
        return _repair(request, full_output)


def _repair(request: Request, full_output: bool) -> NearestReport:
    started, notes, options = time.perf_counter(), Notes(), request.settings.options
    target = read_target(request, notes)
    formulation, gaps = _formulation(request, target, notes)
    found = answer(formulation, gaps, options, time.perf_counter() - started)
    report = NearestReport(**vars(found.report), matrix=found.matrix, input=target)
    report.loadings = found.loadings
    failure, finishing = "", Finishing(request, formulation, gaps, notes.warnings, started)
    if not found.is_optimum:
        failure = explain_failure(report, request, formulation, found, started)
    elif (matrix := finishing.finished(found)) is None:
        failure = NOT_ROUNDED.format(Grid(request.settings.decimals, request.settings.dtype))
    else:
        report.matrix = matrix
    if full_output or failure:
        report.cone_multiplier = found.cone_dual()
        report.duals = _dual_matrices(formulation, found.duals)
        if report.matrix is not None:
            report.distance = _distance(report.matrix, target, formulation.weights)
    report.warnings = tuple(notes.warnings)
    report.notes = (*notes.warnings, *notes.remarks, *found.report.notes)
    report.seconds = time.perf_counter() - started
    if failure:
        raise NearestError("\n".join([failure, *notes.warnings]), report)
    return report


def _formulation(request: Request, target: Array, notes: Notes) -> tuple[Formulation, Array | None]:
    """With the entries that are left to fill, if any."""
    settings, n, weights = request.settings, len(target), read_weights(request, target, notes)
    lower, upper = read_bound(request, "lower", notes), read_bound(request, "upper", notes)
    rank = settings.rank if settings.rank and settings.rank < n else None
    gaps = find_gaps(request, target, list(filter(None, (lower, upper))), notes, rank)
    if gaps is not None:
        weights = np.where(gaps, 0.0, 1.0 if weights is None else weights)
    variances = np.ones(n) if settings.is_correlation else target.diagonal().copy()
    diagonal = (
        EntryValues(np.arange(n), np.arange(n), variances) if settings.keep_diagonal else None
    )
    given = [
        ("fixed", "the unit diagonal" if settings.is_correlation else KEPT_VARIANCES, diagonal),
        ("fixed", "the fixed entries", read_fixed(request, target, notes)),
        ("lower", "the lower bounds", lower),
        ("upper", "the upper bounds", upper),
    ]
    restrictions = [Restriction(kind, text, limits) for kind, text, limits in given if limits]
    aim = np.where(missing, 0.0, target) if (missing := np.isnan(target)).any() else target
    shape = settings.max_condition, rank, settings.factors and min(settings.factors, n)
    return Formulation(request.name, aim, weights, settings.min_eig, restrictions, *shape), gaps


def _dual_matrices(formulation: Formulation, duals: list[Array]) -> dict[str, Array]:
    """The multiplier of an entry off the diagonal is shared with its mirror image."""
    matrices = {kind: np.zeros(formulation.target.shape) for kind in SIDES}
    for (kind, _, limits), dual in zip(formulation.restrictions, duals, strict=True):
        matrices[kind][limits.rows, limits.columns] += np.ravel(dual) / 2
        matrices[kind][limits.columns, limits.rows] += np.ravel(dual) / 2
    return matrices


def _distance(matrix: Array, target: Array, weights: Array | None) -> float:
    change = matrix - target
    if weights is not None:
        change *= weights
    change[np.isnan(change)] = 0.0
    return frobenius_norm(change)
