"""The warnings that cvxnear adds to CVXPY's."""

import inspect
import warnings
from contextlib import suppress


class FallbackWarning(UserWarning):
    """The solver that was asked for did not take the model, so another one did."""

    __module__ = "cvxnear"


def announce(solver: str, reason: str, route: str) -> None:
    warn_caller(f"{solver} cannot take this model, so {route} solves it: {reason}.")


def warn_caller(message: str, category: type[Warning] = FallbackWarning) -> None:
    """Warn at the user's line, outside cvxnear and CVXPY."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("cvxnear", "cvxpy"):
        level, frame = level + 1, frame.f_back
    with suppress(ValueError):  # from writing to a standard error that has been closed
        warnings.warn(message, category, stacklevel=level)
