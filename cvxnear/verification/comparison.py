"""Compare an answer with an independent solve, which may itself be inaccurate."""

from contextlib import suppress
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxnear.verification import farkas, kkt
from cvxnear.verification.arrays import largest
from cvxnear.verification.checks import Check, all_passed, any_failed
from cvxnear.verification.conditions import Duals
from cvxnear.verification.linear import Unsupported
from cvxnear.verification.reference import Reference
from cvxnear.verification.statement import Statement
from cvxnear.verification.stationarity import Lagrangian
from cvxnear.verification.tape import Values
from cvxnear.verification.units import Units

NAME = "cross-check"
SAME_POINT = 10  # points within this many tolerances agree: both solves have their own error
# The reference is accurate to 1e-9 of the objective, and so to 1e-4 in an entry with this share.
RESOLVED_SHARE = 1e-5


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

    def verdict(passed: bool | None, note: str) -> Check:
        return Check(NAME, passed, abs(excess), tol, note)

    if not accurate and not (proved and abs(excess) <= tol):
        return verdict(None, f"{solver} ended {reference.status}")
    if abs(excess) <= tol:
        return verdict(*_at_equal_value(answer, reference, values, proved))
    if excess < 0:
        return verdict(None, f"{solver} is worse, so it is inaccurate or the answer is infeasible")
    if proved and excess - _bought(answer, duals, values) / unit <= tol:
        return verdict(None, f"{solver} is better only by violating the constraints")
    return verdict(False, f"{solver} found a better point")


def _at_equal_value(
    answer: kkt.Candidate, reference: Reference, values: Values, proved: bool
) -> tuple[bool | None, str]:
    """The result and its note, where the reference's point, in `values`, has the same objective.

    That alone proves nothing about the entries that count little in the objective.
    """
    solver = reference.solver
    apart = answer.units.distance(answer.values, {v: values[v] for v in answer.units.size})
    resolved = _least_share(answer.units) >= RESOLVED_SHARE
    if apart <= SAME_POINT * answer.tol and (proved or resolved):
        return True, f"{solver} agrees; variables within {apart:.0e}"
    fits = None if proved else _fits(answer, values, reference.duals)
    if fits is False:
        return False, f"{apart:.0e} from {solver}, and not optimal for its duals"
    if not (fits or resolved):
        return None, f"{solver} agrees in value, which cannot resolve the smallest entries"
    return proved or fits, f"{solver} agrees in value; its variables differ by {apart:.0e}"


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


def _least_share(units: Units) -> float:
    """The least that one entry counts in the objective, as a share of the most."""
    works = [np.asarray(size * units.force[v]) for v, size in units.size.items()]
    top = max(map(largest, works), default=0.0)
    return min(w.min(initial=top) for w in works) / top if top else 1.0


def _fits(answer: kkt.Candidate, values: Values, duals: Duals) -> bool | None:
    """Whether the answer is optimal for the duals of the reference, whose point is in `values`.

    Optimal duals fit every optimal point, so this tells a second optimum from an error. Duals that
    do not prove their own point refute nothing, and the result is then None.
    """
    with suppress(Unsupported):
        checks = answer.optimality(duals)
        if all_passed(checks):
            return True
        theirs = replace(answer, values=values)
        if any_failed(checks) and all_passed([theirs.feasibility(), *theirs.optimality(duals)]):
            return False
    return None


def _bought(answer: kkt.Candidate, duals: Duals, values: Values) -> float:
    """The most that a point's violations can gain, at the prices of the answer's multipliers."""
    statement = answer.statement
    gain = sum(np.sum(np.abs(y) * c.violation(values, 1.0)) for c, y in duals.items())
    lagrangian = Lagrangian(statement, answer.values, answer.units, kkt.signed(duals), 1.0)
    for v, domain in statement.domains.items():
        gain += np.abs(lagrangian.smooth[v]).sum() * domain.violation(values[v], 1.0)
    return float(gain)
