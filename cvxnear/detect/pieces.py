"""A model as the user wrote it: convex functions, each of one affine expression."""

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import cvxpy as cp
import numpy as np

from cvxnear.detect import affine
from cvxnear.detect.affine import Affine
from cvxnear.detect.interpreter import Interpreter
from cvxnear.detect.rounding import real_equations
from cvxnear.expressions.kinds import describe
from cvxnear.kernels import Packing
from cvxnear.kernels.dense import Array, require_order
from cvxnear.model.functions import Function, Interval, Numbers, Semidefinite
from cvxnear.reporting.notices import Declined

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
    Lagrangian. The argument is real, except that a cone takes any square matrix's Hermitian part.
    """

    argument: Affine
    function: Function
    label: str
    origin: Origin  # the CVXPY expression or constraint, for messages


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


def cone(matrix: Affine, label: str, origin: Origin) -> Piece:
    if len(matrix.shape) != 2:
        raise Declined(f"{label} is a batch of cones")
    return Piece(matrix, Semidefinite(Packing(matrix.shape[0], matrix.is_complex)), label, origin)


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
    pieces = [cone(affine.add([identity, matrix.scale(-factor)], matrix.shape), label, atom)]
    if not atom.args[0].is_hermitian():
        mirror = (matrix.conjugate() if matrix.is_complex else matrix).transpose()
        skew = affine.add([matrix, mirror.scale(-1.0)], matrix.shape)
        scale = np.abs(matrix.constant).max()
        skew = real_equations(skew, atom.args[0].is_complex(), interpreter.points, scale)
        pieces.append(Piece(skew, ZERO, label, atom))
    return pieces
