"""Recognise the steps of CVXPY's bisection, under `qcp=True`.

Each step is a new problem, solved with no argument but the solver, so only the call stack tells.
The steps close in on the threshold of feasibility, where no method soon gives an accurate verdict.
They therefore go to SCS with CVXPY's own defaults, exactly as under `solver=cp.SCS`.
"""

import inspect
from traceback import walk_stack

MODULE = "cvxpy.reductions.solvers.bisection"
REASON = "with qcp=True, CVXPY rewrites the problem first"


def is_running() -> bool:
    """Whether the caller is inside a step of a bisection."""
    return bool(_bisection_frames())


def is_starting() -> bool:
    """Whether the caller is in the first step of a bisection, a test of feasibility.

    `bisect` makes that step itself; every later one has a helper between it and the solve.
    """
    return _bisection_frames()[1:] == ["bisect"]


def _bisection_frames() -> list[str]:
    """The names of the bisection's functions on the call stack, from the innermost."""
    frames = (frame for frame, _ in walk_stack(inspect.currentframe()))
    return [frame.f_code.co_name for frame in frames if frame.f_globals.get("__name__") == MODULE]
