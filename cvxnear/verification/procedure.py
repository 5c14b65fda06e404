"""Choose the checks that fit a problem's status, and run them."""

import math
from dataclasses import dataclass, replace
from numbers import Real

import cvxpy as cp
import numpy as np

from cvxnear.expressions.footprint import conic_bytes
from cvxnear.runtime.memory import fits_in_memory, require_memory
from cvxnear.verification import comparison, farkas, kkt
from cvxnear.verification.checks import (
    Check,
    Unsupported,
    Verification,
    all_passed,
    any_failed,
    failures_as_undecided,
)
from cvxnear.verification.conditions import Duals
from cvxnear.verification.entry_sizes import raise_rounded_variances
from cvxnear.verification.log_det_checks import NO_LINEAR_PROOF
from cvxnear.verification.recorded_problem import RecordedProblem
from cvxnear.verification.reference import Reference, double_complex_duals, solve_copy
from cvxnear.verification.tape import Values
from cvxnear.verification.units import Units, choose_units, evaluate_inside_domains
from cvxnear.verification.zero_variables import without_noise

AUTOMATIC = "auto"
DEFAULT_TOL = 3e-6  # well above the solvers' default eps, since the two measure in other units
AUTO_MAX_BYTES = 6e7  # a plain model of order 140, which SCS solves in seconds
AUTO_TIME_LIMIT = 20.0  # seconds, for a cross-check that nobody asked for
BYTES_PER_ENTRY = 32  # of every node: its value, its value at zero, and its two units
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
    solver = _parse_against(against)
    with np.errstate(all="ignore"):
        try:
            problem = RecordedProblem(prob)
            cross_check = _plan_cross_check(problem.cvxpy_problem, solver, max_memory_gb)
            require_memory(_kkt_bytes(problem), "The KKT check", max_memory_gb)
            problem.fill_missing()
            if prob.status in cp.settings.INF_OR_UNB:
                return _verify_no_solution(problem, cross_check, tol)
            return _verify_point(problem, cross_check, tol)
        except Unsupported as reason:
            names = ("primal feasibility", *kkt.DUAL_CHECKS, comparison.NAME)
            checks = tuple(Check(name, None) for name in names)
            return Verification(prob.status, checks, False, (f"Nothing was checked: {reason}.",))


@dataclass
class CrossCheck:
    """The plan for an independent solve: which solver runs it, or why none does."""

    solver: str | None
    why_skipped: str = ""
    time_limit: float | None = None

    def solve(self, problem: RecordedProblem, values: Values, units: Units | None) -> Reference:
        """Solve a copy of the problem, scaled by `units` or else by the units at `values`.

        Raises Unsupported if the cross-check is skipped, or its solver gives no answer.
        """
        if self.solver is None:
            raise Unsupported(self.why_skipped)
        units = units or choose_units(problem, values)
        return solve_copy(problem, values, units, self.solver, self.time_limit)


def _parse_against(against: str | None) -> str | None:
    """Return None, "AUTO" or an installed solver of CVXPY's, in capitals; or raise ValueError."""
    solver = against.upper() if isinstance(against, str) else against
    if solver in (None, AUTOMATIC.upper()):
        return solver
    independent = [name for name in cp.installed_solvers() if name in cp.settings.SOLVERS]
    if solver not in independent:
        raise ValueError(f"against must be None, 'auto' or one of {independent}, not {against!r}")
    return solver


def _plan_cross_check(
    prob: cp.Problem, solver: str | None, max_memory_gb: float | None
) -> CrossCheck:
    """Decide on the independent solve. "AUTO" is SCS for a small problem, and none otherwise.

    Raises MemoryError if a solver that was asked for by name would not fit.
    """
    if solver is None:
        return CrossCheck(None, "not asked for")
    if solver == AUTOMATIC.upper():
        needed_bytes = conic_bytes(prob, cp.SCS)
        if needed_bytes > AUTO_MAX_BYTES:
            return CrossCheck(None, "skipped at this size; ask for it with against=cp.SCS")
        if not fits_in_memory(needed_bytes, max_memory_gb):
            return CrossCheck(None, "skipped: SCS would exceed the memory limit")
        return CrossCheck(cp.SCS, time_limit=AUTO_TIME_LIMIT)
    growth = "" if solver == cp.SCS else " (an interior-point method takes n^4 memory)"
    what = f"The cross-check against {solver}{growth}"
    require_memory(conic_bytes(prob, solver), what, max_memory_gb)
    return CrossCheck(solver)


