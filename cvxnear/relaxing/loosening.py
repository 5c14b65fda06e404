"""One constraint that may give way: the cost of that, the amount, and the relaxed constraint."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxnear.expressions.kinds import describe, kind, title
from cvxnear.expressions.trees import evaluate
from cvxnear.linalg import Array, dense
from cvxnear.relaxing.epigraphs import with_helpers

Values = dict[int, Array]  # of the variables, by id
EQUALITIES, INEQUALITIES = ("Equality", "Zero"), ("Inequality", "NonPos", "NonNeg")


def is_relaxable(constraint: cp.Constraint) -> bool:
    return kind(constraint) in (*EQUALITIES, *INEQUALITIES, "PSD", "SOC")


class Loosening(NamedTuple):
    constraint: cp.Constraint
    movable: Array | bool = True  # for an equality, the entries that may give way

    @classmethod
    def of(cls, constraint: cp.Constraint) -> "Loosening":
        if not is_relaxable(constraint):
            text = f"{describe(constraint)} is of type {title(constraint)}"
            raise ValueError(f"{text}, which has no limit to move")
        return cls(constraint)

    @property
    def excess(self) -> cp.Expression:
        """What must be zero, or at most zero, or negative semidefinite."""
        constraint = self.constraint
        if kind(constraint) == "SOC":
            radius, z = constraint.args
            lengths = cp.norm(z, 2, axis=constraint.axis if z.ndim == 2 else None)
            return cp.reshape(lengths, radius.shape, order="F") - radius
        return -constraint.expr if kind(constraint) in ("NonNeg", "PSD") else constraint.expr

    def stated(self) -> tuple[cp.Expression, list[cp.Constraint]]:
        """The square of the amount, and the constraints that this needs."""
        excess, name = self.excess, kind(self.constraint)
        if name == "PSD":
            shape = {"hermitian" if excess.is_complex() else "symmetric": True}
            amount = cp.Variable(excess.shape, **shape)
            return cp.sum_squares(amount), [amount - excess >> 0]
        if name in EQUALITIES and np.all(self.movable):
            return cp.sum_squares(excess), []
        if name in EQUALITIES:
            return cp.sum_squares(excess[self.movable]), [excess[~np.array(self.movable)] == 0]
        zeros = {variable.id: np.zeros(variable.shape) for variable in excess.variables()}
        limit = evaluate(excess, zeros)
        bounded = limit > -np.inf
        size = dense.largest(limit[np.isfinite(limit)]) or 1.0
        excess, needed = with_helpers(excess, size)
        if not bounded.all():  # an infinite bound has no place in a sum of squares
            amount = cp.Variable(excess.shape)
            return cp.sum_squares(amount), [excess <= amount, *needed]
        return cp.sum_squares(cp.pos(excess)), needed

    def amount(self, values: Values, noise: Values) -> Array:
        """By how much the values violate it. No more than their `noise` can explain is nothing."""
        excess, name = evaluate(self.excess, values), kind(self.constraint)
        moved = evaluate(self.excess, {k: value + noise[k] for k, value in values.items()})
        with np.errstate(invalid="ignore"):
            error = np.nan_to_num(np.abs(moved - excess))
        if name == "PSD":
            eigenvalues, vectors = np.linalg.eigh((excess + excess.conj().T) / 2)
            kept = np.where(eigenvalues > np.linalg.norm(error), eigenvalues, 0.0)
            return vectors * kept @ vectors.conj().T
        excess = np.where(self.movable, excess, 0) if name in EQUALITIES else np.maximum(excess, 0)
        # Curved limits that are just met touch in a single point, however much room the cones have.
        room = 0.0 if self.excess.is_affine() else error
        return np.where(np.abs(excess) > error, excess + room, 0.0)

    def relaxed(self, amount: Array) -> cp.Constraint:
        constraint, name = self.constraint, kind(self.constraint)
        if not amount.any():
            return constraint
        if name == "SOC":
            return cp.SOC(constraint.args[0] + amount, constraint.args[1], constraint.axis)
        if name in ("Equality", "Inequality"):
            return type(constraint)(constraint.args[0], constraint.args[1] + amount)
        return type(constraint)(
            constraint.expr + (amount if name in ("NonNeg", "PSD") else -amount)
        )
