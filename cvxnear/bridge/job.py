"""One solve of one CVXPY problem: detect, run our methods or SCS, and build the solution."""

import time
from collections.abc import Sequence
from contextlib import AbstractContextManager
from functools import partial

import cvxpy as cp
from cvxpy.reductions.solution import Solution

from cvxnear.bridge import solutions
from cvxnear.bridge.cache import WARM, Transient
from cvxnear.bridge.fallback import Fallback, announce_scs, uncached_copy
from cvxnear.detect.detection import Detection, detect
from cvxnear.detect.finite import NotFinite
from cvxnear.detect.reading import check_orders
from cvxnear.expressions.curvature import is_dcp
from cvxnear.methods.method import WarmStart
from cvxnear.model import Model, Options, Result
from cvxnear.model.declined import Declined
from cvxnear.reporting.errors import as_solver_errors
from cvxnear.reporting.summary import warn_of_routes
from cvxnear.runtime.memory import require_memory
from cvxnear.runtime.threads import threads_for
from cvxnear.solve import driver

# Reading a model peaks at about this many bytes for each entry of its variables.
BYTES_TO_READ = 64


def check_and_detect(problem: cp.Problem, options: Options) -> Detection:
    """Check that the problem is DCP, continuous and small enough, and detect its models.

    Raises Declined if it is valid but not recognised, and so must go to SCS.
    """
    check_orders(problem)
    if not is_dcp(problem):
        uncached_copy(problem).get_problem_data(cp.SCS)  # raises the DCPError, in CVXPY's words
    if problem.is_mixed_integer():
        discrete_names = [
            variable.name()
            for variable in problem.variables()
            if variable.attributes["boolean"] or variable.attributes["integer"]
        ]
        raise cp.SolverError(
            f"{options.solver} cannot solve a mixed-integer model, and neither can SCS: "
            f"{', '.join(discrete_names)} has integer or boolean entries."
        )
    needed_bytes = BYTES_TO_READ * sum(variable.size for variable in problem.variables())
    require_memory(needed_bytes, f"{options.solver} on this model", options.max_memory_gb)
    try:
        with _blas_limit(problem):
            return detect(problem, options.max_memory_gb)
    except NotFinite as error:
        raise ValueError(str(error)) from None


class ProblemSolve:
    """One solve in three parts, so that the iterations can run in another process.

    The constructor reads the problem. `task()` runs our methods, and holds no CVXPY object.
    `finish` turns what that returns into CVXPY's Solution.
    """

    def __init__(self, problem: cp.Problem, options: Options, cache: dict, warm: bool) -> None:
        started = time.perf_counter()
        self.options = options
        self.cache = cache
        self.fallback = Fallback(problem, options, cache, warm)
        self.detection: Detection | None = None
        try:
            self.detection = check_and_detect(problem, options)
        except Declined as declined:
            self.declined_reason = str(declined)
        self.setup_seconds = time.perf_counter() - started
        starts = cache.pop(WARM, ())
        if not (warm and isinstance(starts, Transient)):
            starts = ()
        models = self.detection.models if self.detection else []
        self.task = partial(_solve_models, models, options, starts, self.setup_seconds)

    def finish(self, results: list[Result]) -> Solution:
        """Build the Solution from the task's results, or run SCS if the problem was declined.

        It also stores the warm starts, verifies the answer if asked to, and records the times.
        """
        if self.detection is None:
            announce_scs(self.declined_reason, self.options)
            solution = self.fallback.solve(self.declined_reason, self.setup_seconds)
        else:
            started = time.perf_counter()
            self.cache[WARM] = Transient(result.warm for result in results)
            warn_of_routes(self.options.solver, results)
            with _blas_limit(self.detection.problem):
                solution = solutions.from_results(self.detection, results)
            writing_seconds = time.perf_counter() - started
            solutions.report_of(solution).seconds += self.setup_seconds + writing_seconds
        solution = self.fallback.verified(solution)
        solve_seconds = solutions.report_of(solution).seconds - self.setup_seconds
        solution.attr.update(setup_time=self.setup_seconds, solve_time=solve_seconds)
        return solution


def _blas_limit(problem: cp.Problem) -> AbstractContextManager[object]:
    """A context that holds BLAS to one thread if the problem's largest variable is small.

    One long dot product would wake BLAS's threads, which then spin beside a small solve.
    """
    most_entries = max((variable.size for variable in problem.variables()), default=0)
    return threads_for(most_entries**0.5, 0)


def _solve_models(
    models: list[Model],
    options: Options,
    warm: Sequence[Sequence[WarmStart | None]],
    spent_seconds: float,
) -> list[Result]:
    """Solve each model with our methods. A refusal is raised as CVXPY's SolverError."""
    with as_solver_errors(options):
        return driver.solve(models, options, warm, spent_seconds)
