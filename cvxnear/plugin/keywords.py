"""The arguments that `Problem.solve` keeps for itself, for the calls that stand in for it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import cvxpy as cp

from cvxnear.model import Options
from cvxnear.plugin.solvers import Solver

# These matter only if the model goes to SCS.
COMPILING = ("enforce_dpp", "ignore_dpp", "canon_backend", "use_quad_obj")
# Any of these makes CVXPY do more than hand the problem to one solver.
REROUTING = ("gp", "requires_grad", "nlp", "solver_path", "method")
# The settings of CVXPY's bisection, which come with qcp=True.
BISECTION = ("low", "high", "max_iters_interval_search")
KEYWORDS = (*COMPILING, *REROUTING, "qcp", "warm_start", "verbose", "solver_verbose", "bibtex")


def require_problem(problem: object, caller: str) -> None:
    if not isinstance(problem, cp.Problem):
        raise TypeError(
            f"{caller} takes a cvxpy.Problem, not a {type(problem).__name__}. For a table, call "
            "nearest_correlation or nearest_covariance with full_output=True, and print the report."
        )


def parse_options(solver: Solver, given: Mapping[str, Any]) -> Options:
    """The solver's options, out of all the arguments of a call like `Problem.solve`."""
    if given.get("enforce_dpp") and given.get("ignore_dpp"):
        raise cp.error.DPPError("enforce_dpp and ignore_dpp cannot both be True")
    options = solver.options(given, KEYWORDS + (BISECTION if given.get("qcp") else ()))
    is_verbose = given.get("solver_verbose", given.get("verbose"))
    return replace(options, verbose=True) if is_verbose else options


def compiler_settings(given: Mapping[str, Any]) -> dict[str, Any]:
    return {name: given[name] for name in COMPILING if name in given}


def rerouting(given: Mapping[str, Any], problem: cp.Problem | None = None) -> str:
    """The argument, if any, under which CVXPY does not hand `problem` over as it is."""
    if given.get("qcp") and problem is not None and not problem.is_dcp():
        return "qcp"
    return next((name for name in REROUTING if given.get(name)), "")


def require_no_solver(solver: Solver) -> None:
    """For a call with a solver_path. AUTO is the default, so it does not count as a choice."""
    if solver != "AUTO":
        raise ValueError("solver and solver_path cannot both be given")
