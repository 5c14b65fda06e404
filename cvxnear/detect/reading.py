"""Read a whole problem as pieces. Everything in it is accounted for, or it is declined."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxnear.detect import finite
from cvxnear.detect.affine import constant_affine
from cvxnear.detect.attributes import read_attributes
from cvxnear.detect.constant_rows import ConstantRows
from cvxnear.detect.constraints import ConstraintReader
from cvxnear.detect.interpreter import Folding, Interpreter, Place
from cvxnear.detect.loops import merged_constraints
from cvxnear.detect.lowering import LoweredTerms, lowered
from cvxnear.detect.objective import SumReader
from cvxnear.detect.pieces import ZERO, DualFormula, Multipliers, Piece
from cvxnear.expressions.kinds import kind, title
from cvxnear.expressions.shapes import dual_shape
from cvxnear.expressions.trees import distinct_variables
from cvxnear.linalg.dense import Array, norm, require_order
from cvxnear.linalg.parts import Part, add_transposed, apply_parts, unknowns_read
from cvxnear.model import VariableBlock
from cvxnear.runtime.memory import hold

# A norm below this fraction of its constant's is zero but for rounding, and has the subgradient 0.
ZERO_NORM = 1e-13


class DualRule(NamedTuple):
    """How one CVXPY constraint's dual follows from the multipliers of the pieces."""

    pieces: range  # the numbers of the pieces that it was read as
    formula: DualFormula
    shape: tuple[int, ...]  # of the dual
    rows: Array | slice = slice(None)  # its rows, in a piece that it shares with other constraints

    def evaluate(self, multipliers: Multipliers, piece_sizes: Sequence[int]) -> Array:
        """The dual. A piece that has no multiplier gets zeros, as many as `piece_sizes` says."""
        ys = [multipliers[k] if k in multipliers else np.zeros(piece_sizes[k]) for k in self.pieces]
        return np.reshape(self.formula([y[self.rows] for y in ys]), self.shape)


@dataclass
class ProblemReading:
    """A problem as: minimise linear·x plus the sum of the pieces, over one real vector x."""

    blocks: list[VariableBlock]  # the segments of x: the problem's variables, then auxiliary ones
    places: dict[int, Place]  # the block of each variable, by id
    width: int  # the length of x
    pieces: list[Piece]  # of the objective, then the constraints, then the attributes
    linear: Array | None
    dual_rules: list[DualRule]  # one for each constraint
    all_finite: bool  # no constant in the problem has a NaN or an infinity
    lowered_terms: LoweredTerms


def check_orders(problem: cp.Problem) -> None:
    """Raise if a variable or cone is too large for an eigendecomposition, from its shape alone."""
    cones = [constraint for constraint in problem.constraints if kind(constraint) == "PSD"]
    for matrix in (*problem.variables(), *cones):
        if len(matrix.shape) > 1:
            require_order(min(matrix.shape[-2:]))


def ordered_variables(problem: cp.Problem) -> list[cp.Variable]:
    """The variables in the order of their blocks. Those that may not have exactly one come last."""
    return sorted(distinct_variables(problem), key=lambda v: len(v.shape) > 2 or 0 in v.shape)


def read_problem(
    problem: cp.Problem, folding: Folding, clears_noise: bool = False
) -> ProblemReading:
    """Read the objective, the constraints and the variables' attributes as pieces.

    `folding` names the plain variables to treat as symmetric. With `clears_noise`, constants that
    are only rounding error are set to zero.
    """
    interpreter = Interpreter(ordered_variables(problem), folding, clears_noise)
    with np.errstate(over="call", call=interpreter.note_overflow):
        return _read_with(interpreter, problem)


def _read_with(interpreter: Interpreter, problem: cp.Problem) -> ProblemReading:
    """The work of `read_problem`, once the interpreter has numbered the variables' unknowns."""
    objective = interpreter.affine(problem.objective.expr).real()
    if isinstance(problem.objective, cp.Maximize):
        objective = objective.scale(-1.0)
    atoms, affine_part = objective.split_atoms()
    reader = SumReader(interpreter, "the objective")
    if atoms is not None:
        reader.read(atoms)

    pieces = reader.pieces
    lowered_terms = LoweredTerms(dict(interpreter.lowered), interpreter.merged)
    owners = [problem.objective] * len(pieces)
    dual_rules = _read_constraints(interpreter, problem.constraints, pieces, owners)
    _read_implied(interpreter, pieces, owners)

    linear = None
    linear_parts = tuple(part for term in (affine_part, *reader.linear) for part in term.parts)
    if linear_parts:
        linear = np.zeros(interpreter.width)
        add_transposed(linear, linear_parts, 1.0)

    if not interpreter.all_finite:
        has_finite_slope = linear is None or np.isfinite(linear).all()
        if not (has_finite_slope and np.isfinite(affine_part.constant).all()):
            raise finite.not_finite("the objective", problem.objective)
        for piece, owner in zip(pieces, owners, strict=True):
            finite.check_piece(piece, interpreter.blocks, owner)

    for variable in (*problem.variables(), *interpreter.auxiliaries):
        pieces += read_attributes(interpreter, variable)
    return ProblemReading(
        interpreter.blocks,
        interpreter.places,
        interpreter.width,
        pieces,
        linear,
        dual_rules,
        interpreter.all_finite,
        lowered_terms,
    )


