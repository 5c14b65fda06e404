"""Compare an answer with a reference: an independent solve, which may itself be inaccurate."""

from contextlib import suppress
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxnear.verification.arrays import largest
from cvxnear.verification.checks import Check, Unsupported, all_passed, any_failed
from cvxnear.verification.conditions import Duals, clip_negative, weighted_constraints
from cvxnear.verification.kkt import KktPoint
from cvxnear.verification.recorded_problem import RecordedProblem
from cvxnear.verification.reference import Reference
from cvxnear.verification.stationarity import Lagrangian
from cvxnear.verification.tape import Values
from cvxnear.verification.units import Units

NAME = "cross-check"
ACCURATE = (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED)  # the statuses of a reference that count
SAME_POINT = 10  # points within this many tolerances agree: both solves have their own error
# The reference is accurate to 1e-9 of the objective, and so to 1e-4 in an entry with this share.
RESOLVED_SHARE = 1e-5


def compare_point(answer: KktPoint, duals: Duals, reference: Reference, proved: bool) -> Check:
    """Compare the answer's objective with the reference's. It fails if that is truly better.

    `proved` says that the answer met every KKT condition, with these duals.
    """
    problem = answer.problem
    solver = reference.solver
    if reference.point is None:
        # A feasible point refutes "infeasible", and a KKT point refutes "unbounded" too.
        is_failure = reference.status == cp.UNBOUNDED and not proved
        return Check(NAME, False if is_failure else None, note=f"{solver} says {reference.status}")
    values = problem.tape.forward(reference.point)
    unit = _objective_unit(answer)
    excess = (problem.cost(answer.values) - problem.cost(values)) / unit
    is_equal = abs(excess) <= answer.tol

    def verdict(passed: bool | None, note: str) -> Check:
        return Check(NAME, passed, abs(excess), answer.tol, note)

    if reference.status not in ACCURATE and not (proved and is_equal):
        return verdict(None, f"{solver} ended {reference.status}")
    if is_equal:
        return verdict(*_compare_at_equal_value(answer, reference, values, proved))
    if excess < 0:
        return verdict(None, f"{solver} is worse, so it is inaccurate or the answer is infeasible")
    if proved and excess - _gain_from_violations(answer, duals, values) / unit <= answer.tol:
        return verdict(None, f"{solver} is better only by violating the constraints")
    return verdict(False, f"{solver} found a better point")


def _compare_at_equal_value(
    answer: KktPoint, reference: Reference, values: Values, proved: bool
) -> tuple[bool | None, str]:
    """Whether the cross-check passes, and its note, given that the two objectives agree.

    That alone proves nothing about entries that count little in the objective. So the points must
    agree too, or duals must prove the answer. `values` are at the reference's point.
    """
    solver = reference.solver
    point = {variable: values[variable] for variable in answer.units.size}
    distance = answer.units.distance(answer.values, point)
    resolves_every_entry = _least_share(answer.units) >= RESOLVED_SHARE
    if distance <= SAME_POINT * answer.tol and (proved or resolves_every_entry):
        return True, f"{solver} agrees; variables within {distance:.0e}"
    is_optimal = None if proved else _is_optimal_for(answer, values, reference.duals)
    if is_optimal is False:
        return False, f"{distance:.0e} from {solver}, and not optimal for its duals"
    if not (is_optimal or resolves_every_entry):
        return None, f"{solver} agrees in value, which cannot resolve the smallest entries"
    return proved or is_optimal, f"{solver} agrees in value; its variables differ by {distance:.0e}"


def compare_status(
    problem: RecordedProblem, status: str, certificate: Duals | None, reference: Reference
) -> Check:
    """Compare a claim of infeasibility or unboundedness with the reference's status.

    `certificate` is the claim's proof, if that has passed. It can refute the reference's point.
    """
    note = f"{reference.solver} says {reference.status}"
    if reference.status in (cp.INFEASIBLE, cp.UNBOUNDED) and reference.status in status:
        return Check(NAME, True, note=note)
    if reference.status not in ACCURATE:
        return Check(NAME, None, note=note)
    if certificate is not None and reference.point is not None:
        values = problem.tape.forward(reference.point)
        if weighted_constraints(clip_negative(certificate), values) > 0:
            return Check(NAME, None, note=f"{note}, but its point violates the constraints")
    return Check(NAME, False, note=note)


def _objective_unit(answer: KktPoint) -> float:
    """How much the objective can change when each entry of each variable moves by its size."""
    problem = answer.problem
    worst_case = problem.objective_tape.propagate(answer.values, answer.units.size, norm=1)
    return answer.units.cost + largest(worst_case.get(problem.objective, 0.0))


def _least_share(units: Units) -> float:
    """The least that one entry counts in the objective (size × gradient), over the most."""
    effects = [np.asarray(size * units.gradient[variable]) for variable, size in units.size.items()]
    most = max(map(largest, effects), default=0.0)
    return min(effect.min(initial=most) for effect in effects) / most if most else 1.0


def _is_optimal_for(answer: KktPoint, values: Values, duals: Duals) -> bool | None:
    """Whether the answer is optimal for the duals of the reference, whose point is in `values`.

    Optimal duals fit every optimal point, so this tells a second optimum from an error. Duals that
    do not prove their own point refute nothing, and the result is then None.
    """
    with suppress(Unsupported):
        checks = answer.optimality(duals)
        if all_passed(checks):
            return True
        other = replace(answer, values=values)
        if any_failed(checks) and all_passed([other.feasibility(), *other.optimality(duals)]):
            return False
    return None


def _gain_from_violations(answer: KktPoint, duals: Duals, values: Values) -> float:
    """How far the point in `values` could undercut the optimum by being infeasible.

    It is Σ |multiplier| · violation, with the answer's multipliers. That of a variable's domain
    is the Lagrangian's gradient in the variable.
    """
    problem = answer.problem
    gain = sum(
        np.sum(np.abs(dual) * constraint.violation(values, 1.0))
        for constraint, dual in duals.items()
    )
    lagrangian = Lagrangian(problem, answer.values, answer.units, clip_negative(duals), 1.0)
    for variable, domain in problem.domains.items():
        multiplier = lagrangian.smooth_gradient[variable]
        gain += np.abs(multiplier).sum() * domain.violation(values[variable], 1.0)
    return float(gain)
