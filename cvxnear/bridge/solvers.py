"""The objects that users pass as `solver=`."""

from collections.abc import Mapping
from typing import Any, Self, SupportsIndex

from cvxpy.reductions.solvers.conic_solvers.scs_conif import SCS

from cvxnear.bridge import bisection
from cvxnear.bridge.citations import bibtex
from cvxnear.bridge.fallback import announce_scs, with_finite_bounds
from cvxnear.bridge.manual import manual
from cvxnear.model import Options
from cvxnear.reporting.notices import warn_caller
from cvxnear.runtime.interrupts import KEEP_CTRL_C
from cvxnear.solve.policy import AUTO, METHODS

NOT_ATTACHED = "cvxnear cannot attach to this version of CVXPY"


class Solver(str, SCS):
    """One of our solvers, as users pass it to CVXPY. If the hook is not attached, it runs SCS.

    It is also the string of its name, as `cp.SCS` is, so that it can stand in a `solver_path`.
    """

    __module__ = "cvxnear"
    is_attached = False  # whether the hook works, so that CVXPY hands us problems uncompiled

    def name(self) -> str:
        return str(self)

    def upper(self) -> Self:  # CVXPY upper-cases names, which must not lose the object
        return self

    def split(self, sep: str | None = None, maxsplit: SupportsIndex = -1) -> list[str]:
        """`help` takes any string for a dotted name, and splits it to find what it names."""
        return ["cvxnear", self.name()] if sep == "." else super().split(sep, maxsplit)

    def strip(self, chars: str | None = None) -> str:  # as `help` does first
        return self if super().strip(chars) == self else super().strip(chars)

    def cite(self, data: object) -> str:
        """The BibTeX of this solver's method; for AUTO, of the two that it uses most."""
        names = ("NEWTON", "PADM") if self == AUTO else (self,)
        return "\n".join(bibtex(METHODS[name].paper) for name in names)

    def __reduce__(self) -> str:
        """Pickle by reference, as `cvxnear.PADM` or the like."""
        return self.name()

    def options(self, arguments: Mapping[str, Any], skip: tuple[str, ...] = ()) -> Options:
        """Check a solve's keyword arguments and return them as Options, ignoring `skip`."""
        method_options = () if self == AUTO else METHODS[self].own_options
        return Options.parse(arguments, self.name(), method_options, (*skip, "use_quad_obj"))

    def solve_via_data(
        self,
        data: dict,
        warm_start: bool,
        verbose: bool,
        solver_opts: dict,
        solver_cache: dict | None = None,
    ) -> dict:
        """Run SCS, with a warning. CVXPY calls this only if it has compiled the problem itself."""
        options = self.options(solver_opts)
        if bisection.is_running():
            # Use SCS's defaults: a bisection passes on no options, and near the threshold of
            # feasibility SCS needs minutes to reach our eps.
            settings = {}
            if bisection.is_starting():
                announce_scs(bisection.REASON, options)
        else:
            settings = options.for_scs()
            announce_scs("CVXPY compiled the problem before cvxnear could read it", options)
        if options.verify:
            warn_caller("verify=True is skipped here; call cvxnear.verify(prob).", UserWarning)
        data = with_finite_bounds(data)
        with KEEP_CTRL_C:
            return super().solve_via_data(data, warm_start, bool(verbose), settings, solver_cache)


SOLVERS = {name: Solver(name) for name in (AUTO, *METHODS)}
for _name, _solver in SOLVERS.items():
    _solver.__doc__ = manual(_name, () if _name == AUTO else METHODS[_name].own_options)


def find_solver(solver: object) -> Solver | None:
    """Our solver of this name, in any case; None for anything else."""
    return SOLVERS.get(str(solver).upper()) if isinstance(solver, str) else None


def require_solver(solver: object) -> Solver:
    """Our solver of this name, in any case. Raises ValueError if there is none."""
    our_solver = find_solver(solver)
    if our_solver is None:
        raise ValueError(f"solver={solver!r} is not one of cvxnear's: {', '.join(SOLVERS)}")
    return our_solver
