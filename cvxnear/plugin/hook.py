"""The one hook into CVXPY: the private function that builds a problem's solving chain."""

import functools
import inspect
import sys
from collections.abc import Callable
from typing import Any

import cvxpy as cp

from cvxnear.plugin import bisection
from cvxnear.plugin.keywords import compiler_settings
from cvxnear.plugin.probe import probe
from cvxnear.plugin.solvers import find_solver
from cvxnear.reporting.notices import warn_caller

NOT_ATTACHED = "cvxnear cannot attach to this version of CVXPY"

_is_attached = False


def chain_builder() -> tuple[object, str]:
    """The owner and the name of the function from which `Problem.solve` gets its chain.

    Where the module has one, the method only passes the call on, and CVXPY 1.10 skips the method.
    """
    module, name = sys.modules[cp.Problem.__module__], "resolve_and_build_chain"
    return (module, name) if hasattr(module, name) else (cp.Problem, "_construct_chain")


def is_attached() -> bool:
    """Whether the solve on import succeeded, so that CVXPY hands us problems uncompiled."""
    return _is_attached


def attach() -> None:
    """Route cvxnear's solvers to its own chain, and every other call to CVXPY untouched.

    If a tiny solve then fails in any way, CVXPY is put back as it was, and the solvers run SCS.
    """
    global _is_attached
    owner, name = chain_builder()
    original = getattr(owner, name, None)
    try:
        setattr(owner, name, _routed(getattr(owner, name)))
        probe()
    except Exception as error:
        if original:
            setattr(owner, name, original)
        message = (
            f"cvxnear cannot attach to CVXPY {cp.__version__}, so its solvers run SCS. "
            f"A trial solve raised {type(error).__name__}: {error}"
        )
        warn_caller(message, RuntimeWarning)
    else:
        _is_attached = True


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
        if given.get("gp") or bisection.is_running():
            return original(problem, ours, *args, **kwargs)
        return native_chain(problem, ours, compiler_settings(given))

    return build_chain
