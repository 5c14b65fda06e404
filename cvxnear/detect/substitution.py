"""Undo an epigraph: minimising t subject to f(X) ≤ t is minimising f(X).

As a constraint, f would need a cone. In the objective it keeps its prox, or is a distance.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxnear.detect.affine import Affine
from cvxnear.expressions.kinds import kind
from cvxnear.expressions.shapes import dual_shape
from cvxnear.expressions.trees import distinct_variables, evaluate, post_order
from cvxnear.linalg import Array


class Substitution(NamedTuple):
    """An epigraph variable: a scalar t that occurs only in f(X) ≤ t and as a cost, price · t."""

    variable: cp.Variable  # t
    constraint: cp.Constraint  # f(X) ≤ t, or |Z| ≤ t entrywise
    price: float  # t's coefficient in the minimised objective, and so the sum of the dual
    least: cp.Expression  # the least t that the constraint allows: f(X), or max |Z|

    def dual(self, multiplier: Array | None, conic_forms: Mapping[int, Affine]) -> Array:
        """The dual value of the removed constraint. Stationarity in t makes it sum to `price`.

        For |Z| ≤ t it is the modulus of the `multiplier` of the term max |Z|. That falls short of
        the price only at Z = 0, where all entries are active and share the rest equally.
        """
        if self.constraint.size == 1:
            return np.full(dual_shape(self.constraint, conic_forms), self.price)
        shares = np.zeros(self.constraint.size) if multiplier is None else np.abs(multiplier)
        rest = max(self.price - shares.sum(), 0.0)
        return (shares + rest / shares.size).reshape(self.constraint.shape)


def find_substitutions(problem: cp.Problem) -> list[Substitution]:
    """Find the scalars t that occur only in one constraint f(X) ≤ t and as a positive cost."""
    if not any(variable.size == 1 for variable in problem.variables()):  # CVXPY caches that list
        return []
    scalars = [t for t in distinct_variables(problem.objective) if t.size == 1]
    if not scalars:
        return []
    constraints_on = defaultdict[int, list[cp.Constraint]](list)
    for constraint in problem.constraints:
        for variable in distinct_variables(constraint):
            constraints_on[variable.id].append(constraint)
    candidates = [
        t
        for t in scalars
        if len(constraints_on[t.id]) == 1 and _is_epigraph(constraints_on[t.id][0], t)
    ]
    if not candidates:
        return []
    candidate_ids = {t.id for t in candidates}
    prices = _objective_coefficients(problem, candidate_ids)
    substitutions = []
    for t in candidates:
        (constraint,) = constraints_on[t.id]
        f = constraint.args[0]
        least = f if constraint.size == 1 else cp.max(f)
        if prices[t.id] > 0 and candidate_ids.isdisjoint(v.id for v in f.variables()):
            substitutions.append(Substitution(t, constraint, prices[t.id], least))
    return substitutions


def substituted(problem: cp.Problem, substitutions: Sequence[Substitution]) -> cp.Problem:
    """The problem with f(X) in place of each epigraph variable t in the objective.

    Each constraint f(X) ≤ t becomes 0 ≤ 0, so that the other constraints keep their numbers.
    """
    by_variable = {t.id: cp.reshape(least, t.shape, order="F") for t, _, _, least in substitutions}
    # `tree_copy` goes by the Python object, and after unpickling several may be one variable.
    by_object = {
        id(node): by_variable[node.id]
        for node in post_order([problem.objective.expr])
        if isinstance(node, cp.Variable) and node.id in by_variable
    }
    removed = {substitution.constraint.id for substitution in substitutions}
    constraints = [
        cp.Constant(0) <= 0 if constraint.id in removed else constraint
        for constraint in problem.constraints
    ]
    return cp.Problem(problem.objective.tree_copy(by_object), constraints)


def _is_epigraph(constraint: cp.Constraint, t: cp.Variable) -> bool:
    """Whether the constraint is |Z| ≤ t, or f ≤ t for a scalar f that is not affine.

    t must have no attribute that restricts it further: `nonneg` is allowed only if f ≥ 0.
    """
    if kind(constraint) != "Inequality":
        return False
    f, upper_bound = constraint.args
    if not (isinstance(upper_bound, cp.Variable) and upper_bound.id == t.id):
        return False
    if f.is_affine():
        return False
    if f.size > 1 and not (kind(f) == "abs" and f.args[0].is_affine() and f.args[0].is_real()):
        return False
    attributes = {name for name, value in t.attributes.items() if value}
    return not attributes or (attributes == {"nonneg"} and f.is_nonneg())


def _objective_coefficients(problem: cp.Problem, scalar_ids: set[int]) -> dict[int, float]:
    """The coefficient of each of these scalar variables in the objective, taken as minimised.

    It is given as zero for a scalar that occurs in a nonlinear summand, or with other variables.
    """
    sign = 1.0 if isinstance(problem.objective, cp.Minimize) else -1.0
    coefficients = dict.fromkeys(scalar_ids, 0.0)
    inseparable = set[int]()
    summands = [problem.objective.expr]
    for summand in summands:  # the list grows as sums are opened
        if kind(summand) == "AddExpression":
            summands += summand.args
            continue
        ids = {variable.id for variable in summand.variables()}
        if len(ids) == 1 and ids <= scalar_ids and summand.is_affine():
            (t,) = ids
            slope = evaluate(summand, {t: 1.0}).item() - evaluate(summand, {t: 0.0}).item()
            coefficients[t] += sign * slope.real
        else:
            inseparable |= ids
    return {t: 0.0 if t in inseparable else slope for t, slope in coefficients.items()}
