"""Eliminate the variables that only name an expression, as r does in r == A x − b.

Slacks with bounds count too, and matrices that only put an expression in a cone. Such a variable
would cost an equality for each entry, and hide the form of the model.
"""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxnear.detect import affine
from cvxnear.detect.affine import Affine
from cvxnear.detect.cancellation import generic_points
from cvxnear.detect.cones import pack_cone
from cvxnear.detect.constant_rows import ConstantRows
from cvxnear.detect.pieces import ZERO, Multipliers, Piece, are_equal
from cvxnear.detect.reading import ProblemReading, blocks_read, lagrangian_gradient, without_pieces
from cvxnear.linalg import Array
from cvxnear.linalg.entries import Entries, accumulate, add_entries, spread
from cvxnear.linalg.maps import Slice
from cvxnear.linalg.matrix import Matrix
from cvxnear.linalg.parts import Part, add_transposed, apply_parts
from cvxnear.model import Term, VariableBlock

# The rest of the model may read each entry this often, on average. Every use copies its expression.
MOST_USES = 4


class Definition(NamedTuple):
    """A block r, and equalities that fix it: each row is a·rᵢ + (terms in other blocks) = 0."""

    block: int  # the number of r's block
    coefficients: dict[int, Entries]  # the a of each equality, by the number of its piece
    users: list[int]  # the other pieces that read r
    value: Affine  # r, in terms of the other blocks
    constraints: list[Term]  # the users that are bounds or a cone on r alone


class Definitions(NamedTuple):
    """The elimination of all defined blocks from a problem, and its inverse."""

    definitions: list[Definition]
    original: ProblemReading  # before the elimination

    @property
    def eliminated_blocks(self) -> set[int]:
        return {definition.block for definition in self.definitions}

    @property
    def users(self) -> set[int]:
        """The pieces that read an eliminated block, apart from the equalities that define one."""
        return {k for definition in self.definitions for k in definition.users}

    def apply(self, reading: ProblemReading) -> ProblemReading:
        """Substitute each block's value wherever it is read, and remove its equalities."""
        pieces = reading.pieces.copy()
        linear = None if reading.linear is None else reading.linear.copy()
        substituted = defaultdict[int, list[Affine]](list)  # the new summands of each piece
        for definition in self.definitions:
            block = reading.blocks[definition.block]
            for k in definition.users:
                on_block, rest = _split_off_block(pieces[k].argument, block)
                pieces[k] = pieces[k]._replace(argument=rest)
                substituted[k].append(_composed(on_block, block, definition.value, rest.shape))
            if linear is not None and linear[block.span].any():
                add_transposed(linear, definition.value.parts, linear[block.span])
                linear[block.span] = 0.0
        for k, summands in substituted.items():
            rest = pieces[k].argument
            pieces[k] = pieces[k]._replace(argument=affine.add([rest, *summands], rest.shape))
        equalities = [k for definition in self.definitions for k in definition.coefficients]
        return without_pieces(replace(reading, pieces=pieces, linear=linear), equalities)

    def invert_unknowns(self, x: Array) -> None:
        """Fill in the eliminated blocks of x from the others.

        Each is then projected on its bounds or cone. So those hold exactly, and the error of the
        solve is left in the equalities.
        """
        for definition in self.definitions:
            span = self.original.blocks[definition.block].span
            value = definition.value
            x[span] = apply_parts(value.parts, x, value.size).real + value.constant
            for constraint in definition.constraints:
                _project(x, span, constraint)

    def invert_multipliers(self, multipliers: Multipliers, x: Array | None) -> Multipliers:
        """Add the equalities' multipliers, which make the Lagrangian stationary in their blocks.

        The row a·rᵢ + … = 0 gets −gᵢ / a, for the gradient g at x of the pieces that read r.
        If several rows define rᵢ, as (i, j) and (j, i) do, they share equally.
        """
        gradient = lagrangian_gradient(self.original, sorted(self.users), multipliers, x)
        result = multipliers.copy()
        for definition in self.definitions:
            start = self.original.blocks[definition.block].start
            columns = np.concatenate([a.columns for a in definition.coefficients.values()])
            counts = np.bincount(columns - start)
            for k, a in definition.coefficients.items():
                y = -gradient[a.columns] / (a.values * counts[a.columns - start])
                result[k] = accumulate(a.row_numbers(), y, self.original.pieces[k].argument.size)
        return result


def _project(x: Array, span: slice, constraint: Term) -> None:
    """Move x[span], in place, to the nearest point that meets bounds or a cone on it alone."""
    z = constraint.argument(x)
    cone = constraint.function.cone
    if cone:
        # The packed form of a cone's multiplier is −multiplicity · matrix.
        factors = -cone.packing.multiplicity()
        x[span] = constraint.map.adjoint(cone.valid_multiplier(z * factors) / factors)[span]
        return
    clipped = constraint.function.prox(z, 1.0)
    is_outside = clipped != z
    if is_outside.any():
        _, columns, coefficients = constraint.map.written.take(is_outside).entries()
        x[columns] = (clipped - constraint.offset)[is_outside] / coefficients


def find_definitions(reading: ProblemReading) -> Definitions | None:
    """Look for blocks that equalities fix in terms of the others, and that are cheap to eliminate.

    No equality serves twice, so no definition reads a block that another one defines. Blocks in a
    cone are tried last, since the methods are fastest on a cone that holds a variable itself.
    """
    pieces = reading.pieces
    if len(reading.blocks) < 2 or not any(piece.function is ZERO for piece in pieces):
        return None
    readers = _readers_by_block(reading)
    is_in_cone = {b: any(pieces[k].function.cone for k in readers[b]) for b in readers}
    definitions = []
    used_equalities: set[int] = set()
    for number in sorted(readers, key=is_in_cone.__getitem__):
        if not used_equalities.isdisjoint(readers[number]):
            continue
        definition = _as_definition(reading, number, readers[number], is_in_cone[number])
        if definition:
            used_equalities.update(definition.coefficients)
            definitions.append(definition)
    return Definitions(definitions, reading) if definitions else None


