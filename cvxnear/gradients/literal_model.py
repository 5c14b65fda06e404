"""A solved problem as one Model that has a term for each piece, as the user wrote it."""

from collections.abc import Mapping, Sequence

import cvxpy as cp
import numpy as np

from cvxnear.detect.cones import packed_constant, packed_hermitian_part
from cvxnear.detect.pieces import Multipliers, Piece, SumOfSquares
from cvxnear.detect.quadratic import merge_squares
from cvxnear.detect.reading import ProblemReading, gradient_of_squares
from cvxnear.detect.scaled_cones import block_at, find_multiple
from cvxnear.detect.written_rows import linear_map
from cvxnear.gradients.answers import ReadAnswer
from cvxnear.linalg import Array, dense
from cvxnear.linalg.entries import spans, spread
from cvxnear.linalg.maps import LinearMap, Slice
from cvxnear.linalg.matrix import Matrix
from cvxnear.model import Bounds, Model, Point, Term, VariableBlock
from cvxnear.model.functions import Interval, Numbers
from cvxnear.psd import Packing


class LiteralModel:
    """The `model` and its optimal `point`, with the maps between them and the problem's terms."""

    def __init__(self, answer: ReadAnswer, variables: Sequence[cp.Variable]) -> None:
        reading, x, multipliers, self.eps = answer
        self.blocks = tuple(reading.blocks)
        self.places = reading.places
        self.variables = variables
        self.dual_rules = reading.dual_rules
        self.piece_sizes = [piece.argument.size for piece in reading.pieces]

        self.model, pieces = _as_model(reading)
        self.term_numbers = {k: number for number, k in enumerate(pieces)}  # by that of the piece
        ys = []
        for (k, piece), term in zip(pieces.items(), self.model.terms, strict=True):
            y = multipliers.pop(k) if k in multipliers else gradient_of_squares(piece, x)
            ys.append(_multiplier_of(term, y))
        self.point = Point(x, ys)

    def _blocks_of(self, variable: cp.Variable) -> Sequence[VariableBlock]:
        place = self.places[variable.id]
        return self.blocks[place.block : place.block + place.length]

    def values(self, x: Array) -> dict[int, Array]:
        """Each variable's part of x, in its own shape, by its id."""
        values = {}
        for variable in self.variables:
            parts = [block.value(x) for block in self._blocks_of(variable)]
            values[variable.id] = np.reshape(parts[0] if len(parts) == 1 else parts, variable.shape)
        return values

    def gradient(self, of_variables: Mapping[int, Array]) -> Array:
        """The gradient in x, from those in some of the variables. It is the adjoint of `values`."""
        gradient = np.zeros(self.model.size)
        for variable in self.variables:
            if variable.id in of_variables and variable.size:
                blocks = self._blocks_of(variable)
                parts = np.reshape(of_variables[variable.id], (len(blocks), *blocks[0].shape))
                for block, part in zip(blocks, parts, strict=True):
                    if block.packing:
                        packed = _packed(part, block.packing)
                        gradient[block.span] = packed * block.packing.multiplicity()
                    else:
                        gradient[block.span] = block.unknowns(
                            part if block.is_complex else part.real
                        )
        return gradient

    def duals(self, constraints: Sequence[int], ys: Sequence[Array]) -> list[Array]:
        """The duals of the affine constraints with these numbers, from the terms' multipliers."""
        multipliers: Multipliers = {}
        for k in self._pieces_of(constraints):
            number = self.term_numbers[k]
            cone = self.model.terms[number].function.cone
            multipliers[k] = cone.dual_matrix(-ys[number]).ravel() if cone else ys[number]
        return [self.dual_rules[k].evaluate(multipliers, self.piece_sizes) for k in constraints]

    def shifts(self, of_constraints: Mapping[int, Array]) -> list[Numbers]:
        """The adjoint of `duals`: each term's shift, from a weight on the dual of each constraint.

        A dual's real and imaginary parts are each ± one multiplier. Numbering the multipliers
        shows which.
        """
        pieces = self._pieces_of(list(of_constraints))
        places = dict(zip(pieces, spans([self.piece_sizes[k] for k in pieces]), strict=True))
        numbers = {k: 1.0 + np.arange(span.start, span.stop) for k, span in places.items()}
        total = np.zeros(1 + sum(self.piece_sizes[k] for k in pieces), complex)
        for k, weights in of_constraints.items():
            labels = self.dual_rules[k].evaluate(numbers, self.piece_sizes).ravel()
            for signed, part in (labels.real, weights), (labels.imag, weights.imag):
                np.add.at(total, np.abs(signed).astype(int), np.sign(signed) * part.ravel())
        shifts: list[Numbers] = [0.0] * len(self.model.terms)
        for k, span in places.items():
            number = self.term_numbers[k]
            cone = self.model.terms[number].function.cone
            shift = total[1:][span]
            shifts[number] = _packed(shift, cone.packing) if cone else shift.real
        return shifts

    def _pieces_of(self, constraints: Sequence[int]) -> list[int]:
        pieces = {piece for k in constraints for piece in self.dual_rules[k].pieces}
        return sorted(pieces & self.term_numbers.keys())


