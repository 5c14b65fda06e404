"""Rewrite t·I ⪯ M ⪯ κ·t·I, for a scalar t with no other use, as a limit on M's condition number.

As two cones, such a bracket is badly scaled by κ. As one set it has an exact projection.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cvxnear.detect.affine import CANCELLED, Affine
from cvxnear.detect.cancellation import generic_points
from cvxnear.detect.pieces import Multipliers, Piece, are_equal, packing_of
from cvxnear.detect.reading import ProblemReading, without_pieces
from cvxnear.linalg import Array, dense
from cvxnear.linalg.entries import spread
from cvxnear.linalg.parts import Part, apply_parts, unknowns_read
from cvxnear.model.functions import Conditioned


class Bracket(NamedTuple):
    """The two cones M − slope·t·I ⪰ 0 and factor·(κ·slope·t·I − M) ⪰ 0."""

    block: int  # the number of t's block
    column: int  # the position of t in x
    lower_cone: int  # the number of the first cone's piece
    upper_cone: int  # and that of the second
    replaced: list[int]  # those two pieces, and any that only says t ≥ 0
    matrix: Affine  # M
    slope: float
    factor: float
    max_condition: float  # κ


class Brackets(NamedTuple):
    """The rewrite of all brackets in a problem, and its inverse."""

    brackets: list[Bracket]

    @property
    def eliminated_blocks(self) -> set[int]:
        return {bracket.block for bracket in self.brackets}

    def apply(self, reading: ProblemReading) -> ProblemReading:
        """Put cond(M) ≤ κ in the place of each lower cone, and remove t's other pieces."""
        result = without_pieces(reading, (k for b in self.brackets for k in b.replaced))
        for bracket in self.brackets:
            cone = reading.pieces[bracket.lower_cone]
            function = Conditioned(packing_of(bracket.matrix, cone.label), bracket.max_condition)
            limit = cone._replace(argument=bracket.matrix, function=function)
            result.pieces[bracket.lower_cone] = limit
        return result

    def invert_unknowns(self, x: Array) -> None:
        """Set each t in x to λ_min(M) / slope, the largest value that its lower cone allows."""
        for bracket in self.brackets:
            matrix = bracket.matrix
            flat = apply_parts(matrix.parts, x, matrix.size) + matrix.constant
            M = flat.reshape(matrix.shape)
            x[bracket.column] = np.linalg.eigvalsh(M + dense.adjoint(M))[0] / (2 * bracket.slope)

    def invert_multipliers(self, multipliers: Multipliers) -> Multipliers:
        """Split the multiplier Y of each limit on a condition number between its two cones.

        Write Y = U − L with L, U ⪰ 0. The lower cone gets −L, and the upper one −U / factor.
        Stationarity in t needs tr L = κ tr U, so the same multiple of I is added to both.
        """
        result = multipliers.copy()
        for bracket in self.brackets:
            if bracket.lower_cone not in multipliers:
                continue
            Y = multipliers[bracket.lower_cone].reshape(bracket.matrix.shape)
            eigenvalues, vectors = np.linalg.eigh(Y)
            lower = np.maximum(-eigenvalues, 0.0)
            upper = np.maximum(eigenvalues, 0.0)
            kappa = bracket.max_condition
            shift = max((lower.sum() - kappa * upper.sum()) / (kappa - 1), 0.0) / eigenvalues.size
            lower = lower + shift
            upper = (upper + shift) / bracket.factor
            result[bracket.lower_cone] = (vectors * -lower @ dense.adjoint(vectors)).ravel()
            result[bracket.upper_cone] = (vectors * -upper @ dense.adjoint(vectors)).ravel()
        return result


def find_brackets(reading: ProblemReading) -> Brackets | None:
    """Look for scalars t that cost nothing, and appear only in a bracket and in t ≥ 0."""
    scalars = {block.start: k for k, block in enumerate(reading.blocks) if block.size == 1}
    if not scalars:
        return None
    cones = {k for k, piece in enumerate(reading.pieces) if piece.function.is_bare_cone}
    if len(cones) < 2:
        return None
    brackets = []
    for column, readers in _pieces_reading(reading, list(scalars)).items():
        if reading.linear is not None and reading.linear[column]:
            continue
        pair = [k for k in readers if k in cones]
        others = [reading.pieces[k] for k in readers if k not in cones]
        if len(pair) != 2:
            continue
        if not all(_holds_if_nonnegative(piece, column, reading.width) for piece in others):
            continue
        bracket = _as_bracket(reading, scalars[column], pair, readers)
        if bracket:
            cones -= set(pair)
            brackets.append(bracket)
    return Brackets(brackets) if brackets else None


