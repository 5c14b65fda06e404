"""Trial points for a fit such as ‖A (X − C) B‖², found by solving with A and B.

The gradient of such a term squares the condition of both factors. With a condition of 1e4 it is
zero to rounding at points far from the optimum, and only the residual itself can tell them apart.
"""

from collections.abc import Iterator

import numpy as np

from cvxnear.verification import linear
from cvxnear.verification.arrays import Array, ratio
from cvxnear.verification.recorded_problem import RecordedProblem
from cvxnear.verification.tape import Node, Values

FITS = {"quad_over_lin", "power", "norm2"}  # least where their first argument is zero
REARRANGEMENTS = {"add", "negate", "transpose", "reshape"}  # their adjoint is their inverse
# Shares of the way to the exact fit: all of it, and a little in case that end is infeasible.
SHARES = (1.0, 0.01)


def trial_points(problem: RecordedProblem, values: Values) -> Iterator[Values]:
    """Points on the way from `values` to where the objective's terms ‖A (X − C) B‖ are least."""
    residuals = [node.args[0] for node in problem.objective_tape.atoms if node.kind in FITS]
    fits = (_move_to_exact_fit(residual, values) for residual in residuals)
    moves = dict(fit for fit in fits if fit is not None)
    if not moves:
        return
    for share in SHARES:
        point = {variable: values[variable] for variable in problem.domains}
        for variable, move in moves.items():
            direction = problem.domains[variable].project_on_subspace(move)
            point[variable] = values[variable] + share * direction
        yield point


def _move_to_exact_fit(node: Node, values: Values) -> tuple[Node, Array] | None:
    """For a node such as A (X − C) B: the variable X, and the change in it that zeroes the node.

    Each operation is inverted in turn, in the sense of least squares. Returns None if one cannot
    be, or if none is a matrix product.
    """
    move = -values[node]
    has_product = False
    while node.kind != "variable":
        varying = [k for k, arg in enumerate(node.args) if arg.varies]
        if len(varying) != 1:
            return None
        k = varying[0]
        args = [values[arg] for arg in node.args]
        if node.kind == "matmul" and all(arg.ndim == 2 for arg in args):
            move = _least_squares(args[0], move) if k else _least_squares(args[1].T, move.T).T
            has_product = True
        elif node.kind in REARRANGEMENTS and args[k].size == move.size:
            move = linear.adjoint(node.expr, node.kind, args, k, move)
        elif node.kind == "multiply" and args[k].shape == move.shape:
            move = ratio(move, args[1 - k])
        else:
            return None
        node = node.args[k]
    if not has_product:
        return None
    return node, move if np.iscomplexobj(values[node]) else move.real


def _least_squares(A: Array, B: Array) -> Array:
    """The X of least norm among those that minimise ‖AX − B‖."""
    return np.linalg.lstsq(A, B, rcond=None)[0]
