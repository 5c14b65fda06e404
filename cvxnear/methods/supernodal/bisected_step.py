"""The least α in [0, 1] for which (1 − α)·start + α·end is semidefinite, on a sparse pattern."""

import numpy as np

from cvxnear.linalg.supernodes import Supernodes
from cvxnear.model.sparse_repair import EdgeList


def bisected_step(
    supernodes: Supernodes, start: EdgeList, end: EdgeList, error: float
) -> tuple[float | None, int]:
    """α, or None if neither end is semidefinite; and the number of factorisations.

    Scaling: each row is measured by the larger of its two diagonal entries.
    Stopping: when there is a Cholesky factor at α, and none at α − error.
    Reference: Higham, Strabić and Šego (2016).
    """
    order = supernodes.extension.order
    rounding = supernodes.extension.rounding
    sizes = np.maximum(np.abs(start.diagonal), np.abs(end.diagonal))[order]
    scales = np.where(sizes > 0, sizes, 1.0) ** -0.5

    def has_factor(alpha: float, margin: float) -> bool:
        entries = (1 - alpha) * start.values + alpha * end.values
        diagonal = ((1 - alpha) * start.diagonal + alpha * end.diagonal)[order] * scales * scales
        # A row with a variance of zero must vanish, and then takes no part.
        is_empty = (diagonal == 0) & (supernodes.row_sums(np.abs(entries)) == 0)
        entries = entries * scales[supernodes.rows] * scales[supernodes.columns]
        return bool(supernodes.cholesky(entries, np.where(is_empty, 1.0, diagonal * (1 - margin))))

    if has_factor(0.0, -rounding):
        return 0.0, 1
    if not has_factor(1.0, -rounding):
        return None, 2
    too_short, alpha, count = 0.0, 1.0, 2
    while alpha - too_short > error:
        middle = (too_short + alpha) / 2
        too_short, alpha = (too_short, middle) if has_factor(middle, rounding) else (middle, alpha)
        count += 1
    return alpha, count
