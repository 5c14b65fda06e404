"""One solve of one CVXPY problem: detect, call the core or fall back, and build the solution."""

import time
from collections.abc import Sequence
from contextlib import AbstractContextManager
from functools import partial

import cvxpy as cp
from cvxpy.reductions.solution import Solution

from cvxnear.detect.detection import Detection, detect
from cvxnear.detect.finite import NotFinite
from cvxnear.detect.reading import check_orders
from cvxnear.expressions.curvature import is_dcp
from cvxnear.methods.method import WarmStart
from cvxnear.model import Model, Options, Result
from cvxnear.model.declined import Declined
from cvxnear.plugin import solutions
from cvxnear.plugin.cache import WARM, Transient
from cvxnear.plugin.fallback import Fallback, announce_scs, as_solver_errors, twin
from cvxnear.reporting.summary import warn_of_routes
from cvxnear.runtime.memory import require_memory
from cvxnear.runtime.threads import threads_for
from cvxnear.solve import driver

# Reading a model peaks at about this many bytes for each entry of its variables.
BYTES_TO_READ = 64


def read(problem: cp.Problem, options: Options) -> Detection:
    """The problem as native models. Raises Declined if it must go to SCS."""
    check_orders(problem)
    if not is_dcp(problem):
        twin(problem).get_problem_data(cp.SCS)  # raises the DCPError, in CVXPY's words
    if problem.is_mixed_integer():
        variables = problem.variables()
        whole = (v for v in variables if v.attributes["boolean"] or v.attributes["integer"])
        raise cp.SolverError(
            f"{options.solver} cannot solve a mixed-integer model, and neither can SCS: "
            f"{', '.join(v.name() for v in whole)} has integer or boolean entries."
        )
    needed = BYTES_TO_READ * sum(variable.size for variable in problem.variables())
    require_memory(needed, f"{options.solver} on this model", options.max_memory_gb)
    try:
        with _threads(problem):
            return detect(problem, options.max_memory_gb)
    except NotFinite as error:
        raise ValueError(str(error)) from None


class Job:
    """Reads the problem. Its `task` can then run anywhere, and `finish` takes what that returns."""

    def __init__(self, problem: cp.Problem, options: Options, cache: dict, warm: bool) -> None:
        started = time.perf_counter()
        self.options, self.cache = options, cache
        self.fallback = Fallback(problem, options, cache, warm)
        self.detection: Detection | None = None
        try:
            self.detection = read(problem, options)
        except Declined as declined:
            self.reason = str(declined)
        self.setup_seconds = time.perf_counter() - started
        starts = cache.pop(WARM, None)
        starts = starts if warm and isinstance(starts, Transient) else ()
        models = self.detection.models if self.detection else []
        self.task = partial(_solve, models, options, starts, self.setup_seconds)

    def finish(self, results: list[Result]) -> Solution:
        if self.detection is None:
            announce_scs(self.reason, self.options)
            solution = self.fallback.solve(self.reason, self.setup_seconds)
        else:
            started = time.perf_counter()
            self.cache[WARM] = Transient(result.warm for result in results)
            warn_of_routes(self.options.solver, results)
            with _threads(self.detection.problem):
                solution = solutions.from_results(self.detection, results)
            writing = time.perf_counter() - started
            solutions.report_of(solution).seconds += self.setup_seconds + writing
        solution = self.fallback.verified(solution)
        solving = solutions.report_of(solution).seconds - self.setup_seconds
        solution.attr.update(setup_time=self.setup_seconds, solve_time=solving)
        return solution


def _threads(problem: cp.Problem) -> AbstractContextManager[object]:
    """One long dot product would wake BLAS's threads, which then spin beside a small solve."""
    largest = max((variable.size for variable in problem.variables()), default=0)
    return threads_for(largest**0.5, 0)


def _solve(
    models: list[Model], options: Options, warm: Sequence[Sequence[WarmStart | None]], spent: float
) -> list[Result]:
    with as_solver_errors(options):
        return driver.solve(models, options, warm, spent)
