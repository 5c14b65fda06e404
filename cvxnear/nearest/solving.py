"""Solve one request in the core, and report in the request's own terms."""

import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.reductions.solution import Solution

from cvxnear import core
from cvxnear.kernels import Array
from cvxnear.model import Options
from cvxnear.model.result import INFEASIBLE, LOCAL, OPTIMAL
from cvxnear.nearest.answers import NearestError, NearestReport
from cvxnear.nearest.formulation import SIDES, Formulation, Restriction
from cvxnear.nearest.request import Request
from cvxnear.nearest.target import Notes, read_target
from cvxnear.nearest.terms import Limits, fill_missing, read_bound, read_fixed, read_weights
from cvxnear.plugin.fallback import Fallback, as_solver_errors
from cvxnear.plugin.solutions import attributes, report_of
from cvxnear.reporting.notices import Declined
from cvxnear.reporting.report import MOST_NAMED, Conflict, Report
from cvxnear.reporting.summary import summarise, warn_of_routes

KEPT_VARIANCES = "the kept variances"
LOCAL_NOTE = "The answer is a local optimum: another matrix of this rank may be nearer."


class Answer(NamedTuple):
    report: Report
    matrix: Array | None
    cone_dual: Callable[[], Array]  # it is only unpacked if it is needed
    duals: list[Array]  # of each restriction


def solve(request: Request, full_output: bool) -> NearestReport:
    """A report of plain arrays. Raises NearestError unless its matrix is an optimum.

    An optimum has its duals and its distance only under `full_output`.
    """
    started, notes, settings = time.perf_counter(), Notes(), request.settings
    target = read_target(request, notes)
    formulation = _formulation(request, target, notes)
    rank = settings.rank if settings.rank and settings.rank < len(target) else None
    answer = _answer(formulation, rank, settings.options, time.perf_counter() - started)
    if settings.options.verify:
        answer = _verified(answer, formulation, settings.options)
    found = answer.report
    report = NearestReport(**vars(found), matrix=answer.matrix, input=target)
    if full_output or report.status not in (OPTIMAL, LOCAL):
        report.cone_multiplier = answer.cone_dual()
        report.duals = _dual_matrices(formulation, answer.duals)
        if answer.matrix is not None:
            report.distance = _distance(answer.matrix, target, formulation.weights)
    if report.status == LOCAL:
        notes.warnings.append(LOCAL_NOTE)
    elif report.status == INFEASIBLE:
        report.conflicts = _conflicts(request, formulation, answer)
    report.warnings = tuple(notes.warnings)
    report.notes = (*notes.warnings, *notes.remarks, *found.notes)
    report.seconds = time.perf_counter() - started
    if report.status not in (OPTIMAL, LOCAL):
        raise NearestError(_failure(report, found), report)
    return report


def _formulation(request: Request, target: Array, notes: Notes) -> Formulation:
    settings, n, weights = request.settings, len(target), read_weights(request, target)
    lower, upper = read_bound(request, "lower"), read_bound(request, "upper")
    aim, weights = fill_missing(request, target, weights, list(filter(None, (lower, upper))), notes)
    variances = np.ones(n) if settings.is_correlation else target.diagonal().copy()
    diagonal = Limits(np.arange(n), np.arange(n), variances) if settings.keep_diagonal else None
    given = [
        ("fixed", "the unit diagonal" if settings.is_correlation else KEPT_VARIANCES, diagonal),
        ("fixed", "the fixed entries", read_fixed(request, target)),
        ("lower", "the lower bounds", lower),
        ("upper", "the upper bounds", upper),
    ]
    restrictions = [Restriction(kind, text, limits) for kind, text, limits in given if limits]
    return Formulation(settings.name, aim, weights, settings.min_eig, restrictions)


def _answer(formulation: Formulation, rank: int | None, options: Options, spent: float) -> Answer:
    model = formulation.model(rank)
    with as_solver_errors(options):
        try:
            (result,) = results = core.solve([model], options, spent=spent)
        except Declined as obstacle:
            if rank is None:
                raise
            raise ValueError(f"rank={rank} cannot be used here: {obstacle}") from None
    warn_of_routes(options.solver, results)
    matrix = None if result.x is None else model.blocks[0].value(result.x)
    cone_dual = partial(model.floors[0].cone.dual_matrix, result.multipliers[0])
    duals = formulation.duals(model.bounds, result.bound_multipliers)
    return Answer(summarise(results), matrix, cone_dual, duals)


def _verified(answer: Answer, formulation: Formulation, options: Options) -> Answer:
    """State the request again in CVXPY, for `verify` to check and, if that fails, for SCS."""
    name, target, weights, min_eig, restrictions = formulation
    X = cp.Variable(target.shape, symmetric=True, name=name)
    constraints = [X >> min_eig * np.eye(len(target))]
    for kind, _, (rows, columns, values) in restrictions:
        entries = X[rows, columns]
        sides = {"fixed": entries == values, "lower": entries >= values, "upper": entries <= values}
        constraints.append(sides[kind])
    error = X - target if weights is None else cp.multiply(weights, X - target)
    problem = cp.Problem(cp.Minimize(0.5 * cp.sum_squares(error)), constraints)
    duals = dict(zip((c.id for c in constraints), (answer.cone_dual(), *answer.duals), strict=True))
    point = {} if answer.matrix is None else {X.id: answer.matrix}
    ours = Solution(answer.report.status, np.inf, point, duals, attributes(answer.report))
    kept = Fallback(problem, options, {}, False).verified(ours)
    found = [kept.dual_vars.get(c.id, np.zeros(c.shape)) for c in constraints]
    return Answer(report_of(kept), kept.primal_vars.get(X.id), lambda: found[0], found[1:])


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
    floor, k = formulation.min_eig, np.arange(len(formulation.target))
    cone = f"min_eig={floor:g}" if floor else "no negative eigenvalue"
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
