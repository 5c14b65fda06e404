"""Check how the variables are declared, and read their attributes as pieces."""

import cvxpy as cp
import numpy as np

from cvxnear.detect import affine
from cvxnear.detect.affine import Affine
from cvxnear.detect.finite import NotFinite
from cvxnear.detect.interpreter import Interpreter
from cvxnear.detect.pieces import NONPOSITIVE, ZERO, Piece, cone_pieces
from cvxnear.expressions.kinds import has_unknown_data, title
from cvxnear.linalg import Array
from cvxnear.linalg.entries import spread
from cvxnear.model.declined import Declined
from cvxnear.model.functions import Interval

# The attributes that CVXPY has had since 1.6. Each is off if it is false in Python's sense.
KNOWN_ATTRIBUTES = {
    *("nonneg", "nonpos", "pos", "neg", "complex", "imag", "symmetric", "diag", "PSD", "NSD"),
    *("hermitian", "boolean", "integer", "sparsity", "bounds"),
}
# These only decide which unknowns a variable has, and need no constraint.
LAYOUT_ATTRIBUTES = ("symmetric", "hermitian", "complex")


def check_declarations(problem: cp.Problem) -> None:
    """Decline an objective or a variable that uses something which only a later CVXPY has.

    Also decline two objects that are one variable by their id, but are declared differently.
    """
    if has_unknown_data(problem.objective):
        raise Declined(f"the objective is of type {title(problem.objective)}")
    first_by_id: dict[int, cp.Variable] = {}
    for variable in problem.variables():
        first = first_by_id.setdefault(variable.id, variable)
        if first is not variable and _declaration(first) != _declaration(variable):
            raise Declined(f"{variable.name()} has the id of a variable that is declared otherwise")
        if has_unknown_data(variable):
            raise Declined(f"{variable.name()} is a {title(variable)}")
        for name in variable.attributes.keys() - KNOWN_ATTRIBUTES:
            value = variable.attributes[name]
            if value is not None and value is not False:  # a 0 may mean something
                raise Declined(f"the {name} attribute of {variable.name()} is not supported")


def _declaration(variable: cp.Variable) -> tuple[tuple[int, ...], set[str]]:
    """The variable's shape, and the names of the attributes that are on."""
    return variable.shape, {name for name, value in variable.attributes.items() if value}


def read_attributes(interpreter: Interpreter, variable: cp.Variable) -> list[Piece]:
    """The constraints that a variable's attributes imply, such as X ⪰ 0 for PSD=True."""
    X = interpreter.variables[variable.id]
    pieces = []
    for name, value in variable.attributes.items():
        if not (value and X.size) or name in LAYOUT_ATTRIBUTES:
            continue
        label = f"the {name} attribute of {variable.name()}"
        if name in ("PSD", "NSD"):
            pieces += cone_pieces(X if name == "PSD" else X.scale(-1.0), label, variable)
        elif name == "imag":
            pieces.append(Piece(X.real(), ZERO, label, variable))
        elif name in ("diag", "sparsity"):
            zeros = X.take(np.flatnonzero(~free_pattern(variable, name)))
            zeros = zeros.realified() if variable.is_complex() else zeros
            pieces.append(Piece(zeros, ZERO, label, variable))
        elif variable.is_complex():  # CVXPY ignores the attribute, which cannot have been meant
            raise Declined(f"{label} is not supported on a complex variable")
        elif name in ("nonneg", "pos", "nonpos", "neg"):
            sign = -1.0 if name in ("nonneg", "pos") else 1.0
            pieces.append(Piece(X.scale(sign), NONPOSITIVE, label, variable))
        elif name == "bounds":
            lower, upper = (_read_bound(interpreter, b, X.shape, label) for b in variable.bounds)
            pieces.append(Piece(X, Interval(lower, upper), label, variable))
        else:
            raise Declined(f"{label} is not supported")
    return pieces


def free_pattern(variable: cp.Variable | cp.Parameter, attribute: str) -> Array:
    """A mask of the entries that the attribute `diag` or `sparsity` leaves free."""
    if attribute == "diag":
        return np.broadcast_to(np.eye(variable.shape[-1], dtype=bool), variable.shape)
    is_free = np.zeros(variable.shape, bool)
    is_free[variable.sparse_idx] = True
    return is_free


def _read_bound(
    interpreter: Interpreter, bound: object, shape: tuple[int, ...], label: str
) -> Array:
    """One side of `bounds=`, an array or a CVXPY constant, as a flat array over that shape."""
    is_expression = hasattr(bound, "args")
    value = interpreter.value(bound) if is_expression else interpreter.admit(bound)
    if isinstance(value, Affine):
        raise Declined(f"{label} is not constant")
    value = affine.densified(value)
    if np.isnan(value).any():
        entry = tuple(np.argwhere(np.isnan(value))[0].tolist())
        raise NotFinite(f"{label} has NaN at entry {entry}")
    return spread(affine.flat_constant(value, shape), int(np.prod(shape)))
