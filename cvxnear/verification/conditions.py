"""A constraint in the standard form g(x) = 0, or -g(x) in a cone."""

from typing import Literal, TypeVar

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxnear.verification import convex_sets, curved_cones
from cvxnear.verification.arrays import Array, Unit, dense, finite, hermitian, inner
from cvxnear.verification.atoms import kind_of
from cvxnear.verification.linear import unbroadcast
from cvxnear.verification.rank_one_bounds import rank_one_bound
from cvxnear.verification.tape import Node, Values

Matrix = TypeVar("Matrix", Array, cp.Expression)
ConeName = Literal[
    "zero", "entrywise", "semidefinite", "second-order", "exponential", "power", "other"
]
# The cone of each class of constraint, and the sign with which its first argument enters g.
CONES: dict[type, tuple[ConeName, int]] = {
    cp.constraints.Equality: ("zero", 1),
    cp.constraints.Zero: ("zero", 1),
    cp.constraints.Inequality: ("entrywise", 1),
    cp.constraints.NonPos: ("entrywise", 1),
    cp.constraints.NonNeg: ("entrywise", -1),
    cp.constraints.PSD: ("semidefinite", -1),
    cp.constraints.SOC: ("second-order", -1),
    cp.constraints.ExpCone: ("exponential", -1),
    cp.constraints.PowCone3D: ("power", -1),
    cp.constraints.PowConeND: ("power", -1),
}
CURVED = ("exponential", "power")  # unlike the others, these are not their own duals
IN_COLUMNS = ("second-order", *CURVED)  # g is a matrix with one of these cones in each column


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
        self.shape = sides[0].expr.shape if self.cone in IN_COLUMNS else original.shape
        if self.cone == "power":
            self.weights = _power_weights(original)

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
        A curved cone can be projected on in any positive units, if x and y share one in exp(x / y).
        """
        if self.cone == "semidefinite":
            return rank_one_bound(unit)
        if self.cone not in CURVED:
            return unit.max(axis=0) if self.cone == "second-order" else unit
        if self.cone == "exponential":
            unit = np.maximum(unit, unit[[1, 0, 2]])
        return np.where(unit > 0, unit, np.where(unit.any(axis=0), unit.max(axis=0), 1))

    def negative_part(self, a: Array, scale: Unit) -> Array:
        """`a` minus its projection on scale ∘ the dual cone. For an equality that is zero.

        `scale` comes from `cone_preserving`, so it changes only a curved cone.
        """
        if self.cone == "semidefinite":
            return convex_sets.negative_part(a)
        if self.cone == "second-order":
            return convex_sets.second_order_negative_part(a)
        if self.cone in CURVED:  # by Moreau's decomposition
            return -self._project_on_curved_cone(-a, scale)
        return np.minimum(a.real, 0) if self.cone == "entrywise" else np.zeros(self.shape)

    def _project_on_curved_cone(self, a: Array, unit: Unit) -> Array:
        """The projection of `a` on the constraint's cone, with each row divided by its unit."""
        unit = np.where(np.greater(unit, 0), unit, np.ones(self.shape))
        if self.cone == "exponential":
            return curved_cones.project_on_exponential_cones(a, unit)
        return curved_cones.project_on_power_cones(a, unit, self.weights)

    def violation(self, values: Values, unit: Unit) -> Array:
        """By how much the point in `values` violates the constraint, as a multiple of `unit`."""
        if self.cone == "other":
            copy = self.original.copy([cp.Constant(values[side]) for side in self.sides])
            return np.abs(copy.residual) / unit
        slack = -self.value(values) / unit
        if self.cone == "semidefinite":
            return np.array(convex_sets.indefiniteness(slack))
        if self.cone in CURVED:
            return np.abs(slack - self._project_on_curved_cone(slack, unit))
        return np.abs(slack if self.cone == "zero" else self.negative_part(slack, unit))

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
    """The constraint's arguments. Those of a list of cones become the columns of one matrix."""
    if not _is_in_columns(constraint):
        return constraint.args
    count = constraint.num_cones()
    parts = (_along_columns(constraint, arg) for arg in constraint.args)
    return [cp.vstack([cp.reshape(a, (a.size // count, count), order="F") for a in parts])]


def dual_of(constraint: cp.Constraint) -> Array | None:
    """The dual now in a CVXPY constraint, or None. It is laid out as `sides_of` is."""
    values = [variable.value for variable in constraint.dual_variables]
    if any(value is None for value in values):
        return None
    parts = [dense(value) for value in values]
    if not _is_in_columns(constraint):
        return parts[0]
    count = constraint.num_cones()
    if any(part.size % count for part in parts):  # misshapen
        return np.array(np.nan)
    return np.vstack([_along_columns(constraint, a).reshape(-1, count, order="F") for a in parts])


def _is_in_columns(constraint: cp.Constraint) -> bool:
    return type(constraint) in CONES and CONES[type(constraint)][0] in IN_COLUMNS


def _along_columns(constraint: cp.Constraint, part: Matrix) -> Matrix:
    """An argument or a dual of a constraint, transposed if it has one cone in each row."""
    return part.T if getattr(constraint, "axis", 0) == 1 else part


def _power_weights(constraint: cp.Constraint) -> Array:
    """The exponents of a constraint's power cones, with one cone in each column."""
    alpha = dense(constraint.alpha.value)
    weights = _along_columns(constraint, alpha).reshape(-1, constraint.num_cones(), order="F")
    return np.vstack([weights, 1 - weights]) if len(constraint.args) == 3 else weights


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
