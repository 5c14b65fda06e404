"""`Problem.is_dcp`, without its cost on the long affine expressions that loops build.

CVXPY takes longer to work out their signs and curvatures than cvxnear takes to read them. So a few
of the DCP rules are applied here, and CVXPY is asked only about what those cannot settle.
"""

import cvxpy as cp
import numpy as np

from cvxnear.expressions.kinds import kind
from cvxnear.linalg import dense

# The atoms that are linear in all their arguments together.
LINEAR = {
    *("AddExpression", "NegExpression", "index", "special_index", "transpose", "reshape"),
    *("Promote", "broadcast_to", "Sum", "diag_vec", "diag_mat", "Hstack", "Vstack"),
    *("Concatenate", "trace", "upper_tri", "cumsum", "conj", "real", "imag"),
}
PRODUCTS = ("MulExpression", "multiply")
# These are convex and never negative, so their squares are convex too.
NORMS = ("abs", "norm1", "normNuc", "sigma_max")
# These are convex whatever their data, whereas a power or a p-norm is convex only for some p.
ALWAYS_CONVEX = (*NORMS, "quad_over_lin", "huber", "maximum")
LINEAR_CONSTRAINTS = ("Equality", "Inequality", "PSD")

# The curvatures, from the most special to the least. Plain integers compare faster than an Enum.
CONSTANT = 0
AFFINE = 1
CONVEX = 2
CONCAVE = 3
UNKNOWN = 4
OBJECTIVES = {cp.Minimize: CONVEX, cp.Maximize: CONCAVE}
NEGATED = {CONVEX: CONCAVE, CONCAVE: CONVEX}
LEAVES = {cp.Constant: CONSTANT, cp.Parameter: CONSTANT, cp.Variable: AFFINE}


def is_dcp(problem: cp.Problem) -> bool:
    """Whether the problem follows the DCP rules. It is a faster `problem.is_dcp()`."""
    cache: dict[int, int] = {}
    try:
        for constraint in problem.constraints:
            is_linear = kind(constraint) in LINEAR_CONSTRAINTS
            is_affine = is_linear and _curvature(constraint.expr, cache) <= AFFINE
            if not (is_affine or constraint.is_dcp()):
                return False
        required = OBJECTIVES.get(type(problem.objective))
        curvature = _curvature(problem.objective.expr, cache)
        return curvature <= AFFINE or curvature == required or problem.objective.is_dcp()
    except RecursionError:
        return problem.is_dcp()


def _curvature(node: cp.Expression, cache: dict[int, int]) -> int:
    """The expression's curvature, or UNKNOWN. `cache` keeps those of its subexpressions by id."""
    name = kind(node)
    if not name:
        return LEAVES.get(type(node), UNKNOWN)
    curvatures = []
    for argument in node.args:
        curvature = LEAVES.get(type(argument))
        if curvature is None:
            curvature = cache.get(id(argument))
        if curvature is None:
            curvature = cache[id(argument)] = _curvature(argument, cache)
        curvatures.append(curvature)
    worst = max(curvatures)
    if worst in (CONSTANT, UNKNOWN) or (worst == AFFINE and name in LINEAR):
        return worst
    return _composition(node, name, curvatures, worst)


def _composition(node: cp.Expression, name: str, curvatures: list[int], worst: int) -> int:
    """The curvature of an atom of kind `name`, by the DCP rules, from those of its arguments.

    `worst` is the least special of those: AFFINE, CONVEX or CONCAVE.
    """
    if name in PRODUCTS and CONSTANT in curvatures:
        factor = node.args[curvatures.index(CONSTANT)]
        return worst if worst == AFFINE or _is_nonnegative(factor) else UNKNOWN
    if name in ("AddExpression", "Sum", "Hstack"):
        return UNKNOWN if worst == CONCAVE and CONVEX in curvatures else worst
    if name == "NegExpression":
        return NEGATED[worst]
    if name == "DivExpression" and curvatures[1] == CONSTANT:
        return worst if worst == AFFINE or _is_nonnegative(node.args[1]) else UNKNOWN
    if worst > AFFINE:
        is_of_norm = worst == CONVEX and kind(node.args[0]) in (*NORMS, "Pnorm")
        return CONVEX if is_of_norm and _is_square(node, name) else UNKNOWN
    # What remains is a nonlinear atom of affine arguments.
    if name == "log_det":
        return CONCAVE
    if name == "QuadForm":
        return CONVEX if curvatures[1] == CONSTANT and _is_surely_psd(node.args[1]) else UNKNOWN
    if name in ALWAYS_CONVEX or _is_square(node, name):
        return CONVEX
    return CONVEX if name in ("power", "Pnorm") and node.is_atom_convex() else UNKNOWN


def _is_square(node: cp.Expression, name: str) -> bool:
    """Whether a node of kind `name` is a power with the constant exponent 2."""
    return name == "power" and type(node.p) is cp.Constant and bool(node.p.value == 2)


def _is_nonnegative(constant: cp.Expression) -> bool:
    """`constant.is_nonneg()`, with a shortcut for a real scalar."""
    is_scalar = type(constant) is cp.Constant and not constant.shape
    if is_scalar and constant.value.dtype == float and constant.value >= 0:
        return True
    return constant.is_nonneg()


def _is_surely_psd(matrix: cp.Expression) -> bool:
    """Whether a constant matrix is declared PSD, or is real, symmetric and has a Cholesky factor.

    CVXPY's own test would run ARPACK on it twice.
    """
    if kind(matrix) == "wrap":
        return matrix.is_psd()
    if type(matrix) is not cp.Constant:
        return False
    value = matrix.value
    if not (isinstance(value, np.ndarray) and value.dtype == float and value.ndim == 2):
        return False
    is_symmetric = np.isfinite(value).all() and np.array_equal(value, value.T)
    return bool(is_symmetric) and dense.cholesky(value.copy(order="F")) is not None
