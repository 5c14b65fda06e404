"""The conditions of `optimality`, for a stack of the simplest repairs at once.

Each entry is measured in its own units. They leave out the allowances for large multipliers, and
the projection that can clear a small row, so they are never more lenient. A matrix that fails them
gets no status here: it is solved and judged alone.
"""

import numpy as np

from cvxnear.judge.gap import GAP_ALLOWANCE
from cvxnear.judge.sizes import TINY
from cvxnear.linalg import Array
from cvxnear.model.functions.cone import slackness
from cvxnear.model.stack import Repairs

ENTRIES = (1, 2)  # the axes of one matrix


def judge_stack(repairs: Repairs, matrices: Array, duals: Array, eps: float) -> tuple[Array, Array]:
    """Which are optimal, and for each the primal residual, the dual residual and the gap."""
    identity = np.eye(repairs.weights.size)
    weights = np.outer(repairs.weights, repairs.weights)
    deviations = np.sqrt(repairs.variances)
    units = _outer(deviations)
    sizes = np.maximum(units, np.abs(matrices))
    gradient_sizes = weights * np.maximum(sizes, np.abs(repairs.targets))

    # The diagonal is right, and Z = X − floor·I and S are semidefinite and complementary.
    missed = np.abs(matrices.diagonal(0, 1, 2) / repairs.variances - 1).max(axis=1)
    slack = matrices - repairs.floor * identity
    dual_deviations = np.sqrt((np.abs(duals) + gradient_sizes).diagonal(0, 1, 2))
    scaled = np.array([slack / units, duals / _outer(dual_deviations)])
    outside, wrong_sign = np.maximum(-np.linalg.eigvalsh(scaled)[:, :, 0], 0.0)
    products = (slack * duals).sum(axis=2)  # the diagonal of Z S
    overlap = slackness(products, deviations * dual_deviations)

    # The gradient equals S off the diagonal. A fixed entry's multiplier absorbs the rest.
    changes = matrices - repairs.targets
    gradient = weights * changes
    imbalance = np.abs(gradient - duals) * (1 - identity)
    stationarity = (imbalance / gradient_sizes).max(axis=ENTRIES)

    gain = (imbalance**2 / weights).sum(axis=ENTRIES)
    value = (gradient * changes).sum(axis=ENTRIES) / 2
    balanced = np.maximum(((np.abs(gradient) - imbalance) * sizes).sum(axis=ENTRIES), 0.0)
    gap = (np.abs(products.sum(axis=1)) + gain) / (value + balanced + TINY)
    is_closed = gap <= GAP_ALLOWANCE * eps
    is_exact_fit = (np.abs(changes) / sizes).max(axis=ENTRIES) <= eps

    primal = np.maximum(outside, missed)
    dual = np.maximum(np.maximum(wrong_sign, overlap), stationarity)
    is_optimal = (np.maximum(primal, dual) <= eps) & (is_closed | is_exact_fit)
    return is_optimal, np.array([primal, dual, gap * is_closed]).T


def _outer(vectors: Array) -> Array:
    """v vᵀ for each row v."""
    return vectors[:, :, None] * vectors[:, None]
