"""Copies of atoms for a conic solver, in which the variables that CVXPY adds are near 1."""

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine import wraps

from cvxnear.verification import nonlinear
from cvxnear.verification.arrays import dense, largest
from cvxnear.verification.tape import Node, Values

BACKEND = cp.SCIPY_CANON_BACKEND  # the default, in C++, kills the process on some spellings
# f(tz) = t · f(z) for t > 0, where z holds all the arguments.
HOMOGENEOUS = nonlinear.NONSMOOTH | {
    *("pnorm", "concave_pnorm", "geo_mean", "sum_largest", "lambda_sum_largest", "cummax"),
    *("kl_div", "rel_entr", "quad_over_lin", "matrix_frac"),
}


def rescaled_atom(node: Node, args: list[cp.Expression], node_size: Values) -> cp.Expression:
    """An expression equal to the node's atom of `args`, which has the atom act on args / unit.

    For example, a homogeneous atom f(z) of degree p becomes unitᵖ · f(z / unit).
    """
    atom = node.expr
    kind = node.kind
    if node.is_affine:
        return atom.copy(args)
    unit = max(largest(node_size[arg]) for arg in node.args if arg.varies) or 1.0
    z = args[0]

    def of_scaled_first() -> cp.Expression:
        return atom.copy([z / unit, *args[1:]])

    if kind in ("quad_over_lin", "quad_form") and not node.args[1].varies:
        return unit**2 * of_scaled_first()
    if kind in HOMOGENEOUS:
        return unit * atom.copy([arg / unit for arg in args])
    if kind == "huber":
        return unit**2 * cp.huber(z / unit, dense(atom.M.value).item() / unit)
    if kind == "power":
        return unit ** float(atom.p.value) * of_scaled_first()
    if kind == "dotsort":
        return unit * of_scaled_first()
    if kind == "log":
        return of_scaled_first() + np.log(unit)
    if kind == "entr":
        return unit * of_scaled_first() - np.log(unit) * z
    if kind == "von_neumann_entr":  # CVXPY must be told that the matrix is Hermitian
        wrap = wraps.hermitian_wrap if z.is_complex() else wraps.symmetric_wrap
        trace = cp.real(cp.trace(z)) if z.is_complex() else cp.trace(z)
        return unit * atom.copy([wrap(z / unit)]) - np.log(unit) * trace
    return atom.copy(args)
