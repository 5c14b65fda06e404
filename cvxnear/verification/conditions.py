"""A constraint in the standard form g(x) = 0, or -g(x) in a self-dual cone."""

from typing import Literal

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxnear.verification import convex_sets
from cvxnear.verification.arrays import Array, Unit, dense, finite, hermitian, inner
from cvxnear.verification.atoms import kind_of
from cvxnear.verification.linear import unbroadcast
from cvxnear.verification.rank_one_bounds import rank_one_bound
from cvxnear.verification.tape import Node, Values

ConeName = Literal["zero", "entrywise", "semidefinite", "second-order", "other"]
# The cone of each class of constraint, and the sign with which its first argument enters g.
CONES: dict[type, tuple[ConeName, int]] = {
    cp.constraints.Equality: ("zero", 1),
    cp.constraints.Zero: ("zero", 1),
    cp.constraints.Inequality: ("entrywise", 1),
    cp.constraints.NonPos: ("entrywise", 1),
    cp.constraints.NonNeg: ("entrywise", -1),
    cp.constraints.PSD: ("semidefinite", -1),
    cp.constraints.SOC: ("second-order", -1),
}


class StandardConstraint:
    """A constraint as -g(x) in a cone. Its term in the Lagrangian is ⟨dual, g⟩.

    For a comparison, `sides` are the nodes (left, right) and g = left − right. Otherwise they are
    the constraint's arguments, and g = sign · sides[0]. An entry of g is called a row.
    """

    def __init__(self, original: cp.Constraint, position: int, sides: list[Node]) -> None:
        self.original = original
        self.position = position  # in the problem's list of constraints
        self.sides = sides
        self.cone, self.sign = CONES.get(type(original), ("other", 1))
        self.shape = sides[0].expr.shape if self.cone == "second-order" else original.shape

    def value(self, values: Values) -> Array:
        """g(x), from the values of the nodes at x. For a semidefinite cone, its Hermitian part."""
        g = values[self.sides[0]]
        g = g - values[self.sides[1]] if len(self.sides) == 2 else self.sign * g
        return hermitian(g) if self.cone == "semidefinite" else np.asarray(g)

    def sum_of_sides(self, by_node: Values) -> Array:
        """Add up, row by row, the arrays that `by_node` has for this constraint's sides."""
        return sum((by_node[side] for side in self.sides if side in by_node), np.zeros(self.shape))

    def larger_side(self, values: Values) -> Array:
        """The larger of |left| and |right| in each row. An infinite side counts as zero."""
        left = np.abs(finite(values[self.sides[0]]))
        right = np.abs(finite(values[self.sides[-1]]))
        return np.maximum(left, right)

    def cone_preserving(self, unit: Array) -> Unit:
        """Raise a unit for each row to one by which the rows can be divided, keeping the cone.

        That is a matrix eeᵀ for a semidefinite cone, and one number for each second-order cone.
        """
        if self.cone == "semidefinite":
            return rank_one_bound(unit)
        return unit.max(axis=0) if self.cone == "second-order" else unit

    def negative_part(self, a: Array) -> Array:
        """`a` minus its projection on the dual cone. For an equality that is zero."""
        if self.cone == "semidefinite":
            return convex_sets.negative_part(a)
        if self.cone == "second-order":
            return convex_sets.second_order_negative_part(a)
        return np.minimum(a.real, 0) if self.cone == "entrywise" else np.zeros(self.shape)

    def outside_dual_cone(self, a: Array) -> Unit:
        """The part of `a` outside the dual cone; for a semidefinite cone, its largest entry."""
        if self.cone == "semidefinite":
            return convex_sets.indefiniteness(a)
        return self.negative_part(a)

    def violation(self, values: Values, unit: Unit) -> Array:
        """By how much the point in `values` violates the constraint, as a multiple of `unit`."""
        if self.cone == "other":
            copy = self.original.copy([cp.Constant(values[side]) for side in self.sides])
            return np.abs(copy.residual) / unit
        slack = -self.value(values) / unit
        # Every cone here but the zero cone is its own dual.
        return np.abs(slack if self.cone == "zero" else self.outside_dual_cone(slack))

    def dual(self) -> Array | None:
        """The dual now in the constraint, shaped as g. None if it has none; NaN if misshapen."""
        value = None if self.cone == "other" else dual_of(self.original)
        if value is None:
            return None
        if value.size != np.prod(self.shape):
            return np.full(self.shape, np.nan)
        value = value.reshape(self.shape, order="F")
        return hermitian(value) if self.cone == "semidefinite" else value


