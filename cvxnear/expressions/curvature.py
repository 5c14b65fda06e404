"""`Problem.is_dcp`, without its cost on the long affine expressions that loops build.

CVXPY takes longer to work out their signs and curvatures than cvxnear takes to read them. What is
plainly affine is therefore passed here, and CVXPY is asked about the rest.
"""

from enum import IntEnum

import cvxpy as cp
import numpy as np

from cvxnear.expressions.kinds import kind
from cvxnear.kernels import dense

# Linear in all their arguments together.
LINEAR = {
    *("AddExpression", "NegExpression", "index", "special_index", "transpose", "reshape"),
    *("Promote", "broadcast_to", "Sum", "diag_vec", "diag_mat", "Hstack", "Vstack"),
    *("Concatenate", "trace", "upper_tri", "cumsum", "conj", "real", "imag"),
}
PRODUCTS = ("MulExpression", "multiply")
# Their `is_atom_convex` does not depend on their arguments. The former are never negative.
NORMS = ("abs", "norm1", "normNuc", "sigma_max")
CONVEX = (*NORMS, "quad_over_lin", "huber", "maximum")
LINEAR_CONSTRAINTS = ("Equality", "Inequality", "PSD")


class Shape(IntEnum):
    CONSTANT, AFFINE, CONVEX, CONCAVE, UNKNOWN = range(5)


OBJECTIVES = {cp.Minimize: Shape.CONVEX, cp.Maximize: Shape.CONCAVE}
NEGATED = {Shape.CONVEX: Shape.CONCAVE, Shape.CONCAVE: Shape.CONVEX}
LEAVES = {cp.Constant: Shape.CONSTANT, cp.Parameter: Shape.CONSTANT, cp.Variable: Shape.AFFINE}


def is_dcp(problem: cp.Problem) -> bool:
    shapes: dict[int, Shape] = {}
    try:
        for constraint in problem.constraints:
            is_linear = kind(constraint) in LINEAR_CONSTRAINTS
            is_plain = is_linear and _shape(constraint.expr, shapes) <= Shape.AFFINE
            if not (is_plain or constraint.is_dcp()):
                return False
        wanted = OBJECTIVES.get(type(problem.objective))
        shape = _shape(problem.objective.expr, shapes)
        return shape <= Shape.AFFINE or shape == wanted or problem.objective.is_dcp()
    except RecursionError:
        return problem.is_dcp()


def _shape(node: cp.Expression, known: dict[int, Shape]) -> Shape:
    """The most that is plain about the node."""
    if not node.args:
        return LEAVES.get(type(node), Shape.UNKNOWN)
    if (found := known.get(id(node))) is None:
        name = kind(node)
        shapes = [_shape(argument, known) for argument in node.args] if name else [Shape.UNKNOWN]
        found = known[id(node)] = _combined(node, name, shapes)
    return found


def _combined(node: cp.Expression, name: str, shapes: list[Shape]) -> Shape:
    worst = max(shapes)
    if worst in (Shape.CONSTANT, Shape.UNKNOWN):
        return worst
    if name in ("AddExpression", "Sum", "Hstack"):
        return Shape.UNKNOWN if worst == Shape.CONCAVE and Shape.CONVEX in shapes else worst
    if name == "NegExpression":
        return NEGATED.get(worst, worst)
    if name in PRODUCTS and Shape.CONSTANT in shapes:
        keeps = worst == Shape.AFFINE or node.args[shapes.index(Shape.CONSTANT)].is_nonneg()
        return worst if keeps else Shape.UNKNOWN
    if name == "DivExpression" and shapes[1] == Shape.CONSTANT:
        return worst if worst == Shape.AFFINE or node.args[1].is_nonneg() else Shape.UNKNOWN
    if worst > Shape.AFFINE:
        is_norm = worst == Shape.CONVEX and kind(node.args[0]) in (*NORMS, "Pnorm")
        is_square = name == "power" and node.is_atom_convex() and node.p.value == 2
        return worst if is_norm and is_square else Shape.UNKNOWN
    if name == "log_det":
        return Shape.CONCAVE
    if name in LINEAR:
        return Shape.AFFINE
    if name == "QuadForm" and type(matrix := node.args[1]) is cp.Constant:
        return Shape.CONVEX if _is_definite(matrix.value) else Shape.UNKNOWN
    is_convex = name in CONVEX or (name in ("power", "Pnorm") and node.is_atom_convex())
    return Shape.CONVEX if is_convex else Shape.UNKNOWN


def _is_definite(matrix: object) -> bool:
    """CVXPY would run ARPACK on it twice."""
    if not (isinstance(matrix, np.ndarray) and matrix.dtype == float and matrix.ndim == 2):
        return False
    is_symmetric = np.isfinite(matrix).all() and np.array_equal(matrix, matrix.T)
    return bool(is_symmetric) and dense.cholesky(matrix.copy(order="F")) is not None
