"""Plain variables that are symmetric or Hermitian: by equalities, or as the model cannot tell X
from Xᵀ. Two real ones may also be the parts of one Hermitian matrix.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cvxnear.detect.affine import CANCELLED, Affine
from cvxnear.detect.cancellation import cancelled, generic_points
from cvxnear.detect.lowering import Rows, sort_rows
from cvxnear.detect.pieces import ZERO, Piece
from cvxnear.detect.reading import ProblemReading
from cvxnear.linalg import Array
from cvxnear.linalg.entries import is_scalar, pick, spread
from cvxnear.linalg.parts import renumber_parts
from cvxnear.model import Block
from cvxnear.model.functions import Numbers
from cvxnear.psd import Packing


class Symmetry(NamedTuple):
    """Entry rows[k] of the stacked pieces ties values[k] · x[columns[k]] to its mirror image."""

    blocks: list[int]  # that are symmetric, or Hermitian if they are complex
    pairs: list[tuple[int, int, float]]  # a real part, an imaginary part, and the sign of that
    pieces: list[int]
    spans: list[slice]
    rows: Array
    columns: Array
    values: Array

    def multipliers(self, gradient: Array) -> dict[int, Array]:
        """What to add to the pieces' multipliers to cancel the Lagrangian's gradient."""
        y = np.zeros(max(span.stop for span in self.spans))
        sharing = np.bincount(self.columns)[self.columns]
        y[self.rows] = -gradient[self.columns] / (self.values * sharing)
        return {k: y[span] for k, span in zip(self.pieces, self.spans, strict=True)}


class Ties(NamedTuple):
    """Entry rows[k] says x[first[k]] = signs[k] · x[second[k]], with values[k] on the first.

    They are sorted by `first`.
    """

    rows: Array
    first: Array
    second: Array
    signs: Array
    values: Array

    def mirroring(self, start: int, n: int, sign: int) -> Array | None:
        """The numbers of those that make the matrix at `start` symmetric, or with sign −1 skew.

        The result is None if they do not.
        """
        own = np.arange(*self.first.searchsorted((start, start + n * n)))
        i, j = np.divmod(self.first[own] - start, n)
        used = own[(self.second[own] - start == j * n + i) & (self.signs[own] == sign)]
        return used if np.unique(self.first[used]).size == n * (n - sign) // 2 else None


def find_symmetry(blocks: Sequence[Block], pieces: Sequence[Piece], width: int) -> Symmetry | None:
    square = [k for k, b in enumerate(blocks) if not b.packing and b.shape == b.shape[:1] * 2 != ()]
    if not square:
        return None
    chosen = [k for k, p in enumerate(pieces) if p.function is ZERO and not p.argument.is_factored]
    stacked = sort_rows([pieces[k].argument for k in chosen], width)
    ties, found, skews = _ties(stacked), [], {}
    used = np.zeros(ties.rows.size, bool)
    for k in square:
        start, n = blocks[k].start, blocks[k].shape[0]
        parts = [ties.mirroring(start, n, 1)]
        parts += [ties.mirroring(start + n * n, n, -1)] if blocks[k].is_complex else []
        if len(complete := [part for part in parts if part is not None]) == len(parts):
            found.append(k)
            used[np.concatenate(complete)] = True
        elif not blocks[k].is_complex and (skew := ties.mirroring(start, n, -1)) is not None:
            skews[k] = skew
    pairs = list(_complex_pairs(blocks, pieces, found, skews)) if skews else []
    for _, k, _ in pairs:
        used[skews[k]] = True
    own = ties.rows[used], ties.first[used], ties.values[used]
    return Symmetry(found, pairs, chosen, stacked.spans, *own) if found or pairs else None


def _ties(stacked: Rows) -> Ties:
    """The entries that equate two unknowns up to their sign. A zero is its own negative."""
    is_zero = (pick(stacked.constant, stacked.single) == 0) & (stacked.values != 0)
    zeros = spread(is_zero, stacked.columns.size)
    first, values = stacked.columns[zeros], spread(stacked.values, zeros.size)[zeros]
    found = [(stacked.positions(zeros), first, first, -np.ones(first.size), values)]
    if stacked.matrix is not None:
        pairs = (stacked.matrix.lengths == 2) & (pick(stacked.constant, stacked.general) == 0)
        _, columns, values = stacked.matrix.take(pairs).entries()
        signs = -values[1::2] / values[::2]
        found.append((stacked.general[pairs], columns[::2], columns[1::2], signs, values[::2]))
    ties = Ties(*map(np.concatenate, zip(*found, strict=True)))
    order = np.argsort(ties.first, kind="stable")
    return Ties(*(field[order] for field in ties))


def _complex_pairs(
    blocks: Sequence[Block], pieces: Sequence[Piece], folded: list[int], skews: Collection[int]
) -> Iterator[tuple[int, int, float]]:
    """A symmetric A and a skew B, where a cone has A on its diagonal and ±B below it."""
    starts, taken = [block.start for block in blocks], set[int]()
    for argument, function, *_ in pieces:
        if not function.is_bare_cone or argument.is_factored or argument.is_complex:
            continue
        n, is_odd = divmod(argument.shape[0], 2)
        corners = n > 1 and not is_odd and argument.take(np.array([0, 2 * n * n + 1])).gather
        if not corners:
            continue
        real, skew = (np.searchsorted(starts, corners.columns, side="right") - 1).tolist()
        is_symmetric = real in folded or blocks[real].packing == Packing(n)
        fits = blocks[real].shape == blocks[skew].shape == (n, n) and not blocks[real].is_complex
        if is_symmetric and skew in skews and fits and not taken & {real, skew}:
            taken |= {real, skew}
            is_mirrored = corners.columns[1] != starts[skew] + 1
            is_negated = np.prod(spread(corners.values, 2)) < 0
            yield real, skew, -1.0 if is_negated != is_mirrored else 1.0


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
    for k, (argument, function, *_) in enumerate(pieces):
        image = argument._replace(parts=renumber_parts(argument.parts, swap.take))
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
