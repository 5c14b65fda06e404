"""Eliminate the variables that only name an expression, as r does in r == A x − b.

Kept, such a variable costs an equality for each entry, and hides the form of the objective.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxnear.detect import affine
from cvxnear.detect.affine import Affine
from cvxnear.detect.pieces import ZERO
from cvxnear.detect.reading import ProblemReading, without_pieces
from cvxnear.kernels import Array
from cvxnear.kernels.entries import Entries, add_entries, pick, spread
from cvxnear.model import Block
from cvxnear.model.parts import Part, transpose_parts, unknowns_read

# The rest of the model may read each entry this often, on average. Every use copies its expression.
MOST_USES = 4


class Definition(NamedTuple):
    """Each entry of the `equalities` is its gather's multiple of one unknown, plus the others."""

    block: int
    equalities: dict[int, Entries]  # by piece
    users: list[int]  # the other pieces that read the block
    value: Affine  # of the block's unknowns

    def multipliers(self, gradient: Array) -> dict[int, Array]:
        """Those that cancel the gradient of the users and the linear term."""
        return {k: -gradient[own.columns] / own.values for k, own in self.equalities.items()}


def find_definitions(reading: ProblemReading) -> Iterator[Definition]:
    """No definition reads a block that another one defines."""
    if len(reading.blocks) < 2 or not any(piece.function is ZERO for piece in reading.pieces):
        return
    used: set[int] = set()
    for number, readers in _readers(reading).items():
        block = reading.blocks[number]
        linear = [k for k in readers if reading.pieces[k].function.interval]
        if not linear or any(k in used or reading.pieces[k].function is not ZERO for k in linear):
            continue
        users = sorted(set(readers) - set(linear))
        uses = sum(_split(reading.pieces[k].argument, block)[0].columns.size for k in users)
        if uses > MOST_USES * block.size:
            continue
        if solved := _solve([reading.pieces[k].argument for k in linear], block):
            used.update(linear)
            yield Definition(number, dict(zip(linear, solved[0], strict=True)), users, solved[1])


def with_definitions(reading: ProblemReading, definitions: Sequence[Definition]) -> ProblemReading:
    """Nothing reads their blocks any more."""
    pieces, linear = reading.pieces.copy(), reading.linear
    summands = defaultdict[int, list[Affine]](list)
    for number, _, users, value in definitions:
        block = reading.blocks[number]
        for k in users:
            own, rest = _split(pieces[k].argument, block)
            pieces[k] = pieces[k]._replace(argument=rest)
            own = own._replace(columns=own.columns - block.start)
            summands[k].append(value.transform(own, rest.shape))
        if linear is not None and linear[block.span].any():
            linear = linear + transpose_parts(value.parts, linear[block.span], reading.width).real
            linear[block.span] = 0.0
    for k, others in summands.items():
        rest = pieces[k].argument
        pieces[k] = pieces[k]._replace(argument=affine.add([rest, *others], rest.shape))
    gone = [k for definition in definitions for k in definition.equalities]
    return without_pieces(replace(reading, pieces=pieces, linear=linear), gone)


def _readers(reading: ProblemReading) -> dict[int, list[int]]:
    """The pieces that read each block, except for matrices that a cone or a product reads."""
    starts = np.array([block.start for block in reading.blocks])
    readers = {k: list[int]() for k, block in enumerate(reading.blocks) if not block.packing}

    def blocks(parts: Sequence[Part]) -> list[int]:
        columns = np.concatenate([np.zeros(0, int), *unknowns_read(tuple(parts))])
        return np.flatnonzero(np.bincount(starts.searchsorted(columns, "right"))[1:]).tolist()

    for k, (argument, function, *_) in enumerate(reading.pieces):
        if not readers:
            break
        for number in blocks(argument.parts):
            readers.get(number, []).append(k)
        if function.cone or argument.is_factored:
            for number in blocks([p for p in argument.parts if function.cone or p.source]):
                readers.pop(number, None)
    return readers


def _solve(equalities: Sequence[Affine], block: Block) -> tuple[list[Entries], Affine] | None:
    """Their gathers and the block's value, if there is one entry for each of its unknowns."""
    if sum(equality.size for equality in equalities) != block.size:
        return None
    gathers, values = [], []
    for own, rest in (_split(equality, block) for equality in equalities):
        if own.rows is not None:
            return None
        gathers.append(own)
        values.append(rest.scale(-1 / own.values))
    columns = np.concatenate([own.columns for own in gathers])
    if np.unique(columns).size < block.size or not any(value.parts for value in values):
        return None
    return gathers, affine.concatenate(values).take(np.argsort(columns))


def _split(argument: Affine, block: Block) -> tuple[Entries, Affine]:
    """The nonzero coefficients on a block that no product reads, and the rest."""
    found, rest = [], []
    for source, entries in argument.parts:
        is_own = (entries.columns >= block.start) & (entries.columns < block.span.stop)
        if source is not None or not is_own.any():
            rest.append(Part(source, entries))
            continue
        is_nonzero = spread(entries.values != 0, is_own.size)
        found.append(_chosen(entries, is_own & is_nonzero))
        if not is_own.all():
            rest.append(Part(None, _chosen(entries, ~is_own)))
    own = add_entries(found)
    if np.array_equal(own.row_numbers(), np.arange(argument.size)):
        own = own._replace(rows=None)
    return own, argument._replace(parts=tuple(rest))


def _chosen(entries: Entries, mask: Array) -> Entries:
    if mask.all():
        return entries
    return Entries(entries.row_numbers()[mask], entries.columns[mask], pick(entries.values, mask))
