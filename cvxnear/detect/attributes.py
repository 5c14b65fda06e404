"""Read the attributes of a variable as pieces."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxnear.detect import affine
from cvxnear.detect.affine import Affine
from cvxnear.detect.finite import NotFinite
from cvxnear.detect.interpreter import Interpreter
from cvxnear.detect.pieces import NONPOSITIVE, ZERO, Piece, cone
from cvxnear.expressions.kinds import has_unknown_data, title
from cvxnear.linalg import Array
from cvxnear.linalg.entries import spread
from cvxnear.model.declined import Declined
from cvxnear.model.functions import Interval

# The attributes that CVXPY has had since 1.6. Each is off if it is false in Python's sense.
KNOWN = {
    *("nonneg", "nonpos", "pos", "neg", "complex", "imag", "symmetric", "diag", "PSD", "NSD"),
    *("hermitian", "boolean", "integer", "sparsity", "bounds"),
}


def check_declarations(problem: cp.Problem) -> None:
    """Decline an objective or a variable with data that we do not know, be they only a zero.

    Also decline a variable whose objects, which CVXPY matches by id, are declared differently.
    """
    if has_unknown_data(problem.objective):
        raise Declined(f"the objective is of type {title(problem.objective)}")
    firsts: dict[int, cp.Variable] = {}
    for variable in problem.variables():
        first = firsts.setdefault(variable.id, variable)
        if first is not variable and _declaration(first) != _declaration(variable):
            raise Declined(f"{variable.name()} has the id of a variable that is declared otherwise")
        if has_unknown_data(variable):
            raise Declined(f"{variable.name()} is a {title(variable)}")
        for name in variable.attributes.keys() - KNOWN:
            if variable.attributes[name] is not None and variable.attributes[name] is not False:
                raise Declined(f"the {name} attribute of {variable.name()} is not supported")


def _declaration(variable: cp.Variable) -> tuple[tuple[int, ...], set[str]]:
    return variable.shape, {name for name, value in variable.attributes.items() if value}


def read_attributes(interpreter: Interpreter, variable: cp.Variable) -> list[Piece]:
    """The constraints that a variable's declaration implies."""
    attributes, matrix = variable.attributes, interpreter.variables[variable.id]
    pieces = []
    for name, value in attributes.items():
        if not value or name in ("symmetric", "hermitian", "complex"):
            continue
        label = f"the {name} attribute of {variable.name()}"
        if name in ("PSD", "NSD"):
            pieces.append(cone(matrix if name == "PSD" else matrix.scale(-1.0), label, variable))
        elif variable.is_complex():
            raise Declined(f"{label} is not supported on a complex variable")
        elif name in ("nonneg", "pos", "nonpos", "neg"):
            sign = -1.0 if name in ("nonneg", "pos") else 1.0
            pieces.append(Piece(matrix.scale(sign), NONPOSITIVE, label, variable))
        elif name == "bounds":
            lower, upper = (_bound(interpreter, b, matrix.shape, label) for b in variable.bounds)
            pieces.append(Piece(matrix, Interval(lower, upper), label, variable))
        elif name == "diag":
            off_diagonal = np.flatnonzero(~np.eye(matrix.shape[0], dtype=bool))
            pieces.append(Piece(matrix.take(off_diagonal), ZERO, label, variable))
        elif name == "sparsity" and attributes["bounds"] is None:
            outside = np.ones(matrix.shape, bool)
            outside[variable.sparse_idx] = False
            pieces.append(Piece(matrix.take(np.flatnonzero(outside)), ZERO, label, variable))
        else:
            raise Declined(f"{label} is not supported")
    return pieces


def _bound(interpreter: Interpreter, bound: object, shape: tuple[int, ...], label: str) -> Array:
    value = interpreter.value(bound) if hasattr(bound, "args") else interpreter.admit(bound)
    if isinstance(value, Affine) or sp.issparse(value):
        raise Declined(f"{label} is not a dense constant")
    if np.isnan(value).any():
        entry = tuple(np.argwhere(np.isnan(value))[0].tolist())
        raise NotFinite(f"{label} has NaN at entry {entry}")
    return spread(affine.flat_constant(value, shape), int(np.prod(shape)))
