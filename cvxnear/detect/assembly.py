"""Assemble the pieces of a subproblem into a Model, and map its multipliers back to the pieces."""

from collections import defaultdict

import numpy as np

from cvxnear.detect import affine
from cvxnear.detect.affine import Affine, is_zero
from cvxnear.detect.cones import PackedCones
from cvxnear.detect.constant_rows import ConstantRows
from cvxnear.detect.linear_constraints import LARGE_PIECE, LinearConstraints
from cvxnear.detect.pieces import Multipliers, Piece, SumOfSquares
from cvxnear.detect.quadratic import merge_squares
from cvxnear.detect.subproblems import ConnectedProblem
from cvxnear.detect.written_rows import as_rows, explicit, linear_map
from cvxnear.linalg import Array
from cvxnear.linalg.entries import spans, spread
from cvxnear.linalg.parts import add_transposed
from cvxnear.model import Model, Result, Term
from cvxnear.model.functions import Interval


class Assembly:
    """The `model` of a subproblem, with a record of where in it each piece went.

    Sums of squares are merged into the quadratic, and linear constraints into the bounds and one
    last term of general rows. Small entrywise penalties of one type share a term, and so do small
    cones. A function that is linear on the cone which holds its argument, as the nuclear norm is,
    joins the linear term. Every other piece is a term by itself.
    """

    def __init__(
        self, subproblem: ConnectedProblem, cones: PackedCones, constant_rows: ConstantRows
    ) -> None:
        self.width = subproblem.width
        self.terms = [cone.term for cone in cones.by_piece.values()]
        # For each piece, the number of its term and its rows in that term.
        self.places = {k: (number, slice(None)) for number, k in enumerate(cones.by_piece)}
        self.complex_pieces: set[int] = set()  # their terms have real parts, then imaginary ones
        self.slopes: dict[int, Array] = {}  # the gradients of the pieces in the linear term

        squares = list(subproblem.squares)
        rows: dict[int, tuple[Affine, Interval]] = {}
        alike = defaultdict[object, dict[int, Piece]](dict)
        for k, piece in subproblem.pieces.items():
            argument = piece.argument
            function = piece.function
            if function.cone or not argument.size:
                continue
            if isinstance(function, SumOfSquares):
                squares.append(piece)
            elif function.interval and (written := as_rows(argument, self.width, np.inf)):
                rows[k] = written, function.interval
            elif function.semidefinite_slope is not None and cones.imply_psd(piece, constant_rows):
                self.slopes[k] = function.semidefinite_slope
            elif (key := _joining_key(piece)) and (written := explicit(argument, self.width)):
                alike[key][k] = piece._replace(argument=written)
            else:
                self._add_term(k, piece, constant_rows)
        for same_kind in alike.values():
            self._add_joined_term(same_kind, constant_rows)

        quadratic = merge_squares(squares, self.width)
        self.constant = subproblem.constant + quadratic.constant  # which the model leaves out
        self.linear_constraints = LinearConstraints(rows, constant_rows)
        if self.linear_constraints.term:
            self.terms.append(self.linear_constraints.term)
        self.model = Model(
            subproblem.blocks,
            quadratic.weight,
            quadratic.target,
            self._linear_term(subproblem),
            self.linear_constraints.bounds,
            quadratic.squares,
            tuple(self.terms),
            root_constant=self.constant if subproblem.is_rooted else None,
        )

    def invert_multipliers(self, result: Result) -> Multipliers:
        """The multiplier of every piece but the sums of squares. Those of cones stay packed."""
        of_rows = result.multipliers[-1] if self.linear_constraints.term else None
        multipliers = self.linear_constraints.invert_multipliers(result.bound_multipliers, of_rows)
        for k, (number, rows) in self.places.items():
            y = result.multipliers[number][rows]
            if k in self.complex_pieces:
                y = y[: y.size // 2] + 1j * y[y.size // 2 :]
            multipliers[k] = y
        if result.x is not None:  # the objective takes no part in a certificate of infeasibility
            multipliers |= self.slopes
        return multipliers

    def _linear_term(self, subproblem: ConnectedProblem) -> Array | None:
        """The subproblem's linear term, plus the gradients of the pieces that are linear."""
        if not self.slopes:
            return subproblem.linear
        linear = np.zeros(self.width) if subproblem.linear is None else subproblem.linear.copy()
        for k, slope in self.slopes.items():
            add_transposed(linear, subproblem.pieces[k].argument.parts, slope)
        return linear

    def _add_term(self, k: int, piece: Piece, constant_rows: ConstantRows) -> None:
        """Append piece number k to the model's terms, as function(map(x) + offset)."""
        argument = piece.argument
        function = piece.function
        if piece.is_complex:
            self.complex_pieces.add(k)
            argument = argument.realified()
        rows = linear_map(argument, self.width)
        if function.is_constraint:
            offset = constant_rows.offset(argument, rows, is_linear=bool(function.interval))
        else:
            offset = 0.0 if is_zero(argument.constant) else spread(argument.constant, argument.size)
        if function.interval:
            # The offset may be infinite, where it stands for no bound. So it moves into the limits.
            ends = function.interval.ends(argument.size)
            function = Interval(*(np.where(np.isinf(end), end, end - offset) for end in ends))
            offset = 0.0
        self.places[k] = len(self.terms), slice(None)
        self.terms.append(Term(rows, offset, function, piece.label))

    def _add_joined_term(self, alike: dict[int, Piece], constant_rows: ConstantRows) -> None:
        """Append one term for pieces with the same `_joining_key`, such as a loop makes."""
        pieces = list(alike.values())
        sizes = [piece.argument.size for piece in pieces]
        # Each parameter of the function, such as its slope, gets an entry for every row.
        parameters = zip(*(vars(piece.function).values() for piece in pieces), strict=True)
        function = type(pieces[0].function)(*(affine.join(values, sizes) for values in parameters))
        argument = affine.concatenate([piece.argument for piece in pieces])
        joined = pieces[0]._replace(argument=argument, function=function)

        number = len(self.terms)
        self._add_term(next(iter(alike)), joined, constant_rows)
        for k, rows in zip(alike, spans(sizes), strict=True):
            self.places[k] = number, rows


def _joining_key(piece: Piece) -> object:
    """What pieces must have in common to be copied into one term; None if this one stays alone."""
    function = piece.function
    if piece.argument.size >= LARGE_PIECE:
        return None
    if function.cones:
        return type(function), function.cones.length
    return type(function) if function.elementwise and not function.interval else None
