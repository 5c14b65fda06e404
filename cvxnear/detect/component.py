"""Assemble the pieces that share variables into one model."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from cvxnear.detect import affine
from cvxnear.detect.affine import CANCELLED, is_zero
from cvxnear.detect.cones import PackedCone, implies, pack_cone
from cvxnear.detect.constant_rows import ConstantRows
from cvxnear.detect.linear_constraints import LARGE, LinearConstraints
from cvxnear.detect.lowering import as_rows, explicit, linear_map
from cvxnear.detect.pieces import Piece, Squares, cone
from cvxnear.detect.quadratic import merge_squares
from cvxnear.detect.skew import Split, split_plain
from cvxnear.linalg import Array
from cvxnear.linalg.entries import spans, spread
from cvxnear.linalg.maps import Slice
from cvxnear.linalg.parts import add_transposed
from cvxnear.model import Block, Model, Result, Term
from cvxnear.model.functions import Interval


class Component:
    """`model`, and the way back from its multipliers to those of the pieces."""

    def __init__(self, blocks: tuple[Block, ...], pieces: dict[int, Piece], linear: Array | None):
        # A norm that is the whole objective has the same minimiser as its square.
        costs = [p.function.squares for p in pieces.values() if not p.function.is_constraint]
        rooted = len(costs) == 1 and bool(costs[0] and costs[0][1]) and linear is None
        if rooted:
            pieces = {k: _squared(piece) for k, piece in pieces.items()}
        self.variables = blocks  # as they were read, with the plain matrices whole
        self.split: Split | None = None
        squares, self.leftover = list[Piece](), 0.0
        if found := split_plain(blocks, pieces, linear):
            self.split, blocks, pieces, squares, linear, self.leftover = found
        self.blocks, self.width = blocks, blocks[-1].span.stop
        # This is not kept, as it holds all the data.
        constants = ConstantRows([*pieces.values(), *squares], self.width)
        self.terms: list[Term] = []
        self.term_of: dict[int, tuple[int, slice]] = {}  # a piece's term, and its rows in that
        self.cones: dict[int, PackedCone] = {}
        self.holders: dict[int, list[int]] = {}  # the cones on each whole variable, by its start
        self.slopes: dict[int, Array] = {}  # of the pieces that a cone makes linear
        self.complex: set[int] = set()  # the pieces whose imaginary parts follow the real ones
        self._add_cones({k: piece for k, piece in pieces.items() if piece.function.cone}, constants)
        rows, alike = {}, defaultdict[type, dict[int, Piece]](dict)
        for k, piece in pieces.items():
            argument, function = piece.argument, piece.function
            if function.cone or not argument.size:
                continue
            if isinstance(function, Squares):
                squares.append(piece)
            elif function.interval and (written := as_rows(argument, self.width, np.inf)):
                rows[k] = written, function.interval
            elif function.semidefinite_slope is not None and self._is_psd(piece, constants):
                self.slopes[k] = function.semidefinite_slope
            elif _may_join(piece) and (written := explicit(argument, self.width)):
                alike[type(function)][k] = piece._replace(argument=written)
            else:
                self._add_term(k, piece, constants)
        if self.slopes:
            linear = np.zeros(self.width) if linear is None else linear.copy()
            for k, slope in self.slopes.items():
                add_transposed(linear, pieces[k].argument.parts, slope)
        for own in alike.values():
            self._add_joined(own, constants)
        quadratic = merge_squares(squares, self.width)
        self.leftover += quadratic.constant
        self.row_pieces = list(rows)
        self.rows = LinearConstraints(
            [argument for argument, _ in rows.values()],
            [interval for _, interval in rows.values()],
            constants,
        )
        self.has_false_row = constants.has_false
        self.model = Model(
            blocks,
            quadratic.weight,
            quadratic.target,
            linear,
            self.rows.bounds,
            quadratic.squares,
            (*self.terms, *([self.rows.term] if self.rows.term else [])),
            self.leftover if rooted else None,
        )

    def _add_term(self, k: int, piece: Piece, constants: ConstantRows) -> None:
        argument, function = piece.argument, piece.function
        if piece.is_complex:
            self.complex.add(k)
            argument = argument.realified()
        rows = linear_map(argument, self.width)
        offset = 0.0 if is_zero(argument.constant) else spread(argument.constant, argument.size)
        if function.is_constraint:
            offset = constants.offset(argument, rows, is_linear=bool(function.interval))
        if function.interval:  # the constant may hold infinite bounds
            ends = function.interval.ends(argument.size)
            function, offset = Interval(*(np.where(np.isinf(b), b, b - offset) for b in ends)), 0.0
        self.term_of[k] = len(self.terms), slice(None)
        self.terms.append(Term(rows, offset, function, piece.label))

    def _add_joined(self, pieces: dict[int, Piece], constants: ConstantRows) -> None:
        """Entrywise penalties of one kind, as from a loop, become one term."""
        (first, *_), own, number = pieces, list(pieces.values()), len(self.terms)
        sizes = [piece.argument.size for piece in own]
        data = zip(*(vars(piece.function).values() for piece in own), strict=True)
        function = type(own[0].function)(*(affine.join(values, sizes) for values in data))
        argument = affine.concatenate([piece.argument for piece in own])
        self._add_term(first, own[0]._replace(argument=argument, function=function), constants)
        self.term_of |= {k: (number, at) for k, at in zip(pieces, spans(sizes), strict=True)}

    def _add_cones(self, pieces: dict[int, Piece], constants: ConstantRows) -> None:
        """Of two equal cones the earlier one stays: constraints, with duals, precede attributes."""
        for k, piece in pieces.items():
            new = pack_cone(piece, self.blocks, constants)
            own = self._rivals(new.term)
            if not any(implies(self.cones[j].term, new.term) for j in own):
                for j in [j for j in own if implies(new.term, self.cones[j].term)]:
                    own.remove(j)
                    del self.cones[j]
                own.append(k)
                self.cones[k] = new
        for k, packed in self.cones.items():
            self.term_of[k] = len(self.terms), slice(None)
            self.terms.append(packed.term)

    def _rivals(self, term: Term) -> list[int]:
        """The cones that hold the whole variable that this term holds, if it holds one."""
        if not isinstance(term.map, Slice):
            return []
        return self.holders.setdefault(term.map.span.start, [])

    def _is_psd(self, piece: Piece, constants: ConstantRows) -> bool:
        """Whether the argument, which is Hermitian, is a variable that a cone makes PSD."""
        wanted = cone(piece.argument, piece.label, piece.origin)
        probe = pack_cone(wanted, self.blocks, constants)
        return any(implies(self.cones[k].term, probe.term) for k in self._rivals(probe.term))

    def is_met(self, result: Result) -> bool:
        """Whether every square vanishes. Merged ones may disagree even at an exact fit."""
        return result.is_exact_fit and self.leftover <= CANCELLED * result.energy

    def unknowns(self, x: Array) -> Array:
        """The unknowns of the `variables`, from those of the model."""
        return self.split.unknowns(x) if self.split else x

    def multipliers(self, result: Result) -> dict[int, Array]:
        """The multiplier of every piece that is not part of the quadratic."""
        of_rows = result.multipliers[-1] if self.rows.term else None
        shared = self.rows.multipliers(result.bound_multipliers, of_rows)
        found = dict(zip(self.row_pieces, shared, strict=True))
        for k, (position, rows) in self.term_of.items():
            y = result.multipliers[position][rows]
            y = y[: y.size // 2] + 1j * y[y.size // 2 :] if k in self.complex else y
            found[k] = self.cones[k].multiplier(y) if k in self.cones else y
        found = self.split.shared(found) if self.split else found
        return found if result.x is None else found | self.slopes


def _squared(piece: Piece) -> Piece:
    """Half the square of a Euclidean norm. Any other piece stays as it is."""
    form = piece.function.squares
    return piece._replace(function=Squares(form[0] / 2)) if form else piece


def _may_join(piece: Piece) -> bool:
    """A large term gains nothing, and would be copied."""
    is_penalty = piece.function.elementwise and not piece.function.interval
    return is_penalty and piece.argument.size < LARGE


def renumbered(blocks: Sequence[Block]) -> tuple[tuple[Block, ...], Callable[[Array], Array]]:
    """The blocks laid end to end, and the function that gives the new numbers of their unknowns."""
    places = spans([block.size for block in blocks])
    moved = tuple(replace(block, start=at.start) for block, at in zip(blocks, places, strict=True))
    starts = np.array([block.start for block in blocks])
    shifts = np.array([at.start for at in places]) - starts
    return moved, lambda columns: columns + shifts[starts.searchsorted(columns, "right") - 1]