def _pieces_reading(reading: ProblemReading, columns: list[int]) -> dict[int, list[int]]:
    """For each of these unknowns, the numbers of the pieces that read it."""
    is_wanted = np.zeros(reading.width, bool)
    is_wanted[columns] = True
    readers: dict[int, list[int]] = {column: [] for column in columns}
    for k, piece in enumerate(reading.pieces):
        wanted = [read[is_wanted[read]] for read in unknowns_read(piece.argument.parts)]
        for column in np.unique(np.concatenate([np.zeros(0, int), *wanted])).tolist():
            readers[column].append(k)
    return readers


def _coefficients_on(argument: Affine, column: int, width: int) -> Array:
    """The derivative of each of the expression's entries by the unknown x[column]."""
    unit_vector = np.eye(1, width, column)[0]
    return apply_parts(argument.parts, unit_vector, argument.size)


def _holds_if_nonnegative(piece: Piece, column: int, width: int) -> bool:
    """Whether the piece is a linear constraint on t = x[column] alone that every t ≥ 0 meets."""
    argument = piece.argument
    interval = piece.function.interval
    if not interval or any((read != column).any() for read in unknowns_read(argument.parts)):
        return False
    at_zero = spread(argument.constant, argument.size).real
    if not np.array_equal(interval.prox(at_zero), at_zero):
        return False
    leaving, _ = interval.recession(_coefficients_on(argument, column, width).real)
    return not leaving.any()


def _as_bracket(
    reading: ProblemReading, block: int, cones: Sequence[int], readers: list[int]
) -> Bracket | None:
    """Match two cones on the scalar t of `block` against M − a·t·I ⪰ 0 and b·t·I − c·M ⪰ 0.

    With a, b, c > 0 they are a bracket with κ = b / (a c), provided that this exceeds 1.
    """
    column = reading.blocks[block].start
    sides = []
    for k in cones:
        split = _split_off_identity(reading.pieces[k].argument, column, reading.width)
        if split is None:
            return None
        coefficient, rest = split
        sides.append((coefficient, k, rest))
    (minus_a, lower_cone, M), (b, upper_cone, upper_rest) = sorted(sides)
    if not (minus_a < 0 < b and M.shape == upper_rest.shape):
        return None

    # If the rest of the upper cone is −c·M, then c is the ratio of their sizes at any point.
    points = generic_points(reading.width)
    lower_size = dense.largest(apply_parts(M.parts, points[0], M.size))
    upper_size = dense.largest(apply_parts(upper_rest.parts, points[0], M.size))
    if not (lower_size and upper_size):
        return None
    c = upper_size / lower_size
    if not are_equal(upper_rest, M.scale(-c), points):
        return None
    kappa = b / (-minus_a * upper_size / lower_size)
    if not kappa > 1 + CANCELLED:
        return None
    return Bracket(block, column, lower_cone, upper_cone, readers, M, -minus_a, c, kappa)


def _split_off_identity(argument: Affine, column: int, width: int) -> tuple[float, Affine] | None:
    """Write a matrix expression as a·t·I + M, for t = x[column] and an M without t.

    Returns a and M, or None if the expression is not of that form.
    """
    if len(argument.shape) != 2:
        return None
    coefficients = _coefficients_on(argument, column, width)
    a = coefficients[0].real
    if (coefficients != a * np.eye(argument.shape[0]).ravel()).any():
        return None
    parts = []
    for part in argument.parts:
        masks = [read == column for read in unknowns_read((part,))]
        if not any(is_t.any() for is_t in masks):
            parts.append(part)
        elif not all(is_t.all() for is_t in masks):
            if part.source is not None:  # t cannot be taken out of a factored product
                return None
            parts.append(Part(None, part.entries.where(~masks[0])))
    return float(a), argument._replace(parts=tuple(parts))
