"""Estimate the peak memory of CVXPY's compilation and a conic solve, without doing either."""

from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxnear.expressions.kinds import kind
from cvxnear.expressions.trees import arguments, post_order

# Bytes, fitted to the peak resident memory of CVXPY 1.9 with SCS 3.4 and Clarabel 0.11.
PER_NODE = 4000  # for each node of the expression tree
PER_ROW = 1000  # for each entry of a variable, and each row of the cone program
PER_NONZERO = 150  # for each nonzero of the constraint matrix
PER_FILL = 250  # for each such nonzero, in the factorisation, while that is sparse
PER_DENSE_ENTRY = 8.0  # for each entry of the factorisation, once it is dense
PER_INTERMEDIATE = 25  # for each nonzero of the largest matrix that compilation builds on the way
PER_HESSIAN_ENTRY = 55  # an interior-point method holds a dense Hessian for each PSD cone

EPIGRAPH_ROWS = 3  # for each entry of an atom such as |z|: a new variable t, z ≤ t and −z ≤ t
HUBER_ROWS = 6  # CVXPY writes huber as the sum of two such terms
FIRST_ORDER = ("SCS",)  # the solvers that hold no Hessian
# The atoms that compile to a PSD cone of their argument's order.
SPECTRAL = {"lambda_max", "lambda_sum_largest"}
# The atoms that compile to a PSD cone whose order is their argument's rows plus its columns.
DILATED = {"normNuc", "sigma_max", "log_det", "tr_inv", "MatrixFrac"}


@dataclass
class ConeProgramSize:
    """The estimated size of the cone program that CVXPY would compile, taken as real."""

    unknowns: int
    is_complex: bool = False
    rows: float = 0.0  # with the entries of the variables
    nonzeros: float = 0.0  # beyond one in each row
    intermediate: float = 0.0  # the nonzeros of the largest matrix that compilation builds
    psd_orders: list[int] = field(default_factory=list)


def conic_bytes(problem: cp.Problem, solver: str) -> float:
    """Peak bytes for `problem.solve(solver)`, for SCS or an interior-point solver like Clarabel.

    It takes time linear in the expression tree, and is usually right within a factor of two.
    """
    nodes = list(post_order([problem.objective.expr, *problem.constraints]))
    size = _cone_program_size(nodes)
    doubling = 2 if size.is_complex else 1  # a complex matrix becomes a real one of twice the order
    compilation = max(PER_NONZERO * size.nonzeros, PER_INTERMEDIATE * size.intermediate)
    factorisation = min(PER_FILL * size.nonzeros, PER_DENSE_ENTRY * size.unknowns**2)
    program = PER_ROW * size.rows + compilation + factorisation
    total = PER_NODE * len(nodes) + doubling**2 * program
    if solver.upper() not in FIRST_ORDER:
        orders = [doubling * order for order in size.psd_orders]
        total += PER_HESSIAN_ENTRY * sum((n * (n + 1) / 2) ** 2 for n in orders)
    return float(total)


def _cone_program_size(nodes: list[cp.Expression]) -> ConeProgramSize:
    """Count the rows, nonzeros and cones that the nodes compile to. Arguments must come first."""
    size = ConeProgramSize(sum(node.size for node in nodes if isinstance(node, cp.Variable)))
    # For each node that has variables, by id: the number of unknowns in one of its entries.
    row_length: dict[int, float] = {}
    for node in nodes:
        variable_args = [arg for arg in arguments(node) if id(arg) in row_length]
        if isinstance(node, cp.Variable):
            row_length[id(node)] = 1
            size.rows += node.size * (1 + _attribute_rows(node))
            if node.is_complex():
                size.is_complex = True
            if node.attributes["PSD"] or node.attributes["NSD"]:
                size.psd_orders.append(node.shape[0])
        elif variable_args and isinstance(node, cp.atoms.affine.affine_atom.AffAtom):
            length = min(_affine_row_length(node, variable_args, row_length), size.unknowns)
            row_length[id(node)] = length
            size.intermediate = max(size.intermediate, node.size * length)
        elif variable_args:  # a constraint, or a nonlinear atom, which becomes a new variable
            row_length[id(node)] = 1
            entries = max(arg.size for arg in variable_args)
            size.rows += entries * _rows_per_entry(node)
            size.nonzeros += entries * (sum(row_length[id(arg)] for arg in variable_args) - 1)
            size.psd_orders += _psd_orders(node)
    return size


def _attribute_rows(variable: cp.Variable) -> int:
    """The constraint rows that a variable's attributes add for each of its entries."""
    attributes = variable.attributes
    rows = sum(1 for name in ("PSD", "NSD", "nonneg", "nonpos") if attributes[name])
    return rows if attributes["bounds"] is None else rows + 2


def _affine_row_length(
    node: cp.Expression, variable_args: list[cp.Expression], row_length: dict[int, float]
) -> float:
    """Estimate the number of unknowns in one entry of an affine atom.

    `row_length` has that number, by id, for each of its arguments that has variables.
    """
    name = kind(node)
    if name == "AddExpression":
        return sum(row_length[id(arg)] for arg in variable_args)
    longest = max(row_length[id(arg)] for arg in variable_args)
    argument = variable_args[0]
    if name == "Sum":
        return longest * argument.size / max(node.size, 1)
    if name in ("trace", "cumsum"):
        return longest * max(argument.shape, default=1)
    if name == "MulExpression" and node.args[0].shape and node.args[1].shape:
        left, right = node.args
        constant = right if left is argument else left
        return longest * left.shape[-1] * _nonzero_fraction(constant)
    return longest


def _nonzero_fraction(factor: cp.Expression) -> float:
    """The fraction of a constant matrix's entries that are not zero, or 1 if that is unknown."""
    while kind(factor) in ("transpose", "NegExpression"):
        factor = factor.args[0]
    if kind(factor) == "diag_vec":
        return 1 / factor.shape[0]
    if not isinstance(factor, cp.Constant):
        return 1.0
    value = factor.value
    nonzeros = value.nnz if sp.issparse(value) else np.count_nonzero(value)
    return nonzeros / max(factor.size, 1)


def _rows_per_entry(node: cp.Expression) -> int:
    """The rows and auxiliary variables that a constraint or nonlinear atom adds for each entry."""
    name = kind(node)
    if isinstance(node, cp.Constraint) or name in ("quad_over_lin", "Pnorm", *SPECTRAL):
        return 1
    return HUBER_ROWS if name == "huber" else EPIGRAPH_ROWS


def _psd_orders(node: cp.Expression) -> list[int]:
    """The order of the PSD cone that a constraint or atom compiles to; empty if there is none."""
    name = kind(node)
    if name == "PSD" or name in SPECTRAL:
        return [node.args[0].shape[-1]]
    return [sum(node.args[0].shape)] if name in DILATED else []
