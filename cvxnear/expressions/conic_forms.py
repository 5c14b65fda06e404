"""CVXPY's own conic form of one atom or one constraint. Its canonicalisation is not public API."""

import functools
from collections.abc import Callable
from importlib import import_module

import cvxpy as cp
from cvxpy.atoms.atom import Atom
from cvxpy.reductions.complex2real.canonicalizers import CANON_METHODS as REAL_FORMS
from cvxpy.reductions.dcp2cone.dcp2cone import Dcp2Cone

# An affine expression of the arguments and of new variables, and the constraints that tie them.
ConicForm = tuple[cp.Expression, list[cp.Constraint]]


def conic_form(atom: cp.Expression, args: list[cp.Expression]) -> ConicForm | None:
    """The epigraph, or hypograph, of the atom at real affine `args`. None if CVXPY has none."""
    if not isinstance(atom, Atom):  # `indicator` and `partial_optimize`, which hold constraints
        expression, constraints = _canonicaliser().canonicalize_tree(atom, False)
        return None if type(expression) is type(atom) else (expression, constraints)
    if type(atom) not in _canonicaliser().cone_canon_methods:
        return None
    return _canonicaliser().canonicalize_expr(atom, args, False)


def real_form(atom: cp.Expression) -> cp.Expression | None:
    """An atom of complex arguments, in terms of their real and imaginary parts; else None."""
    if not (type(atom) in REAL_FORMS and any(arg.is_complex() for arg in atom.args)):
        return None
    reals = [cp.real(arg) if arg.is_complex() else arg for arg in atom.args]
    imaginaries = [cp.imag(arg) if arg.is_complex() else None for arg in atom.args]
    return REAL_FORMS[type(atom)](atom, reals, imaginaries, {})[0]


def by_quadrature(constraint: cp.Constraint) -> list[cp.Constraint] | None:
    """The standard cones that define one of CVXPY's approximate cones. None for any other."""
    rule = _quadrature_rules().get(type(constraint))
    if rule is None or any(arg.is_complex() for arg in constraint.args):
        return None
    first, others = rule(constraint, constraint.args)
    return [first, *others]


@functools.cache
def _canonicaliser() -> Dcp2Cone:
    """CVXPY's reduction to cones. A release that asks for a solver is told of SCS."""
    canonicaliser = Dcp2Cone()
    if hasattr(canonicaliser, "solver_context"):
        cones = cp.constraints
        canonicaliser.solver_context = import_module("cvxpy.utilities.solver_context").SolverInfo(
            cp.SCS, [cones.Zero, cones.NonNeg, cones.SOC, cones.PSD, cones.ExpCone]
        )
    return canonicaliser


@functools.cache
def _quadrature_rules() -> dict[type, Callable]:
    """By class, the rule for each approximate cone. Their module has been renamed."""
    reductions = cp.reductions.cone2cone
    if hasattr(reductions, "approx"):
        return reductions.approx.ApproxCone2Cone.CANON_METHODS
    return reductions.approximations.QuadApprox.CANON_METHODS
