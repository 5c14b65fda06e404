"""A problem as the user wrote it: a sum of pieces, each a convex function of an affine map."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import cvxpy as cp
import numpy as np

from cvxnear.detect import affine
from cvxnear.detect.affine import CANCELLED, Affine
from cvxnear.detect.cancellation import cancelled, real_equations
from cvxnear.detect.interpreter import Interpreter
from cvxnear.detect.lowering import without_atoms
from cvxnear.expressions.kinds import describe
from cvxnear.linalg.dense import Array, require_order
from cvxnear.linalg.parts import Part
from cvxnear.model.declined import Declined
from cvxnear.model.functions import Function, Interval, Numbers, Semidefinite
from cvxnear.psd import Packing

Origin: TypeAlias = cp.Expression | cp.Constraint
Multipliers: TypeAlias = dict[int, Array]  # by the number of the piece; a missing one is zero
# From the multipliers of a constraint's pieces, in their order, to its flattened dual.
DualFormula: TypeAlias = Callable[[list[Array]], Array | float]

ZERO = Interval(0.0, 0.0)  # the function of every equality, which is recognised by identity
NONPOSITIVE = Interval(-np.inf, 0.0)  # the function of every linear inequality


@dataclass(frozen=True)
class SumOfSquares(Function):
    """Σ weight · z². It exists only while reading: a Model has these merged into its quadratic."""

    weight: Numbers

    def typical_slope(self, size: Array) -> Numbers:
        return 2 * self.weight * size

    @property
    def squares(self) -> tuple[Numbers, bool]:
        return self.weight, False


class Piece(NamedTuple):
    """One term of the objective, or one constraint: function(argument).

    Its multiplier y has an entry for each of the argument's, and adds y·argument to the Lagrangian.
    The argument is real, with two exceptions. A cone takes the Hermitian part of any square matrix,
    and a function of singular values may take a complex matrix.
    """

    argument: Affine
    function: Function
    label: str  # names the piece in messages
    origin: Origin  # the CVXPY expression or constraint that it was read from
    is_complex: bool = False  # it is a function of the singular values of a complex matrix

    def with_parts(self, parts: tuple[Part, ...]) -> "Piece":
        """The same piece, with another linear map in its argument."""
        return self._replace(argument=self.argument._replace(parts=parts))


class ConstraintReading(NamedTuple):
    """The pieces that one constraint is read as, and the way from their multipliers to its dual."""

    pieces: list[Piece]
    dual: DualFormula
    dual_shape: tuple[int, ...] | None = None  # None if it is the constraint's shape


def only_multiplier(multipliers: list[Array]) -> Array:
    """The DualFormula of a constraint whose dual is the multiplier of its one piece."""
    return multipliers[0]


def affine_argument(
    interpreter: Interpreter, expression: cp.Expression, parent: cp.Expression, real: bool = False
) -> Affine:
    """Read an argument of the atom `parent`, with its atoms lowered. It may have to be real."""
    argument = without_atoms(interpreter, interpreter.affine(expression))
    if not real or not argument.is_complex:
        return argument
    if expression.is_complex():
        raise Declined(f"the argument of {describe(parent)} is complex")
    return argument.real()


def packing_of(matrix: Affine, label: str) -> Packing:
    """The layout of the matrix's triangle as a vector. Declines a stack of matrices."""
    if len(matrix.shape) != 2:
        raise Declined(f"{label} is a batch of cones")
    require_order(matrix.shape[0])
    return Packing(matrix.shape[0], matrix.is_complex)


def cone_piece(matrix: Affine, label: str, origin: Origin) -> Piece:
    """The constraint that the Hermitian part of the matrix is positive semidefinite."""
    return Piece(matrix, Semidefinite(packing_of(matrix, label)), label, origin)


def cone_pieces(matrices: Affine, label: str, origin: Origin) -> list[Piece]:
    """A `cone_piece` for a matrix, or for each in a stack."""
    if len(matrices.shape) <= 2:
        return [cone_piece(matrices, label, origin)]
    shape = matrices.shape[-2:]
    starts = range(0, matrices.size, shape[0] * shape[1])
    return [cone_piece(matrices.take_consecutive(start, shape), label, origin) for start in starts]


def are_equal(first: Affine, second: Affine, points: Array) -> bool:
    """Whether two expressions are the same function of x, to rounding, at random `points`."""
    difference = affine.add([first, second.scale(-1.0)], first.shape)
    is_near = np.abs(difference.constant) <= CANCELLED * np.max(np.abs(first.constant))
    return bool(np.all(is_near) and cancelled(difference, points).all())


def conjugate_transpose(matrix: Affine) -> Affine:
    return (matrix.conjugate() if matrix.is_complex else matrix).transpose()


def eigenvalue_ceiling(
    interpreter: Interpreter, atom: cp.Expression, factor: float, ceiling: Affine, label: str
) -> list[Piece]:
    """The pieces of factor · λ_max(A) ≤ ceiling, where `atom` is λ_max(A).

    The first is the cone ceiling · I − factor · A ⪰ 0. Any other makes A Hermitian, as CVXPY does.
    """
    require_order(atom.args[0].shape[-1])
    matrix = affine_argument(interpreter, atom.args[0], atom)
    if len(matrix.shape) != 2:
        raise Declined(f"{describe(atom)} has a batch of matrices")
    n = matrix.shape[0]
    diagonal = np.arange(n) * (n + 1)
    scaled_identity = ceiling.broadcast((n,)).move(diagonal, matrix.shape)
    slack = affine.add([scaled_identity, matrix.scale(-factor)], matrix.shape)
    return [cone_piece(slack, label, atom), *hermitian_equalities(interpreter, atom, matrix, label)]


def hermitian_equalities(
    interpreter: Interpreter, atom: cp.Expression, matrix: Affine, label: str
) -> list[Piece]:
    """The piece A − Aᴴ = 0 for the atom's argument A, or no piece if CVXPY knows that it holds."""
    if atom.args[0].is_hermitian():
        return []
    skew = affine.add([matrix, conjugate_transpose(matrix).scale(-1.0)], matrix.shape)
    largest_constant = np.abs(matrix.constant).max  # lazy: the scale of rounding errors
    skew = real_equations(
        skew, atom.args[0].is_complex(), interpreter.random_points, largest_constant
    )
    return [Piece(skew, ZERO, label, atom)]
