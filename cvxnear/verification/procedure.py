"""Choose the checks that fit a problem's status, and run them."""

import math
from dataclasses import dataclass, replace
from numbers import Real

import cvxpy as cp
import numpy as np

from cvxnear.expressions.footprint import conic_bytes
from cvxnear.runtime.memory import fits_in_memory, require_memory
from cvxnear.verification import comparison, farkas, kkt, logarithms
from cvxnear.verification.checks import Check, Verification, all_passed, any_failed
from cvxnear.verification.conditions import Duals
from cvxnear.verification.entry_sizes import above_rounding
from cvxnear.verification.linear import Unsupported
from cvxnear.verification.reference import Reference, doubled, solve_copy
from cvxnear.verification.statement import Statement
from cvxnear.verification.tape import Values
from cvxnear.verification.units import Units, measure

AUTOMATIC = "auto"
DEFAULT_TOL = 3e-6  # well above the solvers' default eps, since the two measure in other units
AUTO_MAX_BYTES = 6e7  # a plain model of order 140, which SCS solves in seconds
AUTO_TIME_LIMIT = 20.0  # seconds, for a cross-check that nobody asked for
BYTES_PER_ENTRY = 32  # of every node: its value, its value at zero, its spread and its leverage
WORKING_ARRAYS = 4  # as a multiple of that, for each variable


def verify(
    prob: cp.Problem,
    against: str | None = AUTOMATIC,
    tol: float = DEFAULT_TOL,
    max_memory_gb: float | None = None,
) -> Verification:
    """Check the values now in `prob` against its own expressions. The problem is not changed.

    A point is checked for primal and dual feasibility, complementarity, stationarity and the
    gap; a claim of infeasibility by the certificate in the constraints' `dual_value`.

    Args:
        against: The solver for an independent cross-check, such as `cp.SCS` or `cp.CLARABEL`,
            or None for none. "auto" is SCS for small problems, and none for large ones.
        tol: The largest entry allowed in each residual, relative to that entry's own size.
        max_memory_gb: The memory limit; by default, the machine's.

    Raises:
        MemoryError: The checks or the named solver would not fit. Clarabel needs n^4 memory.

    Examples
    --------
    >>> C = np.array([[1, 1, 0], [1, 1, 1], [0, 1, 1]])
    >>> X = cp.Variable((3, 3), PSD=True)
    >>> prob = cp.Problem(cp.Minimize(cp.sum_squares(X - C)), [cp.diag(X) == 1])
    >>> value = prob.solve(solver=cvxnear.AUTO)
    >>> cvxnear.verify(prob).ok
    True
    """
    if not isinstance(prob, cp.Problem):
        raise TypeError(f"verify takes a cvxpy.Problem, not {type(prob).__name__}")
    if not (isinstance(tol, Real) and 0 < float(tol) < 1):
        raise ValueError(f"tol must be between 0 and 1, not {tol!r}")
    if max_memory_gb is not None and not (isinstance(max_memory_gb, Real) and max_memory_gb > 0):
        raise ValueError(f"max_memory_gb must be positive or None, not {max_memory_gb!r}")
    solver = _solver(against)
    with np.errstate(all="ignore"):
        try:
            statement = Statement(prob)
            cross_check = _plan(statement.problem, solver, max_memory_gb)
            require_memory(_own_bytes(statement), "The KKT check", max_memory_gb)
            statement.fill_missing()
            if prob.status in cp.settings.INF_OR_UNB:
                return _verify_claim(statement, cross_check, tol)
            return _verify_point(statement, cross_check, tol)
        except Unsupported as reason:
            names = ("primal feasibility", *kkt.DUAL_CHECKS, comparison.NAME)
            checks = tuple(Check(name, None) for name in names)
            return Verification(prob.status, checks, False, (f"Nothing was checked: {reason}.",))


@dataclass
class CrossCheck:
    solver: str | None
    skipped: str = ""
    time_limit: float | None = None

    def solve(self, statement: Statement, values: Values, units: Units | None) -> Reference:
        if self.solver is None:
            raise Unsupported(self.skipped)
        units = units or measure(statement, values)
        return solve_copy(statement, values, units, self.solver, self.time_limit)


def _solver(against: str | None) -> str | None:
    """The name in capitals, once it is known to be a choice that exists."""
    solver = against.upper() if isinstance(against, str) else against
    if solver in (None, AUTOMATIC.upper()):
        return solver
    independent = [name for name in cp.installed_solvers() if name in cp.settings.SOLVERS]
    if solver not in independent:
        raise ValueError(f"against must be None, 'auto' or one of {independent}, not {against!r}")
    return solver


