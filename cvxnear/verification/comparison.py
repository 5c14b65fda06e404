"""Compare an answer with an independent solve, which may itself be inaccurate."""

from contextlib import suppress
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxnear.verification import farkas, kkt
from cvxnear.verification.arrays import largest
from cvxnear.verification.checks import Check
from cvxnear.verification.conditions import Duals
from cvxnear.verification.linear import Unsupported
from cvxnear.verification.reference import Reference
from cvxnear.verification.statement import Statement
from cvxnear.verification.stationarity import Lagrangian
from cvxnear.verification.tape import Values

NAME = "cross-check"
SAME_POINT = 10  # points within this many tolerances agree: both solves have their own error


def compare_point(answer: kkt.Candidate, duals: Duals, reference: Reference, proved: bool) -> Check:
    """Compare objective values. `proved` says that the answer met every KKT condition."""
    statement, tol, solver = answer.statement, answer.tol, reference.solver
    accurate = reference.status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED)
    if reference.point is None:
        # A feasible point refutes "infeasible", and a KKT point refutes "unbounded" too.
        decisive = accurate and not proved and reference.status == cp.UNBOUNDED
        return Check(NAME, False if decisive else None, note=f"{solver} says {reference.status}")
    values = statement.tape.forward(reference.point)
    unit = _objective_unit(answer)
    excess = (statement.cost(answer.values) - statement.cost(values)) / unit
    apart = answer.units.distance(answer.values, reference.point)

    def verdict(passed: bool | None, note: str) -> Check:
        return Check(NAME, passed, abs(excess), tol, note)

    if not accurate and not (proved and abs(excess) <= tol):
        return verdict(None, f"{solver} ended {reference.status}")
    if abs(excess) <= tol:
        if apart <= SAME_POINT * tol:
            return verdict(True, f"{solver} agrees; variables within {apart:.0e}")
        if not proved and _refuted_by(values, reference.duals, answer):
            return verdict(False, f"{apart:.0e} from {solver}, and not optimal for its duals")
        return verdict(True, f"{solver} agrees in value; its variables differ by {apart:.0e}")
    if excess < 0:
        return verdict(None, f"{solver} is worse, so it is inaccurate or the answer is infeasible")
    if proved and excess - _bought(answer, duals, values) / unit <= tol:
        return verdict(None, f"{solver} is better only by violating the constraints")
    return verdict(False, f"{solver} found a better point")


def compare_status(
    statement: Statement, status: str, certificate: Duals | None, reference: Reference
) -> Check:
    """Compare a claim of infeasibility or unboundedness, given its certificate if that passed."""
    note = f"{reference.solver} says {reference.status}"
    if reference.status in (cp.INFEASIBLE, cp.UNBOUNDED) and reference.status in status:
        return Check(NAME, True, note=note)
    if reference.status not in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED):
        return Check(NAME, None, note=note)
    if certificate is not None and reference.point is not None:
        values = statement.tape.forward(reference.point)
        if farkas.combination(kkt.signed(certificate), values) > 0:
            return Check(NAME, None, note=f"{note}, but its point violates the constraints")
    return Check(NAME, False, note=note)


def _objective_unit(answer: kkt.Candidate) -> float:
    """How much the objective can change when each variable moves by its size."""
    statement, units = answer.statement, answer.units
    worst_case = statement.objective_tape.spread(answer.values, units.size, 1)
    return units.cost + largest(worst_case.get(statement.objective, 0.0))


def _refuted_by(values: Values, duals: Duals, answer: kkt.Candidate) -> bool:
    """Whether these duals prove the reference's point optimal, and yet fail at the answer.

    Optimal duals fit every optimal point, so this tells a second optimum from an error.
    """
    with suppress(Unsupported):
        if all(check.passed for check in replace(answer, values=values).optimality(duals)):
            return any(check.passed is False for check in answer.optimality(duals))
    return False


def _bought(answer: kkt.Candidate, duals: Duals, values: Values) -> float:
    """The most that a point's violations can gain, at the prices of the answer's multipliers."""
    statement = answer.statement
    gain = sum(np.sum(np.abs(y) * c.violation(values, 1.0)) for c, y in duals.items())
    lagrangian = Lagrangian(statement, answer.values, answer.units, kkt.signed(duals), 1.0)
    for v, domain in statement.domains.items():
        gain += np.abs(lagrangian.smooth[v]).sum() * domain.violation(values[v], 1.0)
    return float(gain)
