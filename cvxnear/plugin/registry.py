"""Put our names on CVXPY's lists of installed solvers, on request."""

from cvxnear.bridge.solvers import SOLVERS


def register() -> None:
    """Make `cvxpy.installed_solvers()` list cvxnear's solvers. Calling it again does nothing.

    This is for libraries that check a solver's name before they pass it on. CVXPY's choice for a
    problem that names no solver stays as it was.

    Examples
    --------
    >>> cvxnear.register()
    >>> "PADM" in cp.installed_solvers()
    True
    """
    from cvxpy.reductions.solvers import defines  # private, so `import cvxnear` must not need it

    # CVXPY takes its default from other lists, or as a last resort from these, where SCS is first.
    for name, solver in SOLVERS.items():
        defines.SOLVER_MAP_CONIC[name] = solver
        if name not in defines.INSTALLED_SOLVERS:
            defines.INSTALLED_SOLVERS.append(name)
