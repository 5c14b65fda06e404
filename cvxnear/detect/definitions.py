"""Eliminate the variables that only name an expression, as r does in r == A x − b.

Slacks with bounds count too, and matrices that only put an expression in a cone. Such a variable
would cost an equality for each entry, and hide the form of the model.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxnear.detect import affine
from cvxnear.detect.affine import Affine
from cvxnear.detect.cancellation import generic_points
from cvxnear.detect.cones import pack_cone
from cvxnear.detect.constant_rows import ConstantRows
from cvxnear.detect.pieces import ZERO, Piece, are_equal
from cvxnear.detect.reading import ProblemReading, blocks_read, without_pieces
from cvxnear.linalg import Array
from cvxnear.linalg.entries import Entries, accumulate, add_entries, spread
from cvxnear.linalg.maps import Slice
from cvxnear.linalg.matrix import Matrix
from cvxnear.linalg.parts import Part, add_transposed, apply_parts
from cvxnear.model import Block, Term

# The rest of the model may read each entry this often, on average. Every use copies its expression.
MOST_USES = 4


class Definition(NamedTuple):
    """Each entry of the `equalities` is at most a multiple of one unknown, plus the others."""

    block: int
    equalities: dict[int, tuple[Entries, int]]  # by piece: those multiples, and its size
    users: list[int]  # the other pieces that read the block
    value: Affine  # of the block's unknowns
    limits: list[Term]  # the users that are bounds or a cone on the block alone

    def fill(self, x: Array, span: slice) -> None:
        """Set the block's unknowns from the others. They meet their own limits exactly."""
        x[span] = apply_parts(self.value.parts, x, self.value.size).real + self.value.constant
        for term in self.limits:
            z = term.argument(x)
            if cone := term.function.cone:
                counts = -cone.packing.multiplicity()
                x[span] = term.map.adjoint(cone.signed(z * counts) / counts)[span]
            elif (outside := (inside := term.function.prox(z, 1.0)) != z).any():
                _, columns, values = term.map.written.take(outside).entries()
                x[columns] = (inside - term.offset)[outside] / values

    def multipliers(self, gradient: Array) -> dict[int, Array]:
        """Those that cancel the gradient of the users. Mirror images share theirs equally."""
        columns = np.concatenate([own.columns for own, _ in self.equalities.values()])
        counts, found = np.bincount(columns - columns.min()), {}
        for k, (own, size) in self.equalities.items():
            shares = -gradient[own.columns] / (own.values * counts[own.columns - columns.min()])
            found[k] = accumulate(own.row_numbers(), shares, size)
        return found


def find_definitions(reading: ProblemReading) -> Iterator[Definition]:
    """No definition reads a block that another one defines. A cone's matrix is the last choice."""
    pieces = reading.pieces
    if len(reading.blocks) < 2 or not any(piece.function is ZERO for piece in pieces):
        return
    used, readers = set[int](), _readers(reading)
    has_cone = {k: any(pieces[j].function.cone for j in own) for k, own in readers.items()}
    for number in sorted(readers, key=has_cone.__getitem__):
        block, own = reading.blocks[number], readers[number]
        equalities = {k: pieces[k].argument for k in own if pieces[k].function is ZERO}
        users = [k for k in own if k not in equalities]
        count = sum(equality.size for equality in equalities.values())  # mirror images count too
        if not block.size <= count <= 2 * block.size or used & equalities.keys():
            continue
        uses = sum(_split(pieces[k].argument, block)[0].columns.size for k in users)
        if uses > MOST_USES * block.size or (has_cone[number] and len(users) > 1):
            continue
        limiting = (pieces[k] for k in users if pieces[k].function.interval or has_cone[number])
        limits = [_limit(piece, block, reading.width) for piece in limiting]
        if all(limits) and (solved := _solve(equalities, block, reading.width)):
            used.update(equalities)
            yield Definition(number, solved[0], users, solved[1], list(filter(None, limits)))


