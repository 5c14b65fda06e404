"""What a method shows the judge, and what a solve hands back."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cvxnear.linalg import Array

# CVXPY's spelling of the statuses.
OPTIMAL = "optimal"
INFEASIBLE = "infeasible"
UNBOUNDED = "unbounded"
USER_LIMIT = "user_limit"
INACCURATE = "optimal_inaccurate"
# Under a rank limit only: a stationary point that no certificate shows to be the global optimum.
LOCAL = "locally_optimal"
# The route of a model that needs no method, and the two reasons for it.
UNCHANGED = "UNCHANGED"
VALID_REASON = "the target meets every constraint"
CLIPPED_REASON = "the target meets every constraint once its entries are put within their limits"


class Point(NamedTuple):
    """A candidate answer, in double precision: x, and a multiplier for each term."""

    x: Array
    multipliers: list[Array]
    # For each floor, its argument as the method projected it. Polishing starts from these.
    projected: tuple[Array, ...] = ()
    # The multipliers of the bounds, if the method has them more accurately than x implies them.
    of_bounds: Array | None = None


class Iteration(NamedTuple):
    """One line of the history: the method's own estimates of the relative residuals."""

    primal: float
    dual: float
    seconds: float


@dataclass
class Result:
    """The outcome for one model. If it is infeasible, the multipliers are the certificate."""

    status: str
    x: Array | None = None
    multipliers: list[Array] = field(default_factory=list)
    # Two nonnegative rows, for the lower and the upper bounds.
    bound_multipliers: Array = field(default_factory=lambda: np.zeros((2, 0)))
    primal_residual: float = math.nan
    dual_residual: float = math.nan
    gap: float = math.nan
    worst: float = math.nan  # the residual that is furthest from what eps allows
    least_cost: float = math.nan  # the objective's least change when an unknown moves by its size
    is_exact_fit: bool = False  # the objective is zero, and so are all the multipliers
    route: str = ""
    reason: str = ""
    declined: str = ""  # why the method that was asked for did not run
    unique: bool | None = None
    notes: list[str] = field(default_factory=list)
    history: list[Iteration] = field(default_factory=list)
    seconds: float = 0.0
    # For each part of the model that is solved apart, the next solve's WarmStart or None.
    warm: tuple[Any, ...] = ()

    @classmethod
    def summary(cls, status: str, parts: Sequence["Result"]) -> "Result":
        """The result of a problem with these independent parts, without a point or multipliers."""
        uniqueness = {part.unique for part in parts}
        unique = None if None in uniqueness else True
        return cls(
            status,
            primal_residual=max(part.primal_residual for part in parts),
            dual_residual=max(part.dual_residual for part in parts),
            gap=max(part.gap for part in parts),
            least_cost=min(part.least_cost for part in parts),
            is_exact_fit=all(part.is_exact_fit for part in parts),
            route="+".join(dict.fromkeys(part.route for part in parts)),
            reason="; ".join(dict.fromkeys(part.declined or part.reason for part in parts)),
            declined=next((part.declined for part in parts if part.declined), ""),
            unique=False if False in uniqueness else unique,
            notes=list(dict.fromkeys(note for part in parts for note in part.notes)),
            history=[line for part in parts for line in part.history],
            seconds=sum(part.seconds for part in parts),
        )

    @property
    def is_finished(self) -> bool:
        return self.status not in (USER_LIMIT, INACCURATE)
