"""Read CVXPY's second-order, exponential and power cone constraints, each as one array of cones."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxnear.detect import affine
from cvxnear.detect.affine import Affine
from cvxnear.detect.interpreter import Interpreter
from cvxnear.detect.linear_atoms import numbering
from cvxnear.detect.lowering import without_atoms
from cvxnear.detect.pieces import are_equal
from cvxnear.expressions.kinds import kind
from cvxnear.linalg import Array
from cvxnear.linalg.entries import accumulate
from cvxnear.model.functions import (
    ConeProduct,
    ExponentialCone,
    PowerCone,
    RotatedCone,
    SecondOrder,
)
from cvxnear.model.problem import AUXILIARY

KINDS = ("SOC", "RSOC", "ExpCone", "PowCone3D", "PowConeND")


class Cones(NamedTuple):
    """A constraint as `function` of some entries of `stacked`, which starts with its arguments."""

    stacked: Affine
    positions: Array  # in `stacked`, with a row for each cone
    function: ConeProduct

    @property
    def argument(self) -> Affine:
        return self.stacked.take(self.positions.ravel())


def read_cones(interpreter: Interpreter, constraint: cp.Constraint) -> Cones:
    """A constraint of one of the KINDS. A complex entry stands for its modulus, as in CVXPY."""
    name = kind(constraint)
    arguments = [_real_argument(interpreter, arg) for arg in constraint.args]
    stacked = affine.concatenate(arguments)
    starts = np.cumsum([0] + [argument.size for argument in arguments])
    numbers = [start + numbering(a.shape) for start, a in zip(starts, arguments, strict=False)]
    if name == "PowConeND":
        return _chain_of_power_cones(interpreter, constraint, stacked, *numbers)
    if name in ("SOC", "RSOC"):
        *heads, tails = numbers
        tails = _by_cone(tails, constraint, heads[0].size)
        positions = np.column_stack([*(head.ravel() for head in heads), tails])
        function = SecondOrder if name == "SOC" else RotatedCone
        return Cones(stacked, positions, function(positions.shape[1]))
    positions = np.column_stack([entries.ravel() for entries in numbers])
    if name == "ExpCone":
        return Cones(stacked, positions, ExponentialCone())
    alpha = np.resize(constraint.alpha.value, len(positions))
    return Cones(stacked, positions, PowerCone(alpha.repeat(3)))


def duals_of_arguments(positions: Array, size: int, multiplier: Array) -> Array:
    """The duals of a constraint's arguments end to end, which have `size` entries in all."""
    return -accumulate(positions.ravel(), multiplier, max(size, positions.max() + 1))[:size]


def as_rotated(interpreter: Interpreter, constraint: cp.Constraint, cones: Cones) -> Cones:
    """‖(a − b, z)‖ ≤ a + b as ‖z‖² ≤ 4ab, which is what CVXPY means. Other cones are unchanged."""
    head = constraint.args[0]
    while kind(head) == "reshape":
        head = head.args[0]
    is_sum = kind(constraint) == "SOC" and kind(head) == "AddExpression" and len(head.args) == 2
    count, length = cones.positions.shape
    if not (is_sum and length > 2):
        return cones
    by_columns = numbering(head.shape).ravel(order="F")
    a, b = (interpreter.affine(arg).broadcast(head.shape).take(by_columns) for arg in head.args)
    difference = affine.add([a, b.scale(-1.0)], (count,))
    first_tails = cones.stacked.take(cones.positions[:, 1])
    if not are_equal(difference, first_tails, interpreter.random_points):
        return cones
    stacked = affine.concatenate([cones.stacked, a, b.scale(2.0)])
    heads = cones.stacked.size + numbering((2, count)).T
    return Cones(stacked, np.hstack([heads, cones.positions[:, 2:]]), RotatedCone(length))


def _real_argument(interpreter: Interpreter, argument: cp.Expression) -> Affine:
    value = interpreter.affine(argument)
    if value.is_complex and argument.is_complex():
        value = interpreter.affine(cp.abs(argument))
    return without_atoms(interpreter, value.real())._replace(shape=argument.shape)


def _by_cone(entries: Array, constraint: cp.Constraint, count: int) -> Array:
    """The entries with a row for each of `count` cones, which run along the constraint's axis."""
    if entries.ndim < 2:
        return entries.reshape(count, -1)
    along_last = np.moveaxis(entries, constraint.axis, -1)
    return along_last.reshape(count, -1, order="F")


def _chain_of_power_cones(
    interpreter: Interpreter, constraint: cp.Constraint, stacked: Affine, w: Array, z: Array
) -> Cones:
    """|z| ≤ Π wₖ^αₖ as three-entry cones (wₖ, tₖ₊₁, tₖ), with t₀ = z and the last w as the last t.

    `w` and `z` are the positions of those arguments in `stacked`.
    """
    w = _by_cone(w, constraint, z.size)
    alpha = _by_cone(np.asarray(constraint.alpha.value), constraint, z.size)
    count, factors = w.shape
    links = stacked.size + numbering((count, factors - 2))
    if links.size:
        stacked = affine.concatenate([stacked, interpreter.add_block(AUXILIARY, (links.size,))])
    t = np.column_stack([z.ravel(), links, w[:, -1]])
    positions = np.stack([w[:, :-1], t[:, 1:], t[:, :-1]], axis=2).reshape(-1, 3)
    remaining = alpha[:, ::-1].cumsum(axis=1)[:, ::-1]
    return Cones(stacked, positions, PowerCone((alpha / remaining)[:, :-1].repeat(3)))
