"""The report and the warnings that the solver's results give, whichever door asked for them."""

from collections.abc import Sequence

from cvxnear.judge.verdict import overall
from cvxnear.methods.general_solvers import GENERAL_SOLVERS
from cvxnear.model.result import OPTIMAL, Result
from cvxnear.reporting.notices import warn_caller, warn_of_fallback
from cvxnear.reporting.report import Report

UNIQUENESS_NOTES = {
    False: "The answer is not unique: entries without weight can move without changing the value.",
    None: "The answer may not be unique: some unknowns have no weight in the objective.",
}


def summarise(results: Sequence[Result]) -> Report:
    """One report for the independent parts of a problem."""
    whole = Result.summary(overall(results), results)
    report = Report(
        whole.status,
        whole.route,
        whole.reason,
        len(whole.history),
        whole.seconds,
        whole.primal_residual,
        whole.dual_residual,
        tuple(whole.history),
        unique=whole.unique,
        notes=tuple(whole.notes),
        gap=whole.gap,
    )
    if report.status == OPTIMAL and not report.unique:
        report.notes += (UNIQUENESS_NOTES[report.unique],)
    if (count := len(results)) > 1:
        report.notes += (f"The model has {count} independent parts, which were solved apart.",)
    return report


def warn_of_routes(solver: str, results: Sequence[Result]) -> None:
    """Warn once if `solver` declined a part, and once if Clarabel or SCS took one over."""
    declined = next((result for result in results if result.declined), None)
    if declined:
        warn_of_fallback(solver, declined.declined, declined.route)
    for result in results:
        if GENERAL_SOLVERS.keys() & result.route.split("+"):
            warn_caller(f"{result.route} took over, because {result.reason}.")
            break
