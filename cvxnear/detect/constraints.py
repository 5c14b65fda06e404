"""Read each constraint as pieces, with the rule that turns their multipliers into its dual."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy.linalg import svdvals

from cvxnear.detect import affine
from cvxnear.detect.affine import Affine, constant_affine
from cvxnear.detect.constant_rows import ConstantRows
from cvxnear.detect.interpreter import Interpreter
from cvxnear.detect.objective import SumReader, is_modulus
from cvxnear.detect.pieces import (
    NONPOSITIVE,
    ZERO,
    Piece,
    affine_argument,
    are_equal,
    cone,
    eigenvalue_ceiling,
    hermitian,
    packing_of,
)
from cvxnear.expressions.kinds import describe, kind, title
from cvxnear.expressions.shapes import dual_shape
from cvxnear.linalg import Array, dense
from cvxnear.linalg.entries import Entries, accumulate, spread
from cvxnear.model.declined import Declined
from cvxnear.model.functions import (
    Ball,
    Conditioned,
    Function,
    NuclearBall,
    SecondOrder,
    SpectralBall,
    SumBall,
)

# The ball that a limit on each norm makes, and the dual norm in terms of the singular values.
SINGULAR_BALLS: dict[str, tuple[type, Callable[[Array], float]]] = {
    "sigma_max": (SpectralBall, sum),
    "normNuc": (NuclearBall, max),
}


DualOf = Callable[[list[Array]], Array | float]  # from the pieces' multipliers to the flat dual


class Reading(NamedTuple):
    pieces: list[Piece]
    dual: DualOf
    shape: tuple[int, ...] | None = None  # of the dual, where that is not the constraint's


def _first(multipliers: list[Array]) -> Array:
    return multipliers[0]


def _halves(multipliers: list[Array]) -> Array:
    """The real parts come before the imaginary ones."""
    real, imaginary = multipliers[0].reshape(2, -1)
    return real + 1j * imaginary


@dataclass
class ConstraintReader:
    interpreter: Interpreter
    constants: ConstantRows
    constraint: cp.Constraint
    label: str

    def read(self) -> Reading:
        name = kind(self.constraint)
        if name == "SOC":
            return self._second_order()
        if name not in ("Equality", "Zero", "Inequality", "NonPos", "NonNeg", "PSD"):
            raise Declined(f"{self.label} is of type {title(self.constraint)}")
        expression = self.interpreter.affine(self.constraint.expr)
        if name == "PSD":
            is_real = expression.is_complex and self.constraint.expr.is_real()
            part = np.real if is_real else np.asarray
            return Reading([cone(expression, self.label, self.constraint)], lambda ys: -part(ys[0]))
        if name not in ("Equality", "Zero"):
            expression = expression.scale(-1.0) if name == "NonNeg" else expression
            return self._nonpositive(expression.real())._replace(shape=dual_shape(self.constraint))
        return self._equality(expression)

    def together(
        self, constraints: list[cp.Constraint], rows: Affine
    ) -> tuple[Piece, Sequence[tuple[DualOf, Array]]]:
        """The piece for linear constraints like this one, whose rows lie end to end.

        Each constraint gets the rule for its dual, and the rows that the rule reads.
        """
        places = np.arange(rows.size).reshape(len(constraints), -1)
        if kind(self.constraint) == "Inequality":
            return self._piece(rows.real(), NONPOSITIVE), [(_first, own) for own in places]
        has_imaginary = rows.is_complex
        is_complex = [has_imaginary and own.expr.is_complex() for own in constraints]
        pairs = zip(is_complex, places, np.hstack([places, places + rows.size]), strict=True)
        shares = [(_halves, both) if has_two else (_first, own) for has_two, own, both in pairs]
        return self._equations(rows, any(is_complex), len(constraints)), shares

    def _equality(self, expression: Affine) -> Reading:
        is_complex = expression.is_complex and self.constraint.expr.is_complex()
        return Reading([self._equations(expression, is_complex)], _halves if is_complex else _first)

    def _equations(self, expression: Affine, is_complex: bool, count: int = 1) -> Piece:
        if expression.is_complex:
            points = self.interpreter.points
            expression = self.constants.equations(expression, is_complex, points, count)
        return self._piece(expression, ZERO)

    def _second_order(self) -> Reading:
        """Cones ‖z‖ ≤ t. For each in turn, the dual is that of t, followed by that of z."""
        radius, z = (self.interpreter.affine(arg).real() for arg in self.constraint.args)
        limit, shape = np.sum(radius.constant), (radius.size + z.size,)
        if self.constraint.args[1].is_complex() or not np.isfinite(limit):
            raise Declined(f"{self.label} is of type SOC, and complex or without a finite radius")
        if not radius.parts and radius.size == 1 and limit >= 0:
            ball = self._piece(z, Ball(float(limit)))
            return Reading([ball], lambda ys: np.append(dense.norm(ys[0]), -ys[0]), shape)
        count, flat = radius.size, np.arange(radius.size, *shape)
        own = flat.reshape(count, -1) if self.constraint.axis else flat.reshape(-1, count).T
        cones = affine.concatenate([radius, z]).take(np.column_stack([range(count), own]).ravel())
        return Reading(
            [self._piece(cones, SecondOrder(1 + own.shape[1]))], lambda ys: -ys[0], shape
        )

    def _nonpositive(self, expression: Affine) -> Reading:
        """expression ≤ 0."""
        atoms, rest = expression.split_atoms()
        if atoms is None or not atoms.columns.size:
            return Reading([self._piece(rest, NONPOSITIVE)], _first)
        atom, start = self.interpreter.atom_at(atoms.columns.min())
        self.interpreter.accounted.add(id(atom))
        is_one_atom = atoms.columns.max() < start + atom.size
        alone = is_one_atom and np.diff(atoms.row_numbers()).all()
        own = atoms._replace(columns=atoms.columns - start)
        own = own._replace(rows=None) if alone and own.columns.size == rest.size else own
        name = "abs" if kind(atom) == "norm1" and atom.size == atom.args[0].size else kind(atom)
        if alone and name in ("abs", "maximum", "minimum") and not is_modulus(atom):
            cases = [c.broadcast(atom.shape).transform(own, rest.shape) for c in self._cases(atom)]
            sums = (affine.add([case, rest], rest.shape) for case in cases)
            readings = [self._nonpositive(total) for total in sums]
            return _each(readings, None, rest.size)
        if alone and name in ("max", "min", "norm_inf") and own.rows is None:
            return self._reduction(atom, own, rest)
        is_square = alone and name == "power"
        if is_square and (reading := self._square(atom, own, rest)):
            return reading
        if alone and name == "lambda_max" and rest.size == 1:
            factor, ceiling = float(np.sum(own.values)), rest.scale(-1.0)
            pieces = eigenvalue_ceiling(self.interpreter, atom, factor, ceiling, self.label)
            if np.all(rest.constant == -np.inf):
                return Reading(pieces[1:], lambda ys: 0.0)
            diagonal = slice(None, None, atom.args[0].shape[0] + 1)
            return Reading(pieces, lambda ys: -ys[0][diagonal].real.sum())
        if rest.size == 1 and not rest.parts:
            limit = -float(np.sum(rest.constant))
            if name == "lambda_max" and (reading := self._condition(atoms, limit)):
                return reading
            if is_one_atom and name in SINGULAR_BALLS and 0 <= limit < np.inf:
                return self._singular_ball(atom, float(np.sum(own.values)), limit)
            return self._ball(atoms, limit)
        raise Declined(f"{self.label} has the term {describe(atom)} ({title(atom)})")

    def _cases(self, atom: cp.Expression) -> list[Affine]:
        """The expressions of which the atom takes the largest, or the smallest."""
        if kind(atom) in ("abs", "norm1", "norm_inf"):
            argument = affine_argument(self.interpreter, atom.args[0], atom, real=True)
            return [argument, argument.scale(-1.0)]
        return [self.interpreter.affine(arg) for arg in atom.args]

    def _square(self, atom: cp.Expression, own: Entries, rest: Affine) -> Reading | None:
        """w z² ≤ a positive constant, entry by entry, is a pair of bounds on z."""
        if atom.p.value != 2 or own.rows is not None or rest.parts or atom.args[0].is_complex():
            return None
        atoms, argument = self.interpreter.affine(atom.args[0]).split_atoms()
        if atoms is not None or not (np.all(rest.constant < 0) and np.all(own.values > 0)):
            return None
        radius = np.sqrt(-rest.constant / own.values)
        chosen, rate = argument.real().take(own.columns), 2 * own.values * radius
        sides = (z._replace(constant=z.constant - radius) for z in (chosen, chosen.scale(-1.0)))
        pieces = [self._piece(side, NONPOSITIVE) for side in sides]
        return Reading(pieces, lambda ys: (ys[0] + ys[1]) / rate)

    def _reduction(self, atom: cp.Expression, own: Entries, rest: Affine) -> Reading:
        """A bound on a largest or smallest entry is that bound on every entry."""
        shape = atom.args[0].shape
        reduced = range(len(shape)) if atom.axis is None else np.atleast_1d(atom.axis) % len(shape)
        kept = [1 if axis in reduced else length for axis, length in enumerate(shape)]
        groups = np.broadcast_to(np.arange(atom.size).reshape(kept), shape).ravel()
        order = np.argsort(groups, kind="stable")
        members = Entries(groups[order], order, 1.0).take(own.columns).scale(own.values)
        owners, size = members.row_numbers(), (members.columns.size,)
        expressions = [
            affine.add([case.transform(members._replace(rows=None), size), rest.take(owners)], size)
            for case in self._cases(atom)
        ]
        readings = [self._nonpositive(e) for e in expressions]
        return _each(readings, owners, rest.size)

    def _condition(self, atoms: Entries, excess: float) -> Reading | None:
        """a·λ_max(A) + b·λ_max(−A) ≤ excess limits the condition of A + excess / (b − a) · I."""
        if atoms.columns.size != 2 or not np.isfinite(excess):
            return None
        found = [self.interpreter.atom_at(output)[0] for output in atoms.columns]
        weights = spread(atoms.values, 2)
        (top, bottom), (a, b) = (found[k] for k in np.argsort(weights)), np.sort(weights)
        if not (kind(top) == kind(bottom) == "lambda_max" and 0 < a < b):
            return None
        matrix, other = (affine_argument(self.interpreter, t.args[0], t) for t in (top, bottom))
        points = self.interpreter.points
        if matrix.shape != other.shape or not are_equal(matrix, other.scale(-1.0), points):
            return None
        self.interpreter.accounted |= {id(top), id(bottom)}
        shift = constant_affine(excess / (b - a) * np.eye(matrix.shape[0]).ravel(), matrix.shape)
        shifted = affine.add([matrix, shift], matrix.shape) if excess else matrix
        limit = self._piece(shifted, Conditioned(packing_of(matrix, self.label), b / a))
        diagonal = slice(None, None, matrix.shape[0] + 1)
        pieces = [limit, *hermitian(self.interpreter, top, matrix, self.label)]
        # The multiplier is the dual times aP − bQ, for P and Q of unit trace.
        return Reading(pieces, lambda ys: max(ys[0][diagonal].real.sum() / (a - b), 0.0))

    def _singular_ball(self, atom: cp.Expression, weight: float, limit: float) -> Reading:
        if not weight:
            return self._nonpositive(constant_affine(-limit, (1,)))
        reader, radius = SumReader(self.interpreter, self.label), limit / weight
        kind_of_ball, of_values = SINGULAR_BALLS[kind(atom)]
        ball = reader.singular(atom, partial(kind_of_ball, radius))
        ball = ball._replace(label=self.label, origin=self.constraint)
        shape = ball.argument.shape
        return Reading([ball], lambda ys: of_values(svdvals(ys[0].reshape(shape))) / weight)

    def _sum_ball(self, pieces: list[Piece], limit: float) -> Reading | None:
        """If the pieces are weighted sums of absolute values."""
        arguments = []
        for piece in pieces:
            slopes, softness = piece.function.slopes or (piece.function, 1.0)
            limits = slopes.interval
            if not limits or np.any(softness) or np.any(limits.lower + limits.upper):
                return None
            arguments.append(piece.argument.scale(limits.upper))
        argument = affine.concatenate(arguments)
        if not (argument.size and 0 <= limit < np.inf):
            return self._nonpositive(constant_affine(-limit, (1,)))
        return Reading([self._piece(argument, SumBall(limit))], lambda ys: dense.largest(ys[0]))

    def _ball(self, atoms: Entries, limit: float) -> Reading:
        """A norm, or a sum of squares, that is at most `limit`."""
        reader = SumReader(self.interpreter, self.label)
        reader.read(atoms)
        if (
            reader.pieces
            and not reader.linear
            and (reading := self._sum_ball(reader.pieces, limit))
        ):
            return reading
        forms = [form for piece in reader.pieces if (form := piece.function.squares)]
        squared = not any(is_root for _, is_root in forms)
        if len(forms) < len(reader.pieces) or not (squared or len(forms) == 1):
            raise Declined(f"{self.label} bounds something other than a norm or a sum of squares")
        if not forms or not 0 <= limit < np.inf:
            constant = self._piece(constant_affine(-limit, (1,)), NONPOSITIVE)
            return Reading([constant], _first)
        if squared and limit == 0:
            raise Declined(f"{self.label} bounds a sum of squares by zero, which has no multiplier")
        pairs = zip(reader.pieces, forms, strict=True)
        argument = affine.concatenate([p.argument.scale(np.sqrt(w)) for p, (w, _) in pairs])
        radius, rate = (limit**0.5, 2 * limit**0.5) if squared else (limit, 1.0)
        ball = self._piece(argument, Ball(radius))
        return Reading([ball], lambda ys: dense.norm(ys[0]) / rate)

    def _piece(self, argument: Affine, function: Function) -> Piece:
        return Piece(argument, function, self.label, self.constraint)


def _each(readings: list[Reading], owners: Array | None, size: int) -> Reading:
    """Several constraints that together make one, whose dual is the sum of theirs."""
    counts, rules = [len(r.pieces) for r in readings], [r.dual for r in readings]

    def dual(ys: list[Array]) -> Array:
        ends = np.cumsum(counts)
        shares = zip(rules, counts, ends, strict=True)
        total = np.atleast_1d(sum(rule(ys[end - n : end]) for rule, n, end in shares))
        return total if owners is None else accumulate(owners, total, size)

    return Reading([piece for reading in readings for piece in reading.pieces], dual)
