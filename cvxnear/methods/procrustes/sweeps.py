"""The paper's iteration: a first factor, and sweeps that minimise over one row at a time."""

import time

import numpy as np
import scipy.linalg
from scipy.linalg import blas

from cvxnear.linalg import Array, dense
from cvxnear.linalg.entries import pick
from cvxnear.linalg.sphere import minimise_on_sphere
from cvxnear.methods.procrustes.layout import Layout, square_part
from cvxnear.methods.procrustes.moves import ROUNDINGS

# A truncated start is moved by this much, so that symmetric data cannot hold it on a saddle.
JITTER = 1e-2
FEW_COLUMNS = 0.1  # up to this share of the eigenvectors are cheaper alone than all together


def first_rows(layout: Layout, guess: Array, limit: int) -> Array:
    """Free rows, at most `limit` wide, that reproduce `guess` if it is feasible."""
    if not layout.free.size:
        return np.zeros((0, layout.head))
    head = dense.times(guess[np.ix_(layout.free, layout.block)], layout.inverse.T)
    head /= np.maximum(dense.row_norms(head) / layout.radii, 1.0)[:, None]
    complement = square_part(guess, layout.free) - dense.gram(head).T
    tail = _principal_factor(complement, float(layout.radii.max()) ** 2, limit - layout.head + 1)
    rows = np.hstack([head, tail])[:, :limit]
    empty = dense.row_products(rows, rows) <= dense.ROUNDING * layout.radii**2
    moved = empty | (layout.head + tail.shape[1] > limit)
    noise = layout.on_spheres(np.random.default_rng(0).standard_normal(rows.shape))
    return layout.on_spheres(rows + JITTER * moved[:, None] * noise)


def _principal_factor(matrix: Array, scale: float, most: int) -> Array:
    """Of the nearest PSD matrix with the same trace, the `most` longest columns.

    The matrix is read from its lower triangle.
    """
    n, trace = len(matrix), matrix.trace()
    if most < FEW_COLUMNS * n:
        values, vectors = scipy.linalg.eigh(
            matrix, subset_by_index=(n - most, n - 1), check_finite=False
        )
    else:
        values, vectors = dense.eigh(matrix.T)
    values, vectors = values[::-1], vectors[:, ::-1]
    shift = max(((np.cumsum(values) - trace) / np.arange(1, values.size + 1)).max(), 0.0)
    kept = values - shift > ROUNDINGS * n * dense.ROUNDING * scale
    return vectors[:, kept] * np.sqrt(values[kept] - shift)


def sweep(layout: Layout, rows: Array, deadline: float) -> Array:
    """Minimise equation (10) over each free row in turn, until the perf_counter `deadline`.

    Without weights AᵀA follows the rows by rank-one updates, so a row costs O(nm) and a few
    factorisations of order m, the width of A.
    """
    rows = np.array(rows, order="C")
    moments = layout.moments(rows)
    pulls = np.zeros_like(rows)
    pulls[:, : layout.head] = dense.times(layout.cross_weights * layout.cross, layout.root)
    for k, radius in enumerate(layout.radii):
        if time.perf_counter() > deadline:
            break
        old, rows[k] = rows[k].copy(), 0.0
        if layout.weights is not None:
            moments = _weighted_moments(layout, rows, k)
        elif 2 * radius**2 > moments.trace():  # subtracting this row would cancel the others
            moments = layout.moments(rows)
        else:
            moments = blas.dger(-1.0, old, old, a=moments, overwrite_a=True)
        targets = layout.target[k] * (1.0 if layout.weights is None else layout.weights[k])
        pull = pulls[k] + dense.times(rows.T, targets)
        minimise = _minimise_in_ball if layout.is_ball else minimise_on_sphere
        rows[k] = new = minimise(moments, pull, radius, old)
        moments = blas.dger(1.0, new, new, a=moments, overwrite_a=True)
    return rows


def _minimise_in_ball(moments: Array, pull: Array, radius: float, old: Array) -> Array:
    """A ball is a sphere with one more coordinate, which costs nothing."""
    padded = np.append(old, max(radius**2 - dense.dot(old, old), 0.0) ** 0.5)
    return minimise_on_sphere(np.pad(moments, (0, 1)), np.append(pull, 0.0), radius, padded)[:-1]


def _weighted_moments(layout: Layout, rows: Array, k: int) -> Array:
    """Σ weight · aaᵀ over the rows a that row k is fitted to."""
    assert layout.weights is not None
    seen, head = np.flatnonzero(layout.weights[k]), layout.head
    moments = dense.times(rows[seen].T * layout.weights[k, seen], rows[seen])
    moments[:head, :head] += dense.times(layout.root.T * pick(layout.cross_weights, k), layout.root)
    return moments
