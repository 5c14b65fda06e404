"""A model as the user wrote it: convex functions, each of one affine expression."""

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import cvxpy as cp
import numpy as np

from cvxnear.detect import affine
from cvxnear.detect.affine import CANCELLED, Affine
from cvxnear.detect.cancellation import cancelled, real_equations
from cvxnear.detect.interpreter import Interpreter
from cvxnear.expressions.kinds import describe
from cvxnear.linalg.dense import Array, require_order
from cvxnear.model.declined import Declined
from cvxnear.model.functions import Function, Interval, Numbers, Semidefinite
from cvxnear.psd import Packing

Origin: TypeAlias = cp.Expression | cp.Constraint
ZERO, NONPOSITIVE = Interval(0.0, 0.0), Interval(-np.inf, 0.0)


@dataclass(frozen=True)
class Squares(Function):
    """Σ weight · z²."""

    weight: Numbers

    def steepness(self, size: Array) -> Numbers:
        return 2 * self.weight * size

    @property
    def squares(self) -> tuple[Numbers, bool]:
        return self.weight, False


class Piece(NamedTuple):
    """function(argument). Its multiplier y has the argument's entries, and adds y·argument to the
    Lagrangian. The argument is real, except that a cone takes any square matrix's Hermitian part,
    and that a function of singular values may take a complex matrix.
    """

    argument: Affine
    function: Function
    label: str
    origin: Origin  # the CVXPY expression or constraint, for messages
    is_complex: bool = False  # it is such a matrix


def affine_argument(
    interpreter: Interpreter, expression: cp.Expression, parent: cp.Expression, real: bool = False
) -> Affine:
    """The argument of the atom `parent`, which must be affine."""
    argument = interpreter.affine(expression)
    if argument.split_atoms()[0] is not None:
        raise Declined(f"the argument of {describe(parent)} is not affine")
    if not real or not argument.is_complex:
        return argument
    if expression.is_complex():
        raise Declined(f"the argument of {describe(parent)} is complex")
    return argument.real()


def packing_of(matrix: Affine, label: str) -> Packing:
    if len(matrix.shape) != 2:
        raise Declined(f"{label} is a batch of cones")
    require_order(matrix.shape[0])
    return Packing(matrix.shape[0], matrix.is_complex)


def cone(matrix: Affine, label: str, origin: Origin) -> Piece:
    return Piece(matrix, Semidefinite(packing_of(matrix, label)), label, origin)


def are_equal(first: Affine, second: Affine, points: Array) -> bool:
    """Wherever the unknowns are, to rounding."""
    difference = affine.add([first, second.scale(-1.0)], first.shape)
    is_near = np.abs(difference.constant) <= CANCELLED * np.max(np.abs(first.constant))
    return bool(np.all(is_near) and cancelled(difference, points).all())


def mirrored(matrix: Affine) -> Affine:
    return (matrix.conjugate() if matrix.is_complex else matrix).transpose()


def eigenvalue_ceiling(
    interpreter: Interpreter, atom: cp.Expression, factor: float, ceiling: Affine, label: str
) -> list[Piece]:
    """factor · lambda_max(A) ≤ ceiling. The cone comes first; CVXPY also makes A Hermitian."""
    require_order(atom.args[0].shape[-1])
    matrix = affine_argument(interpreter, atom.args[0], atom)
    if len(matrix.shape) != 2:
        raise Declined(f"{describe(atom)} has a batch of matrices")
    n = matrix.shape[0]
    identity = ceiling.broadcast((n,)).move(np.arange(n) * (n + 1), matrix.shape)
    slack = affine.add([identity, matrix.scale(-factor)], matrix.shape)
    return [cone(slack, label, atom), *hermitian(interpreter, atom, matrix, label)]


def hermitian(
    interpreter: Interpreter, atom: cp.Expression, matrix: Affine, label: str
) -> list[Piece]:
    """The equalities that make `matrix`, the atom's argument, Hermitian."""
    if atom.args[0].is_hermitian():
        return []
    skew = affine.add([matrix, mirrored(matrix).scale(-1.0)], matrix.shape)
    scale = np.abs(matrix.constant).max
    skew = real_equations(skew, atom.args[0].is_complex(), interpreter.points, scale)
    return [Piece(skew, ZERO, label, atom)]