Duals = dict[StandardConstraint, Array]


def weighted_constraints(duals: Duals, values: Values) -> float:
    """Σ ⟨dual, g(x)⟩. A row with an infinite bound counts as zero if its dual is, else as -inf."""
    return sum(
        inner(dual, np.where(dual == 0, 0, constraint.value(values)))
        for constraint, dual in duals.items()
    )


def clip_negative(duals: Duals) -> Duals:
    """The duals with negative inequality multipliers zeroed, which keeps the Lagrangian convex."""
    return {
        constraint: np.maximum(dual.real, 0) if constraint.cone == "entrywise" else dual
        for constraint, dual in duals.items()
    }


def seeds_of(duals: Duals) -> list[tuple[Node, Array]]:
    """Σ ⟨dual, g⟩ as a weight on each side's node, from which a reverse pass can start."""
    return [
        (side, unbroadcast(sign * dual, side.expr.shape))
        for constraint, dual in duals.items()
        for side, sign in zip(constraint.sides, (constraint.sign, -1), strict=False)
    ]


def absolute_seeds(weights: Duals) -> list[tuple[Node, Array]]:
    """The absolute value of each row's weight, put on the nodes of both its sides."""
    return [(side, np.abs(seed)) for side, seed in seeds_of(weights)]


def sides_of(constraint: cp.Constraint) -> list[cp.Expression]:
    """The constraint's arguments. Second-order cones become the columns (t, x) of one matrix."""
    if type(constraint) is not cp.constraints.SOC:
        return constraint.args
    t, x = constraint.args
    columns = x.T if constraint.axis == 1 else x
    return [cp.vstack([cp.reshape(a, (a.size // t.size, t.size), order="F") for a in (t, columns)])]


def dual_of(constraint: cp.Constraint) -> Array | None:
    """The dual now in a CVXPY constraint, or None. Second-order cones become columns (t, x)."""
    parts = [variable.value for variable in constraint.dual_variables]
    if any(part is None for part in parts):
        return None
    if type(constraint) is not cp.constraints.SOC:
        return dense(parts[0])
    t, x = map(dense, parts)
    if not t.size or x.size % t.size:  # misshapen
        return np.array(np.nan)
    columns = x.T if constraint.axis == 1 else x
    return np.vstack([t.ravel(), columns.reshape(-1, t.size, order="F")])


def eigenvalue_limit_as_cone(constraint: cp.Constraint) -> cp.Constraint | None:
    """Rewrite lambda_max(Z) ≤ t or lambda_min(Z) ≥ t, for a constant t, as Z ⪯ tI or -Z ⪯ -tI.

    Returns None for any other constraint.
    """
    if type(constraint) is not cp.constraints.Inequality:
        return None
    atom, limit = constraint.args
    sign = 1
    if kind_of(limit) == "negate" and kind_of(limit.args[0]) == "lambda_max":
        atom, limit = limit.args[0], atom  # CVXPY writes lambda_min(Z) as -lambda_max(-Z)
        sign = -1
    if kind_of(atom) != "lambda_max" or atom.args[0].ndim != 2:
        return None
    if not limit.is_constant() or limit.value is None:
        return None
    bound = np.min(sign * dense(limit.value))
    if not np.isfinite(bound):
        return None
    matrix = atom.args[0]
    return matrix << bound * sp.eye_array(matrix.shape[0], format="csc")
