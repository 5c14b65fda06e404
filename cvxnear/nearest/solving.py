"""State one request as a CVXPY problem, solve it through the plugin, and report in its terms."""

import time
from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxnear.kernels.dense import Array
from cvxnear.model.result import INFEASIBLE, LOCAL, OPTIMAL
from cvxnear.nearest.answers import NearestError, NearestReport
from cvxnear.nearest.request import Request, Settings
from cvxnear.nearest.target import Notes, read_target
from cvxnear.nearest.terms import Limits, fill_missing, read_bound, read_fixed, read_weights
from cvxnear.plugin.job import Job
from cvxnear.plugin.solutions import report_of
from cvxnear.plugin.solvers import require_solver
from cvxnear.reporting.notices import Declined
from cvxnear.reporting.report import Conflict, Report

CONFLICTS_SHOWN = 6
KEPT_VARIANCES = "the kept variances"
LOCAL_NOTE = "The answer is a local optimum: another matrix of this rank may be nearer."


class Rule(NamedTuple):
    """A constraint, with its name for the user and the matrix of duals that it belongs to."""

    constraint: Any
    description: str
    dual: str = ""
    limits: Limits | None = None


def solve(request: Request) -> NearestReport:
    """A report of plain arrays. Raises NearestError unless its matrix is an optimum."""
    started, notes = time.perf_counter(), Notes()
    target = read_target(request, notes)
    weights = read_weights(request, target)
    lower, upper = read_bound(request, "lower"), read_bound(request, "upper")
    bounds = [bound for bound in (lower, upper) if bound is not None]
    aim, weights = fill_missing(request, target, weights, bounds, notes)

    X = cp.Variable(target.shape, symmetric=True, name=request.settings.name)
    rules = _rules(X, request.settings, target, read_fixed(request, target), lower, upper)
    error = X - aim if weights is None else cp.multiply(weights, X - aim)
    problem = cp.Problem(cp.Minimize(0.5 * cp.sum_squares(error)), [r.constraint for r in rules])
    found = _run(problem, request.settings, len(target))

    report = NearestReport(**vars(found), matrix=X.value, input=target)
    report.cone_multiplier, report.duals = rules[0].constraint.dual_value, _duals(rules, len(aim))
    report.conflicts = tuple(_labelled(c, rules, request) for c in found.conflicts)
    if X.value is not None:
        report.distance = _distance(X.value, target, weights)
    if report.status == LOCAL:
        notes.warnings.append(LOCAL_NOTE)
    report.warnings = tuple(notes.warnings)
    report.notes = (*notes.warnings, *notes.remarks, *found.notes)
    report.seconds = time.perf_counter() - started
    if report.status not in (OPTIMAL, LOCAL):
        raise NearestError(_failure(report, found) + _advice(report), report)
    return report


def _rules(
    X: cp.Variable,
    settings: Settings,
    target: Array,
    fixed: Limits | None,
    lower: Limits | None,
    upper: Limits | None,
) -> list[Rule]:
    """The cone comes first."""
    n, floor = len(target), settings.min_eig
    if floor:
        rules = [Rule(X >> floor * sp.eye(n, format="csc"), f"min_eig={floor:g}")]
    else:
        rules = [Rule(cp.constraints.PSD(X), "no negative eigenvalue")]
    if settings.keep_diagonal:
        values = np.ones(n) if settings.is_correlation else target.diagonal().copy()
        diagonal = Limits(np.arange(n), np.arange(n), values)
        name = "the unit diagonal" if settings.is_correlation else KEPT_VARIANCES
        rules.append(Rule(X[diagonal[:2]] == values, name, "fixed", diagonal))
    if fixed is not None:
        rules.append(Rule(X[fixed[:2]] == fixed.values, "the fixed entries", "fixed", fixed))
    if lower is not None:
        rules.append(Rule(X[lower[:2]] >= lower.values, "the lower bounds", "lower", lower))
    if upper is not None:
        rules.append(Rule(X[upper[:2]] <= upper.values, "the upper bounds", "upper", upper))
    return rules


class RankJob(Job):
    """No other method can take over, because none would keep the rank limit."""

    def recover(self, error: Exception) -> Any:
        if isinstance(error, Declined):
            raise ValueError(f"rank={self.options.rank} cannot be used here: {error}") from None
        raise cp.SolverError(f"numerical failure under the rank limit: {error}") from error


def _run(problem: cp.Problem, settings: Settings, n: int) -> Report:
    options, solver = settings.options, require_solver(settings.solver)
    if options.rank is not None and options.rank < n:
        job: Job = RankJob(problem, solver, replace(options, fallback=False), {}, False)
    else:
        job = Job(problem, solver, replace(options, rank=None), {}, False)
    solution = job.run()
    report = report_of(solution)
    if solution.status not in cp.settings.ERROR:
        problem.unpack(solution)
    return report


def _duals(rules: list[Rule], n: int) -> dict[str, Array]:
    """The multiplier of an entry off the diagonal is shared with its mirror image."""
    duals = {name: np.zeros((n, n)) for name in ("fixed", "lower", "upper")}
    for constraint, _, name, limits in rules:
        if limits is not None and constraint.dual_value is not None:
            half = np.ravel(constraint.dual_value) / 2
            duals[name][limits.rows, limits.columns] += half
            duals[name][limits.columns, limits.rows] += half
    return duals


def _distance(matrix: Array, target: Array, weights: Array | None) -> float:
    change = matrix - target
    if weights is not None:
        change *= weights
    change[np.isnan(change)] = 0.0
    return float(np.linalg.norm(change))


def _labelled(conflict: Conflict, rules: list[Rule], request: Request) -> Conflict:
    entries = tuple(
        (name, tuple(request.labels[k] for k in sorted(at))) for name, at in conflict.entries
    )
    number = conflict.constraint
    description = conflict.description if number is None else rules[number].description
    return Conflict(None, description, entries)


def _advice(report: NearestReport) -> str:
    if any(conflict.description == KEPT_VARIANCES for conflict in report.conflicts):
        return "\nWith keep_variances=False the variances could move to resolve this."
    return ""


def _failure(report: NearestReport, found: Report) -> str:
    if report.status == INFEASIBLE:
        lines = [f"\n  {conflict}" for conflict in report.conflicts[:CONFLICTS_SHOWN]]
        return "The constraints are infeasible. These cannot hold together:" + "".join(lines)
    return " ".join(
        [
            f"{report.route} did not converge (status {report.status}).",
            *found.notes[:1],
            "Allow more with max_iters or time_limit_secs, or ask for less with eps.",
            "This error's `report.matrix` is the last iterate.",
        ]
    )
