"""Build CVXPY's Solution, with a Report in it, from native results or from SCS."""

import math
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.solution import Solution

from cvxnear.detect.detection import Detection
from cvxnear.detect.reading import value_without_missing
from cvxnear.expressions.footprint import conic_bytes
from cvxnear.judge.optimality import GAP_ALLOWANCE
from cvxnear.model.options import Options
from cvxnear.model.result import (
    INACCURATE,
    INFEASIBLE,
    LOCAL,
    OPTIMAL,
    UNBOUNDED,
    USER_LIMIT,
    Result,
)
from cvxnear.plugin.solvers import with_finite_bounds
from cvxnear.reporting.report import Report
from cvxnear.runtime.interrupts import KEEP_CTRL_C
from cvxnear.runtime.memory import require_memory
from cvxnear.verification import verify

# Keys in the problem's solver cache.
TWIN, COMPILER_SETTINGS = "cvxnear SCS problem", "cvxnear compiler settings"
# The status of a problem with independent parts is the first of these that any part has.
PRECEDENCE = (INFEASIBLE, USER_LIMIT, UNBOUNDED, INACCURATE, LOCAL, OPTIMAL)
UNIQUENESS_NOTES = {
    False: "The answer is not unique: entries without weight can move without changing the value.",
    None: "The answer may not be unique: some unknowns have no weight in the objective.",
}


def report_of(solution: Solution) -> Report:
    return solution.attr[cp.settings.EXTRA_STATS]


def _attributes(report: Report) -> dict[str, Any]:
    return {cp.settings.EXTRA_STATS: report, cp.settings.NUM_ITERS: report.iterations}


def twin(problem: cp.Problem) -> cp.Problem:
    """The same objective and constraints, with a cache of its own."""
    return cp.Problem(problem.objective, problem.constraints)


def unpack(problem: cp.Problem, solution: Solution, solver: str) -> None:
    problem.unpack(solution)
    problem._solver_stats = SolverStats.from_dict(solution.attr, solver)


def from_results(detection: Detection, results: Sequence[Result]) -> Solution:
    report = summarise(results)
    problem = detection.problem
    sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
    if report.status == INFEASIBLE:
        proof = next(result for result in results if result.status == INFEASIBLE)
        found = detection.multipliers([result if result is proof else None for result in results])
        report.conflicts = detection.conflicts(found)
        duals = detection.dual_values(found, None)
        return NativeSolution(problem, INFEASIBLE, sign * math.inf, {}, duals, _attributes(report))
    if any(result.x is None for result in results):
        report.status = UNBOUNDED if report.status == UNBOUNDED else cp.UNBOUNDED_INACCURATE
        return Solution(report.status, -sign * math.inf, {}, {}, _attributes(report))
    values, found = detection.values(results), detection.multipliers(results)
    duals = detection.dual_values(found, values)
    report.cone_multiplier = detection.cone_multiplier(found)
    status = INACCURATE if report.status == LOCAL else report.status
    return NativeSolution(problem, status, None, values, duals, _attributes(report))


def summarise(results: Sequence[Result]) -> Report:
    """One report for the independent parts of a problem."""
    status = min((result.status for result in results), key=PRECEDENCE.index)
    history = tuple(line for result in results for line in result.history)
    unique = [result.unique for result in results]
    report = Report(
        status,
        route="+".join(dict.fromkeys(result.route for result in results)),
        reason="; ".join(dict.fromkeys(result.declined or result.reason for result in results)),
        iterations=len(history),
        primal_residual=max(result.primal_residual for result in results),
        dual_residual=max(result.dual_residual for result in results),
        gap=GAP_ALLOWANCE * max(result.gap for result in results),
        history=history,
        unique=False if False in unique else None if None in unique else True,
        notes=tuple(dict.fromkeys(note for result in results for note in result.notes)),
    )
    if status == OPTIMAL and not report.unique:
        report.notes += (UNIQUENESS_NOTES[report.unique],)
    if len(results) > 1:
        report.notes += (
            f"The model has {len(results)} independent parts, which were solved apart.",
        )
    return report


class NativeSolution(Solution):
    """Puts right two things that `Problem.unpack` leaves behind.

    It evaluates the objective itself, which gives NaN for a missing entry under a zero weight; and
    CVXPY 1.6 discards a certificate of infeasibility. CVXPY reads `attr` straight after unpacking,
    and that is the only moment left to mend them.
    """

    def __init__(self, problem: cp.Problem, *fields: Any) -> None:
        super().__init__(*fields)
        self.problem: cp.Problem | None = problem

    @property
    def attr(self) -> dict[str, Any]:
        problem = self.problem
        if problem is not None and problem.solution is self:
            if self.status == INFEASIBLE:
                for constraint in problem.constraints:
                    constraint.save_dual_value(self.dual_vars[constraint.id])
            elif math.isnan(problem.value):
                problem._value = np.real(value_without_missing(problem.objective.expr)).item()
            self.opt_val, self.problem = problem.value, None
        return self._attr

    @attr.setter
    def attr(self, attr: dict[str, Any]) -> None:
        self._attr = attr


def from_scs(
    problem: cp.Problem, reason: str, options: Options, cache: dict[str, Any], warm: bool
) -> Solution:
    """CVXPY's own chain, on a twin that keeps its compiled form between solves."""
    require_memory(conic_bytes(problem, cp.SCS), "The fallback to SCS", options.max_memory_gb)
    other = cache.get(TWIN) or cache.setdefault(TWIN, twin(problem))
    settings, compiling = options.for_scs(), dict(cache.get(COMPILER_SETTINGS, {}))
    if "use_quad_obj" in compiling:  # CVXPY's compiler looks for this one among the solver's
        settings["use_quad_obj"] = compiling.pop("use_quad_obj")
    data, chain, inverse = other.get_problem_data(cp.SCS, solver_opts=settings, **compiling)
    settings.pop("use_quad_obj", None)
    with KEEP_CTRL_C:
        raw = chain.solve_via_data(other, with_finite_bounds(data), warm, options.verbose, settings)
    solution = chain.invert(raw, inverse)
    info = raw.get("info", {}) if isinstance(raw, dict) else {}
    if "interrupted" in info.get("status", ""):
        raise KeyboardInterrupt
    report = Report(solution.status, cp.SCS, reason, info.get("iter", 0))
    report.primal_residual, report.dual_residual = (
        info.get(k, math.nan) for k in ("res_pri", "res_dual")
    )
    solution.attr = _attributes(report)
    return solution


def verify_solution(problem: cp.Problem, solution: Solution, options: Options) -> Any:
    """Verify on a twin. The variables are shared, so they are put back as they were."""
    other = twin(problem)
    duals = [dual for constraint in problem.constraints for dual in constraint.dual_variables]
    before = [(variable, variable.value) for variable in (*problem.variables(), *duals)]
    try:
        unpack(other, solution, report_of(solution).route)
        return verify(other, tol=30 * max(options.eps, 1e-7), max_memory_gb=options.max_memory_gb)
    finally:
        for variable, value in before:
            variable.save_value(value)
