"""Build CVXPY's Solution, with a Report in it, from the core's results."""

import math
from collections.abc import Sequence

import cvxpy as cp
import numpy as np
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.solution import Solution

from cvxnear.detect.detection import Detection
from cvxnear.detect.reading import value_without_missing
from cvxnear.model.result import INFEASIBLE, UNBOUNDED, Result
from cvxnear.reporting.report import Report
from cvxnear.reporting.summary import summarise


def report_of(solution: Solution) -> Report:
    return solution.attr[cp.settings.EXTRA_STATS]


def attributes(report: Report) -> dict[str, object]:
    return {cp.settings.EXTRA_STATS: report, cp.settings.NUM_ITERS: report.iterations}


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
        return NativeSolution(problem, INFEASIBLE, sign * math.inf, {}, duals, attributes(report))
    if any(result.x is None for result in results):
        report.status = UNBOUNDED if report.status == UNBOUNDED else cp.UNBOUNDED_INACCURATE
        return Solution(report.status, -sign * math.inf, {}, {}, attributes(report))
    values, found = detection.values(results), detection.multipliers(results)
    duals = detection.dual_values(found, values)
    report.cone_multiplier = detection.cone_multiplier(found)
    return NativeSolution(problem, report.status, None, values, duals, attributes(report))


class NativeSolution(Solution):
    """Puts right two things that `Problem.unpack` leaves behind.

    It evaluates the objective itself, which gives NaN for a missing entry under a zero weight; and
    CVXPY 1.6 discards a certificate of infeasibility. CVXPY reads `attr` straight after unpacking,
    and that is the only moment left to mend them.
    """

    def __init__(self, problem: cp.Problem, *fields: object) -> None:
        super().__init__(*fields)
        self.problem: cp.Problem | None = problem

    @property
    def attr(self) -> dict[str, object]:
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
    def attr(self, attr: dict[str, object]) -> None:
        self._attr = attr

    def __reduce__(self) -> tuple[type, tuple]:
        return Solution, (self.status, self.opt_val, self.primal_vars, self.dual_vars, self._attr)
