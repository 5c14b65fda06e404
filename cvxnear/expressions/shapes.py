"""The shapes that CVXPY's compiler gives to duals, where they are not those of the constraints."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from cvxnear.expressions.kinds import kind

# A scalar result of these takes its shape from its arguments, by broadcasting.
ARITHMETIC = ("AddExpression", "NegExpression", "multiply", "DivExpression", "transpose")


def dual_shape(constraint: cp.Constraint, conic_forms: Mapping[int, Any]) -> tuple[int, ...]:
    """The shape that CVXPY gives to the dual value of a constraint.

    It differs from the constraint's shape only for a scalar one. The compiler replaces a quadratic
    form by a variable of shape (1,), whatever shape it had. Arithmetic passes that shape on to the
    constraint and its dual. A sum or an index does not. Likewise an atom takes the shape of
    its conic form, which `conic_forms` may have under the atom's id.
    """
    if constraint.size != 1:
        return constraint.shape
    shapes = set[tuple[int, ...]]()
    pending = [constraint.expr]
    seen = set[int]()
    while pending:
        node = pending.pop()
        if id(node) in seen:
            continue
        seen.add(id(node))
        if _is_quadratic_form(node):
            shapes.add((1,))
        elif id(node) in conic_forms:
            shapes.add(conic_forms[id(node)].shape)
        elif kind(node) in ARITHMETIC:
            pending += node.args
        elif kind(node) != "Promote":
            shapes.add(node.shape)
    return np.broadcast_shapes(*shapes)


def _is_quadratic_form(node: cp.Expression) -> bool:
    """Whether the node is a quadratic form that is not constant, which the compiler replaces."""
    if kind(node) == "QuadForm":
        is_form = not node.args[1].is_zero()
    else:
        is_form = kind(node) == "quad_over_lin" and getattr(node, "axis", None) is None
    return is_form and bool(node.variables() or node.parameters())
