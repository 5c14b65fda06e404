"""Read each constraint as pieces, with the rule that turns their multipliers into its dual."""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxnear.detect import affine
from cvxnear.detect.affine import Affine, constant_affine
from cvxnear.detect.interpreter import Interpreter
from cvxnear.detect.objective import SumReader, is_modulus
from cvxnear.detect.pieces import (
    NONPOSITIVE,
    ZERO,
    Piece,
    affine_argument,
    cone,
    eigenvalue_ceiling,
)
from cvxnear.detect.rounding import real_equations
from cvxnear.expressions.kinds import describe, kind, title
from cvxnear.kernels import Array, dense
from cvxnear.kernels.entries import Entries, accumulate
from cvxnear.model.functions import Ball
from cvxnear.reporting.notices import Declined


class Reading(NamedTuple):
    pieces: list[Piece]
    dual: Callable[[list[Array]], Array | float]  # from the pieces' multipliers to the flat dual
    shape: tuple[int, ...] = ()  # of the dual, where that is not the constraint's


def _first(multipliers: list[Array]) -> Array:
    return multipliers[0]


def read_constraint(interpreter: Interpreter, constraint: cp.Constraint, label: str) -> Reading:
    name = kind(constraint)
    if name == "SOC":
        return _second_order(interpreter, constraint, label)
    if name not in ("Equality", "Zero", "Inequality", "NonPos", "NonNeg", "PSD"):
        raise Declined(f"{label} is of type {title(constraint)}")
    expression = interpreter.affine(constraint.expr)
    if name == "PSD":
        part = np.real if expression.is_complex and constraint.expr.is_real() else np.asarray
        return Reading([cone(expression, label, constraint)], lambda ys: -part(ys[0]))
    if name not in ("Equality", "Zero"):
        expression = expression.scale(-1.0) if name == "NonNeg" else expression
        return _nonpositive(interpreter, expression.real(), label, constraint)
    return _equality(interpreter, expression, label, constraint)


def _equality(
    interpreter: Interpreter, expression: Affine, label: str, origin: cp.Constraint
) -> Reading:
    size, has_imaginary = expression.size, expression.is_complex
    is_complex = has_imaginary and origin.expr.is_complex()
    if has_imaginary or expression.is_factored:
        scale = np.max(np.abs(expression.constant), initial=0.0)
        expression = real_equations(expression, is_complex, interpreter.points, scale)
    piece = Piece(expression, ZERO, label, origin)
    return Reading([piece], (lambda ys: ys[0][:size] + 1j * ys[0][size:]) if is_complex else _first)


def _second_order(interpreter: Interpreter, constraint: cp.Constraint, label: str) -> Reading:
    """One cone ‖z‖ ≤ t with a constant t. Its dual is that of t, followed by that of z."""
    radius, argument = (interpreter.affine(arg) for arg in constraint.args)
    limit, is_complex = np.sum(radius.constant), constraint.args[1].is_complex()
    if radius.parts or radius.size > 1 or is_complex or not 0 <= limit < np.inf:
        raise Declined(f"{label} is of type SOC, and not one real ball with a constant radius")
    ball = Piece(argument.real(), Ball(float(limit)), label, constraint)
    return Reading([ball], lambda ys: np.append(dense.norm(ys[0]), -ys[0]), (1 + argument.size,))


def _nonpositive(
    interpreter: Interpreter, expression: Affine, label: str, origin: cp.Constraint
) -> Reading:
    """expression ≤ 0."""
    atoms, rest = expression.split_atoms()
    if atoms is None or not atoms.columns.size:
        return Reading([Piece(rest, NONPOSITIVE, label, origin)], _first)
    atom, start = interpreter.atom_at(atoms.columns.min())
    interpreter.accounted.add(id(atom))
    alone = (
        atoms.columns.max() < start + atom.size and not (np.diff(atoms.row_numbers()) == 0).any()
    )
    own = atoms._replace(columns=atoms.columns - start)
    own = own._replace(rows=None) if alone and own.columns.size == rest.size else own
    name = "abs" if kind(atom) == "norm1" and atom.size == atom.args[0].size else kind(atom)
    if alone and name in ("abs", "maximum", "minimum") and not is_modulus(atom):
        cases = [
            case.broadcast(atom.shape).transform(own, rest.shape)
            for case in _cases(interpreter, atom)
        ]
        readings = [
            _nonpositive(interpreter, affine.add([c, rest], rest.shape), label, origin)
            for c in cases
        ]
        return _each(readings, None, rest.size)
    if alone and name in ("max", "min", "norm_inf") and own.rows is None:
        return _reduction(interpreter, atom, own, rest, label, origin)
    if (
        alone
        and name == "power"
        and (reading := _square(interpreter, atom, own, rest, label, origin))
    ):
        return reading
    if alone and name == "lambda_max" and rest.size == 1:
        factor = float(np.sum(own.values))
        pieces = eigenvalue_ceiling(interpreter, atom, factor, rest.scale(-1.0), label)
        if np.all(rest.constant == -np.inf):
            return Reading(pieces[1:], lambda ys: 0.0)
        diagonal = slice(None, None, atom.args[0].shape[0] + 1)
        return Reading(pieces, lambda ys: -ys[0][diagonal].real.sum())
    if rest.size == 1 and not rest.parts:
        return _ball(interpreter, atoms, -float(np.sum(rest.constant)), label, origin)
    raise Declined(f"{label} has the term {describe(atom)} ({title(atom)})")


