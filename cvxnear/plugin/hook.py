"""The one hook into CVXPY: the private function that builds a problem's solving chain."""

import functools
import inspect
import sys
import warnings
from collections.abc import Callable
from typing import Any

import cvxpy as cp

from cvxnear.plugin.keywords import compiler_settings
from cvxnear.plugin.solvers import find_solver


def chain_builder() -> tuple[object, str]:
    """The owner and the name of the function from which `Problem.solve` gets its chain.

    Where the module has one, the method only passes the call on, and CVXPY 1.10 skips the method.
    """
    module, name = sys.modules[cp.Problem.__module__], "resolve_and_build_chain"
    return (module, name) if hasattr(module, name) else (cp.Problem, "_construct_chain")


def is_attached() -> bool:
    """Whether CVXPY hands us a problem uncompiled. A hook can be in place and never be called."""
    problem = cp.Problem(cp.Minimize(0))
    try:
        _, chain, _ = problem.get_problem_data("AUTO")
    except cp.SolverError:
        return False
    return find_solver(getattr(chain.solver, "solver", None)) is not None


def attach() -> None:
    """Route cvxnear's solvers to its own chain, and every other call to CVXPY untouched."""
    owner, name = chain_builder()
    original = getattr(owner, name, None)
    try:
        setattr(owner, name, _routed(getattr(owner, name)))
        if not is_attached():
            raise TypeError(f"it does not call {name}")
    except (AttributeError, ImportError, TypeError, ValueError) as error:
        if original:
            setattr(owner, name, original)
        message = (
            f"cvxnear cannot attach to CVXPY {cp.__version__}, so its solvers run SCS: {error}"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=2)


def _routed(original: Callable[..., Any]) -> Callable[..., Any]:
    from cvxnear.plugin.chain import native_chain

    signature = inspect.signature(original)
    if not {"solver", "gp"} <= signature.parameters.keys():
        raise TypeError(f"{original.__name__} has another signature")

    @functools.wraps(original)
    def build_chain(problem: cp.Problem, solver: Any = None, *args: Any, **kwargs: Any) -> Any:
        ours = find_solver(solver)
        if ours is None:
            return original(problem, solver, *args, **kwargs)
        given = signature.bind(problem, ours, *args, **kwargs).arguments
        if given.get("gp"):
            return original(problem, ours, *args, **kwargs)
        return native_chain(ours, compiler_settings(given))

    return build_chain
