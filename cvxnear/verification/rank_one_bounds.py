"""Bounds of the form eeᵀ on the entries of a square matrix, or of each one in a stack.

Dividing a matrix entrywise by eeᵀ is a congruence, so it preserves semidefiniteness. These are
therefore the only units in which a semidefinite cone can be checked.
"""

import numpy as np

from cvxnear.verification.arrays import Array, diagonal, largest, outer, transposed

PASSES = 20  # each halves the error in log e, so these settle any range that a double can hold
LOG_TOLERANCE = 1e-2  # in log e: a unit need not be known to better than a percent


def rank_one_bound(a: Array) -> Array:
    """A matrix eeᵀ ≥ a, for a ≥ 0, that is attained in every row. A zero row takes the least eᵢ.

    For the absolute values of a semidefinite matrix, eᵢ² is the diagonal entry.
    """
    if a.ndim < 2:
        return a
    logs = _symmetric_logs(a)
    start = logs.max(axis=-1, initial=-np.inf) / 2
    return outer(np.exp(_equilibrate(logs, start)))


def scaled_rank_one_bound(a: Array, size: Array) -> Array:
    """A matrix ffᵀ ≥ a, for a ≥ 0, found by bounding a ∘ size and dividing by size = ddᵀ again.

    If `a` has no diagonal, many bounds are attained in every row. The one taken is near the best
    fit of rank one, so that a large row does not raise the bound between two small ones.
    """
    logs = _symmetric_logs(a) + np.log(size)
    row_logs = _equilibrate(logs, _fit_row_logs(logs))
    return outer(np.exp(row_logs - np.log(diagonal(size)) / 2))


def _symmetric_logs(a: Array) -> Array:
    """log max(aᵢⱼ, aⱼᵢ) for each entry, or -inf where that entry is zero or not finite."""
    a = np.maximum(a, transposed(a))
    return np.log(a, out=np.full(a.shape, -np.inf), where=(a > 0) & (a < np.inf))


def _fit_row_logs(logs: Array) -> Array:
    """The r for which rᵢ + rⱼ fits the finite logsᵢⱼ in least squares, by damped Jacobi steps."""
    is_present = np.isfinite(logs)
    counts = np.maximum(is_present.sum(axis=-1), 1)
    means = logs.sum(axis=-1, where=is_present) / counts
    averaging = is_present / counts[..., None]
    r = means / 2
    for _ in range(PASSES):
        r = (r + means - (averaging @ r[..., None])[..., 0]) / 2
    return r


def _equilibrate(logs: Array, start: Array) -> Array:
    """An r with maxⱼ (logsᵢⱼ − rᵢ − rⱼ) = 0 in every row. A row of -inf takes the least rᵢ.

    It is half the diagonal if that fits, and otherwise comes from Ruiz's iteration from `start`.
    """
    has_entry = np.isfinite(logs).any(axis=-1)
    if not has_entry.any():
        return np.zeros(has_entry.shape)

    def excess(r: Array) -> Array:
        return np.where(has_entry, (logs - r[..., None, :]).max(axis=-1) - r, 0)

    r = np.where(has_entry, diagonal(logs) / 2, 0)
    if not (np.isfinite(r).all() and largest(excess(r)) <= LOG_TOLERANCE):
        r = np.where(has_entry, start, 0)
        for _ in range(PASSES):
            step = excess(r)
            r = r + step / 2
            if largest(step) <= LOG_TOLERANCE:
                break
    return np.where(has_entry, r, r[has_entry].min())
