"""The conditions of `optimality`, for a whole stack of repairs at once, in any array library.

Each entry is measured in its own units. They leave out the allowances for large multipliers, and
the projection that can clear a small row, so they are never more lenient. A matrix that fails them
gets no status here: it is solved and judged alone.
"""

from cvxnear.judge.gap import GAP_ALLOWANCE
from cvxnear.judge.sizes import TINY
from cvxnear.linalg import portable
from cvxnear.linalg.portable import ENTRIES, Tensor, diagonals, outer
from cvxnear.model.functions.cone import slackness
from cvxnear.model.stack import Repairs


def judge_stack(
    repairs: Repairs, matrices: Tensor, duals: Tensor, eps: float
) -> tuple[Tensor, Tensor]:
    """Which are optimal, and for each the primal residual, the dual residual and the gap."""
    xp = portable.namespace(matrices)
    weights = repairs.squared_weights()
    within_limits = repairs.clip(matrices)
    deviations = xp.sqrt(portable.at_least(diagonals(within_limits), TINY))
    units = outer(deviations)
    sizes = xp.maximum(units, xp.abs(matrices))
    gradient_sizes = weights * xp.maximum(sizes, xp.abs(repairs.targets))

    # The limits hold, and Z = X − floor and S are semidefinite and complementary.
    missed = xp.max(xp.abs(matrices - within_limits) / units, axis=ENTRIES)
    slack = matrices - repairs.floor_matrices()
    dual_deviations = xp.sqrt(xp.abs(diagonals(duals)) + diagonals(gradient_sizes))
    outside = portable.negative_parts(slack / units)
    wrong_sign = portable.negative_parts(duals / outer(dual_deviations))
    products = xp.sum(slack * duals, axis=2)  # the diagonal of Z S
    overlap = slackness(products, deviations * dual_deviations)

    # The gradient equals S, except for what the limits absorb.
    changes = matrices - repairs.targets
    gradient = weights * changes
    imbalance = _unabsorbed(repairs, matrices, gradient - duals)
    stationarity = xp.max(imbalance / gradient_sizes, axis=ENTRIES)

    gain = xp.sum(imbalance**2 / weights, axis=ENTRIES)
    value = xp.sum(gradient * changes, axis=ENTRIES) / 2
    balanced = portable.at_least(xp.sum((xp.abs(gradient) - imbalance) * sizes, axis=ENTRIES), 0.0)
    gap = (xp.abs(xp.sum(products, axis=1)) + gain) / (value + balanced + TINY)
    is_closed = gap <= GAP_ALLOWANCE * eps
    is_exact_fit = xp.max(xp.abs(changes) / sizes, axis=ENTRIES) <= eps

    primal = xp.maximum(outside, missed)
    dual = xp.maximum(xp.maximum(wrong_sign, overlap), stationarity)
    is_optimal = (xp.maximum(primal, dual) <= eps) & (is_closed | is_exact_fit)
    gap *= xp.astype(is_closed, gap.dtype)
    return is_optimal, xp.concat([primal[:, None], dual[:, None], gap[:, None]], axis=1)


def _unabsorbed(repairs: Repairs, matrices: Tensor, slopes: Tensor) -> Tensor:
    """|slopes| of the Lagrangian, but 0 where an entry lies on a limit that blocks its descent."""
    xp = portable.namespace(slopes)
    if repairs.is_plain:
        return xp.abs(slopes) * (1 - portable.identity(slopes))
    is_blocked = xp.where(slopes > 0, matrices <= repairs.lower, matrices >= repairs.upper)
    return xp.abs(slopes) * xp.astype(~is_blocked, slopes.dtype)