def _readers_by_block(reading: ProblemReading) -> dict[int, list[int]]:
    """The pieces that read each block. Blocks inside a factored product L M R are left out."""
    starts = np.array([block.start for block in reading.blocks])
    readers: dict[int, list[int]] = {number: [] for number in range(starts.size)}
    for k, piece in enumerate(reading.pieces):
        parts = piece.argument.parts
        for number in blocks_read(starts, parts):
            if number in readers:
                readers[number].append(k)
        if piece.argument.is_factored:
            for number in blocks_read(starts, (part for part in parts if part.source)):
                readers.pop(number, None)
    return readers


def _as_definition(
    reading: ProblemReading, number: int, readers: list[int], is_in_cone: bool
) -> Definition | None:
    """The definition of block `number` by the equalities among its `readers`, if they are one.

    The block must be read rarely, and be in no linear constraint but bounds. If it is in a cone,
    that must be its only other use.
    """
    block = reading.blocks[number]
    pieces = reading.pieces
    equalities = {k: pieces[k].argument for k in readers if pieces[k].function is ZERO}
    users = [k for k in readers if k not in equalities]
    rows = sum(equality.size for equality in equalities.values())
    if not block.size <= rows <= 2 * block.size:  # a symmetric matrix has two rows for most entries
        return None
    uses = sum(_split_off_block(pieces[k].argument, block)[0].columns.size for k in users)
    if uses > MOST_USES * block.size or (is_in_cone and len(users) > 1):
        return None

    constraints = []
    for k in users:
        if is_in_cone or pieces[k].function.interval:
            constraint = _as_simple_constraint(pieces[k], block, reading.width)
            if constraint is None:
                return None
            constraints.append(constraint)
    solved = _solve_for_block(equalities, block, reading.width)
    if solved is None:
        return None
    coefficients, value = solved
    return Definition(number, coefficients, users, value, constraints)


def _as_simple_constraint(piece: Piece, block: VariableBlock, width: int) -> Term | None:
    """The piece as a term, if it only bounds entries of the block X, or says ±X ⪰ 0; else None."""
    function = piece.function
    on_block, rest = _split_off_block(piece.argument, block)
    if rest.parts:
        return None
    if function.interval and on_block.rows is None:
        offset = spread(rest.constant, rest.size)
        return Term(Matrix.of([on_block], rest.size, width), offset, function, piece.label)
    if not (function.is_bare_cone and block.packing):
        return None
    term = pack_cone(piece, (block,), ConstantRows([piece], width)).term
    return term if isinstance(term.map, Slice) and not np.any(term.offset) else None


def _solve_for_block(
    equalities: dict[int, Affine], block: VariableBlock, width: int
) -> tuple[dict[int, Entries], Affine] | None:
    """Solve equalities whose rows are a·rᵢ + rest = 0 for the block r.

    Returns the a of each equality, and r in terms of the other blocks. The result is None if a row
    has several rᵢ, if some rᵢ is in no row, if r is constant, or if the rows say more than that.
    """
    coefficients = {}
    rests = {}
    solutions = []  # −rest / a, for each row that has an rᵢ
    for k, equality in equalities.items():
        on_block, rest = _split_off_block(equality, block)
        coefficients[k] = on_block
        rests[k] = rest
        if on_block.rows is not None:
            if not np.diff(on_block.rows).all():
                return None
            rest = rest.take(on_block.rows)
        solutions.append(rest.scale(-1 / on_block.values))
    columns = np.concatenate([on_block.columns for on_block in coefficients.values()])
    defined, first_rows = np.unique(columns, return_index=True)
    if defined.size < block.size or not any(solution.parts for solution in solutions):
        return None
    value = affine.concatenate(solutions).take(first_rows)

    has_spare_rows = sum(rest.size for rest in rests.values()) > block.size
    if has_spare_rows:  # they must follow from the first ones
        for k, rest in rests.items():
            expected = _composed(coefficients[k], block, value, rest.shape).scale(-1.0)
            if not are_equal(rest, expected, generic_points(width)):
                return None
    return coefficients, value


def _composed(
    on_block: Entries, block: VariableBlock, value: Affine, shape: tuple[int, ...]
) -> Affine:
    """The expression A·value in that shape, for a sparse map A of the block's unknowns."""
    return value.transform(on_block._replace(columns=on_block.columns - block.start), shape)


def _split_off_block(argument: Affine, block: VariableBlock) -> tuple[Entries, Affine]:
    """Write an expression as A·r + rest, for a block r that is in none of its factored products.

    Returns the nonzeros of A, whose `rows` are None if each row has exactly one, and the rest.
    """
    on_block = []
    rest = []
    for source, entries in argument.parts:
        is_in_block = (entries.columns >= block.start) & (entries.columns < block.span.stop)
        if source is not None or not is_in_block.any():
            rest.append(Part(source, entries))
            continue
        is_nonzero = spread(entries.values != 0, is_in_block.size)
        on_block.append(entries.where(is_in_block & is_nonzero))
        if not is_in_block.all():
            rest.append(Part(None, entries.where(~is_in_block)))
    A = add_entries(on_block)
    if np.array_equal(A.row_numbers(), np.arange(argument.size)):
        A = A._replace(rows=None)
    return A, argument._replace(parts=tuple(rest))
