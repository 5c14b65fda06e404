"""Compare an answer with an independent solve, which may itself be inaccurate."""

from contextlib import suppress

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
SAME_POINT = 10  # times the tolerance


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
    apart = max(
        (
            largest((x - answer.values[v]) / answer.scales.size[v])
            for v, x in reference.point.items()
        ),
        default=0.0,
    )

    def verdict(passed: bool | None, note: str) -> Check:
        return Check(NAME, passed, abs(excess), tol, note)

    if not accurate and not (proved and abs(excess) <= tol):
        return verdict(None, f"{solver} ended {reference.status}")
    if abs(excess) <= tol:
        if apart <= SAME_POINT * tol:
            return verdict(True, f"{solver} agrees; variables within {apart:.0e}")
        if not proved and _refuted_by(reference, answer):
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
    statement, scales = answer.statement, answer.scales
    worst_case = statement.objective_tape.spread(answer.values, scales.size, 1)
    return scales.energy + largest(worst_case.get(statement.objective, 0.0))


def _refuted_by(reference: Reference, answer: kkt.Candidate) -> bool:
    """Optimal duals fit every optimal point, so they tell a second optimum from an error."""
    assert reference.point is not None
    values = answer.statement.tape.forward(reference.point)
    own = kkt.Candidate(answer.statement, values, answer.scales, answer.tol)
    with suppress(Unsupported):
        if all(check.passed for check in own.optimality(reference.duals)):
            return any(check.passed is False for check in answer.optimality(reference.duals))
    return False


def _bought(answer: kkt.Candidate, duals: Duals, values: Values) -> float:
    """The most that a point's violations can gain, at the prices of the answer's multipliers."""
    statement = answer.statement
    gain = sum(np.sum(np.abs(y) * c.violation(values, 1.0)) for c, y in duals.items())
    lagrangian = Lagrangian(statement, answer.values, answer.scales, kkt.signed(duals), 1.0)
    for v, domain in statement.domains.items():
        gain += np.abs(lagrangian.smooth[v]).sum() * domain.violation(values[v], 1.0)
    return float(gain)
