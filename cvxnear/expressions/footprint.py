"""Estimate the peak memory of CVXPY's compilation and a conic solve, without doing either."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxnear.expressions.kinds import kind
from cvxnear.expressions.trees import arguments, post_order

# Bytes, fitted to the peak resident memory of CVXPY 1.9 with SCS 3.4 and Clarabel 0.11.
PER_NODE = 4000  # of the expression tree
PER_ROW = 1000  # variable entry or row of the cone program
PER_NONZERO = 150  # of the constraint matrix
PER_FILL = 250  # per nonzero, for the factorisation, until that is dense
PER_DENSE_ENTRY = 8.0  # of the factorisation, once it is
PER_INTERMEDIATE = 25  # nonzero of the largest matrix that compilation builds on the way
PER_HESSIAN_ENTRY = 55  # an interior-point method holds a dense matrix for each PSD cone

EPIGRAPH_ROWS, HUBER_ROWS = 3, 6  # a bound and its two sides; huber is the sum of two such terms
FIRST_ORDER = ("SCS",)
SPECTRAL = {"lambda_max", "lambda_sum_largest"}  # a cone of the argument's order
DILATED = {"normNuc", "sigma_max", "log_det", "tr_inv", "MatrixFrac"}  # of rows + columns


def conic_bytes(problem: cp.Problem, solver: str) -> float:
    """Peak bytes for `problem.solve(solver)`, for SCS or an interior-point solver like Clarabel.

    Linear in the size of the expression tree, and usually right within a factor of two.
    """
    nodes = list(post_order([problem.objective.expr, *problem.constraints]))
    unknowns = sum(node.size for node in nodes if isinstance(node, cp.Variable))
    density: dict[int, float] = {}  # variable entries behind each entry of a node
    rows = nonzeros = intermediate = 0.0
    orders = []
    parts = 1
    for node in nodes:
        live = [arg for arg in arguments(node) if id(arg) in density]
        if isinstance(node, cp.Variable):
            density[id(node)] = 1
            rows += node.size * (1 + _attribute_rows(node))
            parts = 2 if node.is_complex() else parts
            if node.attributes["PSD"] or node.attributes["NSD"]:
                orders.append(node.shape[0])
        elif live and isinstance(node, cp.atoms.affine.affine_atom.AffAtom):
            density[id(node)] = min(_density(node, live, density), unknowns)
            intermediate = max(intermediate, node.size * density[id(node)])
        elif live:
            density[id(node)] = 1
            entries = max(arg.size for arg in live)
            rows += entries * _rows_per_entry(node)
            nonzeros += entries * (sum(density[id(arg)] for arg in live) - 1)
            orders += _cone_orders(node)
    total = PER_NODE * len(nodes) + parts**2 * (
        PER_ROW * rows
        + max(PER_NONZERO * nonzeros, PER_INTERMEDIATE * intermediate)
        + min(PER_FILL * nonzeros, PER_DENSE_ENTRY * unknowns**2)
    )
    if solver.upper() not in FIRST_ORDER:
        total += PER_HESSIAN_ENTRY * sum((parts * n * (parts * n + 1) / 2) ** 2 for n in orders)
    return float(total)


def _attribute_rows(variable: cp.Variable) -> int:
    has = variable.attributes
    cones = sum(bool(has[name]) for name in ("PSD", "NSD", "nonneg", "nonpos"))
    return cones + 2 * (has["bounds"] is not None)


def _density(node: cp.Expression, live: list[cp.Expression], density: dict[int, float]) -> float:
    name, densest = kind(node), max(density[id(arg)] for arg in live)
    if name == "AddExpression":
        return sum(density[id(arg)] for arg in live)
    if name == "Sum":
        return densest * live[0].size / max(node.size, 1)
    if name in ("trace", "cumsum"):
        return densest * max(live[0].shape, default=1)
    if name == "MulExpression" and node.args[0].shape and node.args[1].shape:
        left, right = node.args
        factor = right if left is live[0] else left
        return densest * left.shape[-1] * _filled_fraction(factor)
    return densest


def _filled_fraction(factor: cp.Expression) -> float:
    while kind(factor) in ("transpose", "NegExpression"):
        factor = factor.args[0]
    if kind(factor) == "diag_vec":
        return 1 / factor.shape[0]
    if not isinstance(factor, cp.Constant):
        return 1.0
    value = factor.value
    return (value.nnz if sp.issparse(value) else np.count_nonzero(value)) / max(factor.size, 1)


def _rows_per_entry(node: cp.Expression) -> int:
    """Rows and auxiliary variables that a constraint or nonlinear atom adds for each entry."""
    name = kind(node)
    if isinstance(node, cp.Constraint) or name in ("quad_over_lin", "Pnorm", *SPECTRAL):
        return 1
    return HUBER_ROWS if name == "huber" else EPIGRAPH_ROWS


def _cone_orders(node: cp.Expression) -> list[int]:
    name = kind(node)
    if name == "PSD" or name in SPECTRAL:
        return [node.args[0].shape[-1]]
    return [sum(node.args[0].shape)] if name in DILATED else []
