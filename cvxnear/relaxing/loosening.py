"""One constraint that may give way: the cost of that, the amount, and the relaxed constraint."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxnear.expressions.kinds import kind
from cvxnear.expressions.trees import can_evaluate, evaluate
from cvxnear.linalg import Array, dense
from cvxnear.relaxing.epigraphs import epigraph_form

Values = dict[int, Array]  # of the variables, by id
EQUALITIES = ("Equality", "Zero")
INEQUALITIES = ("Inequality", "NonPos", "NonNeg")
BOUNDED_BELOW = ("NonNeg", "PSD")  # their `expr` must be at least zero, and not at most


def is_relaxable(constraint: cp.Constraint) -> bool:
    """Whether the constraint has a right-hand side that could move, by a measurable amount."""
    has_limit = kind(constraint) in (*EQUALITIES, *INEQUALITIES, "PSD", "SOC")
    return has_limit and all(map(can_evaluate, constraint.args))


def is_square_matrix(value: Array) -> bool:
    """Whether the array is n × n with n > 1, and so may be the value of a symmetric variable."""
    return value.ndim == 2 and value.shape[0] == value.shape[1] > 1


class Loosening(NamedTuple):
    """A constraint whose right-hand side may move, at the cost of the squared amount."""

    constraint: cp.Constraint
    is_movable: Array | bool = True  # for an equality, the entries that may give way

    @property
    def excess(self) -> cp.Expression:
        """The expression that the constraint makes zero, nonpositive or negative semidefinite."""
        constraint = self.constraint
        if kind(constraint) == "SOC":
            radius, z = constraint.args
            lengths = cp.norm(z, 2, axis=constraint.axis if z.ndim == 2 else None)
            return cp.reshape(lengths, radius.shape, order="F") - radius
        return -constraint.expr if kind(constraint) in BOUNDED_BELOW else constraint.expr

    def squared_violation(self) -> tuple[cp.Expression, list[cp.Constraint]]:
        """A cost, and constraints under which its least value is the squared violation."""
        excess = self.excess
        name = kind(self.constraint)
        if name == "PSD":
            symmetry = "hermitian" if excess.is_complex() else "symmetric"
            amount = cp.Variable(excess.shape, **{symmetry: True})
            return cp.sum_squares(amount), [amount - excess >> 0]
        if name in EQUALITIES:
            if np.all(self.is_movable):
                return cp.sum_squares(excess), []
            is_fixed = ~np.array(self.is_movable)
            return cp.sum_squares(excess[self.is_movable]), [excess[is_fixed] == 0]

        zeros = {variable.id: np.zeros(variable.shape) for variable in excess.variables()}
        at_zero = evaluate(excess, zeros)  # about minus the right-hand side
        size = dense.largest(at_zero[np.isfinite(at_zero)]) or 1.0
        excess, constraints = epigraph_form(excess, size)
        if not (at_zero > -np.inf).all():  # an infinite bound has no place in a sum of squares
            amount = cp.Variable(excess.shape)
            return cp.sum_squares(amount), [excess <= amount, *constraints]
        return cp.sum_squares(cp.pos(excess)), constraints

    def amount(self, values: Values, errors: Values) -> Array:
        """By how much the variables' values violate the constraint, in its shape.

        A violation counts as zero if adding the `errors` to the values changes it by as much.
        For a cone, the amount is the positive semidefinite part of the excess.
        """
        name = kind(self.constraint)
        excess = evaluate(self.excess, values)
        perturbed = evaluate(self.excess, {k: value + errors[k] for k, value in values.items()})
        with np.errstate(invalid="ignore"):
            error = np.nan_to_num(np.abs(perturbed - excess))
        if name == "PSD":
            eigenvalues, vectors = np.linalg.eigh((excess + excess.conj().T) / 2)
            positive = np.where(eigenvalues > np.linalg.norm(error), eigenvalues, 0.0)
            return vectors * positive @ vectors.conj().T
        if name in EQUALITIES:
            violation = np.where(self.is_movable, excess, 0)
        else:
            violation = np.maximum(excess, 0)
        # Curved constraints that are just met touch in a single point, so they get a margin.
        margin = 0.0 if self.excess.is_affine() else error
        return np.where(np.abs(violation) > error, violation + margin, 0.0)

    def relaxed(self, amount: Array) -> cp.Constraint:
        """A constraint of the same type that is looser by the amount; if that is zero, this one."""
        constraint = self.constraint
        name = kind(constraint)
        if not amount.any():
            return constraint
        if name == "SOC":
            return cp.SOC(constraint.args[0] + amount, constraint.args[1], constraint.axis)
        if name in ("Equality", "Inequality"):
            return type(constraint)(constraint.args[0], constraint.args[1] + amount)
        shift = amount if name in BOUNDED_BELOW else -amount
        return type(constraint)(constraint.expr + shift)
