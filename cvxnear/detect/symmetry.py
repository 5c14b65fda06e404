"""Plain variables that are symmetric: by equalities, or as the model cannot tell X from Xᵀ."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cvxnear.detect.affine import Affine
from cvxnear.detect.lowering import sort_rows
from cvxnear.detect.pieces import ZERO, Piece
from cvxnear.detect.reading import ProblemReading
from cvxnear.detect.rounding import CANCELLED, cancelled, generic_points
from cvxnear.kernels import Array
from cvxnear.kernels.entries import is_scalar, pick, spread
from cvxnear.model import Block
from cvxnear.model.functions import Numbers
from cvxnear.model.maps import rewrite_parts


class Symmetry(NamedTuple):
    """Entry rows[k] of the stacked pieces is values[k] · (x[columns[k]] − its mirror image)."""

    blocks: list[int]
    pieces: list[int]
    spans: list[slice]
    rows: Array
    columns: Array
    values: Array

    def multipliers(self, gradient: Array) -> dict[int, Array]:
        """What to add to the pieces' multipliers to cancel the Lagrangian's skew gradient."""
        y = np.zeros(max(span.stop for span in self.spans))
        sharing = np.bincount(self.columns)[self.columns]
        y[self.rows] = -gradient[self.columns] / (self.values * sharing)
        return {k: y[span] for k, span in zip(self.pieces, self.spans, strict=True)}


def find_symmetry(blocks: Sequence[Block], pieces: Sequence[Piece], width: int) -> Symmetry | None:
    plain = {k: b.shape for k, b in enumerate(blocks) if not (b.packing or b.is_complex)}
    square = [k for k, shape in plain.items() if len(shape) == 2 and shape[0] == shape[1]]
    if not square:
        return None
    chosen = [k for k, p in enumerate(pieces) if p.function is ZERO and not p.argument.is_factored]
    stacked = sort_rows([pieces[k].argument for k in chosen], width)
    pairs, first, second, values = np.zeros((4, 0), int)
    if stacked.matrix is not None:
        matrix = stacked.matrix
        is_homogeneous = pick(stacked.constant, stacked.general) == 0
        pairs = np.flatnonzero((np.diff(matrix.indptr) == 2) & is_homogeneous)
        pairs = pairs[matrix.data[matrix.indptr[pairs]] == -matrix.data[matrix.indptr[pairs] + 1]]
        starts = matrix.indptr[pairs]
        first, second = matrix.indices[starts], matrix.indices[starts + 1]
        values = matrix.data[starts]
    found, used = [], np.zeros(pairs.size, bool)
    for k in square:
        start, n = blocks[k].start, blocks[k].shape[0]
        i, j = np.divmod(first - start, n)
        mirrored = (i >= 0) & (i < n) & (second - start == j * n + i)
        if np.unique(first[mirrored]).size == n * (n - 1) // 2:
            found.append(k)
            used |= mirrored
    rows = stacked.general[pairs[used]]
    symmetry = Symmetry(found, chosen, stacked.spans, rows, first[used], values[used])
    return symmetry if found else None


def find_invariance(reading: ProblemReading) -> list[int] | None:
    """If transposing the only variable changes nothing, the pieces whose argument it transposes.

    The minimiser is then symmetric, provided that the distance leaves no skew part free.
    """
    (block, *others), pieces = reading.blocks, reading.pieces
    if others or block.packing or block.is_complex or block.shape != block.shape[:1] * 2:
        return None
    if not any(piece.function.cone for piece in pieces) or not block.shape:
        return None
    if reading.linear is not None and not _is_symmetric(reading.linear):
        return None
    points = generic_points(block.size)
    swap = np.arange(block.size).reshape(block.shape).T.ravel()

    def same(first: Affine, second: Affine) -> bool:
        difference = first._replace(parts=first.parts + second.scale(-1.0).parts)
        return bool(cancelled(difference, points).all())

    transposed = []
    for k, (argument, function, _, _) in enumerate(pieces):
        image = argument._replace(parts=rewrite_parts(argument.parts, lambda a: a, swap))
        if same(argument, image):
            continue
        side = math.isqrt(argument.size)
        if argument.is_complex or argument.shape not in ((side, side), (side**2,)):
            return None
        data = () if function.cone else (argument.constant, *vars(function).values())
        square = image._replace(shape=(side, side))
        if not (all(map(_is_symmetric, data)) and same(argument, square.transpose())):
            return None
        transposed.append(k)
    return transposed if any(_weighs_all(pieces[k], block) for k in transposed) else None


def symmetrised(flat: Array) -> Array:
    matrix = flat.reshape(math.isqrt(flat.size), -1)
    return (matrix + matrix.T).ravel() / 2


def _is_symmetric(flat: Numbers) -> bool:
    """To rounding, in the units of each entry's own row and column."""
    if not isinstance(flat, np.ndarray) or is_scalar(flat):
        return True
    matrix = flat.reshape(math.isqrt(flat.size), -1)
    units = np.sqrt(np.abs(np.nan_to_num(matrix.diagonal(), posinf=0.0, neginf=0.0)))
    return bool(np.isclose(matrix, matrix.T, CANCELLED, CANCELLED * np.outer(units, units)).all())


def _weighs_all(piece: Piece, block: Block) -> bool:
    argument, function = piece.argument, piece.function
    if function.squares is None or argument.size != block.size:
        return False
    if argument.gather is None:
        return argument.is_factored
    unweighted = spread(function.squares[0] * argument.gather.values == 0, block.size)
    return not (argument.gather.columns[unweighted] % (block.shape[0] + 1)).any()
