"""Solve many CVXPY problems: read them here, iterate on the workers, write the answers back."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp

from cvxnear.batch.dispatch import Task, attempt, counting, nothing, outcomes, raise_failures
from cvxnear.model import Options, Result
from cvxnear.plugin.cache import COMPILER_SETTINGS
from cvxnear.plugin.hook import NOT_ATTACHED, is_attached
from cvxnear.plugin.job import Job
from cvxnear.plugin.keywords import compiler_settings, parse_options, require_no_solver, rerouting
from cvxnear.plugin.solutions import report_of, unpack
from cvxnear.plugin.solvers import SOLVERS, Solver, find_solver, require_solver
from cvxnear.reporting.notices import warn_caller
from cvxnear.reporting.report import Report
from cvxnear.runtime.streams import show
from cvxnear.solve import routing


def solve_many(
    problems: Iterable[cp.Problem],
    solver: str = SOLVERS[routing.AUTO],
    executor: Executor | None = None,
    **options: Any,
) -> list[Report]:
    """Solve each problem as `problem.solve(solver=solver, **options)` would; return the reports.

    The methods run on `executor`, if there is one. Problems that need SCS are solved in this
    process. `time_limit_secs` counts for each problem, without its wait for a worker. Each
    solve starts cold, unless `warm_start=True` is given and there is no executor.

    Answers are written back in order, so a Variable or constraint that several problems share ends
    with the last one's value. A Parameter has one value for the whole batch.

    Raises BatchError, after solving all the others, if any problem raised an exception or was lost
    with its worker. An infeasible problem is not an error: it has that status.

    Examples
    --------
    >>> C = np.array([[1, 1, 0], [1, 1, 1], [0, 1, 1]])
    >>> X = cp.Variable((3, 3), PSD=True)
    >>> fit = cp.Minimize(cp.sum_squares(X - C))
    >>> problems = [cp.Problem(fit, [cp.diag(X) == 1, X[0, 2] >= view]) for view in (0.5, 1.5)]
    >>> [report.status for report in cvxnear.solve_many(problems)]
    ['optimal', 'infeasible']
    """
    chosen, batch = require_solver(solver), _listed(problems)
    settings = _read_options(chosen, options)
    quiet = replace(settings, progress=False)
    waiting: deque[Any] = deque()
    warm = options.get("warm_start") and executor is None
    if options.get("verbose") and options.pop("bibtex", False):
        show(chosen.cite(None))

    def read(problem: cp.Problem) -> Entry | Delegated:
        if warm or options.get("solver_path") is not None or rerouting(options, problem):
            return Delegated(problem, chosen, options, f"{rerouting(options, problem)} was given")
        if not is_attached():
            return Delegated(problem, chosen, options, NOT_ATTACHED)
        return Entry(problem, quiet, compiler_settings(options))

    def tasks() -> Iterator[Task]:
        for problem in batch:
            entry = attempt(partial(read, problem))
            waiting.append(entry)
            yield nothing if isinstance(entry, Exception) else entry.task()

    entries = max((sum(v.size for v in problem.variables()) for problem in batch), default=0)
    reports: list[Any] = []
    errors = {}
    with counting(settings.progress, len(batch)) as count:
        for k, outcome in enumerate(outcomes(tasks(), len(batch), entries, executor)):
            job = waiting.popleft()
            report = job if isinstance(job, Exception) else attempt(partial(job.finish, outcome))
            if isinstance(report, Exception):
                errors[k], report = report, None
            reports.append(report)
            count(1)
    raise_failures(errors, reports, [f"problem {k}" for k in range(len(batch))])
    return reports


def _read_options(solver: Solver, given: dict[str, Any]) -> Options:
    if given.get("solver_path") is not None:
        require_no_solver(solver)
    elif not given.get("method"):
        return parse_options(solver, given)
    return Options(progress=given.get("progress"))  # the rest is for solvers that may not be ours


def _listed(problems: Iterable[cp.Problem]) -> list[cp.Problem]:
    if isinstance(problems, cp.Problem):
        raise TypeError("solve_many takes a list of problems, not one problem")
    batch = list(problems)
    for k, problem in enumerate(batch):
        if not isinstance(problem, cp.Problem):
            raise TypeError(f"problem {k} is a {type(problem).__name__}, not a cvxpy.Problem")
    return batch


class Entry:
    """One problem, between its reading and its write-back."""

    def __init__(self, problem: cp.Problem, options: Options, compiling: dict[str, Any]) -> None:
        for parameter in problem.parameters():
            if parameter.value is None:
                raise cp.error.ParameterError(f"the Parameter {parameter.name()} has no value")
        self.problem = problem
        self.job = Job(problem, options, {COMPILER_SETTINGS: compiling}, False)

    def task(self) -> Task:
        return partial(_without_warm_starts, self.job.task)

    def finish(self, outcome: list[Result] | Exception) -> Report:
        """Fill in the problem, as `Problem.solve` would."""
        if isinstance(outcome, Exception):
            raise outcome
        solution, solver = self.job.finish(outcome), self.job.options.solver
        if solution.status in cp.settings.ERROR:
            raise cp.SolverError(f"Solver '{solver}' failed: {report_of(solution).reason}")
        if solution.status in cp.settings.INACCURATE:
            warn_caller(f"Solution may be inaccurate: it is {solution.status}.", UserWarning)
        unpack(self.problem, solution, solver)
        return report_of(solution)


class Delegated:
    """A problem for `Problem.solve` itself, which runs when its turn comes to be written back."""

    def __init__(
        self, problem: cp.Problem, solver: Solver, given: dict[str, Any], reason: str
    ) -> None:
        self.problem = problem
        self.reason = reason
        self.arguments = {name: value for name, value in given.items() if name != "progress"}
        if given.get("solver_path") is None:
            self.arguments["solver"] = solver

    def task(self) -> Task:
        return nothing

    def finish(self, outcome: None) -> Report:
        started, earlier = time.perf_counter(), self.problem.solver_stats
        self.problem.solve(**self.arguments)
        stats = self.problem.solver_stats
        report = Report(self.problem.status, cp.SCS, self.reason)
        if stats is not earlier:  # CVXPY's bisection leaves no statistics
            if isinstance(stats.extra_stats, Report):
                return stats.extra_stats
            report.route = cp.SCS if find_solver(stats.solver_name) else stats.solver_name
            report.iterations = stats.num_iters or 0
        report.seconds = time.perf_counter() - started
        return report


def _without_warm_starts(task: Callable[[], list[Result]]) -> list[Result]:
    """They are large, and nothing in a batch would use them."""
    return [replace(result, warm=()) for result in task()]
