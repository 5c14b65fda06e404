"""The solving chain that stands in for CVXPY's compiler.

CVXPY caches a chain for each solver, while Parameter values and options may change the route. So
this chain is the same for every model, and decides on each solve.
"""

from dataclasses import replace

import cvxpy as cp
from cvxpy.reductions.solution import Solution
from cvxpy.reductions.solvers.solver import Solver as CvxpySolver
from cvxpy.reductions.solvers.solving_chain import SolvingChain

from cvxnear.plugin.cache import COMPILER_SETTINGS
from cvxnear.plugin.job import Job
from cvxnear.plugin.keywords import compiler_settings
from cvxnear.plugin.solvers import Solver


class NativeSolver(CvxpySolver):
    """The chain's only link. It takes the problem as it is, and gives back a whole solution."""

    def __init__(self, solver: Solver, compiling: dict[str, object]) -> None:
        super().__init__()
        self.solver, self.compiling = solver, compiling

    def accepts(self, problem: cp.Problem) -> bool:
        return True

    def apply(self, problem: cp.Problem) -> tuple[cp.Problem, dict]:
        return problem, {}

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
        data: cp.Problem,
        warm_start: bool,
        verbose: bool,
        solver_opts: dict,
        solver_cache: dict | None = None,
    ) -> Solution:
        options = replace(self.solver.options(solver_opts), verbose=bool(verbose))
        cache = {} if solver_cache is None else solver_cache
        cache[COMPILER_SETTINGS] = self.compiling | compiler_settings(solver_opts)
        job = Job(data, options, cache, warm_start)
        return job.finish(job.task())


def native_chain(solver: Solver, compiling: dict[str, object]) -> SolvingChain:
    return SolvingChain(reductions=[NativeSolver(solver, compiling)])
