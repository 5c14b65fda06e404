"""The conditions of `optimality`, for a stack of the simplest repairs at once.

Each entry is measured in its own units. They leave out the allowances for large multipliers, and
the projection that can clear a small row, so they are never more lenient. A
matrix that fails them gets no status here: it is solved and judged alone.
"""

import numpy as np

from cvxnear.judge.optimality import GAP_ALLOWANCE
from cvxnear.judge.sizes import TINY
from cvxnear.linalg import Array
from cvxnear.model.functions.cone import slackness
from cvxnear.model.stack import Repairs


def judge_stack(repairs: Repairs, matrices: Array, duals: Array, eps: float) -> tuple[Array, Array]:
    """Which are optimal, and for each the primal residual, the dual residual and the gap."""
    targets, variances, w, floor = repairs
    identity, weights = np.eye(w.size), w[:, None] * w
    lengths = np.sqrt(variances)[:, :, None]
    units = lengths * lengths.swapaxes(1, 2)
    sizes, changes = np.maximum(units, np.abs(matrices)), matrices - targets
    forces, pulls = weights * np.maximum(sizes, np.abs(targets)), weights * changes
    imbalance = np.abs(pulls - duals) * (1 - identity)  # a fixed entry absorbs any force
    strengths = np.sqrt((np.abs(duals) + forces).diagonal(0, 1, 2))[:, :, None]
    slack = matrices - floor * identity
    scaled = np.array([slack / units, duals / (strengths * strengths.swapaxes(1, 2))])
    outside, wrong_sign = np.maximum(-np.linalg.eigvalsh(scaled)[:, :, 0], 0.0)
    products = (slack * duals).sum(axis=2)
    overlap = slackness(products, (lengths * strengths)[:, :, 0])
    missed = np.abs(matrices.diagonal(0, 1, 2) / variances - 1).max(axis=1)
    stationarity, fit = np.array([imbalance / forces, np.abs(changes) / sizes]).max(axis=(2, 3))
    summands = imbalance**2 / weights, pulls * changes / 2, (np.abs(pulls) - imbalance) * sizes
    gain, value, balanced = np.array(summands).sum(axis=(2, 3))
    gap = (np.abs(products.sum(axis=1)) + gain) / (value + np.maximum(balanced, 0.0) + TINY)
    primal = np.maximum(outside, missed)
    dual = np.maximum(np.maximum(wrong_sign, overlap), stationarity)
    is_closed = gap <= GAP_ALLOWANCE * eps
    is_optimal = (np.maximum(primal, dual) <= eps) & (is_closed | (fit <= eps))
    return is_optimal, np.array([primal, dual, gap * is_closed]).T
