"""One solve of one CVXPY problem: detect, run or fall back, and build the solution."""

import time
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.reductions.solution import Solution

from cvxnear.core import routing
from cvxnear.detect.detection import Detection, read_or_decline
from cvxnear.detect.finite import NotFinite
from cvxnear.detect.reading import check_orders
from cvxnear.methods.general import GENERAL_SOLVERS
from cvxnear.model.options import Options
from cvxnear.model.result import Result
from cvxnear.plugin import solutions
from cvxnear.plugin.solvers import Solver, announce, announce_scs, refusal, warn_caller
from cvxnear.reporting.notices import Declined
from cvxnear.reporting.report import Report
from cvxnear.runtime.memory import require_memory

WARM = "cvxnear warm start"
# Reading a model peaks at about this many bytes for each entry of its variables.
BYTES_TO_READ = 64


def detect(problem: cp.Problem, solver: str, options: Options) -> Detection | str:
    """The problem as native models, or the reason why it must go to SCS."""
    check_orders(problem)
    if not problem.is_dcp():
        solutions.twin(problem).get_problem_data(cp.SCS)  # raises the DCPError, in CVXPY's words
    if problem.is_mixed_integer():
        names = [
            v.name()
            for v in problem.variables()
            if v.attributes["boolean"] or v.attributes["integer"]
        ]
        raise cp.SolverError(
            f"{solver} cannot solve a mixed-integer model, and neither can SCS: "
            f"{', '.join(names)} has integer or boolean entries."
        )
    entries = sum(variable.size for variable in problem.variables())
    require_memory(BYTES_TO_READ * entries, f"{solver} on this model", options.max_memory_gb)
    try:
        return read_or_decline(problem)
    except NotFinite as error:
        raise ValueError(str(error)) from None


class Job:
    """`run` does it all. A batch solves the detected models elsewhere, and calls `complete`."""

    def __init__(
        self,
        problem: cp.Problem,
        solver: Solver,
        options: Options,
        cache: dict[str, Any],
        warm: bool,
    ) -> None:
        self.started = time.perf_counter()
        self.problem, self.solver, self.options, self.cache, self.warm = (
            problem,
            solver,
            options,
            cache,
            warm,
        )
        self.detection = detect(problem, solver, options)
        self.setup_seconds = time.perf_counter() - self.started

    def run(self) -> Solution:
        if isinstance(self.detection, str):
            announce_scs(self.solver, self.detection, self.options)
            return self._verified(self._scs(self.detection))
        states = self.cache.pop(WARM, None)
        try:
            results = routing.solve_all(
                self.detection.models,
                self.solver.name(),
                self.options,
                states if self.warm else None,
                self.started,
            )
        except (Declined, np.linalg.LinAlgError) as error:
            return self.recover(error)
        self.cache[WARM] = [result.state for result in results]
        return self.complete(results)

    def recover(self, error: Exception) -> Solution:
        """The native route has refused the model, or broken down."""
        if isinstance(error, Declined):
            raise refusal(self.solver, str(error)) from None
        announce_scs(self.solver, f"numerical failure: {error}", self.options)
        return self._verified(self._scs(f"numerical failure: {error}"))

    def complete(self, results: list[Result]) -> Solution:
        assert isinstance(self.detection, Detection)
        for result in [result for result in results if result.declined][:1]:
            announce(self.solver, result.declined, result.route)
        for result in [result for result in results if result.route in GENERAL_SOLVERS][:1]:
            warn_caller(f"{result.route} took over, because {result.reason}.")
        solution = solutions.from_results(self.detection, results)
        return self._verified(self._timed(solution))

    def write_back(self, solution: Solution) -> Report:
        """Fill in the problem, for a job that did not come through `Problem.solve`."""
        if solution.status in cp.settings.ERROR:
            raise cp.SolverError(
                f"Solver '{self.solver}' failed: {solutions.report_of(solution).reason}"
            )
        if solution.status in cp.settings.INACCURATE:
            warn_caller(
                f"Solution may be inaccurate: the status is {solution.status}.", UserWarning
            )
        solutions.unpack(self.problem, solution, self.solver.name())
        return solutions.report_of(solution)

    def _scs(self, reason: str) -> Solution:
        options = self.options
        if options.time_limit_secs:
            left = options.time_limit_secs - (time.perf_counter() - self.started)
            options = replace(options, time_limit_secs=max(left, 1e-3))
        return self._timed(solutions.from_scs(self.problem, reason, options, self.cache, self.warm))

    def _timed(self, solution: Solution) -> Solution:
        seconds = time.perf_counter() - self.started
        solutions.report_of(solution).seconds = seconds
        solution.attr.update(setup_time=self.setup_seconds, solve_time=seconds - self.setup_seconds)
        return solution

    def _verified(self, solution: Solution) -> Solution:
        report = solutions.report_of(solution)
        if not self.options.verify or solution.status not in (
            cp.OPTIMAL,
            cp.INFEASIBLE,
            cp.UNBOUNDED,
        ):
            return solution
        report.verification = solutions.verify_solution(self.problem, solution, self.options)
        if report.verification.ok:
            return solution
        if not report.verification.failures:
            warn_caller(f"The answer of {report.route} {report.verification.verdict}", UserWarning)
            return solution
        failure = f"The answer of {report.route} failed verification"
        if report.route == cp.SCS:
            warn_caller(f"{failure}:\n{report.verification}", UserWarning)
            solution.status = report.status = f"{solution.status}_inaccurate"
            return solution
        if not self.options.fallback:
            raise cp.SolverError(f"{failure}, and fallback=False:\n{report.verification}")
        warn_caller(f"{failure}, so SCS solves the model:\n{report.verification}")
        return self._verified(self._scs(f"the answer of {report.route} failed verification"))
