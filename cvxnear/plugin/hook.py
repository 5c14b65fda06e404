"""The one hook into CVXPY: the private function that builds a problem's solving chain."""

import functools
import inspect
import sys
from collections.abc import Callable
from typing import Any

import cvxpy as cp

from cvxnear.bridge import bisection
from cvxnear.bridge.keywords import compiler_settings
from cvxnear.bridge.solvers import Solver, find_solver
from cvxnear.plugin.probe import probe
from cvxnear.reporting.notices import warn_caller


def chain_builder() -> tuple[object, str]:
    """The module or class that holds CVXPY's builder of solving chains, and the builder's name.

    It is a function of the module in later versions, and a method of `Problem` in earlier ones.
    """
    module = sys.modules[cp.Problem.__module__]
    if hasattr(module, "resolve_and_build_chain"):
        return module, "resolve_and_build_chain"
    return cp.Problem, "_construct_chain"


def attach() -> None:
    """Route cvxnear's solvers to its own chain, and every other call to CVXPY untouched.

    If a tiny solve then fails in any way, CVXPY is put back as it was, and the solvers run SCS.
    """
    owner, name = chain_builder()
    original = getattr(owner, name, None)
    try:
        setattr(owner, name, _wrap_builder(getattr(owner, name)))
        probe()
        _attach_gradients()
    except Exception as error:
        if original:
            setattr(owner, name, original)
        message = (
            f"cvxnear cannot attach to CVXPY {cp.__version__}, so its solvers run SCS. "
            f"A trial solve raised {type(error).__name__}: {error}"
        )
        warn_caller(message, RuntimeWarning)
    else:
        Solver.is_attached = True


def _attach_gradients() -> None:
    """Let `requires_grad`, `backward` and `derivative` reach our solvers."""
    from cvxnear.plugin.differentiation import wrappers  # it imports private modules of CVXPY

    for name, wrapper in wrappers().items():
        setattr(cp.Problem, name, wrapper)


def _wrap_builder(original: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap CVXPY's builder of solving chains, so that our solvers get our chain.

    Other solvers, geometric programs and the steps of a bisection still get CVXPY's.
    """
    # It imports private modules of CVXPY, whose absence must not fail `import cvxnear`.
    from cvxnear.plugin.chain import native_chain

    signature = inspect.signature(original)
    if not {"solver", "gp"} <= signature.parameters.keys():
        raise TypeError(f"{original.__name__} has another signature")

    @functools.wraps(original)
    def build_chain(problem: cp.Problem, solver: Any = None, *args: Any, **kwargs: Any) -> Any:
        our_solver = find_solver(solver)
        if our_solver is None:
            return original(problem, solver, *args, **kwargs)
        arguments = signature.bind(problem, our_solver, *args, **kwargs).arguments
        if arguments.get("gp") or bisection.is_running():
            return original(problem, our_solver, *args, **kwargs)
        return native_chain(problem, our_solver, compiler_settings(arguments))

    return build_chain
