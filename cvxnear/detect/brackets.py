"""Find t·I ⪯ M ⪯ κ·t·I, for a scalar t that has no other use. It limits the condition of M.

As two cones it is badly scaled by κ. As one function it has an exact projection.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cvxnear.detect.affine import CANCELLED, Affine
from cvxnear.detect.cancellation import generic_points
from cvxnear.detect.pieces import Piece, are_equal, packing_of
from cvxnear.detect.reading import ProblemReading
from cvxnear.linalg import Array, dense
from cvxnear.linalg.entries import spread
from cvxnear.linalg.parts import Part, apply_parts, unknowns_read
from cvxnear.model.functions import Conditioned


class Bracket(NamedTuple):
    """The piece `below` is M − slope·t·I ⪰ 0, and `above` is gain·(limit·slope·t·I − M) ⪰ 0."""

    block: int  # of t
    below: int
    above: int
    replaced: list[int]  # those two, and any piece that only says t ≥ 0
    matrix: Affine
    slope: float
    gain: float
    limit: float

    def piece(self, original: Piece) -> Piece:
        function = Conditioned(packing_of(self.matrix, original.label), self.limit)
        return original._replace(argument=self.matrix, function=function)

    def value(self, x: Array) -> Array:
        """Of t, from the other unknowns."""
        flat = apply_parts(self.matrix.parts, x, self.matrix.size) + self.matrix.constant
        square = flat.reshape(self.matrix.shape)
        return np.linalg.eigvalsh(square + dense.adjoint(square))[0] / (2 * self.slope)

    def multipliers(self, y: Array) -> dict[int, Array]:
        """Of the two cones, from that of the limit. Their pulls on t must cancel."""
        values, vectors = np.linalg.eigh(y.reshape(self.matrix.shape))
        up, down = np.maximum(-values, 0.0), np.maximum(values, 0.0)
        shift = max((up.sum() - self.limit * down.sum()) / (self.limit - 1), 0.0) / values.size
        sides = {self.below: up + shift, self.above: (down + shift) / self.gain}
        return {k: (vectors * -own @ dense.adjoint(vectors)).ravel() for k, own in sides.items()}


def find_brackets(reading: ProblemReading) -> Iterator[Bracket]:
    cones = {k for k, piece in enumerate(reading.pieces) if piece.function.is_bare_cone}
    scalars = {block.start: k for k, block in enumerate(reading.blocks) if block.size == 1}
    if len(cones) < 2 or not scalars:
        return
    is_scalar, readers = np.zeros(reading.width, bool), {start: list[int]() for start in scalars}
    is_scalar[list(scalars)] = True
    for k, piece in enumerate(reading.pieces):
        read = (columns[is_scalar[columns]] for columns in unknowns_read(piece.argument.parts))
        for start in np.unique(np.concatenate([np.zeros(0, int), *read])).tolist():
            readers[start].append(k)
    for start, own in readers.items():
        pair, rest = [k for k in own if k in cones], [k for k in own if k not in cones]
        is_free = reading.linear is None or not reading.linear[start]
        is_free = is_free and all(_is_sign(reading.pieces[k], start, reading.width) for k in rest)
        if is_free and len(pair) == 2 and (found := _bracket(reading, scalars[start], pair, own)):
            cones -= set(pair)
            yield found


def _is_sign(piece: Piece, start: int, width: int) -> bool:
    """Whether it only says t ≥ 0, which the bracket implies."""
    argument, interval = piece.argument, piece.function.interval
    if not interval or any((columns != start).any() for columns in unknowns_read(argument.parts)):
        return False
    slopes = apply_parts(argument.parts, np.eye(1, width, start)[0], argument.size).real
    at_zero = spread(argument.constant, argument.size).real
    return (
        np.array_equal(interval.prox(at_zero), at_zero) and not interval.recession(slopes)[0].any()
    )


def _bracket(
    reading: ProblemReading, block: int, pair: list[int], own: list[int]
) -> Bracket | None:
    start, points = reading.blocks[block].start, generic_points(reading.width)
    found = [_split(reading.pieces[k].argument, start, reading.width) for k in pair]
    sides = sorted((side[0], k, side[1]) for k, side in zip(pair, found, strict=True) if side)
    if len(sides) < 2:
        return None
    (falling, below, matrix), (rising, above, other) = sides
    if not (falling < 0 < rising and matrix.shape == other.shape):
        return None
    first, second = (
        dense.largest(apply_parts(m.parts, points[0], m.size)) for m in (matrix, other)
    )
    if not (first and second and are_equal(other, matrix.scale(-second / first), points)):
        return None
    limit = rising / (-falling * second / first)
    bracket = Bracket(block, below, above, own, matrix, -falling, second / first, limit)
    return bracket if limit > 1 + CANCELLED else None


def _split(argument: Affine, start: int, width: int) -> tuple[float, Affine] | None:
    """The a and M of a·t·I + M."""
    slopes = apply_parts(argument.parts, np.eye(1, width, start)[0], argument.size)
    if (
        len(argument.shape) != 2
        or (slopes != slopes[0].real * np.eye(argument.shape[0]).ravel()).any()
    ):
        return None
    parts = []
    for part in argument.parts:
        reads = [columns == start for columns in unknowns_read((part,))]
        if not any(own.any() for own in reads):
            parts.append(part)
        elif not all(own.all() for own in reads):
            if part.source is not None:
                return None
            parts.append(Part(None, part.entries.where(~reads[0])))
    return float(slopes[0].real), argument._replace(parts=tuple(parts))
