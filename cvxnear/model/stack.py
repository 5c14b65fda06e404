"""Many small models of the simplest kind, as arrays whose first axis counts them."""

from typing import NamedTuple

from cvxnear.linalg import Array


class Repairs(NamedTuple):
    """minimise ½ Σ wᵢwⱼ (X − target)ᵢⱼ²  subject to  X ⪰ floor·I  and  diag X = variances.

    The targets are symmetric, and the variances are above the floor.
    """

    targets: Array
    variances: Array
    weights: Array  # the w, which are positive; the solver needs the same for all
    floor: float


class Repaired(NamedTuple):
    """The answers for a stack. Only those that `is_optimal` marks mean anything."""

    is_optimal: Array
    matrices: Array
    duals: Array  # the cone's multipliers S
    residuals: Array  # primal, dual and gap, as in a Result
    history: Array  # the method's own error at each iteration, then NaN