def _kkt_bytes(problem: RecordedProblem) -> float:
    """An estimate of the memory that the checks take, without the independent solve."""
    entries = sum(math.prod(node.expr.shape) for node in problem.tape.atoms)
    unknowns = sum(variable.expr.size for variable in problem.domains)
    return BYTES_PER_ENTRY * float(entries + WORKING_ARRAYS * unknowns)


def _verify_point(problem: RecordedProblem, cross_check: CrossCheck, tol: float) -> Verification:
    """Check the variables' values by the KKT conditions, and against an independent solve.

    Either can establish that the point is optimal.
    """
    point = problem.point()
    if point is None:
        raise Unsupported("a variable has no value; solve the problem first")
    if not all(np.isfinite(x).all() for x in point.values()):
        return _infeasible_point(problem, "a variable is NaN or infinite")
    values = evaluate_inside_domains(problem, point)
    if not np.isfinite(problem.cost(values)):
        return _infeasible_point(problem, "the objective is not finite here")
    answer = kkt.KktPoint(problem, values, choose_units(problem, values), tol)
    duals = problem.duals()
    notes = []

    checks = _kkt_checks(answer, duals)
    doubled = None if all_passed(checks[1:]) else double_complex_duals(duals)
    if doubled:
        retried = _kkt_checks(answer, doubled)
        if all_passed(retried[1:]):
            checks = retried
            duals = doubled
            notes.append("This CVXPY halves the duals of complex cones; they were doubled.")
    cleaned = None if all_passed(checks) else without_noise(answer)
    if cleaned and all_passed(retried := _kkt_checks(cleaned, duals)):
        checks = retried
        answer = cleaned
        notes.append("Variables that are zero but for noise were checked as zeros.")
    if any_failed(checks) and _fails_only_by_rounding(answer, duals):
        checks = failures_as_undecided(
            checks, "only a variance that is zero to rounding is in error"
        )
    proved = all_passed(checks)

    try:
        reference = cross_check.solve(problem, answer.values, answer.units)
        compared = comparison.compare_point(answer, duals, reference, proved)
    except Unsupported as reason:
        compared = Check(comparison.NAME, None, note=str(reason))
    if not proved and compared.passed and not any_failed(checks):
        notes.append("Optimality rests on the cross-check alone; the duals are not verified.")
    established = proved or bool(compared.passed)
    return Verification(problem.status, (*checks, compared), established, tuple(notes))


def _infeasible_point(problem: RecordedProblem, note: str) -> Verification:
    """A report whose only check is primal feasibility, which has failed for this reason."""
    return Verification(problem.status, (Check("primal feasibility", False, note=note),), False)


def _kkt_checks(answer: kkt.KktPoint, duals: Duals) -> list[Check]:
    """Primal feasibility, and then the four checks that need the duals, if they can be done."""
    try:
        checks = answer.optimality(duals)
    except Unsupported as reason:
        checks = [Check(name, None, note=str(reason)) for name in kkt.DUAL_CHECKS]
    return [answer.feasibility(), *checks]


def _fails_only_by_rounding(answer: kkt.KktPoint, duals: Duals) -> bool:
    """Whether no KKT check fails once the variances that may be rounded zeros get larger units."""
    sizes = raise_rounded_variances(answer.units.size, answer.values)
    if sizes is None:
        return False
    lenient = replace(answer, units=choose_units(answer.problem, answer.values, sizes))
    return not any_failed(_kkt_checks(lenient, duals))


def _verify_no_solution(
    problem: RecordedProblem, cross_check: CrossCheck, tol: float
) -> Verification:
    """Check a status of infeasible or unbounded, by its certificate and an independent solve.

    Either can establish it. CVXPY keeps a certificate only for infeasibility.
    """
    status = problem.status
    duals = problem.duals()
    try:
        if status not in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
            raise Unsupported("CVXPY keeps no certificate for this status")
        checks = farkas.check_certificate(problem, duals, tol)
        doubled = None if all_passed(checks) else double_complex_duals(duals)
        if doubled:
            checks = farkas.check_certificate(problem, doubled, tol)
            duals = doubled
    except Unsupported as reason:
        checks = [Check(name, None, note=str(reason)) for name in farkas.CHECKS]
    proved = all_passed(checks)
    try:
        reference = cross_check.solve(problem, problem.tape.forward(problem.origin()), None)
        compared = comparison.compare_status(problem, status, duals if proved else None, reference)
    except Unsupported as reason:
        compared = Check(comparison.NAME, None, note=str(reason))
    checks.append(compared)
    if problem.log_dets:
        checks = failures_as_undecided(checks, NO_LINEAR_PROOF)
    return Verification(status, tuple(checks), proved or bool(compared.passed))
