"""The solving chain that stands in for CVXPY's compiler.

CVXPY caches a chain for each solver, while Parameter values and options may change the route. So
this chain is the same for every model, and decides on each solve.
"""

from dataclasses import replace
from typing import Any

import cvxpy as cp
from cvxpy.reductions.reduction import Reduction
from cvxpy.reductions.solvers.solver import Solver as CvxpySolver
from cvxpy.reductions.solvers.solving_chain import SolvingChain

from cvxnear.plugin.job import Job
from cvxnear.plugin.keywords import compiler_settings
from cvxnear.plugin.solutions import COMPILER_SETTINGS
from cvxnear.plugin.solvers import Solver


class Uncompiled(Reduction):
    """Hands the problem on as it is."""

    def accepts(self, problem: cp.Problem) -> bool:
        return True

    def apply(self, problem: cp.Problem) -> tuple[Any, Any]:
        return problem, {}

    def invert(self, solution: Any, inverse_data: Any) -> Any:
        return solution


class NativeSolver(Uncompiled, CvxpySolver):
    def __init__(self, solver: Solver, compiling: dict[str, Any]) -> None:
        super().__init__()
        self.solver, self.compiling = solver, compiling

    def name(self) -> str:
        return self.solver.name()

    def import_solver(self) -> None:
        """There is nothing to import."""

    def cite(self, data: Any) -> str:
        return self.solver.cite(data)

    def solve_via_data(
        self,
        data: cp.Problem,
        warm_start: bool,
        verbose: bool,
        solver_opts: Any,
        solver_cache: Any = None,
    ) -> Any:
        options = replace(self.solver.options(solver_opts), verbose=bool(verbose))
        cache = {} if solver_cache is None else solver_cache
        cache[COMPILER_SETTINGS] = self.compiling | compiler_settings(solver_opts)
        return Job(data, self.solver, options, cache, warm_start).run()


def native_chain(solver: Any, compiling: dict[str, Any]) -> SolvingChain:
    return SolvingChain(reductions=[NativeSolver(solver, compiling)])
