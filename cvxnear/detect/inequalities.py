"""Read an inequality with non-affine atoms as bounds, a cone or a ball."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import cvxpy as cp
import numpy as np
from scipy.linalg import svdvals

from cvxnear.detect import affine
from cvxnear.detect.affine import Affine, constant_affine
from cvxnear.detect.interpreter import Interpreter
from cvxnear.detect.lowering import without_atoms
from cvxnear.detect.objective import SumReader, is_entrywise_abs, is_modulus
from cvxnear.detect.pieces import (
    NONPOSITIVE,
    ConstraintReading,
    Piece,
    affine_argument,
    are_equal,
    eigenvalue_ceiling,
    hermitian_equalities,
    only_multiplier,
    packing_of,
)
from cvxnear.expressions.kinds import kind
from cvxnear.linalg import Array, dense
from cvxnear.linalg.entries import Entries, accumulate, spans, spread
from cvxnear.model.declined import Declined
from cvxnear.model.functions import (
    Ball,
    Conditioned,
    Function,
    NuclearBall,
    SpectralBall,
    SumBall,
)

# The ball that a limit on each norm makes, and the dual norm in terms of the singular values.
SINGULAR_BALLS: dict[str, tuple[type, Callable[[Array], float]]] = {
    "sigma_max": (SpectralBall, sum),
    "normNuc": (NuclearBall, max),
}


@dataclass
class InequalityReader:
    """Reads  weights·(outputs of non-affine atoms) + rest ≤ 0,  where `rest` is affine.

    The pieces are attributed to the `constraint`, which messages name by its `label`.
    """

    interpreter: Interpreter
    constraint: cp.Constraint
    label: str
    is_batch: bool = False  # the rows are of several constraints, and each piece must keep them

    def read(self, expression: Affine) -> ConstraintReading:
        """Read expression ≤ 0, by the first rule that fits its atoms, or with those lowered."""
        atoms, rest = expression.split_atoms()
        if atoms is None or not atoms.columns.size:
            return ConstraintReading([self._piece(rest, NONPOSITIVE)], only_multiplier)
        with suppress(Declined):
            if reading := self._read_by_rule(atoms, rest):
                return reading
        lowered = without_atoms(self.interpreter, expression)
        return ConstraintReading([self._piece(lowered, NONPOSITIVE)], only_multiplier)

    def _read_by_rule(self, atoms: Entries, rest: Affine) -> ConstraintReading | None:
        """Read atoms + rest ≤ 0. If no rule fits, the result is None or Declined is raised."""
        atom, start = self.interpreter.atom_at(atoms.columns.min())
        self.interpreter.accounted.add(id(atom))
        name = kind(atom)

        is_only_atom = atoms.columns.max() < start + atom.size
        if is_only_atom and np.diff(atoms.row_numbers()).all():  # no row adds two of its outputs
            in_every_row = atoms.columns.size == rest.size
            rows = None if in_every_row else atoms.rows
            weights = Entries(rows, atoms.columns - start, atoms.values)
            reading = self._one_output_in_a_row(atom, weights, rest)
            if reading:
                return reading

        if rest.size == 1 and not rest.parts:
            limit = -float(np.sum(rest.constant))
            if name == "lambda_max" and (reading := self._condition_limit(atoms, limit)):
                return reading
            if is_only_atom and name in SINGULAR_BALLS and 0 <= limit < np.inf:
                return self._singular_ball(atom, float(np.sum(atoms.values)), limit)
            return self._norm_ball(atoms, limit)
        return None

    def _piece(self, argument: Affine, function: Function) -> Piece:
        return Piece(argument, function, self.label, self.constraint)

    def _one_output_in_a_row(
        self, atom: cp.Expression, weights: Entries, rest: Affine
    ) -> ConstraintReading | None:
        """Read weights·atom + rest ≤ 0, where each row has at most one of the atom's outputs.

        The result is None if there is no such rule for the atom.
        """
        name = kind(atom)
        if (name in ("maximum", "minimum") or is_entrywise_abs(atom)) and not is_modulus(atom):
            return self._entrywise_extremum(atom, weights, rest)
        if name in ("max", "min", "norm_inf") and weights.rows is None and not self.is_batch:
            return self._extremum_of_entries(atom, weights, rest)
        if name == "power":
            return self._entrywise_square(atom, weights, rest)
        if name == "lambda_max" and rest.size == 1:
            return self._largest_eigenvalue(atom, float(np.sum(weights.values)), rest)
        return None

    def _candidates(self, atom: cp.Expression) -> list[Affine]:
        """The expressions of which the atom takes the largest or smallest: z and −z for |z|."""
        if kind(atom) in ("abs", "norm1", "norm_inf"):
            argument = affine_argument(self.interpreter, atom.args[0], atom, real=True)
            return [argument, argument.scale(-1.0)]
        return [self.interpreter.affine(arg) for arg in atom.args]

    def _entrywise_extremum(
        self, atom: cp.Expression, weights: Entries, rest: Affine
    ) -> ConstraintReading:
        """w·max(a, b) + rest ≤ 0 is the two inequalities w·a + rest ≤ 0 and w·b + rest ≤ 0.

        The same goes for |z| = max(z, −z), and for a minimum, where w < 0.
        """
        readings = []
        for candidate in self._candidates(atom):
            weighted = candidate.broadcast(atom.shape).transform(weights, rest.shape)
            readings.append(self.read(affine.add([weighted, rest], rest.shape)))
        return _conjunction(readings, None, rest.size)

    def _extremum_of_entries(
        self, atom: cp.Expression, weights: Entries, rest: Affine
    ) -> ConstraintReading:
        """A bound on the largest or smallest entry along some axes is that bound on every entry."""
        shape = atom.args[0].shape
        axes = range(len(shape)) if atom.axis is None else np.atleast_1d(atom.axis) % len(shape)
        kept_shape = [1 if axis in axes else length for axis, length in enumerate(shape)]
        output_of_entry = np.broadcast_to(np.arange(atom.size).reshape(kept_shape), shape).ravel()
        order = np.argsort(output_of_entry, kind="stable")
        entries_of_output = Entries(output_of_entry[order], order, 1.0)
        entries_of_row = entries_of_output.take(weights.columns).scale(weights.values)

        # Each entry of the argument in each of the old rows makes a new row.
        old_rows = entries_of_row.row_numbers()
        selection = entries_of_row._replace(rows=None)
        readings = []
        for candidate in self._candidates(atom):
            summands = [candidate.transform(selection, old_rows.shape), rest.take(old_rows)]
            readings.append(self.read(affine.add(summands, old_rows.shape)))
        return _conjunction(readings, old_rows, rest.size)

    def _entrywise_square(
        self, atom: cp.Expression, weights: Entries, rest: Affine
    ) -> ConstraintReading | None:
        """Read w z² ≤ c, entry by entry for constants w, c > 0, as ±z ≤ √(c/w); else None."""
        in_every_row = weights.rows is None
        if atom.p.value != 2 or not in_every_row or rest.parts or atom.args[0].is_complex():
            return None
        inner_atoms, argument = self.interpreter.affine(atom.args[0]).split_atoms()
        if inner_atoms is not None or not (
            np.all(rest.constant < 0) and np.all(weights.values > 0)
        ):
            return None
        radius = np.sqrt(-rest.constant / weights.values)
        z = argument.real().take(weights.columns)
        pieces = [
            self._piece(side._replace(constant=side.constant - radius), NONPOSITIVE)
            for side in (z, z.scale(-1.0))
        ]
        slope = 2 * weights.values * radius  # of w z² at the bound
        return ConstraintReading(pieces, lambda ys: (ys[0] + ys[1]) / slope)

    def _largest_eigenvalue(
        self, atom: cp.Expression, weight: float, rest: Affine
    ) -> ConstraintReading:
        """w·λ_max(A) + rest ≤ 0 is the cone −rest·I − w·A ⪰ 0. Its dual is tr of the cone's."""
        pieces = eigenvalue_ceiling(self.interpreter, atom, weight, rest.scale(-1.0), self.label)
        if np.all(rest.constant == -np.inf):  # no limit, but A must still be Hermitian
            return ConstraintReading(pieces[1:], lambda ys: 0.0)
        diagonal = slice(None, None, atom.args[0].shape[0] + 1)
        return ConstraintReading(pieces, lambda ys: -ys[0][diagonal].real.sum())

    def _condition_limit(self, atoms: Entries, limit: float) -> ConstraintReading | None:
        """Read a·λ_max(A) + b·λ_max(−A) ≤ limit, with 0 < a < b; or return None for other atoms.

        It says that A + limit / (b − a) · I has a condition number of at most b / a.
        """
        if atoms.columns.size != 2 or not np.isfinite(limit):
            return None
        weights = spread(atoms.values, 2)
        order = np.argsort(weights)
        a, b = weights[order]
        top, bottom = (self.interpreter.atom_at(output)[0] for output in atoms.columns[order])
        if not (kind(top) == kind(bottom) == "lambda_max" and 0 < a < b):
            return None
        A = affine_argument(self.interpreter, top.args[0], top)
        minus_A = affine_argument(self.interpreter, bottom.args[0], bottom)
        points = self.interpreter.random_points
        if A.shape != minus_A.shape or not are_equal(A, minus_A.scale(-1.0), points):
            return None
        self.interpreter.accounted |= {id(top), id(bottom)}

        n = A.shape[0]
        shifted = A
        if limit:
            shift = constant_affine(limit / (b - a) * np.eye(n).ravel(), A.shape)
            shifted = affine.add([A, shift], A.shape)
        pieces = [
            self._piece(shifted, Conditioned(packing_of(A, self.label), b / a)),
            *hermitian_equalities(self.interpreter, top, A, self.label),
        ]
        # The multiplier is the dual times aP − bQ, for some P and Q of unit trace.
        return ConstraintReading(pieces, lambda ys: max(ys[0][:: n + 1].real.sum() / (a - b), 0.0))

    def _singular_ball(self, atom: cp.Expression, weight: float, limit: float) -> ConstraintReading:
        """w·‖A‖ ≤ limit, in the spectral or the nuclear norm, as a ball.

        The constraint's dual is the dual norm of the ball's multiplier, divided by w.
        """
        if not weight:
            return self._zero_at_most(limit)
        ball_type, dual_norm = SINGULAR_BALLS[kind(atom)]
        reader = SumReader(self.interpreter, self.label)
        ball = reader.singular_value_piece(atom, partial(ball_type, limit / weight))
        ball = ball._replace(label=self.label, origin=self.constraint)
        shape = ball.argument.shape
        return ConstraintReading(
            [ball], lambda ys: dual_norm(svdvals(ys[0].reshape(shape))) / weight
        )

    def _norm_ball(self, atoms: Entries, limit: float) -> ConstraintReading | None:
        """Read  Σ weights·atoms ≤ limit  as an ℓ1 ball or a Euclidean ball, or return None.

        The sum must be one of absolute values, one of squares, or a single Euclidean norm.
        """
        reader = SumReader(self.interpreter, self.label)
        reader.read(atoms)
        if reader.linear:
            return None
        if reader.pieces and (reading := self._l1_ball(reader.pieces, limit)):
            return reading

        forms = [piece.function.squares for piece in reader.pieces if piece.function.squares]
        is_squared = not any(is_root for _, is_root in forms)
        if len(forms) < len(reader.pieces) or not (is_squared or len(forms) == 1):
            return None
        if not forms or not 0 <= limit < np.inf:
            return self._zero_at_most(limit)
        if is_squared and limit == 0:  # the constraint's dual would divide by the radius
            return None
        weighted = [
            piece.argument.scale(np.sqrt(weight))
            for piece, (weight, _) in zip(reader.pieces, forms, strict=True)
        ]
        radius = limit**0.5 if is_squared else limit
        slope = 2 * radius if is_squared else 1.0  # of the user's expression, by the radius
        ball = self._piece(affine.concatenate(weighted), Ball(radius))
        return ConstraintReading([ball], lambda ys: dense.norm(ys[0]) / slope)

    def _l1_ball(self, pieces: list[Piece], limit: float) -> ConstraintReading | None:
        """Σ pieces ≤ limit as ‖w ∘ z‖₁ ≤ limit, if every piece is Σ w |z|; otherwise None."""
        weighted = []
        for piece in pieces:
            # w |z| is the largest y·z over −w ≤ y ≤ w, with no quadratic term in y.
            if piece.function.slopes is None:
                return None
            slopes, softness = piece.function.slopes
            interval = slopes.interval
            if not interval or np.any(softness) or np.any(interval.lower + interval.upper):
                return None
            weighted.append(piece.argument.scale(interval.upper))
        argument = affine.concatenate(weighted)
        if not (argument.size and 0 <= limit < np.inf):
            return self._zero_at_most(limit)
        ball = self._piece(argument, SumBall(limit))
        return ConstraintReading([ball], lambda ys: dense.largest(ys[0]))

    def _zero_at_most(self, limit: float) -> ConstraintReading:
        """0 ≤ limit, which is all that a ball says if it is empty, unbounded or has no entries."""
        piece = self._piece(constant_affine(-limit, (1,)), NONPOSITIVE)
        return ConstraintReading([piece], only_multiplier)


def _conjunction(
    readings: list[ConstraintReading], old_rows: Array | None, size: int
) -> ConstraintReading:
    """Several inequalities that together make one of `size` rows, whose dual is the sum of theirs.

    Row k of each belongs to row old_rows[k] of that one, or without `old_rows` to its row k.
    """
    # `dual` outlives the reading, so it must not refer to the pieces and their data.
    formulas = [reading.dual for reading in readings]
    piece_spans = spans([len(reading.pieces) for reading in readings])

    def dual(ys: list[Array]) -> Array:
        pairs = zip(formulas, piece_spans, strict=True)
        total = np.atleast_1d(sum(formula(ys[span]) for formula, span in pairs))
        return total if old_rows is None else accumulate(old_rows, total, size)

    return ConstraintReading([piece for reading in readings for piece in reading.pieces], dual)
