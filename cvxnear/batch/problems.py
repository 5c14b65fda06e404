"""Solve many CVXPY problems: read them here, iterate on the workers, write the answers back."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp

from cvxnear.bridge.cache import COMPILER_SETTINGS
from cvxnear.bridge.job import ProblemSolve
from cvxnear.bridge.keywords import compiler_settings, parse_options, require_no_solver, rerouting
from cvxnear.bridge.solutions import report_of, unpack
from cvxnear.bridge.solvers import NOT_ATTACHED, SOLVERS, Solver, find_solver, require_solver
from cvxnear.model import Options, Result
from cvxnear.reporting.errors import raise_failures
from cvxnear.reporting.notices import warn_caller
from cvxnear.reporting.report import Report
from cvxnear.runtime.dispatch import Task, attempt, empty_task, progress_counter, run_tasks
from cvxnear.runtime.streams import show
from cvxnear.solve import policy


def solve_many(
    problems: Iterable[cp.Problem],
    solver: str = SOLVERS[policy.AUTO],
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
    chosen_solver = require_solver(solver)
    batch = _as_problem_list(problems)
    settings = _read_options(chosen_solver, options)
    without_progress = replace(settings, progress=False)  # the batch has one bar for all
    is_warm = options.get("warm_start") and executor is None
    if options.get("verbose") and options.pop("bibtex", False):
        show(chosen_solver.cite(None))
    # The problems that were read and await their outcome, or the exceptions from reading them.
    pending: deque[WorkerProblem | DelegatedProblem | Exception] = deque()

    def read(problem: cp.Problem) -> WorkerProblem | DelegatedProblem:
        """Prepare a problem for a worker, unless only `Problem.solve` can honour the options."""
        argument = rerouting(options, problem)
        if is_warm or argument or options.get("solver_path") is not None:
            return DelegatedProblem(problem, chosen_solver, options, f"{argument} was given")
        if not Solver.is_attached:
            return DelegatedProblem(problem, chosen_solver, options, NOT_ATTACHED)
        return WorkerProblem(problem, without_progress, compiler_settings(options))

    def tasks() -> Iterator[Task]:
        """Read each problem only when a worker has room for it, and yield its task."""
        for problem in batch:
            item = attempt(partial(read, problem))
            pending.append(item)
            yield empty_task if isinstance(item, Exception) else item.task()

    most_entries = max(map(_count_entries, batch), default=0)
    reports: list[Any] = []
    errors = {}
    with progress_counter(settings.progress, len(batch)) as count_finished:
        for k, outcome in enumerate(run_tasks(tasks(), len(batch), most_entries, executor)):
            item = pending.popleft()
            report = item if isinstance(item, Exception) else attempt(partial(item.finish, outcome))
            if isinstance(report, Exception):
                errors[k] = report
                reports.append(None)
            else:
                reports.append(report)
            count_finished(1)
    raise_failures(errors, reports, [f"problem {k}" for k in range(len(batch))])
    return reports


def _count_entries(problem: cp.Problem) -> int:
    return sum(variable.size for variable in problem.variables())


def _read_options(solver: Solver, arguments: dict[str, Any]) -> Options:
    """Parse the arguments as the solver's options.

    With a `solver_path` or a `method` they may be for other solvers, so only `progress` is read.
    """
    if arguments.get("solver_path") is not None:
        require_no_solver(solver)
    elif not arguments.get("method"):
        return parse_options(solver, arguments)
    return Options(progress=arguments.get("progress"))


def _as_problem_list(problems: Iterable[cp.Problem]) -> list[cp.Problem]:
    """The problems as a list. Raises TypeError for a single problem, or an item that is not one."""
    if isinstance(problems, cp.Problem):
        raise TypeError("solve_many takes a list of problems, not one problem")
    batch = list(problems)
    for k, problem in enumerate(batch):
        if not isinstance(problem, cp.Problem):
            raise TypeError(f"problem {k} is a {type(problem).__name__}, not a cvxpy.Problem")
    return batch


class WorkerProblem:
    """A problem that is read and filled in by this process, and iterated on by a worker."""

    def __init__(self, problem: cp.Problem, options: Options, compiling: dict[str, Any]) -> None:
        for parameter in problem.parameters():
            if parameter.value is None:
                raise cp.error.ParameterError(f"the Parameter {parameter.name()} has no value")
        self.problem = problem
        self.job = ProblemSolve(problem, options, {COMPILER_SETTINGS: compiling}, warm=False)

    def task(self) -> Task:
        """The worker's part: a function that solves the problem's models, and can be pickled."""
        return partial(_without_warm_starts, self.job.task)

    def finish(self, outcome: list[Result] | Exception) -> Report:
        """Fill in the problem from the worker's outcome, raising and warning as CVXPY would."""
        if isinstance(outcome, Exception):
            raise outcome
        solution = self.job.finish(outcome)
        solver = self.job.options.solver
        if solution.status in cp.settings.ERROR:
            raise cp.SolverError(f"Solver '{solver}' failed: {report_of(solution).reason}")
        if solution.status in cp.settings.INACCURATE:
            warn_caller(f"Solution may be inaccurate: it is {solution.status}.", UserWarning)
        unpack(self.problem, solution, solver)
        return report_of(solution)


class DelegatedProblem:
    """A problem that `Problem.solve` itself solves, in this process, when its turn comes."""

    def __init__(
        self, problem: cp.Problem, solver: Solver, arguments: dict[str, Any], reason: str
    ) -> None:
        self.problem = problem
        self.reason = reason  # for the report, if the solver that runs is not one of ours
        self.arguments = {name: value for name, value in arguments.items() if name != "progress"}
        if arguments.get("solver_path") is None:
            self.arguments["solver"] = solver

    def task(self) -> Task:
        """The worker's part, which is empty."""
        return empty_task

    def finish(self, outcome: None) -> Report:
        """Call `Problem.solve`. Return its Report, or make one from CVXPY's statistics."""
        started = time.perf_counter()
        earlier_stats = self.problem.solver_stats
        self.problem.solve(**self.arguments)
        stats = self.problem.solver_stats
        report = Report(self.problem.status, cp.SCS, self.reason)
        if stats is not earlier_stats:  # CVXPY's bisection leaves no statistics
            if isinstance(stats.extra_stats, Report):
                return stats.extra_stats
            # One of our solvers that leaves no Report has run SCS under its own name.
            report.route = cp.SCS if find_solver(stats.solver_name) else stats.solver_name
            report.iterations = stats.num_iters or 0
        report.seconds = time.perf_counter() - started
        return report


def _without_warm_starts(task: Callable[[], list[Result]]) -> list[Result]:
    """Run the task, and drop its results' warm starts: they are large, and a batch uses none."""
    return [replace(result, warm=()) for result in task()]
