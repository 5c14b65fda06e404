"""Restate a convex expression as an affine one in helper variables, under limits that we read.

A norm is native under a constant limit. Once that limit may move, it needs a cone.
"""

import cvxpy as cp
import numpy as np

from cvxnear.detect.affine import densified
from cvxnear.expressions.kinds import kind
from cvxnear.expressions.trees import post_order


def with_helpers(expression: cp.Expression, size: float) -> tuple[cp.Expression, list]:
    """At least the expression, and equal to it at best. `size` is that of its limit."""
    found: dict[int, cp.Expression] = {}
    limits: list[cp.Constraint] = []
    for node in post_order([expression]):
        own = node if node.is_affine() else node.copy([found[id(arg)] for arg in node.args])
        found[id(node)] = own if own.is_affine() else _helper(own, size**0.5, limits)
    return found[id(expression)], limits


def _helper(atom: cp.Expression, root: float, limits: list[cp.Constraint]) -> cp.Expression:
    """For an atom of affine arguments. Adds to `limits`."""
    name, z, helper = kind(atom), atom.args[0], cp.Variable(atom.shape)
    if name == "norm1":
        return cp.sum(_helper(cp.abs(z), root, limits), axis=atom.axis, keepdims=atom.keepdims)
    if name == "QuadForm" and atom.args[1].is_constant() and atom.is_convex():
        values, vectors = np.linalg.eigh(densified(atom.args[1].value))
        factor = (vectors * np.sqrt(np.maximum(values, 0.0))).conj().T
        return _helper(cp.sum_squares(factor @ z), root, limits)
    if name == "sigma_max":
        top, bottom = (helper * np.eye(length) for length in z.shape)
        limits.append(cp.bmat([[top, z], [z.H, bottom]]) >> 0)
    elif name == "Pnorm" and atom.p == 2:
        columns = _columns(z, 1) if atom.size == 1 else _columns(z.T if atom.axis else z, atom.size)
        limits.append(cp.SOC(cp.vec(helper, order="F"), columns))
    elif name == "abs" and z.is_complex():
        limits.append(cp.SOC(cp.vec(helper, order="F"), _columns(z, atom.size)))
    elif name == "quad_over_lin" and atom.size == 1 and atom.args[1].is_constant():
        limits.append(_squares_below(_columns(z, 1), helper * atom.args[1], root))
    elif name == "power" and atom.p.value == 2:
        limits.append(_squares_below(_columns(z, atom.size), helper, root))
    else:
        limits.append(atom <= helper if atom.is_convex() else atom >= helper)
    return helper


def _columns(z: cp.Expression, count: int) -> cp.Expression:
    """Its entries as so many real columns."""
    z = cp.reshape(z, (z.size // count, count), order="F")
    return cp.vstack([cp.real(z), cp.imag(z)]) if z.is_complex() else z


def _squares_below(columns: cp.Expression, limit: cp.Expression, root: float) -> cp.Constraint:
    """‖column‖² ≤ limit, for each. The cone is well scaled where the limit is about root²."""
    t = cp.reshape(limit, (1, columns.shape[1]), order="F") / root
    return cp.SOC(t[0] + root, cp.vstack([t - root, 2 * columns]))
