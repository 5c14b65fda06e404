"""CVXPY's own conic form of one atom or one constraint. Its canonicalisation is not public API."""

import functools
from collections.abc import Callable
from importlib import import_module
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine import wraps
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.reductions.complex2real.canonicalizers import CANON_METHODS as REAL_FORMS
from cvxpy.reductions.dcp2cone.dcp2cone import Dcp2Cone
from cvxpy.transforms.partial_optimize import PartialProblem

# An expression of the arguments and of new variables, and the constraints that tie them.
ConicForm = tuple[cp.Expression, list[cp.Constraint]]


def conic_form(atom: cp.Expression, args: list[cp.Expression]) -> ConicForm | None:
    """The epigraph, or hypograph, of the atom at real affine `args`. None if CVXPY has none."""
    if type(atom) is PartialProblem:
        return atom.args[0].objective.expr, atom.args[0].constraints
    canonicaliser = _canonicaliser(has_power_cones=type(atom) is SuppFuncAtom)
    if type(atom) not in canonicaliser.cone_canon_methods:
        return None
    return canonicaliser.canonicalize_expr(atom, args, False)


def real_form(node: cp.Expression | cp.Constraint) -> Any:
    """An atom of complex arguments, in terms of their real and imaginary parts; else None.

    A constraint becomes a list of constraints.
    """
    if not (type(node) in REAL_FORMS and any(arg.is_complex() for arg in node.args)):
        return None
    reals, imaginaries = zip(*map(_real_and_imaginary, node.args), strict=True)
    return REAL_FORMS[type(node)](node, list(reals), list(imaginaries), {})[0]


def _real_and_imaginary(argument: cp.Expression) -> tuple[cp.Expression, cp.Expression | None]:
    """The two parts, which keep the symmetry that some atoms insist on. None stands for zero."""
    if not argument.is_complex():
        return argument, None
    real = cp.real(argument)
    imaginary = cp.imag(argument)
    if argument.ndim == 2 and argument.is_hermitian():
        return wraps.symmetric_wrap(real), wraps.skew_symmetric_wrap(imaginary)
    return real, imaginary


def standard_cones(constraint: cp.Constraint) -> list[cp.Constraint] | None:
    """Simpler constraints that define one of CVXPY's approximate or packed cones; else None."""
    if type(constraint) is getattr(cp.constraints.psd, "SvecPSD", None):
        return _unpacked(constraint)
    rule = _quadrature_rules().get(type(constraint))
    if rule is None:
        return None
    if any(arg.is_complex() for arg in constraint.args):
        return real_form(constraint)
    first, others = rule(constraint, constraint.args)
    return [first, *others]


def _unpacked(constraint: cp.Constraint) -> list[cp.Constraint]:
    """Semidefinite cones in SCS's layout: a triangle, times √2 off the diagonal."""
    n = constraint.cone_sizes()[0]
    rows, columns = np.triu_indices(n)
    table = np.zeros((n, n), int)
    table[rows, columns] = table[columns, rows] = np.arange(rows.size)
    scales = np.where(np.eye(n), 1.0, 0.5**0.5)
    starts = range(0, constraint.size, rows.size)
    return [cp.multiply(scales, constraint.args[0][start + table]) >> 0 for start in starts]


@functools.cache
def _canonicaliser(has_power_cones: bool) -> Dcp2Cone:
    """CVXPY's reduction to cones. A release that asks for a solver is told of SCS.

    Told of power cones, CVXPY warns about each power that does not use them. Not told, it
    approximates those in the set of a support function.
    """
    canonicaliser = Dcp2Cone()
    if hasattr(canonicaliser, "solver_context"):
        cones = cp.constraints
        supported = {cones.Zero, cones.NonNeg, cones.SOC, cones.PSD, cones.ExpCone}
        if has_power_cones:
            supported.add(cones.PowCone3D)
        context = import_module("cvxpy.utilities.solver_context").SolverInfo
        canonicaliser.solver_context = context(cp.SCS, frozenset(supported))
    return canonicaliser


@functools.cache
def _quadrature_rules() -> dict[type, Callable]:
    """By class, the rule for each approximate cone. Their module has been renamed."""
    reductions = cp.reductions.cone2cone
    if hasattr(reductions, "approx"):
        return reductions.approx.ApproxCone2Cone.CANON_METHODS
    return reductions.approximations.QuadApprox.CANON_METHODS
