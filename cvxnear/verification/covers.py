"""Bounds of the form eeᵀ on the entries of a square matrix, or of each one in a stack.

Dividing a matrix entrywise by eeᵀ is a congruence, so it preserves semidefiniteness. These are
therefore the only units in which a semidefinite cone can be checked.
"""

import numpy as np

from cvxnear.verification.arrays import Array, largest, transposed

PASSES = 20  # each halves the error in log e, so these settle any range that a double can hold
SETTLED = 1e-2  # in log e: a unit need not be known to better than a percent


def diagonal(a: Array) -> Array:
    return a.diagonal(0, -2, -1)


def outer(e: Array) -> Array:
    return e[..., :, None] * e[..., None, :]


def cover(a: Array) -> Array:
    """A bound eeᵀ on a ≥ 0 that is attained in every row. A row of zeros takes the least eᵢ.

    For the absolute values of a semidefinite matrix, eᵢ² is the diagonal entry.
    """
    if a.ndim < 2:
        return a
    logs = _symmetric_logs(a)
    return outer(np.exp(_tightened(logs, logs.max(axis=-1, initial=-np.inf) / 2)))


def cover_in_units(a: Array, size: Array) -> Array:
    """A bound ffᵀ on a ≥ 0, from a cover of a · size, for a `size` of the form ddᵀ.

    Without a diagonal, many covers are attained in every row. The one taken is near the best fit
    of rank one, so that a heavy row does not raise the bound between two light ones.
    """
    logs = _symmetric_logs(a) + np.log(size)
    rows = _tightened(logs, _fitted(logs))
    return outer(np.exp(rows - np.log(diagonal(size)) / 2))


def _symmetric_logs(a: Array) -> Array:
    """Logarithms keep a · size in range. An entry that is zero or not finite becomes -inf."""
    a = np.maximum(a, transposed(a))
    return np.log(a, out=np.full(a.shape, -np.inf), where=(a > 0) & (a < np.inf))


def _fitted(logs: Array) -> Array:
    """The r for which rᵢ + rⱼ fits the finite entries best, by damped Jacobi steps."""
    present = np.isfinite(logs)
    counts = np.maximum(present.sum(axis=-1), 1)
    means = logs.sum(axis=-1, where=present) / counts
    shares = present / counts[..., None]
    rows = means / 2
    for _ in range(PASSES):
        rows = (rows + means - (shares @ rows[..., None])[..., 0]) / 2
    return rows


def _tightened(logs: Array, start: Array) -> Array:
    """An r with maxⱼ (logsᵢⱼ − rᵢ − rⱼ) = 0 in every row, by Ruiz's equilibration from `start`."""
    used = np.isfinite(logs).any(axis=-1)
    if not used.any():
        return np.zeros(used.shape)

    def excess(rows: Array) -> Array:
        return np.where(used, (logs - rows[..., None, :]).max(axis=-1) - rows, 0)

    rows = np.where(used, diagonal(logs) / 2, 0)
    if not (np.isfinite(rows).all() and largest(excess(rows)) <= SETTLED):
        rows = np.where(used, start, 0)
        for _ in range(PASSES):
            step = excess(rows)
            rows = rows + step / 2
            if largest(step) <= SETTLED:
                break
    return np.where(used, rows, rows[used].min())
