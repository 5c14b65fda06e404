"""Rewrite a plain square variable as a symmetric one, where the problem cannot tell X from Xᵀ.

If X is optimal then so is Xᵀ, and by convexity so is (X + Xᵀ)/2. The rewrite is applied by reading
the problem again with its `folding`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cvxnear.detect.affine import CANCELLED, Affine
from cvxnear.detect.cancellation import cancelled, generic_points
from cvxnear.detect.interpreter import Folding
from cvxnear.detect.pieces import Multipliers, Piece
from cvxnear.detect.reading import ProblemReading
from cvxnear.detect.symmetry import is_plain_square
from cvxnear.linalg import Array
from cvxnear.linalg.entries import is_scalar, spread
from cvxnear.linalg.parts import renumber_parts
from cvxnear.model import VariableBlock
from cvxnear.model.functions import Numbers


class Invariance(NamedTuple):
    """The rewrite of a problem's only variable as symmetric, and its inverse."""

    folding: Folding
    transposed: list[int]  # the pieces whose argument is transposed when X is

    def invert_multipliers(
        self, multipliers: Multipliers, values: Sequence[Array] | None
    ) -> Multipliers:
        """Replace the multiplier Y of each transposed piece by (Y + Yᵀ)/2.

        The Lagrangian's gradient then has no skew part, whatever the `values` are.
        """
        result = multipliers.copy()
        for k in self.transposed:
            if k in multipliers:
                Y = _as_square(multipliers[k])
                result[k] = (Y + Y.T).ravel() / 2
        return result


def find_invariance(reading: ProblemReading) -> Invariance | None:
    """Test whether a problem in one real, plain square variable X is the same problem in Xᵀ.

    Transposing X must leave each piece's argument as it is, or transpose it where the piece's data
    are symmetric. There must also be a cone, and a distance that leaves no skew part free.
    """
    block = reading.blocks[0]
    pieces = reading.pieces
    if len(reading.blocks) > 1 or block.is_complex or not is_plain_square(block):
        return None
    if not any(piece.function.cone for piece in pieces):
        return None
    if reading.linear is not None and not _is_symmetric(reading.linear):
        return None

    points = generic_points(block.size)
    transposition = np.arange(block.size).reshape(block.shape).T.ravel()
    transposed = []
    for k, piece in enumerate(pieces):
        argument = piece.argument
        of_transpose = argument._replace(parts=renumber_parts(argument.parts, transposition.take))
        if _have_same_map(argument, of_transpose, points):
            continue
        n = math.isqrt(argument.size)
        if argument.is_complex or argument.shape not in ((n, n), (n * n,)):
            return None
        if not _has_symmetric_data(piece):
            return None
        if not _have_same_map(argument, of_transpose._replace(shape=(n, n)).transpose(), points):
            return None
        transposed.append(k)
    if not any(_weighs_off_diagonal(pieces[k], block) for k in transposed):
        return None
    return Invariance(Folding([0]), transposed)


def _have_same_map(first: Affine, second: Affine, points: Array) -> bool:
    """Whether two expressions differ only by a constant, as seen at random `points`."""
    difference = first._replace(parts=first.parts + second.scale(-1.0).parts)
    return bool(cancelled(difference, points).all())


def _has_symmetric_data(piece: Piece) -> bool:
    """Whether the piece's constant and its function's weights or limits are symmetric matrices."""
    if piece.function.cone:  # it sees only the symmetric part of its argument
        return True
    return all(map(_is_symmetric, (piece.argument.constant, *vars(piece.function).values())))


def _is_symmetric(flat: Numbers) -> bool:
    """Whether a flattened matrix A is symmetric, to rounding beside |Aᵢⱼ| + √|AᵢᵢAⱼⱼ|.

    Anything but an array is the same for all entries, and so is symmetric.
    """
    if not isinstance(flat, np.ndarray) or is_scalar(flat):
        return True
    A = _as_square(flat)
    units = np.sqrt(np.abs(np.nan_to_num(A.diagonal(), posinf=0.0, neginf=0.0)))
    return bool(np.isclose(A, A.T, rtol=CANCELLED, atol=CANCELLED * np.outer(units, units)).all())


def _weighs_off_diagonal(piece: Piece, block: VariableBlock) -> bool:
    """Whether the piece is a Euclidean distance with weight on all of X, its diagonal aside.

    A factored product L X R of X's size is taken to be one.
    """
    argument = piece.argument
    if piece.function.squares is None or argument.size != block.size:
        return False
    gather = argument.gather
    if gather is None:
        return argument.is_factored
    weight, _ = piece.function.squares
    unweighted = gather.columns[spread(weight * gather.values == 0, block.size)]
    is_diagonal = unweighted % (block.shape[0] + 1) == 0
    return bool(is_diagonal.all())


def _as_square(flat: Array) -> Array:
    return flat.reshape(math.isqrt(flat.size), -1)