def _cases(interpreter: Interpreter, atom: cp.Expression) -> list[Affine]:
    """The expressions of which the atom takes the largest, or the smallest."""
    if kind(atom) in ("abs", "norm1", "norm_inf"):
        argument = affine_argument(interpreter, atom.args[0], atom, real=True)
        return [argument, argument.scale(-1.0)]
    return [interpreter.affine(arg) for arg in atom.args]


def _square(
    interpreter: Interpreter,
    atom: cp.Expression,
    own: Entries,
    rest: Affine,
    label: str,
    origin: cp.Constraint,
) -> Reading | None:
    """w z² ≤ a positive constant, entry by entry, is a pair of bounds on z."""
    if atom.p.value != 2 or own.rows is not None or rest.parts or atom.args[0].is_complex():
        return None
    atoms, argument = interpreter.affine(atom.args[0]).split_atoms()
    if atoms is not None or not (np.all(rest.constant < 0) and np.all(own.values > 0)):
        return None
    radius = np.sqrt(-rest.constant / own.values)
    chosen, rate = argument.real().take(own.columns), 2 * own.values * radius
    sides = (z._replace(constant=z.constant - radius) for z in (chosen, chosen.scale(-1.0)))
    pieces = [Piece(side, NONPOSITIVE, label, origin) for side in sides]
    return Reading(pieces, lambda ys: (ys[0] + ys[1]) / rate)


def _reduction(
    interpreter: Interpreter,
    atom: cp.Expression,
    own: Entries,
    rest: Affine,
    label: str,
    origin: cp.Constraint,
) -> Reading:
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
        for case in _cases(interpreter, atom)
    ]
    readings = [_nonpositive(interpreter, e, label, origin) for e in expressions]
    return _each(readings, owners, rest.size)


def _each(readings: list[Reading], owners: Array | None, size: int) -> Reading:
    """Several constraints that together make one, whose dual is the sum of theirs."""
    counts, rules = [len(r.pieces) for r in readings], [r.dual for r in readings]

    def dual(ys: list[Array]) -> Array:
        ends = np.cumsum(counts)
        total = sum(
            rule(ys[end - n : end]) for rule, n, end in zip(rules, counts, ends, strict=True)
        )
        return (
            np.atleast_1d(total)
            if owners is None
            else accumulate(owners, np.atleast_1d(total), size)
        )

    return Reading([piece for reading in readings for piece in reading.pieces], dual)


def _ball(
    interpreter: Interpreter, atoms: Entries, limit: float, label: str, origin: cp.Constraint
) -> Reading:
    """A norm, or a sum of squares, that is at most `limit`."""
    reader = SumReader(interpreter, label)
    reader.read(atoms)
    forms = [form for piece in reader.pieces if (form := piece.function.squares)]
    squared = not any(is_root for _, is_root in forms)
    if len(forms) < len(reader.pieces) or not (squared or len(forms) == 1):
        raise Declined(f"{label} bounds something other than one norm or a sum of squares")
    # CVXPY's compiler gives `sum_squares` one axis, and its dual keeps that.
    has_axis = any(kind(piece.origin) == "quad_over_lin" for piece in reader.pieces)
    shape = origin.shape or (1,) * has_axis
    if not forms or not 0 <= limit < np.inf:
        return Reading(
            [Piece(constant_affine(-limit, (1,)), NONPOSITIVE, label, origin)], _first, shape
        )
    if squared and limit == 0:
        raise Declined(f"{label} bounds a sum of squares by zero, which has no multiplier")
    pairs = zip(reader.pieces, forms, strict=True)
    argument = affine.concatenate([p.argument.scale(np.sqrt(w)) for p, (w, _) in pairs])
    radius, rate = (limit**0.5, 2 * limit**0.5) if squared else (limit, 1.0)
    ball = Piece(argument, Ball(radius), label, origin)
    return Reading([ball], lambda ys: dense.norm(ys[0]) / rate, shape)