def _plan(prob: cp.Problem, solver: str | None, max_memory_gb: float | None) -> CrossCheck:
    if solver is None:
        return CrossCheck(None, "not asked for")
    if solver == AUTOMATIC.upper():
        needed = conic_bytes(prob, cp.SCS)
        if needed > AUTO_MAX_BYTES:
            return CrossCheck(None, "skipped at this size; ask for it with against=cp.SCS")
        if not fits_in_memory(needed, max_memory_gb):
            return CrossCheck(None, "skipped: SCS would exceed the memory limit")
        return CrossCheck(cp.SCS, time_limit=AUTO_TIME_LIMIT)
    growth = "" if solver == cp.SCS else " (an interior-point method takes n^4 memory)"
    what = f"The cross-check against {solver}{growth}"
    require_memory(conic_bytes(prob, solver), what, max_memory_gb)
    return CrossCheck(solver)


def _own_bytes(statement: Statement) -> float:
    entries = sum(math.prod(node.expr.shape) for node in statement.tape.atoms)
    unknowns = sum(v.expr.size for v in statement.domains)
    return BYTES_PER_ENTRY * float(entries + WORKING_ARRAYS * unknowns)


def _verify_point(statement: Statement, cross_check: CrossCheck, tol: float) -> Verification:
    status, point = statement.status, statement.point()
    if point is None:
        raise Unsupported("a variable has no value; solve the problem first")
    if not all(np.isfinite(x).all() for x in point.values()):
        broken = Check("primal feasibility", False, note="a variable is NaN or infinite")
        return Verification(status, (broken,), False)
    values, duals, notes = statement.tape.forward(point), statement.duals(), []
    if not np.isfinite(statement.cost(values)):
        broken = Check("primal feasibility", False, note="the objective is not finite here")
        return Verification(status, (broken,), False)
    answer = kkt.Candidate(statement, values, measure(statement, values), tol)
    checks = _kkt_checks(answer, duals)
    if not all_passed(checks[1:]) and (other := doubled(duals)):
        retried = _kkt_checks(answer, other)
        if all_passed(retried[1:]):
            checks, duals = retried, other
            notes.append("This CVXPY halves the duals of complex cones; they were doubled.")
    if any_failed(checks) and (size := above_rounding(answer.units.size, values)):
        lenient = _kkt_checks(replace(answer, units=measure(statement, values, size)), duals)
        if not any_failed(lenient):
            note = "only a variance that is zero to rounding is in error"
            checks = [
                replace(c, passed=None, note=note) if c.passed is False else c for c in checks
            ]
    proved = all_passed(checks)
    try:
        reference = cross_check.solve(statement, values, answer.units)
        second = comparison.compare_point(answer, duals, reference, proved)
    except Unsupported as reason:
        second = Check(comparison.NAME, None, note=str(reason))
    if not proved and second.passed and not any_failed(checks):
        notes.append("Optimality rests on the cross-check alone; the duals are not verified.")
    established = proved or bool(second.passed)
    return Verification(status, (*checks, second), established, tuple(notes))


def _kkt_checks(answer: kkt.Candidate, duals: Duals) -> list[Check]:
    """Primal feasibility, and then the checks that need the duals."""
    try:
        checks = answer.optimality(duals)
    except Unsupported as reason:
        checks = [Check(name, None, note=str(reason)) for name in kkt.DUAL_CHECKS]
    return [answer.feasibility(), *checks]


def _verify_claim(statement: Statement, cross_check: CrossCheck, tol: float) -> Verification:
    status, duals = statement.status, statement.duals()
    try:
        if status not in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
            raise Unsupported("CVXPY keeps no certificate for this status")
        checks = farkas.check_certificate(statement, duals, tol)
        if not all_passed(checks) and (other := doubled(duals)):
            checks, duals = farkas.check_certificate(statement, other, tol), other
    except Unsupported as reason:
        checks = [Check(name, None, note=str(reason)) for name in farkas.CHECKS]
    proved = all_passed(checks)
    try:
        reference = cross_check.solve(statement, statement.tape.forward(statement.origin()), None)
        second = comparison.compare_status(statement, status, duals if proved else None, reference)
    except Unsupported as reason:
        second = Check(comparison.NAME, None, note=str(reason))
    if statement.log_dets:
        *checks, second = logarithms.undecided([*checks, second])
    return Verification(status, (*checks, second), proved or bool(second.passed))
