"""Moves between sweeps: add or drop columns, and rotate. None raises the objective."""

import numpy as np
import scipy.linalg

from cvxnear.linalg import dense
from cvxnear.linalg.dense import times
from cvxnear.methods.procrustes.iterate import Iterate

ESCAPE_HALVINGS = 20  # how often new columns are halved before they are given up
# Many negative eigenvalues are only the error of the present columns. A new one needs this share of
# the most negative, and the factor grows by at most this share at a time.
URGENT, GROWTH = 0.5, 0.1
# Axes are dropped if they are shorter than these shares of the push on them, boldest first.
PRUNING_SHARES = (1.0, 0.1, 1e-3, 0.0)
# An eigenvalue within this many roundings of zero is zero.
ROUNDINGS = 8


def escape(now: Iterate, limit: int) -> Iterate:
    """Leave a point that fails the certificate, along the negative eigenvectors of B₂₂.

    No sweep can do that: it never adds a column. A new column v changes the objective by vᵀB₂₂v
    to leading order, so a short enough one lowers it.
    """
    values, vectors = now.spectrum
    size = max(dense.largest(now.b22), dense.largest(now.layout.target))
    noise = ROUNDINGS * dense.ROUNDING * size
    count = min(
        int(np.count_nonzero(values < min(-noise, URGENT * values[0]))), limit - now.rows.shape[1]
    )
    count = min(count, 2 + int(GROWTH * now.rows.shape[1]))
    columns = vectors[:, :count] * np.sqrt(-values[:count])
    for length in 0.5 ** np.arange(ESCAPE_HALVINGS if count else 0):
        rows = now.layout.on_spheres(np.hstack([now.rows, length * columns]))
        if now.gain(rows) > 0:
            return Iterate(now.layout, rows)
    return now


def prune(now: Iterate) -> Iterate:
    """Drop the principal axes of the tail that a projected gradient step would remove."""
    if not now.tail.size:
        return now
    layout = now.layout
    axes, lengths, _ = scipy.linalg.svd(now.tail, full_matrices=False, check_finite=False)
    columns = axes * lengths
    empty = np.abs(columns / layout.radii[:, None]).max(axis=0) < dense.ROUNDING**0.5
    pushes = dense.row_products(axes.T, times(now.b22, axes).T)
    turned = Iterate(layout, np.hstack([now.rows[:, : layout.head], columns]))
    for share in PRUNING_SHARES:
        dropped = empty | (lengths**2 < share * pushes)
        if not dropped.any():
            break
        kept = np.append(np.ones(layout.head, bool), ~dropped)
        rows = layout.on_spheres(turned.rows * kept)
        if rows.any(axis=1).all() and (share == 0 or turned.gain(rows) > 0):
            return Iterate(layout, rows[:, kept])
    return now


def align(now: Iterate) -> Iterate:
    """Rotate the free rows together against the fixed ones, which changes only G₂₁.

    Along the weak axes of a nearly singular block the objective is almost flat, and straight steps
    cannot follow the rotation. This one is the orthogonal Procrustes solution for a majoriser.
    """
    layout, rows = now.layout, now.rows
    if not layout.head:
        return now
    pull = -times(rows.T, times(now.cross, layout.root))
    pull[: layout.head] += dense.eigh(dense.gram(rows.T))[0][-1] * times(layout.root.T, layout.root)
    left, _, right = scipy.linalg.svd(pull, check_finite=False)
    left[:, : layout.head] = times(left[:, : layout.head], right)
    turned = times(rows, left)  # under weights, the majoriser may be none
    return Iterate(layout, turned) if layout.weights is None or now.gain(turned) > 0 else now
