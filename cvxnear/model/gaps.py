"""A matrix with missing entries, as the three models that can fill them."""

from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

from cvxnear.linalg import Array
from cvxnear.model.problem import Model
from cvxnear.model.result import Result


class Completion(NamedTuple):
    """Maximise log det X, with every known entry of X fixed.

    Its optimum changes no known entry. So if it meets the user's limits it is also a nearest
    matrix, with duals of zero.
    """

    unlimited: Model  # with no other constraint
    limited: Callable[[], Model]  # builds it with the user's bounds and eigenvalue limits too
    meets_limits: Callable[[Array, float], bool]  # whether packed unknowns meet those, to an eps


class GapModels(NamedTuple):
    """The ways to fill the gaps. All have one symmetric matrix as their only variable."""

    completion: Completion | None  # None if a known entry is itself outside its limits
    repair: Callable[[], Model]  # builds the least-squares model, with no weight on the gaps


class Filling(Enum):
    """Which model filled the gaps, and why."""

    COMPLETED = auto()  # the maximum determinant
    NO_COMPLETION = auto()  # the repair: no positive definite completion is within the limits
    NONE_FOUND = auto()  # the repair: the search for a completion ended without a verdict


class FilledGaps(NamedTuple):
    """The result of the last model that was solved, with the history of all of them."""

    filling: Filling
    model: Model
    result: Result
