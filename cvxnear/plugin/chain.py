"""The solving chain that stands in for CVXPY's compiler.

It is the same for every model, and decides the route on each solve. CVXPY would cache it, and with
it the keywords of the first call, such as `enforce_dpp`. So each chain serves one call, and takes
over the solver cache of the last.
"""

from dataclasses import replace

import cvxpy as cp
from cvxpy.reductions.solution import Solution
from cvxpy.reductions.solvers.solver import Solver as CvxpySolver
from cvxpy.reductions.solvers.solving_chain import SolvingChain

from cvxnear.bridge.cache import COMPILER_SETTINGS, OWNER
from cvxnear.bridge.job import ProblemSolve
from cvxnear.bridge.keywords import compiler_settings
from cvxnear.bridge.solutions import NativeSolution
from cvxnear.bridge.solvers import Solver
from cvxnear.plugin.differentiation import DERIVATIVE, DIFFERENTIABLE, solve_differentiably
from cvxnear.plugin.snapshot import Snapshot


class NativeSolver(CvxpySolver):
    """The only link of our solving chain: takes the uncompiled problem, and solves it."""

    earlier_cache: dict | None = None  # a chain from an old pickle has none

    def __init__(self, solver: Solver, compiling: dict[str, object], earlier_cache: dict) -> None:
        super().__init__()
        self.solver = solver
        self.compiling = compiling  # CVXPY's compiler settings, in case the model goes to SCS
        self.earlier_cache = earlier_cache

    def accepts(self, problem: cp.Problem) -> bool:
        return True

    def apply(self, problem: cp.Problem) -> tuple[Snapshot, dict]:
        """In place of compiling, record the problem and its Parameters' present values.

        The problem gets back the solver cache of its last solve, if that was by the same solver.
        """
        problem._cache.key = None  # so that the next call builds its own chain
        if self.earlier_cache and self.earlier_cache.get(OWNER) == self.name():
            problem._solver_cache = self.earlier_cache
        self.earlier_cache = None
        problem._solver_cache[OWNER] = self.name()
        return Snapshot(problem), {}

    def invert(self, solution: Solution, inverse_data: dict) -> Solution:
        return solution

    def name(self) -> str:
        return self.solver.name()

    def import_solver(self) -> None:
        """There is nothing to import."""

    def cite(self, data: object) -> str:
        return self.solver.cite(data)

    def solve_via_data(
        self,
        data: Snapshot,
        warm_start: bool,
        verbose: bool,
        solver_opts: dict,
        solver_cache: dict | None = None,
    ) -> Solution:
        """Solve the recorded problem with our methods, or with SCS if they cannot take it."""
        solver_opts = dict(solver_opts)
        is_differentiable = solver_opts.pop(DIFFERENTIABLE, False)
        options = replace(self.solver.options(solver_opts), verbose=bool(verbose))
        problem = data.restored_problem()
        # The cache belongs to the original problem, and does not fit a copy with earlier values.
        cache = solver_cache if solver_cache is not None and problem is data.problem else {}
        cache[COMPILER_SETTINGS] = self.compiling | compiler_settings(solver_opts)
        cache.pop(DERIVATIVE, None)
        job = ProblemSolve(problem, options, cache, warm_start)
        solution = solve_differentiably(job) if is_differentiable else job.finish(job.task())
        if isinstance(solution, NativeSolution):
            solution.attach_to(data.problem)
        return solution


def native_chain(problem: cp.Problem, solver: Solver, compiling: dict[str, object]) -> SolvingChain:
    """A solving chain for one call of `problem.solve`, which holds on to the solver cache.

    CVXPY replaces the problem's cache as soon as this returns.
    """
    return SolvingChain(reductions=[NativeSolver(solver, compiling, problem._solver_cache)])
