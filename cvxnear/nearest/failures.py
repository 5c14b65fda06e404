"""What the error says when a request has no answer."""

import numpy as np

from cvxnear.model.result import INFEASIBLE
from cvxnear.nearest.conflict_text import KEPT_VARIANCES, describe
from cvxnear.nearest.conflicts import Diagnosis, diagnose
from cvxnear.nearest.formulation import Formulation
from cvxnear.nearest.nearest_report import NearestReport
from cvxnear.nearest.optimum import Answer
from cvxnear.nearest.request import Request
from cvxnear.reporting.report import MOST_NAMED, Conflict

NOT_ROUNDED = (
    "No matrix with {} was found near the optimum that passes Cholesky within the limits: they "
    "may force it to be singular, as a correlation fixed at 1 does, or a variance may be too small "
    "or too large to be held. This error's `report.matrix` is the answer before rounding."
)


def explain_failure(
    report: NearestReport, request: Request, formulation: Formulation, found: Answer, started: float
) -> str:
    """The message. For a conflict, it also fills in the report's `conflicts` and `amounts`."""
    if report.status != INFEASIBLE:
        stall = "".join(report.notes[:1])
        return (
            f"{report.route} did not converge (status {report.status}). {stall} "
            "Allow more with max_iters or time_limit_secs, or ask for less with eps. "
            "This error's `report.matrix` is the last iterate."
        )
    diagnosis = diagnose(formulation, found.scaling, request.settings, started)
    report.conflicts = _conflicts(request, formulation, found, diagnosis)
    report.amounts = diagnosis.amounts if diagnosis else None
    text = (
        describe(diagnosis, request)
        if diagnosis
        else _without_relaxation(report, request, formulation)
    )
    if any(conflict.description == KEPT_VARIANCES for conflict in report.conflicts):
        text += "\nWith keep_variances=False the variances could move to resolve this."
    return f"The constraints are infeasible. {text}"


def _without_relaxation(report: NearestReport, request: Request, formulation: Formulation) -> str:
    settings, variances = request.settings, formulation.target.diagonal()
    if settings.is_correlation and settings.min_eig > 1:
        return f"min_eig={settings.min_eig:g} is above the unit diagonal."
    lines = ["These cannot hold together:", *(f"  {conflict}" for conflict in report.conflicts)]
    low = variances < max(settings.min_eig, variances.max() / (settings.max_condition or np.inf))
    if low.any() and settings.keep_diagonal and not settings.is_correlation:
        lines.append(f"{request.quoted(np.diag(low), formulation.target)}, which is too low.")
    return "\n".join(lines)


def _conflicts(
    request: Request, formulation: Formulation, answer: Answer, diagnosis: Diagnosis | None
) -> tuple[Conflict, ...]:
    """The entries that weigh most in the relaxation, or else in the certificate."""
    floor, k = formulation.floor, np.arange(len(formulation.target))
    cone = f"min_eig={floor:g}" if floor else "no negative eigenvalue"
    if formulation.max_condition:
        cone += f", and max_condition={formulation.max_condition:g}"
    weights = [*answer.duals, answer.cone_dual().diagonal()]
    if diagnosis:
        weights = [diagnosis.amounts[own.kind][own.limits[:2]] for own in formulation.restrictions]
        weights.append(sum(map(np.abs, diagnosis.amounts.values()), np.zeros((k.size, 1))).sum(1))
        weights[0] = weights[-1] if request.settings.keep_diagonal else weights[0]
    places = [(own.description, *own.limits[:2]) for own in formulation.restrictions]
    conflicts, labels = [], request.labels
    for (description, rows, columns), own in zip([*places, (cone, k, k)], weights, strict=True):
        used = np.argsort(-np.abs(own), kind="stable")[: min(np.count_nonzero(own), MOST_NAMED)]
        pairs = sorted(zip(columns[used].tolist(), rows[used].tolist(), strict=True))
        entries = tuple((formulation.name, (labels[i], labels[j])) for j, i in pairs)
        conflicts += [Conflict(None, description, entries)] if entries else []
    return tuple(conflicts)
