"""Assemble the pieces that share variables into one model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cvxnear.detect.affine import Affine, is_zero
from cvxnear.detect.cones import PackedCone, implies, pack_cone
from cvxnear.detect.linear_constraints import LinearConstraints
from cvxnear.detect.lowering import explicit, linear_map
from cvxnear.detect.pieces import Piece, Squares, cone
from cvxnear.detect.quadratic import merge_squares
from cvxnear.kernels import dense
from cvxnear.kernels.dense import Array
from cvxnear.kernels.entries import spread
from cvxnear.model.functions import Cone, Interval, Norm, Nuclear
from cvxnear.model.maps import transpose_parts
from cvxnear.model.problem import Block, Model, Term
from cvxnear.model.result import Result
from cvxnear.reporting.notices import Declined


class Component:
    """`model`, and the way back from its multipliers to those of the pieces."""

    def __init__(self, blocks: tuple[Block, ...], pieces: dict[int, Piece], linear: Array | None):
        self.blocks, self.width = blocks, blocks[-1].span.stop
        self.terms: list[Term] = []
        self.term_of: dict[int, tuple[int, float]] = {}  # a piece's term, and a cone's gain
        self.traces: dict[int, Nuclear] = {}
        self._add_cones({k: p for k, p in pieces.items() if isinstance(p.function, Cone)})
        squares, rows = [], {}
        costs = [p for p in pieces.values() if not p.function.is_constraint]
        rooted = len(costs) == 1 and isinstance(costs[0].function, Norm) and linear is None
        for k, piece in pieces.items():
            argument, function = piece.argument, piece.function
            if isinstance(function, Cone) or not argument.size:
                continue
            if isinstance(function, Squares):
                squares.append(piece)
            elif isinstance(function, Norm) and rooted:
                squares.append(piece._replace(function=Squares(function.weight**2 / 2)))
            elif isinstance(function, Interval) and (
                written := explicit(argument, self.width, np.inf)
            ):
                rows[k] = written, function
            elif isinstance(function, Nuclear) and self._is_semidefinite(piece):
                self.traces[k] = function
                slope = transpose_parts(argument.parts, _identity(function), self.width).real
                linear = slope if linear is None else linear + slope
            else:
                self._add_term(k, piece)
        quadratic = merge_squares(squares, self.width)
        self.row_pieces = list(rows)
        self.rows = LinearConstraints(
            [argument for argument, _ in rows.values()],
            [interval for _, interval in rows.values()],
            self.width,
            dense.largest(quadratic.target),
        )
        self.model = Model(
            blocks,
            quadratic.weight,
            quadratic.target,
            linear,
            self.rows.bounds,
            quadratic.squares,
            (*self.terms, *([self.rows.term] if self.rows.term else [])),
            quadratic.constant if rooted else None,
        )

    def _add_term(self, k: int, piece: Piece) -> None:
        argument, function = piece.argument, piece.function
        if isinstance(function, Nuclear) and argument.is_complex:
            raise Declined(f"{piece.label} has a complex argument that is not a PSD variable")
        offset = 0.0 if is_zero(argument.constant) else spread(argument.constant, argument.size)
        if isinstance(function, Interval):  # the constant may hold infinite bounds
            limits = (spread(limit, argument.size) for limit in (function.lower, function.upper))
            function, offset = (
                Interval(*(np.where(np.isinf(b), b, b - offset) for b in limits)),
                0.0,
            )
        self.term_of[k] = len(self.terms), 1.0
        self.terms.append(Term(linear_map(argument, self.width), offset, function, piece.label))

    def _add_cones(self, pieces: dict[int, Piece]) -> None:
        """Of two equal cones the earlier one stays: constraints, with duals, precede attributes."""
        kept: dict[int, PackedCone] = {}
        for k, piece in pieces.items():
            new = pack_cone(piece, self.blocks, self.width)
            if not any(implies(old.term, new.term) for old in kept.values()):
                kept = {j: old for j, old in kept.items() if not implies(new.term, old.term)}
                kept[k] = new
        for k, (term, gain) in kept.items():
            self.term_of[k] = len(self.terms), gain
            self.terms.append(term)

    def _is_semidefinite(self, piece: Piece) -> bool:
        """Whether the argument is a Hermitian variable that a cone already makes PSD."""
        matrix: Affine = piece.argument
        if (
            len(set(matrix.shape)) != 1
            or len(matrix.shape) != 2
            or not piece.origin.args[0].is_hermitian()
        ):
            return False
        probe = pack_cone(cone(matrix, piece.label, None), self.blocks, self.width).term
        return any(isinstance(t.function, Cone) and implies(t, probe) for t in self.terms)

    def multipliers(self, result: Result) -> dict[int, Array]:
        """The multiplier of every piece that is not part of the quadratic."""
        assert result.bound_multipliers is not None
        of_rows = result.multipliers[-1] if self.rows.term else None
        shared = self.rows.multipliers(result.bound_multipliers, of_rows)
        found = dict(zip(self.row_pieces, shared, strict=True))
        for k, (position, gain) in self.term_of.items():
            function, y = self.terms[position].function, result.multipliers[position]
            found[k] = function.dual_matrix(y / -gain).ravel() if isinstance(function, Cone) else y
        if result.x is not None:
            found |= {k: _identity(function) for k, function in self.traces.items()}
        return found


def _identity(nuclear: Nuclear) -> Array:
    """The gradient of the nuclear norm of a PSD matrix, which is its trace."""
    return nuclear.weight * np.eye(nuclear.shape[0]).ravel()


def renumbered(blocks: Sequence[Block], width: int) -> tuple[tuple[Block, ...], Array]:
    """The blocks laid end to end, and the new number of each of their unknowns."""
    numbers, moved, start = np.zeros(width, int), [], 0
    for block in blocks:
        moved.append(replace(block, start=start))
        numbers[block.span] = np.arange(start, start := start + block.size)
    return tuple(moved), numbers
