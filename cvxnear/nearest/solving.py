"""Solve one request, and report in the request's own terms."""

import time
from dataclasses import replace
from functools import partial

import cvxpy as cp
import numpy as np

from cvxnear.kernels import Array
from cvxnear.model import Options
from cvxnear.model.result import INFEASIBLE, LOCAL
from cvxnear.nearest import shrinking
from cvxnear.nearest.answering import Answer, answer, verified
from cvxnear.nearest.answers import NearestError, NearestReport
from cvxnear.nearest.exactness import exact
from cvxnear.nearest.formulation import SIDES, Formulation, Restriction
from cvxnear.nearest.request import Request
from cvxnear.nearest.target import Notes, read_target
from cvxnear.nearest.terms import Limits, find_gaps, read_bound, read_fixed, read_weights
from cvxnear.reporting.report import MOST_NAMED, Conflict, Report

KEPT_VARIANCES = "the kept variances"
LOCAL_NOTE = "The answer is a local optimum: another matrix {} may be nearer."
INEXACT_NOTE = (
    "The limits leave so little room that they hold only to about eps={:g}, and not exactly."
)


def solve(request: Request, full_output: bool) -> NearestReport:
    """A report of plain arrays. Raises NearestError unless its matrix is an optimum.

    An optimum has its duals and its distance only under `full_output`.
    """
    if request.settings.is_shrinking:
        return shrinking.solve(request, full_output)
    started, notes, options = time.perf_counter(), Notes(), request.settings.options
    target = read_target(request, notes)
    formulation, gaps = _formulation(request, target, notes)
    found = answer(formulation, gaps, options, time.perf_counter() - started)
    if options.verify:
        found = verified(found, formulation, options)
    report = NearestReport(**vars(found.report), matrix=found.matrix, input=target)
    report.loadings = found.loadings
    if found.is_optimum:
        report.matrix = _finished(found, formulation, gaps, request, notes, started)
    elif report.status == INFEASIBLE:
        report.conflicts = _conflicts(request, formulation, found)
    if full_output or not found.is_optimum:
        report.cone_multiplier = found.cone_dual()
        report.duals = _dual_matrices(formulation, found.duals)
        if report.matrix is not None:
            report.distance = _distance(report.matrix, target, formulation.weights)
    report.warnings = tuple(notes.warnings)
    report.notes = (*notes.warnings, *notes.remarks, *found.report.notes)
    report.seconds = time.perf_counter() - started
    if not found.is_optimum:
        raise NearestError(_failure(report, found.report), report)
    return report


def _formulation(request: Request, target: Array, notes: Notes) -> tuple[Formulation, Array | None]:
    """With the entries that are left to fill, if any."""
    settings, n, weights = request.settings, len(target), read_weights(request, target)
    lower, upper = read_bound(request, "lower"), read_bound(request, "upper")
    rank = settings.rank if settings.rank and settings.rank < n else None
    gaps = find_gaps(request, target, list(filter(None, (lower, upper))), notes, rank)
    if gaps is not None:
        weights = np.where(gaps, 0.0, 1.0 if weights is None else weights)
    variances = np.ones(n) if settings.is_correlation else target.diagonal().copy()
    diagonal = Limits(np.arange(n), np.arange(n), variances) if settings.keep_diagonal else None
    given = [
        ("fixed", "the unit diagonal" if settings.is_correlation else KEPT_VARIANCES, diagonal),
        ("fixed", "the fixed entries", read_fixed(request, target)),
        ("lower", "the lower bounds", lower),
        ("upper", "the upper bounds", upper),
    ]
    restrictions = [Restriction(kind, text, limits) for kind, text, limits in given if limits]
    aim = np.where(missing, 0.0, target) if (missing := np.isnan(target)).any() else target
    shape = settings.max_condition, rank, settings.factors and min(settings.factors, n)
    return Formulation(request.name, aim, weights, settings.min_eig, restrictions, *shape), gaps


def _finished(
    found: Answer,
    formulation: Formulation,
    gaps: Array | None,
    request: Request,
    notes: Notes,
    started: float,
) -> Array:
    """The optimum as it is handed over, with all that its user must know about it."""
    assert found.matrix is not None
    if gaps is not None:
        notes.warnings.append(
            f"Missing entries were filled {found.filling} They are {request.entries(gaps)}."
        )
    if found.report.status == LOCAL:
        shape = "of this rank" if formulation.rank else "with as many factors"
        notes.warnings.append(LOCAL_NOTE.format(shape))
    if formulation.rank or formulation.factors:  # their limits hold to rounding
        return formulation.snapped(found.matrix)
    options, again = request.settings.options, partial(_again, gaps=gaps, started=started)
    matrix = exact(found.matrix, formulation, options, found.report.iterations, again)
    if matrix is None:
        notes.warnings.append(INEXACT_NOTE.format(options.eps))
    return found.matrix if matrix is None else matrix


def _again(
    formulation: Formulation, options: Options, gaps: Array | None, started: float
) -> Array | None:
    """The optimum of a further solve. AUTO takes over, unannounced, from a solver that cannot."""
    try:
        found = answer(formulation, gaps, options, time.perf_counter() - started)
    except cp.SolverError:
        if options.solver == "AUTO":
            return None
        automatic = replace(options, solver="AUTO", r=None, s=None, accelerate=None)
        return _again(formulation, automatic, gaps, started)
    return found.matrix if found.is_optimum else None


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
    return float(np.linalg.norm(change))


def _conflicts(request: Request, formulation: Formulation, answer: Answer) -> tuple[Conflict, ...]:
    """The entries that the certificate weighs on most; for the cone, those of its diagonal."""
    floor, k = formulation.floor, np.arange(len(formulation.target))
    cone = f"min_eig={floor:g}" if floor else "no negative eigenvalue"
    if formulation.max_condition:
        cone += f", and max_condition={formulation.max_condition:g}"
    parts = [(cone, k, k, answer.cone_dual().diagonal())]
    for (_, description, limits), dual in zip(formulation.restrictions, answer.duals, strict=True):
        parts.append((description, limits.rows, limits.columns, dual))
    conflicts, labels = [], request.labels
    for description, rows, columns, dual in parts:
        count = min(np.count_nonzero(dual), MOST_NAMED)
        used = np.argsort(-np.abs(dual), kind="stable")[:count]
        pairs = sorted(zip(columns[used].tolist(), rows[used].tolist(), strict=True))
        entries = tuple((formulation.name, (labels[i], labels[j])) for j, i in pairs)
        conflicts += [Conflict(None, description, entries)] if entries else []
    return tuple(conflicts)


def _failure(report: NearestReport, found: Report) -> str:
    if report.status == INFEASIBLE:
        lines = ["The constraints are infeasible. These cannot hold together:"]
        lines += [f"  {conflict}" for conflict in report.conflicts]
        if any(conflict.description == KEPT_VARIANCES for conflict in report.conflicts):
            lines.append("With keep_variances=False the variances could move to resolve this.")
        return "\n".join(lines)
    return (
        f"{report.route} did not converge (status {report.status}). {''.join(found.notes[:1])} "
        "Allow more with max_iters or time_limit_secs, or ask for less with eps. "
        "This error's `report.matrix` is the last iterate."
    )
