"""What methods hand to the driver, and what the driver hands back."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from cvxnear.kernels.dense import Array

# CVXPY's spelling of the statuses.
OPTIMAL, INFEASIBLE, UNBOUNDED, USER_LIMIT = "optimal", "infeasible", "unbounded", "user_limit"
INACCURATE = "optimal_inaccurate"
# Under a rank limit only: a stationary point that no certificate shows to be the global optimum.
LOCAL = "locally_optimal"


class Point(NamedTuple):
    """A candidate answer, in double precision.

    For each term, multipliers[k] is a subgradient at arguments[k] by construction, to rounding.
    What is left to check is that arguments[k] is A x + b, and stationarity.
    """

    x: Array
    arguments: list[Array]
    multipliers: list[Array]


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
    bound_multipliers: Array | None = None  # two nonnegative rows: the lower and the upper bounds
    primal_residual: float = float("nan")
    dual_residual: float = float("nan")
    gap: float = float("nan")
    route: str = ""
    reason: str = ""
    declined: str = ""  # why the method that was asked for did not run
    unique: bool | None = None
    notes: list[str] = field(default_factory=list)
    history: list[Iteration] = field(default_factory=list)
    stalls: list[str] = field(default_factory=list)  # the attempts before this one, in words
    state: Any = None  # what the same method needs for a warm start

    @property
    def worst(self) -> float:
        """The largest residual."""
        return max(self.primal_residual, self.dual_residual, self.gap)
