"""The arguments that `Problem.solve` keeps for itself, for the calls that stand in for it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import cvxpy as cp

from cvxnear.bridge.solvers import Solver
from cvxnear.model import Options

# These matter only if the model goes to SCS.
COMPILING = ("enforce_dpp", "ignore_dpp", "canon_backend", "use_quad_obj")
# Any of these makes CVXPY do more than hand the problem to one solver.
REROUTING = ("gp", "requires_grad", "nlp", "solver_path", "method")
# The settings of CVXPY's bisection, which come with qcp=True.
BISECTION = ("low", "high", "max_iters_interval_search")
# All the arguments that are for `Problem.solve`, and not for the solver.
KEYWORDS = (*COMPILING, *REROUTING, "qcp", "warm_start", "verbose", "solver_verbose", "bibtex")


def require_problem(problem: object, caller: str) -> None:
    """Raise TypeError, naming the function `caller`, unless this is a cvxpy.Problem."""
    if not isinstance(problem, cp.Problem):
        raise TypeError(
            f"{caller} takes a cvxpy.Problem, not a {type(problem).__name__}. For a table, call "
            "nearest_correlation or nearest_covariance with full_output=True, and print the report."
        )


def parse_options(solver: Solver, arguments: Mapping[str, Any]) -> Options:
    """The solver's options, out of all the arguments of a call like `Problem.solve`."""
    if arguments.get("enforce_dpp") and arguments.get("ignore_dpp"):
        raise cp.error.DPPError("enforce_dpp and ignore_dpp cannot both be True")
    for_cvxpy = KEYWORDS + BISECTION if arguments.get("qcp") else KEYWORDS
    options = solver.options(arguments, for_cvxpy)
    is_verbose = arguments.get("solver_verbose", arguments.get("verbose"))
    return replace(options, verbose=True) if is_verbose else options


def compiler_settings(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those arguments of a call to `Problem.solve` that are for CVXPY's compiler."""
    return {name: arguments[name] for name in COMPILING if name in arguments}


def rerouting(arguments: Mapping[str, Any], problem: cp.Problem | None = None) -> str:
    """The name of an argument under which CVXPY would not hand `problem` straight to the solver.

    It is "" if there is none.
    """
    if arguments.get("qcp") and problem is not None and not problem.is_dcp():
        return "qcp"
    return next((name for name in REROUTING if arguments.get(name)), "")


def require_no_solver(solver: Solver) -> None:
    """Raise ValueError if a call with a solver_path also names a solver other than the default."""
    if solver != "AUTO":
        raise ValueError("solver and solver_path cannot both be given")
