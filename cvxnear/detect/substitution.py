"""Undo an epigraph: minimising t subject to f(X) ≤ t is minimising f(X).

As a constraint, f would need a cone. In the objective it keeps its own prox, or is a distance.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxnear.expressions.kinds import kind
from cvxnear.expressions.shapes import dual_shape
from cvxnear.expressions.trees import distinct_variables, evaluate, post_order
from cvxnear.linalg import Array


class Substitution(NamedTuple):
    """The scalar `variable` stands on the right of `constraint`, and otherwise only costs."""

    variable: cp.Variable
    constraint: cp.Constraint
    price: float  # of the variable in the objective, and so the sum of the constraint's dual
    least: cp.Expression  # the least value that the constraint allows the variable

    def dual(self, multiplier: Array | None) -> Array:
        """From the multiplier of `least`, which is needed if that is a maximum norm."""
        if self.constraint.size == 1:
            return np.full(dual_shape(self.constraint), self.price)
        shares = np.abs(np.zeros(self.constraint.size) if multiplier is None else multiplier)
        rest = max(self.price - shares.sum(), 0.0)  # only at zero, where every entry is active
        return (shares + rest / shares.size).reshape(self.constraint.shape)


def find_substitutions(problem: cp.Problem) -> list[Substitution]:
    if not any(own.size == 1 for own in problem.variables()):  # which CVXPY remembers
        return []
    scalars = [own for own in distinct_variables(problem.objective) if own.size == 1]
    if not scalars:
        return []
    readers = defaultdict[int, list[cp.Constraint]](list)
    for constraint in problem.constraints:
        for variable in distinct_variables(constraint):
            readers[variable.id].append(constraint)
    bounded = [(t, own[0]) for t in scalars if len(own := readers[t.id]) == 1 and _caps(t, own[0])]
    taken = {t.id for t, _ in bounded}
    prices = _prices(problem, taken) if taken else {}
    found = (Substitution(t, limit, prices[t.id], _least(limit)) for t, limit in bounded)
    return [
        own
        for own in found
        if own.price > 0 and taken.isdisjoint(v.id for v in own.constraint.args[0].variables())
    ]


def substituted(problem: cp.Problem, substitutions: Sequence[Substitution]) -> cp.Problem:
    """Each constraint that goes leaves an empty one, so that the others keep their numbers."""
    by_id = {t.id: cp.reshape(least, t.shape, order="F") for t, _, _, least in substitutions}
    # `tree_copy` goes by the object, and several objects may be one variable.
    leaves = (
        node for node in post_order([problem.objective.expr]) if isinstance(node, cp.Variable)
    )
    costs = {id(leaf): by_id[leaf.id] for leaf in leaves if leaf.id in by_id}
    gone = {own.constraint.id for own in substitutions}
    constraints = [cp.Constant(0) <= 0 if c.id in gone else c for c in problem.constraints]
    return cp.Problem(problem.objective.tree_copy(costs), constraints)


def _caps(t: cp.Variable, constraint: cp.Constraint) -> bool:
    """Whether it says |Z| ≤ t, or f ≤ t for a scalar f that is not affine, and t is just that."""
    if kind(constraint) != "Inequality" or not _is_variable(constraint.args[1], t):
        return False
    f, attributes = constraint.args[0], {name for name, value in t.attributes.items() if value}
    if f.is_affine() or (f.size > 1 and kind(f) != "abs"):
        return False
    return attributes <= ({"nonneg"} if f.is_nonneg() else set())


def _is_variable(node: cp.Expression, t: cp.Variable) -> bool:
    return isinstance(node, cp.Variable) and node.id == t.id


def _least(constraint: cp.Constraint) -> cp.Expression:
    return constraint.args[0] if constraint.size == 1 else cp.max(constraint.args[0])


def _prices(problem: cp.Problem, scalars: set[int]) -> dict[int, float]:
    """By id. A price is zero unless its scalar stands only in summands that are multiples of it."""
    sign = 1.0 if isinstance(problem.objective, cp.Minimize) else -1.0
    prices = dict.fromkeys(scalars, 0.0)
    entangled = set[int]()
    summands = [problem.objective.expr]
    for summand in summands:
        if kind(summand) == "AddExpression":
            summands += summand.args
            continue
        read = {variable.id for variable in summand.variables()}
        if len(read) == 1 and read <= scalars and summand.is_affine():
            (t,) = read
            low, high = (evaluate(summand, {t: value}).item() for value in (0.0, 1.0))
            prices[t] += sign * (high - low).real
        else:
            entangled |= read
    return {t: 0.0 if t in entangled else price for t, price in prices.items()}
