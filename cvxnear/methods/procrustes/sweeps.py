"""The paper's iteration: a first factor, and sweeps that minimise over one row at a time."""

import time

import numpy as np
import scipy.linalg
from scipy.linalg import blas

from cvxnear.linalg import Array, dense
from cvxnear.linalg.entries import pick
from cvxnear.linalg.sphere import minimise_on_sphere
from cvxnear.methods.procrustes.layout import Layout, principal_block
from cvxnear.methods.procrustes.procrustes_settings import SETTINGS


def first_rows(layout: Layout, guess: Array, max_width: int) -> Array:
    """Free rows on their spheres, whose factor reproduces the matrix `guess` if that is feasible.

    A₂₁ fits the entries against the fixed block, and A₂₂ factorises the Schur complement. Rows that
    are zero, or are cut to `max_width` columns, are moved a little at random.
    """
    if not layout.free.size:
        return np.zeros((0, layout.fixed_rank))
    a21 = dense.times(guess[np.ix_(layout.free, layout.fixed)], layout.a11_inverse.T)
    a21 /= np.maximum(dense.row_norms(a21) / layout.radii, 1.0)[:, None]
    complement = principal_block(guess, layout.free) - dense.gram(a21).T
    scale = float(layout.radii.max()) ** 2
    # One column too many is asked for, which shows whether the factor gets cut.
    a22 = _principal_factor(complement, scale, max_width - layout.fixed_rank + 1)
    is_cut = layout.fixed_rank + a22.shape[1] > max_width
    rows = np.hstack([a21, a22])[:, :max_width]
    is_zero = dense.row_products(rows, rows) <= dense.ROUNDING * layout.radii**2
    jitters = np.where(is_zero | is_cut, SETTINGS.jitter, 0.0)
    noise = layout.project(np.random.default_rng(0).standard_normal(rows.shape))
    return layout.project(rows + jitters[:, None] * noise)


def _principal_factor(matrix: Array, scale: float, count: int) -> Array:
    """The longest columns of a factor of the nearest PSD matrix whose trace is no larger.

    Only the lower triangle is read. At least `count` eigenvalues are computed, and those that are
    mere rounding next to `scale` are left out.
    """
    n = len(matrix)
    trace = matrix.trace()
    if count < SETTINGS.few_eigenvectors * n:
        leading = (n - count, n - 1)
        values, vectors = scipy.linalg.eigh(matrix, subset_by_index=leading, check_finite=False)
    else:
        values, vectors = dense.eigh(matrix.T)
    values = values[::-1]
    vectors = vectors[:, ::-1]
    shift = max(((np.cumsum(values) - trace) / np.arange(1, values.size + 1)).max(), 0.0)
    is_kept = values - shift > SETTINGS.zero_roundings * n * dense.ROUNDING * scale
    return vectors[:, is_kept] * np.sqrt(values[is_kept] - shift)


def sweep(layout: Layout, rows: Array, deadline: float) -> Array:
    """Minimise the objective over each free row in turn, until the perf_counter `deadline`.

    For row k that is ½ aᵀM a − bᵀa on its sphere or ball, with M = Σ Hₖⱼ aⱼaⱼᵀ and b = Σ Hₖⱼ Rₖⱼ aⱼ
    over the other rows aⱼ: the paper's equation (10). Without weights M follows the rows by
    rank-one updates, so a row costs O(nm) and a few factorisations of order m, the factor's width.
    """
    minimise = _minimise_in_ball if layout.is_ball else minimise_on_sphere
    rows = np.array(rows, order="C")
    gram = layout.column_gram(rows)
    fixed_linear = np.zeros_like(rows)  # the fixed rows' part of each b
    fixed_linear[:, : layout.fixed_rank] = dense.times(layout.h21 * layout.r21, layout.a11)
    for k, radius in enumerate(layout.radii):
        if time.perf_counter() > deadline:
            break
        old = rows[k].copy()
        rows[k] = 0.0
        if layout.h22 is not None:
            gram = _weighted_gram(layout, rows, k)
        elif 2 * radius**2 > gram.trace():  # subtracting this row would cancel the others
            gram = layout.column_gram(rows)
        else:
            gram = blas.dger(-1.0, old, old, a=gram, overwrite_a=True)
        targets = layout.r22[k] * (1.0 if layout.h22 is None else layout.h22[k])
        linear = fixed_linear[k] + dense.times(rows.T, targets)
        rows[k] = new = minimise(gram, linear, radius, old)
        gram = blas.dger(1.0, new, new, a=gram, overwrite_a=True)
    return rows


def _minimise_in_ball(gram: Array, linear: Array, radius: float, old: Array) -> Array:
    """The a with ‖a‖ ≤ radius that minimises ½ aᵀ gram a − linearᵀa, starting from `old`.

    The ball is treated as a sphere with one more coordinate, which the objective ignores.
    """
    padded = np.append(old, max(radius**2 - dense.dot(old, old), 0.0) ** 0.5)
    return minimise_on_sphere(np.pad(gram, (0, 1)), np.append(linear, 0.0), radius, padded)[:-1]


def _weighted_gram(layout: Layout, rows: Array, k: int) -> Array:
    """Σ Hₖⱼ aⱼaⱼᵀ over the other rows aⱼ, free and fixed: the objective's Hessian in free row k."""
    assert layout.h22 is not None
    others = np.flatnonzero(layout.h22[k])
    rank = layout.fixed_rank
    gram = dense.times(rows[others].T * layout.h22[k, others], rows[others])
    gram[:rank, :rank] += dense.times(layout.a11.T * pick(layout.h21, k), layout.a11)
    return gram
