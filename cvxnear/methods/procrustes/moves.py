"""Moves between sweeps: add or drop columns, rotate, extrapolate. None raises the objective."""

import numpy as np
import scipy.linalg

from cvxnear.kernels import dense
from cvxnear.kernels.cg import conjugate_gradients
from cvxnear.kernels.dense import Array, times
from cvxnear.methods.procrustes.iterate import Iterate

# A Newton direction is solved for to between these reductions, in at most this many steps.
CG_REDUCTIONS, MOST_CG_STEPS = (1e-3, 0.1), 200
# How often a new column, and a Newton step, are halved before they are given up.
ESCAPE_HALVINGS, NEWTON_HALVINGS = 20, 8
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
    count = min(int(np.count_nonzero(values < -noise)), limit - now.rows.shape[1])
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
    return Iterate(layout, times(rows, left))


def extrapolate(now: Iterate) -> Iterate:
    """Move all rows at once, towards the limit of the sweeps, by a damped Newton step.

    Sweeps are block Gauss-Seidel on the same equations, and crawl when G or B₂₂ has a small
    positive eigenvalue.
    """
    direction = _newton_direction(now)
    for length in 0.5 ** np.arange(NEWTON_HALVINGS):
        rows = now.layout.on_spheres(now.rows + length * direction)
        if now.gain(rows) > 0:
            return Iterate(now.layout, rows)
    return now


def _newton_direction(now: Iterate) -> Array:
    """Conjugate gradients on the spheres' tangents, scaled by the rows' own Hessians AᵀA − θI."""
    values, axes = dense.eigh(now.layout.moments(now.rows))
    rows = times(now.rows, axes)
    positive = np.maximum(values, dense.ROUNDING * values[-1])
    curvature = positive + np.abs(now.b22.diagonal())[:, None]
    scale = curvature**-0.5
    normals = scale * rows
    normals /= np.sqrt(dense.row_products(normals, normals))[:, None]

    def tangent(z: Array) -> Array:
        return z - dense.row_products(z, normals)[:, None] * normals

    def hessian(flat: Array) -> Array:
        d = scale * tangent(flat.reshape(rows.shape))
        image = times(now.b22, d) + d * values + times(rows, times(d.T, rows))
        return tangent(scale * image).ravel() + damping * flat

    descent = tangent(-scale * times(now.gradient, axes))
    # The relative move that a sweep would make. Rotations of A leave the Hessian singular, and
    # indefinite by about this much.
    damping = min(dense.largest(scale * descent / now.layout.radii[:, None]), 1.0)
    reduction = float(np.clip(damping**0.5, *CG_REDUCTIONS))
    step = conjugate_gradients(hessian, descent.ravel(), lambda r: r, reduction, MOST_CG_STEPS)
    return times(scale * tangent(step.reshape(rows.shape)), axes.T)
