"""Every status of a recognised model is decided here."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from cvxnear.judge.certificates import Refuter, crossed_slots
from cvxnear.judge.gap import GAP_ALLOWANCE
from cvxnear.judge.optimality import Conditions
from cvxnear.judge.rank import is_global_minimum
from cvxnear.judge.rays import is_descent_ray
from cvxnear.linalg import Array
from cvxnear.model import Model
from cvxnear.model.result import (
    INACCURATE,
    INFEASIBLE,
    LOCAL,
    OPTIMAL,
    UNBOUNDED,
    USER_LIMIT,
    Point,
    Result,
)

# A point within this many times eps is an inaccurate answer; further off, it is no answer.
NEARLY = 1000
# The status of a problem with independent parts is the first of these that any part has.
PRECEDENCE = (INFEASIBLE, USER_LIMIT, UNBOUNDED, INACCURATE, LOCAL, OPTIMAL)
AnyResult = TypeVar("AnyResult", bound=Result)


class Judge:
    """Decides from one model and a candidate alone. It sees none of the guessed scales."""

    def __init__(self, model: Model, eps: float) -> None:
        self.model = model
        self.eps = eps
        self.conditions = Conditions(model, eps)
        self.refuter = Refuter(self.conditions.sizes)

    def point(self, point: Point) -> Result:
        """The result that the solve would have, if this point were its last."""
        residuals = self.conditions.residuals(point)
        if not residuals.worst <= self.eps:
            status = INACCURATE if residuals.worst <= NEARLY * self.eps else USER_LIMIT
        elif self.model.rank is None or is_global_minimum(self.model, point, self.eps):
            status = OPTIMAL
        else:
            status = LOCAL
        return Result(
            status,
            point.x,
            [np.zeros_like(y) if residuals.is_exact_fit else y for y in point.multipliers],
            two_sided(residuals.bound_multipliers),
            primal_residual=residuals.primal,
            dual_residual=residuals.dual,
            gap=GAP_ALLOWANCE * residuals.gap,
            worst=residuals.worst,
            least_cost=residuals.least_cost,
            is_exact_fit=residuals.is_exact_fit,
        )

    def certificate(self, multipliers: list[Array], on_faces: bool = False) -> Result | None:
        """The result "infeasible", if these multipliers of the terms prove it."""
        proof = self.refuter.infeasibility(multipliers, on_faces)
        return proof and Result(INFEASIBLE, None, proof[0], two_sided(proof[1]))

    def crossed_bounds(self) -> Result | None:
        """The result "infeasible", if a lower bound clearly exceeds its upper bound."""
        model = self.model
        slots = crossed_slots(model, self.eps)
        if not slots.size:
            return None
        multipliers = np.zeros((2, model.bounds.index.size))
        multipliers[:, slots] = 1 / (model.bounds.lower - model.bounds.upper)[slots].sum()
        return Result(INFEASIBLE, None, [np.zeros(t.map.size) for t in model.terms], multipliers)

    def ray(self, direction: Array) -> Result | None:
        """The result "unbounded", which stands only if the constraints are feasible."""
        return Result(UNBOUNDED) if is_descent_ray(self.model, direction) else None


def cut_short(unfinished: AnyResult) -> AnyResult:
    """However near its point is, a solve that the user's budget ended says so."""
    return replace(unfinished, status=USER_LIMIT)


def not_started(model: Model, limit: str) -> Result:
    """For a model that the budget did not reach: the target within its bounds, unchecked."""
    x = model.bounds.clip(model.target.copy())
    multipliers = [np.zeros(term.map.size) for term in model.terms]
    result = Result(USER_LIMIT, x, multipliers, np.zeros((2, model.bounds.index.size)))
    result.primal_residual = result.dual_residual = result.gap = result.worst = np.inf
    result.least_cost = 0.0
    result.notes.append(f"The solve reached {limit} before it came to this matrix.")
    return result


def overall(results: Iterable[Result]) -> str:
    """The status of a problem whose independent parts have these results."""
    return min((result.status for result in results), key=PRECEDENCE.index)


def two_sided(multipliers: Array) -> Array:
    """Signed multipliers of the bounds as two nonnegative rows, for the lower and the upper."""
    return np.stack([np.maximum(-multipliers, 0.0), np.maximum(multipliers, 0.0)])
