"""Restate a convex expression as an affine one in epigraph variables, with constraints on those.

cvxnear reads a norm under a constant limit. Once that limit may move, the norm needs a cone.
"""

import cvxpy as cp
import numpy as np

from cvxnear.detect.affine import densified
from cvxnear.expressions.kinds import kind
from cvxnear.expressions.trees import post_order


def epigraph_form(
    expression: cp.Expression, size: float
) -> tuple[cp.Expression, list[cp.Constraint]]:
    """An affine expression, and constraints under which its least value is that of `expression`.

    Each non-affine atom is replaced by a new variable that bounds it. `size` is a typical value of
    the expression, by which the cones for squares are scaled.
    """
    replaced: dict[int, cp.Expression] = {}  # by the id of the original node
    constraints: list[cp.Constraint] = []
    for node in post_order([expression]):
        new = node
        if not node.is_affine():
            new = node.copy([replaced[id(arg)] for arg in node.args])
        if not new.is_affine():
            new = _bound_on(new, size**0.5, constraints)
        replaced[id(node)] = new
    return replaced[id(expression)], constraints


def _bound_on(atom: cp.Expression, scale: float, constraints: list[cp.Constraint]) -> cp.Expression:
    """An affine t with atom ≤ t, or t ≤ atom if that is concave, under what joins `constraints`.

    The atom's arguments are affine. `scale` is a typical size of an argument that is squared.
    """
    name = kind(atom)
    z = atom.args[0]
    if name == "norm1":
        bounds = _bound_on(cp.abs(z), scale, constraints)
        return cp.sum(bounds, axis=atom.axis, keepdims=atom.keepdims)
    if name == "QuadForm" and atom.args[1].is_constant() and atom.is_convex():
        eigenvalues, vectors = np.linalg.eigh(densified(atom.args[1].value))
        factor = (vectors * np.sqrt(np.maximum(eigenvalues, 0.0))).conj().T
        return _bound_on(cp.sum_squares(factor @ z), scale, constraints)

    t = cp.Variable(atom.shape)
    if name == "sigma_max":
        rows, columns = z.shape
        constraints.append(cp.bmat([[t * np.eye(rows), z], [z.H, t * np.eye(columns)]]) >> 0)
    elif name == "Pnorm" and atom.p == 2:
        if atom.size > 1 and atom.axis:  # the norms of the rows
            z = z.T
        constraints.append(cp.SOC(cp.vec(t, order="F"), _real_columns(z, atom.size)))
    elif name == "abs" and z.is_complex():
        constraints.append(cp.SOC(cp.vec(t, order="F"), _real_columns(z, atom.size)))
    elif name == "quad_over_lin" and atom.size == 1 and atom.args[1].is_constant():
        constraints.append(_squares_below(_real_columns(z, 1), t * atom.args[1], scale))
    elif name == "power" and atom.p.value == 2:
        constraints.append(_squares_below(_real_columns(z, atom.size), t, scale))
    else:
        constraints.append(atom <= t if atom.is_convex() else atom >= t)
    return t


def _real_columns(z: cp.Expression, count: int) -> cp.Expression:
    """The entries of z as a matrix of `count` columns, with imaginary parts below the real ones."""
    z = cp.reshape(z, (z.size // count, count), order="F")
    return cp.vstack([cp.real(z), cp.imag(z)]) if z.is_complex() else z


def _squares_below(columns: cp.Expression, limit: cp.Expression, scale: float) -> cp.Constraint:
    """‖z‖² ≤ limit for each column z, as the second-order cone ‖(t − r, 2z)‖ ≤ t + r.

    Here r is the `scale` and t = limit / r. The cone is well scaled where the limit is about r².
    """
    t = cp.reshape(limit, (1, columns.shape[1]), order="F") / scale
    return cp.SOC(t[0] + scale, cp.vstack([t - scale, 2 * columns]))
