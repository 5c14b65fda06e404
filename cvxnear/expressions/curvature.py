"""`Problem.is_dcp`, without its cost on the long affine expressions that loops build.

CVXPY takes longer to work out their signs and curvatures than cvxnear takes to read them. What is
plainly affine is therefore passed here, and CVXPY is asked about the rest.
"""

import cvxpy as cp
import numpy as np

from cvxnear.expressions.kinds import kind
from cvxnear.linalg import dense

# Linear in all their arguments together.
LINEAR = {
    *("AddExpression", "NegExpression", "index", "special_index", "transpose", "reshape"),
    *("Promote", "broadcast_to", "Sum", "diag_vec", "diag_mat", "Hstack", "Vstack"),
    *("Concatenate", "trace", "upper_tri", "cumsum", "conj", "real", "imag"),
}
PRODUCTS = ("MulExpression", "multiply")
# Their `is_atom_convex` does not depend on their arguments. The former are never negative.
NORMS = ("abs", "norm1", "normNuc", "sigma_max")
ALWAYS_CONVEX = (*NORMS, "quad_over_lin", "huber", "maximum")
LINEAR_CONSTRAINTS = ("Equality", "Inequality", "PSD")
# The most that is plain about an expression. They are plain integers, which compare fastest.
CONSTANT, AFFINE, CONVEX, CONCAVE, UNKNOWN = range(5)
OBJECTIVES = {cp.Minimize: CONVEX, cp.Maximize: CONCAVE}
NEGATED = {CONVEX: CONCAVE, CONCAVE: CONVEX}
LEAVES = {cp.Constant: CONSTANT, cp.Parameter: CONSTANT, cp.Variable: AFFINE}


def is_dcp(problem: cp.Problem) -> bool:
    shapes: dict[int, int] = {}
    try:
        for constraint in problem.constraints:
            is_linear = kind(constraint) in LINEAR_CONSTRAINTS
            is_plain = is_linear and _shape(constraint.expr, shapes) <= AFFINE
            if not (is_plain or constraint.is_dcp()):
                return False
        wanted = OBJECTIVES.get(type(problem.objective))
        shape = _shape(problem.objective.expr, shapes)
        return shape <= AFFINE or shape == wanted or problem.objective.is_dcp()
    except RecursionError:
        return problem.is_dcp()


def _shape(node: cp.Expression, known: dict[int, int]) -> int:
    if not (name := kind(node)):
        return LEAVES.get(type(node), UNKNOWN)
    shapes = []
    for argument in node.args:
        shape = LEAVES.get(type(argument))
        if shape is None and (shape := known.get(id(argument))) is None:
            shape = known[id(argument)] = _shape(argument, known)
        shapes.append(shape)
    worst = max(shapes)
    if worst in (CONSTANT, UNKNOWN) or (worst == AFFINE and name in LINEAR):
        return worst
    return _combined(node, name, shapes, worst)


def _combined(node: cp.Expression, name: str, shapes: list[int], worst: int) -> int:
    if name in PRODUCTS and CONSTANT in shapes:
        keeps = worst == AFFINE or _is_nonnegative(node.args[shapes.index(CONSTANT)])
        return worst if keeps else UNKNOWN
    if name in ("AddExpression", "Sum", "Hstack"):
        return UNKNOWN if worst == CONCAVE and CONVEX in shapes else worst
    if name == "NegExpression":
        return NEGATED[worst]
    if name == "DivExpression" and shapes[1] == CONSTANT:
        return worst if worst == AFFINE or _is_nonnegative(node.args[1]) else UNKNOWN
    if worst > AFFINE:
        is_norm = worst == CONVEX and kind(node.args[0]) in (*NORMS, "Pnorm")
        return worst if is_norm and _is_square(node, name) else UNKNOWN
    if name == "log_det":
        return CONCAVE
    if name == "QuadForm":
        return CONVEX if shapes[1] == CONSTANT and _is_semidefinite(node.args[1]) else UNKNOWN
    is_convex = name in ALWAYS_CONVEX or _is_square(node, name)
    return (
        CONVEX if is_convex or (name in ("power", "Pnorm") and node.is_atom_convex()) else UNKNOWN
    )


def _is_square(node: cp.Expression, name: str) -> bool:
    return name == "power" and type(node.p) is cp.Constant and bool(node.p.value == 2)


def _is_nonnegative(constant: cp.Expression) -> bool:
    is_number = type(constant) is cp.Constant and not constant.shape
    return (
        is_number and constant.value.dtype == float and constant.value >= 0
    ) or constant.is_nonneg()


def _is_semidefinite(matrix: cp.Expression) -> bool:
    if kind(matrix) == "wrap":
        return matrix.is_psd()
    return type(matrix) is cp.Constant and _is_definite(matrix.value)


def _is_definite(matrix: object) -> bool:
    """CVXPY would run ARPACK on it twice."""
    if not (isinstance(matrix, np.ndarray) and matrix.dtype == float and matrix.ndim == 2):
        return False
    is_symmetric = np.isfinite(matrix).all() and np.array_equal(matrix, matrix.T)
    return bool(is_symmetric) and dense.cholesky(matrix.copy(order="F")) is not None
