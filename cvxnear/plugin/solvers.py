"""The objects that users pass as `solver=`."""

import inspect
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Self

import cvxpy as cp
import numpy as np
from cvxpy.reductions.solvers.conic_solvers.scs_conif import SCS

from cvxnear.core.routing import AUTO, METHODS
from cvxnear.model.options import Options
from cvxnear.reporting.notices import FallbackWarning
from cvxnear.runtime.interrupts import KEEP_CTRL_C

CITATION = """@article{xu2014proximal,
  author  = {Xu, Minghua and others},
  title   = {Proximal Alternating Direction Method with Relaxed Proximal Parameters for the
             Least Squares Covariance Adjustment Problem},
  journal = {Abstract and Applied Analysis},
  year    = {2014},
  doi     = {10.1155/2014/598563}
}"""


class Solver(str, SCS):
    """A CVXPY solver under its own name. Without the hook it is simply SCS.

    It is also that name, as `cp.SCS` is, so that it can stand in a `solver_path`.
    """

    def name(self) -> str:
        return str(self)

    def upper(self) -> Self:  # CVXPY upper-cases names, which must not lose the object
        return self

    def cite(self, data: Any) -> str:
        return CITATION

    def __reduce__(self) -> tuple[Any, ...]:
        return find_solver, (self.name(),)

    def options(self, given: Mapping[str, Any], skip: tuple[str, ...] = ()) -> Options:
        own = () if self == AUTO else METHODS[self].own_options
        return Options.parse(given, self.name(), own, (*skip, "use_quad_obj"))

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> Any:
        """Reached only when CVXPY has compiled the problem itself."""
        options = self.options(solver_opts)
        announce_scs(self, "CVXPY compiled the problem before cvxnear could read it", options)
        if options.verify:
            warn_caller("verify=True is skipped here; call cvxnear.verify(prob).", UserWarning)
        data, settings = with_finite_bounds(data), options.for_scs()
        with KEEP_CTRL_C:
            return super().solve_via_data(data, warm_start, bool(verbose), settings, solver_cache)


SOLVERS = {name: Solver(name) for name in (AUTO, *METHODS)}


def find_solver(solver: Any) -> Solver | None:
    return SOLVERS.get(str(solver).upper()) if isinstance(solver, str) else None


def require_solver(solver: Any) -> Solver:
    found = find_solver(solver)
    if found is None:
        raise ValueError(f"solver={solver!r} is not one of cvxnear's: {', '.join(SOLVERS)}")
    return found


def with_finite_bounds(data: Any) -> Any:
    """SCS's data with each row a·x ≤ ±∞ as 0 ≤ ±1. The row stays, so that the duals keep shape."""
    if not isinstance(data, dict):  # a model without variables is not compiled
        return data
    b, first = data["b"], data["dims"].zero
    rows = first + np.flatnonzero(np.isinf(b[first : first + data["dims"].nonneg]))
    if not rows.size:
        return data
    A, b = data["A"].tocsc(copy=True), b.copy()
    A.data[np.isin(A.indices, rows)] = 0.0
    b[rows] = np.sign(b[rows])
    return data | {"A": A, "b": b}


def refusal(solver: str, reason: str) -> cp.SolverError:
    return cp.SolverError(f"{solver} cannot take this model, and fallback=False: {reason}.")


def announce(solver: str, reason: str, route: str) -> None:
    warn_caller(f"{solver} cannot take this model, so {route} solves it: {reason}.")


def announce_scs(solver: str, reason: str, options: Options) -> None:
    if not options.fallback:
        raise refusal(solver, reason)
    announce(solver, reason, cp.SCS)


def warn_caller(message: str, category: type[Warning] = FallbackWarning) -> None:
    """Warn at the user's line, outside cvxnear and CVXPY."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("cvxnear", "cvxpy"):
        level, frame = level + 1, frame.f_back
    with suppress(ValueError):  # from writing to a standard error that has been closed
        warnings.warn(message, category, stacklevel=level)