def _as_model(reading: ProblemReading) -> tuple[Model, dict[int, Piece]]:
    """The model, and the pieces that are its terms, by their numbers. It has no `bounds`."""
    blocks = tuple(reading.blocks)
    squares = []
    pieces = {}
    for k, piece in enumerate(reading.pieces):
        if isinstance(piece.function, SumOfSquares):
            squares.append(piece)
        elif piece.argument.size:
            pieces[k] = piece
    weight, target, coupled, _ = merge_squares(squares, reading.width)
    terms = tuple(_term_of(piece, blocks, reading.width) for piece in pieces.values())
    no_bounds = Bounds(np.zeros(0, int), np.zeros(0), np.zeros(0))
    return Model(blocks, weight, target, reading.linear, no_bounds, coupled, terms), pieces


def _packed(entries: Array, packing: Packing) -> Array:
    """The packed Hermitian part of a square matrix; only its real part, for a real packing."""
    matrix = entries.reshape(packing.n, packing.n)
    matrix = matrix.astype(complex, copy=False) if packing.is_complex else matrix.real
    return packing.pack(matrix + dense.adjoint(matrix)) / 2


def _multiplier_of(term: Term, y: Array | None) -> Array:
    """A term's multiplier, from that of its piece. None stands for zero."""
    if y is None:
        return np.zeros(term.map.size)
    if cone := term.function.cone:
        return _packed(y, cone.packing) * cone.packing.multiplicity()
    return y.real if y.size == term.map.size else np.append(y.real, y.imag)


def _term_of(piece: Piece, blocks: tuple[VariableBlock, ...], width: int) -> Term:
    argument = piece.argument
    function = piece.function
    if cone := function.cone:
        rows = _packed_map(piece, cone.packing, blocks, width)
        return Term(rows, packed_constant(argument, cone.packing), function, piece.label)
    if piece.is_complex:
        argument = argument.realified()
    offset: Numbers = spread(argument.constant, argument.size).real
    if function.interval:  # an infinite offset stands for no bound, so it moves into the limits
        ends = function.interval.ends(argument.size)
        function = Interval(*(end - np.where(np.isinf(end), 0.0, offset) for end in ends))
        offset = 0.0
    return Term(linear_map(argument, width), offset, function, piece.label)


def _packed_map(
    piece: Piece, packing: Packing, blocks: tuple[VariableBlock, ...], width: int
) -> LinearMap:
    """The map to the packed Hermitian part of a cone's matrix; a Slice, if that is ±X."""
    multiple = find_multiple(piece.argument, blocks)
    if multiple and multiple.factors == 1:
        return Slice(multiple.block.span, multiple.sign, width)
    rows = linear_map(packed_hermitian_part(piece.argument._replace(constant=0.0), packing), width)
    if isinstance(rows, Matrix) and (rows.lengths == 1).all():
        _, columns, values = rows.entries()
        block = block_at(blocks, columns[0])
        is_whole = np.array_equal(columns, np.arange(block.span.start, block.span.stop))
        is_unit = abs(values[0]) == 1 and not np.ptp(values)
        if is_whole and is_unit and block.packing == packing:
            return Slice(block.span, float(values[0]), width)
    return rows
