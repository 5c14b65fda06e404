"""The errors that every door raises: CVXPY's SolverError, and one for a batch."""

from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
import numpy as np

from cvxnear.model import Options
from cvxnear.model.declined import Declined
from cvxnear.runtime.text import abridged

ERRORS_SHOWN = 5  # in the message; the error holds them all
BROKEN_EXECUTOR = (
    "The executor broke, as a process pool does when a worker dies. "
    "Solve the unfinished problems again on a new executor."
)


@contextmanager
def as_solver_errors(options: Options) -> Iterator[None]:
    """Turn a declined model, or a failure in linear algebra, into CVXPY's SolverError."""
    try:
        yield
    except (Declined, np.linalg.LinAlgError) as error:
        cause = error if isinstance(error, Declined) else f"numerical failure: {error}".rstrip(".")
        forbidden = "" if options.fallback else ", and fallback=False"
        message = f"{options.solver} cannot take this model{forbidden}: {cause}."
        raise cp.SolverError(message) from None


class BatchError(cp.SolverError):
    """Some problems of a batch failed, and all the others were solved.

    `errors` maps the index of each failure to its exception. `results` is what the call would have
    returned, with None (in an array or a DataFrame, NaN) in those places.
    """

    __module__ = "cvxnear"  # pickles use the public name

    def __init__(self, message: str, errors: dict[int, Exception], results: Any) -> None:
        super().__init__(message)
        self.errors = errors
        self.results = results

    def __reduce__(self) -> tuple[object, ...]:
        return BatchError, (str(self), self.errors, self.results)


def raise_failures(errors: dict[int, Exception], results: object, names: Sequence[str]) -> None:
    """Raise a BatchError that lists the first few failures by name, if there are any."""
    if not errors:
        return
    lines = [f"{len(errors)} of {len(names)} failed; the others are in this error's `results`."]
    if any(isinstance(error, BrokenExecutor) for error in errors.values()):
        lines.append(BROKEN_EXECUTOR)
    failures = (f"{names[k]}: {type(error).__name__}: {error}" for k, error in errors.items())
    lines += abridged(failures, len(errors), ERRORS_SHOWN, ", in this error's `errors`.")
    first_error = next(iter(errors.values()))
    raise BatchError("\n".join(lines), errors, results) from first_error
