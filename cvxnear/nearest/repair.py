"""Repair one matrix: read its request, solve it, and report in the request's terms."""

import time

import numpy as np

from cvxnear.linalg import Array
from cvxnear.nearest.answer import Answer
from cvxnear.nearest.arguments import find_gaps, read_bound, read_fixed, read_weights
from cvxnear.nearest.call_settings import CallSettings
from cvxnear.nearest.changes import reached_limits
from cvxnear.nearest.conflict_text import KEPT_VARIANCES
from cvxnear.nearest.failures import NOT_ROUNDED, explain_failure
from cvxnear.nearest.final_matrix import FinalMatrix
from cvxnear.nearest.formulation import SIDES, EntryConstraint, EntryValues, Formulation
from cvxnear.nearest.hermitian import complex_form, real_formulation
from cvxnear.nearest.input_matrix import read_matrix
from cvxnear.nearest.magnitudes import frobenius_norm
from cvxnear.nearest.nearest_report import NearestError, NearestReport
from cvxnear.nearest.optimum import find_optimum
from cvxnear.nearest.request import Notes, Request
from cvxnear.nearest.shrinking import shrink_request
from cvxnear.reporting.errors import as_solver_errors


def solve_request(request: Request, full_output: bool) -> NearestReport:
    """Repair or shrink one matrix, and return a report of plain arrays.

    Raises NearestError unless there is an optimum. Its duals, its input and its distance are only
    filled in under `full_output`.
    """
    # Beside entries near 1e308 a difference or a margin can overflow, and compares rightly as inf.
    with np.errstate(over="ignore"), as_solver_errors(request.settings.options):
        if request.settings.is_shrinking:
            return shrink_request(request, full_output)
        return _repair(request, full_output)


def _repair(request: Request, full_output: bool) -> NearestReport:
    """Find the nearest matrix, make it exact or round it, and fill in the report."""
    started = time.perf_counter()
    notes = Notes()
    given = read_matrix(request, notes)
    stated, gaps = _formulate(request, given, notes)
    scale = request.settings.rank_scale
    formulation = scale.converted(stated) if scale else stated
    if np.iscomplexobj(given):
        formulation, gaps = real_formulation(stated, gaps)
    spent = time.perf_counter() - started
    answer = find_optimum(formulation, gaps, request.settings.options, spent)
    report = NearestReport(**vars(answer.report), matrix=answer.matrix, kind=request.settings.kind)
    report.loadings = answer.loadings
    failure = ""
    if answer.is_optimum:
        final = FinalMatrix(request, formulation, gaps, answer, notes, started)
        matrix = final.build()
        if matrix is None:
            failure = NOT_ROUNDED.format(final.grid)
        else:
            report.matrix = matrix
            if full_output:
                final.note_any_move(matrix)
    else:
        failure = explain_failure(report, request, formulation, answer, started)
    if full_output or failure:
        report.cone_multiplier = answer.cone_dual()
        report.duals = _dual_matrices(formulation, answer, report.cone_multiplier)
    if formulation.is_real_form:
        report.map_matrices(complex_form)
    if full_output or failure:
        _compare_with_input(report, given, stated, answer.matrix, request.settings)
    report.warnings = tuple(notes.warnings)
    report.notes = (*notes.warnings, *notes.remarks, *answer.report.notes)
    report.seconds = time.perf_counter() - started
    if failure:
        raise NearestError("\n".join([failure, *notes.warnings]), report)
    return report


def _compare_with_input(
    report: NearestReport,
    given: Array,
    stated: Formulation,
    optimum: Array | None,
    settings: CallSettings,
) -> None:
    """Fill in the input, the distance, the limits that are reached, and any rank correlations.

    `given` and `stated` are on the user's scale. The `optimum` is from before any rounding.
    """
    scale = settings.rank_scale
    report.input = scale.to_pearson(given) if scale else given
    report.input_ranks = given if scale else None
    if optimum is None:
        return
    report.distance = _distance(report.matrix, report.input, stated.weights)
    if scale:
        report.ranks = scale.answer(report.matrix, given, stated)
        stated = scale.converted(stated)
    if np.iscomplexobj(given):
        optimum = complex_form(optimum)
    limits = stated.constraints[int(settings.keep_diagonal) :]  # a kept diagonal is the first
    report.reached = reached_limits(optimum, limits, settings.options.eps)


def _formulate(request: Request, target: Array, notes: Notes) -> tuple[Formulation, Array | None]:
    """The request as a Formulation, and a mask of the missing entries to fill, if there are any."""
    settings = request.settings
    n = len(target)
    if np.iscomplexobj(target):
        settings.refuse_for_complex(lower=request.arguments.lower, upper=request.arguments.upper)
    weights = read_weights(request, target, notes)
    lower = read_bound(request, "lower", notes)
    upper = read_bound(request, "upper", notes)
    rank = settings.rank if settings.rank and settings.rank < n else None
    factors = min(settings.factors, n) if settings.factors else None
    gaps = find_gaps(request, target, [bound for bound in (lower, upper) if bound], notes, rank)
    if gaps is not None:
        weights = np.where(gaps, 0.0, 1.0 if weights is None else weights)
    constraints = []
    if settings.keep_diagonal:
        constraints.append(_diagonal_constraint(target, settings.is_correlation))
    if fixed := read_fixed(request, target, notes):
        constraints.append(EntryConstraint("fixed", "the fixed entries", fixed))
    if lower:
        constraints.append(EntryConstraint("lower", "the lower bounds", lower))
    if upper:
        constraints.append(EntryConstraint("upper", "the upper bounds", upper))
    is_missing = np.isnan(target)
    if is_missing.any():
        target = np.where(is_missing, 0.0, target)
    formulation = Formulation(
        request.name,
        target,
        weights,
        settings.min_eig,
        constraints,
        settings.max_condition,
        rank,
        factors,
        settings.trace,
    )
    return formulation, gaps


def _diagonal_constraint(target: Array, is_correlation: bool) -> EntryConstraint:
    """Fix the diagonal: at 1 for correlations, and else at the target's variances."""
    index = np.arange(len(target))
    description = "the unit diagonal" if is_correlation else KEPT_VARIANCES
    variances = np.ones(len(target)) if is_correlation else target.diagonal().copy()
    return EntryConstraint("fixed", description, EntryValues(index, index, variances))


def _dual_matrices(formulation: Formulation, answer: Answer, cone_dual: Array) -> dict[str, Array]:
    """The duals as one symmetric matrix for each kind of constraint.

    An entry and its mirror image get half of their constraint's dual each. The trace's goes on
    the diagonal of the fixed entries.
    """
    matrices = {kind: np.zeros(formulation.target.shape) for kind in SIDES}
    for (kind, _, entries), dual in zip(formulation.constraints, answer.duals, strict=True):
        matrices[kind][entries.rows, entries.columns] += np.ravel(dual) / 2
        matrices[kind][entries.columns, entries.rows] += np.ravel(dual) / 2
    if formulation.trace:
        of_trace = formulation.trace_dual(answer.matrix, cone_dual, answer.duals)
        matrices["fixed"][np.diag_indices(len(cone_dual))] += of_trace
    return matrices


def _distance(matrix: Array, target: Array, weights: Array | None) -> float:
    """‖weights ∘ (matrix − target)‖_F, over the entries where the target is not NaN."""
    change = matrix - target
    if weights is not None:
        change *= weights
    change[np.isnan(change)] = 0.0
    return frobenius_norm(change)
