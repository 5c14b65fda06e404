"""The warnings that cvxnear adds to CVXPY's."""

import inspect
import warnings
from contextlib import suppress


class FallbackWarning(UserWarning):
    """The solver that was asked for did not take the model, so another one did."""

    __module__ = "cvxnear"  # pickles and tracebacks use the public name


class GradientWarning(UserWarning):
    """The answer is not unique or not differentiable, so its gradient is a least-squares one."""

    __module__ = "cvxnear"


def warn_of_fallback(solver: str, reason: str, route: str) -> None:
    """Warn that `route` solves the model in place of the `solver` that was asked for, and why."""
    warn_caller(f"{solver} cannot take this model, so {route} solves it: {reason}.")


def warn_caller(message: str, category: type[Warning] = FallbackWarning) -> None:
    """Warn, and attribute the warning to the nearest caller outside cvxnear and CVXPY."""
    level = 1
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("cvxnear", "cvxpy"):
        level += 1
        frame = frame.f_back
    with suppress(ValueError):  # from writing to a standard error that has been closed
        warnings.warn(message, category, stacklevel=level)
