"""The one hook into CVXPY: `Problem._construct_chain`, which is private."""

import functools
import inspect
import warnings
from typing import Any

import cvxpy as cp

from cvxnear.plugin.keywords import compiler_settings
from cvxnear.plugin.solvers import SOLVERS, find_solver


def is_attached() -> bool:
    return hasattr(cp.Problem._construct_chain, "cvxnear")


def attach() -> None:
    """Route cvxnear's solvers to its own chain, and every other call to CVXPY untouched."""
    try:
        from cvxnear.plugin.chain import native_chain

        original = cp.Problem._construct_chain
        signature = inspect.signature(original)
        if not {"solver", "gp"} <= signature.parameters.keys():
            raise TypeError("Problem._construct_chain has another signature")
        native_chain(SOLVERS["AUTO"], {})
    except (AttributeError, ImportError, TypeError, ValueError) as error:
        message = (
            f"cvxnear cannot attach to CVXPY {cp.__version__}, so its solvers run SCS: {error}"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return

    @functools.wraps(original)
    def construct_chain(problem: cp.Problem, solver: Any = None, *args: Any, **kwargs: Any) -> Any:
        ours = find_solver(solver)
        if ours is None:
            return original(problem, solver, *args, **kwargs)
        given = signature.bind(problem, ours, *args, **kwargs).arguments
        if given.get("gp"):
            return original(problem, ours, *args, **kwargs)
        return native_chain(ours, compiler_settings(given))

    vars(construct_chain)["cvxnear"] = True
    cp.Problem._construct_chain = construct_chain
