"""What the error says when a request has no answer."""

import numpy as np

from cvxnear.linalg import Array
from cvxnear.model.result import INFEASIBLE
from cvxnear.nearest.answer import Answer
from cvxnear.nearest.conflict_text import KEPT_VARIANCES, describe_conflicts
from cvxnear.nearest.conflicts import diagnose
from cvxnear.nearest.diagnosis import Diagnosis
from cvxnear.nearest.formulation import Formulation
from cvxnear.nearest.nearest_report import NearestReport
from cvxnear.nearest.request import Request
from cvxnear.reporting.report import MOST_NAMED, Conflict

NOT_ROUNDED = (
    "No matrix with {} was found near the optimum that passes Cholesky within the limits: they "
    "may force it to be singular, as a correlation fixed at 1 does, or a variance may be too small "
    "or too large to be held. This error's `report.matrix` is the answer before rounding."
)


def explain_failure(
    report: NearestReport,
    request: Request,
    formulation: Formulation,
    answer: Answer,
    started: float,
) -> str:
    """The error message for a solve that did not converge, or found the constraints infeasible.

    In the latter case it also fills in the report's `conflicts` and `amounts`.
    """
    if report.status != INFEASIBLE:
        cause = report.notes[0] if report.notes else ""
        return (
            f"{report.route} did not converge (status {report.status}). {cause} "
            "Allow more with max_iters or time_limit_secs, or ask for less with eps. "
            "This error's `report.matrix` is the last iterate."
        )
    diagnosis = diagnose(formulation, answer.scaling, request.settings, started)
    if diagnosis:
        involvement = _involvement_in_relaxation(diagnosis, request, formulation)
        report.conflicts = _name_conflicts(involvement, request, formulation)
        report.amounts = diagnosis.amounts
    else:
        certificate = [*answer.duals, answer.cone_dual().diagonal()]
        report.conflicts = _name_conflicts(certificate, request, formulation)
    if diagnosis and not formulation.is_real_form:  # whose limits are not those that the user gave
        text = describe_conflicts(diagnosis, request)
    else:
        text = _describe_certificate(report, request, formulation)
    if any(conflict.description == KEPT_VARIANCES for conflict in report.conflicts):
        text += "\nWith keep_variances=False the variances could move to resolve this."
    return f"The constraints are infeasible. {text}"


def _describe_certificate(report: NearestReport, request: Request, formulation: Formulation) -> str:
    """List the report's conflicts, and name any kept variance that is below the floor."""
    settings = request.settings
    if settings.is_correlation and settings.min_eig > 1:
        return f"min_eig={settings.min_eig:g} is above the unit diagonal."
    lines = ["These cannot hold together:", *(f"  {conflict}" for conflict in report.conflicts)]
    variances = formulation.target.diagonal()[: len(request.values)]
    least_allowed = max(settings.min_eig, variances.max() / (settings.max_condition or np.inf))
    is_too_low = variances < least_allowed
    if is_too_low.any() and settings.keep_diagonal and not settings.is_correlation:
        entries = request.entries_with_values(np.diag(is_too_low), formulation.target)
        lines.append(f"{entries}, which is too low.")
    return "\n".join(lines)


def _involvement_in_relaxation(
    diagnosis: Diagnosis, request: Request, formulation: Formulation
) -> list[Array]:
    """How far each entry of each constraint is relaxed, and last, the total for each variable.

    The totals stand for the cone and for a kept diagonal, which are never relaxed themselves.
    """
    amounts = diagnosis.amounts
    involvement = [
        amounts[kind][rows, columns] for kind, _, (rows, columns, _) in formulation.constraints
    ]
    by_variable = np.sum([np.abs(amount) for amount in amounts.values()], axis=0).sum(axis=1)
    if request.settings.keep_diagonal:
        involvement[0] = by_variable
    return [*involvement, by_variable]


def _name_conflicts(
    involvement: list[Array], request: Request, formulation: Formulation
) -> tuple[Conflict, ...]:
    """A Conflict for each constraint that is involved, with the entries that are most so.

    `involvement` has a number for each entry of each constraint, and last, for each variable in the
    cone. Zero means that it takes no part.
    """
    cone = f"min_eig={formulation.floor:g}" if formulation.floor else "no negative eigenvalue"
    if formulation.max_condition:
        cone += f", and max_condition={formulation.max_condition:g}"
    if request.settings.trace:
        cone += f", and trace={request.settings.trace:g}"
    diagonal = np.arange(len(formulation.target))
    constraints = [(text, rows, columns) for _, text, (rows, columns, _) in formulation.constraints]
    constraints.append((cone, diagonal, diagonal))
    labels = request.labels
    conflicts = []
    for (description, rows, columns), sizes in zip(constraints, involvement, strict=True):
        count = min(np.count_nonzero(sizes), MOST_NAMED)
        largest = np.argsort(-np.abs(sizes), kind="stable")[:count]
        # The real form of a complex matrix has each entry in several places.
        pairs = np.sort(np.column_stack([rows[largest], columns[largest]]) % len(labels))
        by_column = sorted({(j, i) for i, j in pairs.tolist()})
        entries = tuple((formulation.name, (labels[i], labels[j])) for j, i in by_column)
        if entries:
            conflicts.append(Conflict(None, description, entries))
    return tuple(conflicts)
