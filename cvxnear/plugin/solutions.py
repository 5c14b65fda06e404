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
    """Puts right what `Problem.unpack` leaves behind.

    It evaluates the objective itself, which gives NaN for a missing entry under a zero weight, and
    a complex number for the trace of a Hermitian matrix. CVXPY 1.6 also discards a certificate of
    infeasibility. The last thing that it reads is `status`, after it has set the problem's value,
    and that is the only moment left to mend them.
    """

    def __init__(self, problem: cp.Problem, *fields: object) -> None:
        super().__init__(*fields)
        self.expect(problem)

    def expect(self, problem: cp.Problem) -> None:
        """Name the problem that will unpack this solution."""
        self.problem: cp.Problem | None = problem
        if problem._value is not None:  # a copy, which the next value cannot be
            problem._value = np.array(problem._value)
        self.earlier_value = problem._value

    @property
    def status(self) -> str:
        problem = self.problem
        if problem is not None and problem._value is not self.earlier_value:
            if self._status == INFEASIBLE:
                for constraint in problem.constraints:
                    constraint.save_dual_value(self.dual_vars[constraint.id])
            elif np.isnan(problem.value):
                problem._value = np.real(value_without_missing(problem.objective.expr)).item()
            elif np.iscomplexobj(problem.value):
                problem._value = float(np.real(problem.value))
            self.opt_val, self.problem = problem.value, None
        return self._status

    @status.setter
    def status(self, status: str) -> None:
        self._status = status

    def __setstate__(self, state: dict[str, object]) -> None:
        """Only pickles of format 1 come here, and they have these two fields under other names."""
        renamed = {"status": "_status", "_attr": "attr"}
        self.__dict__.update({renamed.get(name, name): value for name, value in state.items()})
        self.problem = None

    def __reduce__(self) -> tuple[type, tuple]:
        return Solution, (self.status, self.opt_val, self.primal_vars, self.dual_vars, self.attr)
