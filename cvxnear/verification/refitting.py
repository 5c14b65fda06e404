"""Trial points for a fit such as ‖A (X − C) B‖², found by solving with A and B.

The gradient of such a term squares the condition of both factors. With a condition of 1e4 it is
zero to rounding at points far from the optimum, and only the residual itself can tell them apart.
"""

from collections.abc import Iterator

import numpy as np

from cvxnear.verification import linear
from cvxnear.verification.arrays import Array, ratio
from cvxnear.verification.statement import Statement
from cvxnear.verification.tape import Node, Values

FITS = {"quad_over_lin", "power", "norm2"}  # least where their first argument is zero
REARRANGEMENTS = {"add", "negate", "transpose", "reshape"}  # their adjoint is their inverse
# Shares of the way to the exact fit: all of it, and a little in case that end is infeasible.
SHARES = (1.0, 0.01)


def trial_points(statement: Statement, values: Values) -> Iterator[Values]:
    """Points on the way from `values` to the exact fit of all such terms in the objective."""
    terms = [node for node in statement.objective_tape.atoms if node.kind in FITS]
    moves = dict(move for node in terms if (move := _exact_fit(node.args[0], values)))
    for share in SHARES if moves else ():
        yield {
            v: values[v] + share * domain.subspace(moves[v]) if v in moves else values[v]
            for v, domain in statement.domains.items()
        }


def _exact_fit(node: Node, values: Values) -> tuple[Node, Array] | None:
    """The variable under a chain of matrix products, and the least move that zeroes the chain."""
    move = -values[node]
    has_product = False
    while node.kind != "variable":
        varying = [k for k, arg in enumerate(node.args) if arg.varies]
        if len(varying) != 1:
            return None
        k = varying[0]
        args = [values[arg] for arg in node.args]
        if node.kind == "matmul" and all(a.ndim == 2 for a in args):
            move = _solved(args[0], move) if k else _solved(args[1].T, move.T).T
            has_product = True
        elif node.kind in REARRANGEMENTS and args[k].size == move.size:
            move = linear.adjoint(node.expr, node.kind, args, k, move)
        elif node.kind == "multiply" and args[k].shape == move.shape:
            move = ratio(move, args[1 - k])
        else:
            return None
        node = node.args[k]
    return (node, move if np.iscomplexobj(values[node]) else move.real) if has_product else None


def _solved(factor: Array, right: Array) -> Array:
    return np.linalg.lstsq(factor, right, rcond=None)[0]
