"""Build CVXPY's Solution, with a Report in it, from the results of our methods."""

import math
from collections.abc import Callable, Collection, Sequence
from functools import partial

import cvxpy as cp
import numpy as np
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.solution import Solution

from cvxnear.detect.detection import Detection
from cvxnear.expressions.kinds import kind
from cvxnear.expressions.trees import evaluate
from cvxnear.linalg import Array
from cvxnear.linalg.entries import spans
from cvxnear.model.result import INFEASIBLE, UNBOUNDED, Result
from cvxnear.reporting.report import Report
from cvxnear.reporting.summary import summarise


def report_of(solution: Solution) -> Report:
    """The Report that a solution carries as its extra statistics."""
    return solution.attr[cp.settings.EXTRA_STATS]


def attributes(report: Report) -> dict[str, object]:
    """The `attr` dictionary of a CVXPY Solution that carries this report."""
    return {cp.settings.EXTRA_STATS: report, cp.settings.NUM_ITERS: report.iterations}


def unpack(problem: cp.Problem, solution: Solution, solver: str) -> None:
    """Write a solution's values, duals, status and statistics into the problem."""
    problem.unpack(solution)
    problem._solver_stats = SolverStats.from_dict(solution.attr, solver)


def from_results(detection: Detection, results: Sequence[Result]) -> Solution:
    """Combine the results of a problem's independent models into one CVXPY Solution.

    If one model is infeasible, the duals are its certificate. If one has no point, the problem is
    unbounded. Otherwise the solution has every variable's value and every constraint's dual.
    """
    report = summarise(results)
    problem = detection.problem
    sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
    if report.status == INFEASIBLE:
        proof = next(result for result in results if result.status == INFEASIBLE)
        only_proof = [result if result is proof else None for result in results]
        multipliers = detection.multipliers(only_proof)
        report.conflicts = detection.conflicts(multipliers)
        duals = detection.dual_values(multipliers, None)
        return NativeSolution(problem, INFEASIBLE, sign * math.inf, {}, duals, attributes(report))
    if any(result.x is None for result in results):
        report.status = UNBOUNDED if report.status == UNBOUNDED else cp.UNBOUNDED_INACCURATE
        return Solution(report.status, -sign * math.inf, {}, {}, attributes(report))
    values = detection.values(results)
    multipliers = detection.multipliers(results)
    duals = detection.dual_values(multipliers, values)
    report.cone_multiplier = detection.cone_multiplier(multipliers)
    solution = NativeSolution(problem, report.status, None, values, duals, attributes(report))
    objective = detection.substituted.objective.expr
    known = detection.values_of_lowered(results)
    solution.objective = partial(evaluate, objective, values, known, allows_missing=True)
    return solution


def _with_split_duals(problem: cp.Problem) -> Collection[cp.Constraint]:
    """The distinct constraints with a dual for each argument, other than second-order cones."""
    cones = (c for c in problem.constraints if len(c.dual_variables) > 1 and kind(c) != "SOC")
    return {cone.id: cone for cone in cones}.values()


def _save_by_argument(constraint: cp.Constraint, dual: Array) -> None:
    """Store the duals of a constraint's arguments, given end to end. It may have none."""
    places = spans([arg.size for arg in constraint.args])
    for variable, place in zip(constraint.dual_variables, places, strict=True):
        variable.save_value(dual[place].reshape(variable.shape) if dual.size else None)


class NativeSolution(Solution):
    """A Solution that corrects the problem just after `Problem.unpack` has filled it in.

    `unpack` evaluates the objective itself, which gives NaN for a missing entry under a zero
    weight, NaN or infinity a rounding error outside an atom's domain, and a complex number for the
    trace of a Hermitian matrix. CVXPY 1.6 also discards a certificate of infeasibility. The last
    thing that `unpack` reads is `status`, after it has set the problem's value, so the corrections
    are made then.
    """

    objective: Callable[[], Array]  # computes the value without those faults, if there is a point

    def __init__(self, problem: cp.Problem, *fields: object) -> None:
        super().__init__(*fields)
        # Each release wants these cones' duals in another layout, so they are stored directly.
        self.split_duals = {
            constraint.id: self.dual_vars.pop(constraint.id)
            for constraint in _with_split_duals(problem)
        }
        self.attach_to(problem)

    def attach_to(self, problem: cp.Problem) -> None:
        """Remember which problem will unpack this solution, and the value that it has before."""
        self.problem: cp.Problem | None = problem
        if problem._value is not None:  # a new object, so that `is` detects any later assignment
            problem._value = np.array(problem._value)
        self.earlier_value = problem._value

    @property
    def status(self) -> str:
        """The status. The first read after the problem has got its new value also corrects it."""
        problem = self.problem
        if problem is not None and problem._value is not self.earlier_value:
            self._correct(problem)
            self.opt_val = problem.value
            self.problem = None
        return self._status

    @status.setter
    def status(self, status: str) -> None:
        self._status = status

    def _correct(self, problem: cp.Problem) -> None:
        """Store the certificate of infeasibility, or replace a faulty objective value."""
        for constraint in _with_split_duals(problem):
            _save_by_argument(constraint, self.split_duals[constraint.id])
        if self._status == INFEASIBLE:
            for constraint in problem.constraints:
                if constraint.id in self.dual_vars:
                    constraint.save_dual_value(self.dual_vars[constraint.id])
        elif not np.isfinite(problem.value):
            problem._value = np.real(self.objective()).item()
        elif np.iscomplexobj(problem.value):
            problem._value = float(np.real(problem.value))

    def __setstate__(self, state: dict[str, object]) -> None:
        """Load a pickle of format 1, in which two fields have other names."""
        renamed = {"status": "_status", "_attr": "attr"}
        self.__dict__.update({renamed.get(name, name): value for name, value in state.items()})
        self.problem = None

    def __reduce__(self) -> tuple[type, tuple]:
        """Pickle as a plain Solution."""
        return Solution, (self.status, self.opt_val, self.primal_vars, self.dual_vars, self.attr)
