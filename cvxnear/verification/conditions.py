"""A constraint as g(x) = 0, or as -g(x) in a self-dual cone."""

from typing import Literal

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxnear.verification import arrays
from cvxnear.verification.arrays import Array, Unit, dense, finite, hermitian
from cvxnear.verification.atoms import kind_of
from cvxnear.verification.covers import cover
from cvxnear.verification.linear import unbroadcast
from cvxnear.verification.tape import Node, Values

ConeName = Literal["zero", "entrywise", "semidefinite", "second-order", "other"]
CONES: dict[type, tuple[ConeName, int]] = {
    cp.constraints.Equality: ("zero", 1),
    cp.constraints.Zero: ("zero", 1),
    cp.constraints.Inequality: ("entrywise", 1),
    cp.constraints.NonPos: ("entrywise", 1),
    cp.constraints.NonNeg: ("entrywise", -1),
    cp.constraints.PSD: ("semidefinite", -1),
    cp.constraints.SOC: ("second-order", -1),
}


class Condition:
    """A constraint, with g = sign · Σ sides. Its term in the Lagrangian is ⟨dual, g⟩.

    `sides` are (left, right) of a comparison, or else the constraint's own arguments.
    """

    def __init__(self, constraint: cp.Constraint, position: int, sides: list[Node]) -> None:
        self.constraint, self.position, self.sides = constraint, position, sides
        self.cone, self.sign = CONES.get(type(constraint), ("other", 1))
        self.shape = sides[0].expr.shape if self.cone == "second-order" else constraint.shape

    def value(self, values: Values) -> Array:
        g = values[self.sides[0]]
        g = g - values[self.sides[1]] if len(self.sides) == 2 else self.sign * g
        return hermitian(g) if self.cone == "semidefinite" else np.asarray(g)

    def spread(self, errors: Values) -> Array:
        return sum((errors[side] for side in self.sides if side in errors), np.zeros(self.shape))

    def magnitude(self, values: Values) -> Array:
        """The larger side of each row."""
        first, last = (np.abs(finite(values[self.sides[k]])) for k in (0, -1))
        return np.maximum(first, last)

    def level(self, unit: Array) -> Unit:
        """The least unit above this one by which the cone can be divided and stay the same cone."""
        if self.cone == "semidefinite":
            return cover(unit)
        return unit.max(axis=0) if self.cone == "second-order" else unit

    def negative_part(self, a: Array) -> Array:
        """What is left of `a` after its projection on the cone of the multipliers."""
        if self.cone == "semidefinite":
            return arrays.negative_part(a)
        if self.cone == "second-order":
            return arrays.second_order_negative_part(a)
        return np.minimum(a.real, 0) if self.cone == "entrywise" else np.zeros(self.shape)

    def dual_violation(self, dual: Array) -> Unit:
        if self.cone == "semidefinite":
            return arrays.indefiniteness(dual)
        return self.negative_part(dual)

    def violation(self, values: Values, unit: Unit) -> Array:
        if self.cone == "other":
            copy = self.constraint.copy([cp.Constant(values[side]) for side in self.sides])
            return np.abs(copy.residual) / unit
        slack = -self.value(values) / unit
        return np.abs(slack if self.cone == "zero" else self.dual_violation(slack))

    def dual(self) -> Array | None:
        value = None if self.cone == "other" else dual_of(self.constraint)
        if value is None:
            return None
        if value.size != np.prod(self.shape):
            return np.full(self.shape, np.nan)
        value = value.reshape(self.shape, order="F")
        return hermitian(value) if self.cone == "semidefinite" else value


Duals = dict[Condition, Array]


def seeds_of(duals: Duals) -> list[tuple[Node, Array]]:
    """Σ ⟨dual, g⟩ as weights on the nodes of the tape."""
    return [
        (side, unbroadcast(sign * dual, side.expr.shape))
        for c, dual in duals.items()
        for side, sign in zip(c.sides, (c.sign, -1), strict=False)
    ]


def absolute_seeds(weights: Duals) -> list[tuple[Node, Array]]:
    """A weight for each row of each constraint, put on both of its sides with a plus sign."""
    return [(side, np.abs(seed)) for side, seed in seeds_of(weights)]


def sides_of(constraint: cp.Constraint) -> list[cp.Expression]:
    """The constraint's arguments. Second-order cones become the columns (t, x) of one matrix."""
    if type(constraint) is not cp.constraints.SOC:
        return constraint.args
    t, x = constraint.args
    columns = x.T if constraint.axis == 1 else x
    return [cp.vstack([cp.reshape(a, (a.size // t.size, t.size), order="F") for a in (t, columns)])]


def dual_of(constraint: cp.Constraint) -> Array | None:
    """The dual now in a constraint, laid out as `sides_of` lays out its arguments."""
    parts = [variable.value for variable in constraint.dual_variables]
    if any(part is None for part in parts):
        return None
    if type(constraint) is not cp.constraints.SOC:
        return dense(parts[0])
    t, x = map(dense, parts)
    if not t.size or x.size % t.size:
        return np.array(np.nan)
    columns = x.T if constraint.axis == 1 else x
    return np.vstack([t.ravel(), columns.reshape(-1, t.size, order="F")])


def as_cone(constraint: cp.Constraint) -> cp.Constraint | None:
    """A constant limit on `lambda_max` or `lambda_min`, as a semidefinite constraint."""
    if type(constraint) is not cp.constraints.Inequality:
        return None
    (atom, limit), sign = constraint.args, 1
    if kind_of(limit) == "negate" and kind_of(limit.args[0]) == "lambda_max":
        atom, limit, sign = limit.args[0], atom, -1  # lambda_min(Z) is -lambda_max(-Z)
    if kind_of(atom) != "lambda_max" or atom.args[0].ndim != 2 or not limit.is_constant():
        return None
    if limit.value is None or not np.isfinite(bound := np.min(sign * dense(limit.value))):
        return None
    return atom.args[0] << bound * sp.eye_array(atom.args[0].shape[0], format="csc")
