"""Read each constraint as pieces, with the formula that turns their multipliers into its dual."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from cvxnear.detect import conic_constraints
from cvxnear.detect.affine import Affine
from cvxnear.detect.conic_constraints import Cones, as_rotated, duals_of_arguments, read_cones
from cvxnear.detect.constant_rows import ConstantRows
from cvxnear.detect.inequalities import InequalityReader
from cvxnear.detect.interpreter import Interpreter
from cvxnear.detect.linear_atoms import numbering
from cvxnear.detect.lowering import add_implied, without_atoms
from cvxnear.detect.pieces import (
    ZERO,
    ConstraintReading,
    DualFormula,
    Piece,
    cone_pieces,
    only_multiplier,
)
from cvxnear.expressions.conic_forms import standard_cones
from cvxnear.expressions.kinds import kind, title
from cvxnear.expressions.shapes import dual_shape
from cvxnear.linalg import Array, dense
from cvxnear.linalg.entries import accumulate, spread
from cvxnear.model.declined import Declined
from cvxnear.model.functions import (
    Ball,
    Function,
)


def _complex_multiplier(multipliers: list[Array]) -> Array:
    """The dual of a complex equality, whose one piece has the real parts and then the imaginary."""
    real, imaginary = multipliers[0].reshape(2, -1)
    return real + 1j * imaginary


@dataclass
class ConstraintReader:
    """Reads one CVXPY constraint, or raises Declined with a message that names it by `label`."""

    interpreter: Interpreter
    constant_rows: ConstantRows
    constraint: cp.Constraint
    label: str
    is_implied: bool = False  # lowering has made it, so its dual is not needed

    def read(self) -> ConstraintReading:
        """Read the constraint by the rule for its type."""
        name = kind(self.constraint)
        if name in conic_constraints.KINDS:
            return self._cones()
        if name not in ("Equality", "Zero", "Inequality", "NonPos", "NonNeg", "PSD"):
            return self._by_definition()
        expression = self.interpreter.affine(self.constraint.expr)
        if name == "PSD":
            return self._semidefinite(without_atoms(self.interpreter, expression))
        if name in ("Equality", "Zero"):
            expression = without_atoms(self.interpreter, expression)
            is_complex = expression.is_complex and self.constraint.expr.is_complex()
            dual = _complex_multiplier if is_complex else only_multiplier
            return ConstraintReading([self._equality_piece(expression, is_complex)], dual)
        if name == "NonNeg":
            expression = expression.scale(-1.0)
        reader = InequalityReader(self.interpreter, self.constraint, self.label)
        pieces, formula, _ = reader.read(expression.real())
        return ConstraintReading(
            pieces, formula, dual_shape(self.constraint, self.interpreter.lowered)
        )

    def read_batch(
        self, constraints: list[cp.Constraint], rows: Affine
    ) -> tuple[list[Piece], list[tuple[DualFormula, Array]]]:
        """The pieces for constraints of this one's type and shape, with `rows` end to end.

        Also returns, for each constraint, the formula for its dual and the rows of each piece that
        this reads.
        """
        real_rows = np.arange(rows.size).reshape(len(constraints), -1)
        duals: list[tuple[DualFormula, Array]] = [(sum, part) for part in real_rows]
        if kind(self.constraint) == "Inequality":
            reader = InequalityReader(self.interpreter, self.constraint, self.label, is_batch=True)
            return reader.read(rows.real()).pieces, duals
        rows = without_atoms(self.interpreter, rows)
        is_complex = False
        if rows.is_complex:
            both_rows = np.hstack([real_rows, real_rows + rows.size])  # imaginary parts come last
            for k, constraint in enumerate(constraints):
                if constraint.expr.is_complex():
                    duals[k] = _complex_multiplier, both_rows[k]
                    is_complex = True
        return [self._equality_piece(rows, is_complex, len(constraints))], duals

    def _piece(self, argument: Affine, function: Function) -> Piece:
        return Piece(argument, function, self.label, self.constraint)

    def _equality_piece(self, expression: Affine, is_complex: bool, count: int = 1) -> Piece:
        """expression = 0 as real equations, for the rows of `count` constraints end to end."""
        if expression.is_complex:
            points = self.interpreter.random_points
            expression = self.constant_rows.real_equations(expression, is_complex, points, count)
        return self._piece(expression, ZERO)

    def _semidefinite(self, matrix: Affine) -> ConstraintReading:
        """matrix ⪰ 0. CVXPY's dual is minus the multiplier, and real if the user's matrix is."""
        pieces = cone_pieces(matrix, self.label, self.constraint)
        if matrix.is_complex and self.constraint.expr.is_real():
            return ConstraintReading(pieces, lambda ys: -np.concatenate(ys).real)
        return ConstraintReading(pieces, lambda ys: -np.concatenate(ys))

    def _cones(self) -> ConstraintReading:
        """Small cones. The dual has that of each argument, end to end; for SOC, cone by cone."""
        cones = read_cones(self.interpreter, self.constraint)
        if self.is_implied:
            cones = as_rotated(self.interpreter, self.constraint, cones)
        positions = cones.positions
        if cones.function.second_order:
            return self._second_order_cones(cones)
        size = sum(arg.size for arg in self.constraint.args)
        piece = self._piece(cones.argument, cones.function)
        return ConstraintReading(
            [piece], lambda ys: duals_of_arguments(positions, size, ys[0]), (size,)
        )

    def _second_order_cones(self, cones: Cones) -> ConstraintReading:
        """Cones ‖zₖ‖ ≤ tₖ. One with a constant t is a ball, and one with t = ∞ is left out."""
        shape = (cones.positions.size,)
        t = cones.stacked.take(cones.positions[:, 0])
        radius = np.sum(t.constant)
        if radius == np.inf:
            is_kept = spread(t.constant, t.size) != np.inf
            kept = numbering(cones.positions.shape)[is_kept].ravel()
            if not kept.size:
                return ConstraintReading([], lambda ys: np.zeros(shape), shape)
            piece = self._piece(cones.argument.take(kept), cones.function)
            return ConstraintReading([piece], lambda ys: -accumulate(kept, ys[0], *shape), shape)
        if t.coefficients or t.size > 1 or not radius >= 0:
            piece = self._piece(cones.argument, cones.function)
            return ConstraintReading([piece], lambda ys: -ys[0], shape)
        ball = self._piece(cones.stacked.take(cones.positions[0, 1:]), Ball(float(radius)))
        return ConstraintReading([ball], lambda ys: np.append(dense.norm(ys[0]), -ys[0]), shape)

    def _by_definition(self) -> ConstraintReading:
        """An approximate or packed cone, as the constraints that define it. It has no dual."""
        constraints = standard_cones(self.constraint)
        if constraints is None:
            raise Declined(f"{self.label} is of type {title(self.constraint)}")
        add_implied(self.interpreter, self.constraint, constraints)
        return ConstraintReading([], lambda ys: np.zeros(0), (0,))