def _read_constraints(
    interpreter: Interpreter,
    constraints: list[cp.Constraint],
    pieces: list[Piece],
    owners: list[finite.Owner],
) -> list[DualRule]:
    """Read the constraints, and return the rule for each one's dual.

    Their pieces are appended to `pieces`, and the constraint of each new piece to `owners`.
    Constraints of one form, such as a loop makes, share their pieces.
    """
    constant_rows = ConstantRows(tuple(pieces), interpreter.width)
    # By the number of a batch's first constraint: the numbers of all, and their rows end to end.
    batches = {
        batch[0]: (batch, rows) for batch, rows in merged_constraints(interpreter, constraints)
    }
    rules: dict[int, DualRule] = {}
    for k, constraint in enumerate(constraints):
        if k in rules:
            continue
        reader = ConstraintReader(interpreter, constant_rows, constraint, f"constraint {k}")
        first = len(pieces)
        if k in batches:
            batch, rows = batches[k]
            has_atoms = rows.split_atoms()[0] is not None
            new_pieces, duals = reader.read_batch([constraints[j] for j in batch], rows)
            piece_numbers = range(first, first + len(new_pieces))
            for j, (formula, dual_rows) in zip(batch, duals, strict=True):
                shape = dual_shape(constraints[j], {}) if has_atoms else constraint.shape
                rules[j] = DualRule(piece_numbers, formula, shape, dual_rows)
        else:
            new_pieces, formula, own_shape = reader.read()
            shape = constraint.shape if own_shape is None else own_shape
            rules[k] = DualRule(range(first, first + len(new_pieces)), formula, shape)
        hold(sum(piece.argument.bytes for piece in new_pieces))
        pieces += new_pieces
        owners += [constraint] * len(new_pieces)
    return [rules[k] for k in range(len(constraints))]


def _read_implied(
    interpreter: Interpreter, pieces: list[Piece], owners: list[finite.Owner]
) -> None:
    """Append the pieces of the constraints that lowering has made. Reading those may make more."""
    while True:
        for atom in interpreter.unread_with_domain():
            lowered(interpreter, atom)
        implied, interpreter.implied = interpreter.implied, []
        if not implied:
            return
        constant_rows = ConstantRows(tuple(pieces), interpreter.width)
        for constraint, origin in implied:
            label = f"the conic form of {title(origin)}"
            reader = ConstraintReader(
                interpreter, constant_rows, constraint, label, is_implied=True
            )
            new_pieces = reader.read().pieces
            hold(sum(piece.argument.bytes for piece in new_pieces))
            pieces += new_pieces
            owners += [origin] * len(new_pieces)


def blocks_read(starts: Array, parts: Iterable[Part]) -> Array:
    """The ascending numbers of the blocks that a linear map reads, from where each block starts."""
    columns = np.concatenate([np.zeros(0, int), *unknowns_read(tuple(parts))])
    numbers = starts.searchsorted(columns, "right") - 1
    if numbers.size < starts.size:  # sorting a few is faster than counting over all blocks
        return np.unique(numbers)
    return np.flatnonzero(np.bincount(numbers))


def without_pieces(reading: ProblemReading, removed: Iterable[int]) -> ProblemReading:
    """A copy in which the `removed` pieces have no rows, so that the others keep their numbers."""
    pieces = reading.pieces.copy()
    for k in removed:
        pieces[k] = pieces[k]._replace(argument=constant_affine(0.0, (0,)), function=ZERO)
    return replace(reading, pieces=pieces)


def lagrangian_gradient(
    reading: ProblemReading, numbers: Iterable[int], multipliers: Multipliers, x: Array | None
) -> Array:
    """linear + Σ Aₖᵀyₖ over the pieces k in `numbers`, with their maps Aₖ and multipliers yₖ.

    A sum of squares has no multiplier, and takes its gradient at x for yₖ. Without x, as for a
    certificate of infeasibility, those and the linear term are left out.
    """
    gradient = np.zeros(reading.width)
    if x is not None and reading.linear is not None:
        gradient += reading.linear
    for k in numbers:
        piece = reading.pieces[k]
        y = multipliers.get(k)
        if y is None and x is not None:
            y = gradient_of_squares(piece, x)
        if y is not None:
            add_transposed(gradient, piece.argument.parts, np.conj(y))
    return gradient


def gradient_of_squares(piece: Piece, x: Array) -> Array | None:
    """The gradient of Σ w z², or of its root, at the piece's argument z = A x + b.

    The result is None, which stands for zero, for other functions and for a root at z = 0.
    """
    if not piece.function.squares:
        return None
    weight, is_root = piece.function.squares
    argument = piece.argument
    z = apply_parts(argument.parts, x, argument.size).real + argument.constant
    if not is_root:
        return 2 * weight * z
    if norm(z) > ZERO_NORM * np.linalg.norm(argument.constant):
        return weight * z / piece.function.value(z)
    return None