def with_definitions(reading: ProblemReading, definitions: Sequence[Definition]) -> ProblemReading:
    """Nothing reads their blocks any more."""
    pieces = reading.pieces.copy()
    linear = reading.linear.copy() if definitions and reading.linear is not None else reading.linear
    summands = defaultdict[int, list[Affine]](list)
    for number, _, users, value, _ in definitions:
        block = reading.blocks[number]
        for k in users:
            own, rest = _split(pieces[k].argument, block)
            pieces[k] = pieces[k]._replace(argument=rest)
            summands[k].append(_applied(own, block, value, rest.shape))
        if linear is not None and linear[block.span].any():
            add_transposed(linear, value.parts, linear[block.span])
            linear[block.span] = 0.0
    for k, others in summands.items():
        rest = pieces[k].argument
        pieces[k] = pieces[k]._replace(argument=affine.add([rest, *others], rest.shape))
    gone = [k for definition in definitions for k in definition.equalities]
    return without_pieces(replace(reading, pieces=pieces, linear=linear), gone)


def _readers(reading: ProblemReading) -> dict[int, list[int]]:
    """The pieces that read each block, except for the blocks that a product reads."""
    starts = np.array([block.start for block in reading.blocks])
    readers = {k: list[int]() for k in range(starts.size)}
    for k, (argument, *_) in enumerate(reading.pieces):
        for number in blocks_read(starts, argument.parts):
            readers.get(number, []).append(k)
        if argument.is_factored:
            for number in blocks_read(starts, (part for part in argument.parts if part.source)):
                readers.pop(number, None)
    return readers


def _limit(piece: Piece, block: Block, width: int) -> Term | None:
    """The constraint as a term, if it is only bounds on the block, or a cone without a constant."""
    (own, rest), function = _split(piece.argument, block), piece.function
    if rest.parts:
        return None
    if function.interval and own.rows is None:
        offset = spread(rest.constant, rest.size)
        return Term(Matrix.of([own], rest.size, width), offset, function, piece.label)
    if not (function.is_bare_cone and block.packing):
        return None
    term = pack_cone(piece, (block,), ConstantRows([piece], width)).term
    return term if isinstance(term.map, Slice) and not np.any(term.offset) else None


def _solve(
    equalities: dict[int, Affine], block: Block, width: int
) -> tuple[dict[int, tuple[Entries, int]], Affine] | None:
    """Their multiples of the block's unknowns, and its value, if they say no more than that."""
    multiples, rests, values = {}, [], []
    for k, equality in equalities.items():
        own, rest = _split(equality, block)
        if own.rows is not None and not np.diff(own.rows).all():
            return None
        multiples[k] = own, rest.size
        rests.append(rest)
        values.append((rest if own.rows is None else rest.take(own.rows)).scale(-1 / own.values))
    columns = np.concatenate([own.columns for own, _ in multiples.values()])
    found, firsts = np.unique(columns, return_index=True)
    if found.size < block.size or not any(value.parts for value in values):
        return None
    value = affine.concatenate(values).take(firsts)
    if sum(rest.size for rest in rests) > block.size:
        for (own, _), rest in zip(multiples.values(), rests, strict=True):
            implied = _applied(own, block, value, rest.shape).scale(-1.0)
            if not are_equal(rest, implied, generic_points(width)):
                return None
    return multiples, value


def _applied(own: Entries, block: Block, value: Affine, shape: tuple[int, ...]) -> Affine:
    """Those coefficients on the block, times its value."""
    return value.transform(own._replace(columns=own.columns - block.start), shape)


def _split(argument: Affine, block: Block) -> tuple[Entries, Affine]:
    """The nonzero coefficients on a block that no product reads, and the rest."""
    found, rest = [], []
    for source, entries in argument.parts:
        is_own = (entries.columns >= block.start) & (entries.columns < block.span.stop)
        if source is not None or not is_own.any():
            rest.append(Part(source, entries))
            continue
        is_nonzero = spread(entries.values != 0, is_own.size)
        found.append(entries.where(is_own & is_nonzero))
        if not is_own.all():
            rest.append(Part(None, entries.where(~is_own)))
    own = add_entries(found)
    if np.array_equal(own.row_numbers(), np.arange(argument.size)):
        own = own._replace(rows=None)
    return own, argument._replace(parts=tuple(rest))
