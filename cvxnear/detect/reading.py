"""Interpret a whole problem as pieces. Everything in it is accounted for, or it is declined."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxnear.detect import finite
from cvxnear.detect.affine import constant_affine, densified
from cvxnear.detect.attributes import read_attributes
from cvxnear.detect.constant_rows import ConstantRows
from cvxnear.detect.constraints import ConstraintReader
from cvxnear.detect.interpreter import Folding, Interpreter, Place
from cvxnear.detect.loops import merged_constraints
from cvxnear.detect.objective import SumReader
from cvxnear.detect.pieces import ZERO, Piece
from cvxnear.expressions.kinds import kind
from cvxnear.expressions.trees import distinct_variables, post_order
from cvxnear.linalg.dense import Array, norm, require_order
from cvxnear.linalg.parts import Part, add_transposed, apply_parts, unknowns_read
from cvxnear.model import Block
from cvxnear.model.declined import Declined
from cvxnear.runtime.memory import hold

# Under a limit on one of these, even a linear objective is a question of nearness.
NORMS = ("abs", "norm1", "norm_inf", "Pnorm", "quad_over_lin", "sigma_max", "normNuc")
# A norm this small beside its data is zero, where zero is a subgradient.
ZERO_NORM = 1e-13


class DualRule(NamedTuple):
    pieces: range
    flat: Callable[[list[Array]], Any]  # from the multipliers of those pieces
    shape: tuple[int, ...]
    rows: Array | slice = slice(None)  # its own, in a piece that it shares with like constraints


@dataclass
class ProblemReading:
    blocks: list[Block]  # those of the problem's variables, then auxiliary ones
    places: dict[int, Place]  # of each variable, by id
    width: int
    pieces: list[Piece]
    linear: Array | None
    duals: list[DualRule]  # one for each constraint
    all_finite: bool


def check_orders(problem: cp.Problem) -> None:
    """Refuse a matrix that is too large to decompose, from the shapes alone."""
    cones = [constraint for constraint in problem.constraints if kind(constraint) == "PSD"]
    for matrix in (*problem.variables(), *cones):
        if len(matrix.shape) > 1:
            require_order(min(matrix.shape[-2:]))


def read_problem(
    problem: cp.Problem, folding: Folding, clears_noise: bool = False
) -> ProblemReading:
    interpreter = Interpreter(distinct_variables(problem), folding, clears_noise)
    with np.errstate(over="call", call=interpreter.note_overflow):
        return _read(problem, interpreter)


def _read(problem: cp.Problem, interpreter: Interpreter) -> ProblemReading:
    objective = interpreter.affine(problem.objective.expr).real()
    if isinstance(problem.objective, cp.Maximize):
        objective = objective.scale(-1.0)
    atoms, rest = objective.split_atoms()
    reader = SumReader(interpreter, "the objective")
    if atoms is not None:
        reader.read(atoms)
    is_linear = all(piece.function.is_constraint for piece in reader.pieces)
    if is_linear and not (_limits_a_norm(problem) or _costs_only_slacks(problem)):
        raise Declined("the objective is linear: it has no distance to minimise")
    pieces = reader.pieces
    owners = [problem.objective] * len(pieces)
    duals = _read_constraints(interpreter, problem.constraints, pieces, owners)
    interpreter.check_unread()
    linear = None
    if parts := tuple(part for term in (rest, *reader.linear) for part in term.parts):
        linear = np.zeros(interpreter.width)
        add_transposed(linear, parts, 1.0)
    if not interpreter.all_finite:
        if not (np.isfinite(rest.constant).all() and (linear is None or np.isfinite(linear).all())):
            raise finite.not_finite("the objective", problem.objective)
        for piece, owner in zip(pieces, owners, strict=True):
            finite.check_piece(piece, interpreter.blocks, owner)
    for variable in problem.variables():
        pieces += read_attributes(interpreter, variable)
    blocks, width = interpreter.blocks, interpreter.width
    return ProblemReading(
        blocks, interpreter.places, width, pieces, linear, duals, interpreter.all_finite
    )


def _read_constraints(
    interpreter: Interpreter,
    constraints: list[cp.Constraint],
    pieces: list[Piece],
    owners: list[finite.Owner],
) -> list[DualRule]:
    """Append their pieces to those of the objective, and to `owners` the constraint of each."""
    constants, duals = ConstantRows(tuple(pieces), interpreter.width), dict[int, DualRule]()
    merged = {own[0]: (own, rows) for own, rows in merged_constraints(interpreter, constraints)}
    for k, constraint in enumerate(constraints):
        if k in duals:
            continue
        reader = ConstraintReader(interpreter, constants, constraint, f"constraint {k}")
        if k in merged:
            numbers, rows = merged[k]
            piece, shares = reader.together([constraints[j] for j in numbers], rows)
            new, own = [piece], range(len(pieces), len(pieces) + 1)
            for j, (rule, share) in zip(numbers, shares, strict=True):
                duals[j] = DualRule(own, rule, constraint.shape, share)
        else:
            new, rule, shape = reader.read()
            own = range(len(pieces), len(pieces) + len(new))
            duals[k] = DualRule(own, rule, constraint.shape if shape is None else shape)
        hold(sum(piece.argument.bytes for piece in new))
        pieces += new
        owners += [constraint] * len(new)
    return [duals[k] for k in range(len(constraints))]


def blocks_read(starts: Array, parts: Iterable[Part]) -> Array:
    """Their numbers, ascending, for blocks with those starts."""
    columns = np.concatenate([np.zeros(0, int), *unknowns_read(tuple(parts))])
    numbers = starts.searchsorted(columns, "right") - 1
    is_few = numbers.size < starts.size
    return np.unique(numbers) if is_few else np.flatnonzero(np.bincount(numbers))


def without_pieces(reading: ProblemReading, gone: Iterable[int]) -> ProblemReading:
    """They keep their places, empty."""
    pieces = reading.pieces.copy()
    for k in gone:
        pieces[k] = pieces[k]._replace(argument=constant_affine(0.0, (0,)), function=ZERO)
    return replace(reading, pieces=pieces)


def lagrangian_gradient(
    reading: ProblemReading, chosen: Iterable[int], found: dict[int, Array], x: Array | None
) -> Array:
    """Of the linear term and the chosen pieces. Without x, of the constraints alone.

    A sum of squares has no multiplier among those `found`, and gets its own from x.
    """
    gradient = np.zeros(reading.width)
    gradient += 0.0 if x is None or reading.linear is None else reading.linear
    for k in chosen:
        (argument, function, *_), y = reading.pieces[k], found.get(k)
        if y is None and x is not None and function.squares:
            z = apply_parts(argument.parts, x, argument.size).real + argument.constant
            weight, is_root = function.squares
            if not is_root:
                y = 2 * weight * z
            elif norm(z) > ZERO_NORM * np.linalg.norm(argument.constant):
                y = weight * z / function.value(z)
        if y is not None:
            add_transposed(gradient, argument.parts, np.conj(y))
    return gradient


def _limits_a_norm(problem: cp.Problem) -> bool:
    limits = (c for c in problem.constraints if kind(c) == "Inequality")
    sides = (c.args[0] for c in limits if c.args[1].is_constant())
    return any(kind(node) in NORMS for node in post_order(sides))


def _costs_only_slacks(problem: cp.Problem) -> bool:
    """Whether the cost is a sum of nonnegative slacks, which only linear constraints read.

    That is an ℓ1 misfit in another spelling. Other linear costs often have no attained optimum,
    and a point far out can then pass the judge with a value that is only roughly right.
    """
    costed, objective = problem.objective.variables(), problem.objective
    if not (costed and all(own.attributes["nonneg"] for own in costed)):
        return False
    is_maximum = isinstance(objective, cp.Maximize)
    if not (objective.expr.is_nonpos() if is_maximum else objective.expr.is_nonneg()):
        return False
    ids = {own.id for own in costed}
    others = (c for c in problem.constraints if not _is_linear_constraint(c))
    return all(ids.isdisjoint(own.id for own in c.variables()) for c in others)


def _is_linear_constraint(constraint: cp.Constraint) -> bool:
    name = kind(constraint)
    return name == "Equality" or (name == "Inequality" and constraint.expr.is_affine())


def value_without_missing(node: cp.Expression) -> Array:
    """The value of an expression whose NaN entries all have zero weight."""
    if node.args:
        return node.numeric([value_without_missing(arg) for arg in node.args])
    value = densified(node.value)
    return np.where(np.isfinite(value), value, 0.0)
