"""Moves between sweeps: add or drop columns, and rotate. None raises the objective."""

import numpy as np
import scipy.linalg

from cvxnear.linalg import dense
from cvxnear.linalg.dense import times
from cvxnear.methods.procrustes.certificate import FeasibleFactor
from cvxnear.methods.procrustes.procrustes_settings import SETTINGS


def add_columns(factor: FeasibleFactor, max_width: int) -> FeasibleFactor:
    """Append the most negative eigenvectors of the certificate B₂₂ as columns, if it has any.

    No sweep can do that: it never adds a column. A new column v changes the objective by vᵀB₂₂v
    to leading order, so the new ones are halved until they lower it.
    """
    values, vectors = factor.projected_eigenpairs
    size = max(dense.largest(factor.b22), dense.largest(factor.layout.r22))
    rounding = SETTINGS.zero_roundings * dense.ROUNDING * size
    threshold = min(-rounding, SETTINGS.new_column_share * values[0])
    count = min(
        int(np.count_nonzero(values < threshold)),
        max_width - factor.width,
        2 + int(SETTINGS.max_growth * factor.width),
    )
    if not count:
        return factor
    columns = vectors[:, :count] * np.sqrt(-values[:count])
    for length in 0.5 ** np.arange(SETTINGS.max_halvings):
        rows = factor.layout.project(np.hstack([factor.rows, length * columns]))
        if factor.decrease(rows) > 0:
            return FeasibleFactor(factor.layout, rows)
    return factor


def drop_columns(factor: FeasibleFactor) -> FeasibleFactor:
    """Drop the principal axes of A₂₂ that a projected gradient step on AAᵀ would remove.

    Such a step takes vᵀB₂₂v from the squared length of a unit axis v. Shorter and shorter steps are
    tried until one lowers the objective. Axes whose length is mere rounding go in any case.
    """
    if not factor.a22.size:
        return factor
    layout = factor.layout
    axes, lengths, _ = scipy.linalg.svd(factor.a22, full_matrices=False, check_finite=False)
    columns = axes * lengths
    is_empty = np.abs(columns / layout.radii[:, None]).max(axis=0) < dense.ROUNDING**0.5
    slopes = dense.row_products(axes.T, times(factor.b22, axes).T)
    rotated = FeasibleFactor(layout, np.hstack([factor.a21, columns]))
    for share in SETTINGS.pruning_shares:
        is_dropped = is_empty | (lengths**2 < share * slopes)
        if not is_dropped.any():
            break
        is_kept = np.append(np.ones(layout.fixed_rank, bool), ~is_dropped)
        rows = layout.project(rotated.rows * is_kept)
        if rows.any(axis=1).all() and (share == 0 or rotated.decrease(rows) > 0):
            return FeasibleFactor(layout, rows[:, is_kept])
    return factor


def rotate_free_rows(factor: FeasibleFactor) -> FeasibleFactor:
    """Rotate the free rows together against the fixed ones, which changes only A₂₁A₁₁ᵀ.

    Along the weak axes of a nearly singular block the objective is almost flat, and straight steps
    cannot follow the rotation. This one is the orthogonal Procrustes solution for a majoriser.
    """
    layout = factor.layout
    rank = layout.fixed_rank
    if not rank:
        return factor
    # The majoriser is least at the orthonormal columns nearest to λ [A₁₁ᵀA₁₁; 0] − A₂ᵀB₂₁A₁₁, where
    # λ is the largest eigenvalue of A₂ᵀA₂.
    target = -times(factor.rows.T, times(factor.b21, layout.a11))
    largest = dense.eigh(dense.gram(factor.rows.T))[0][-1]
    target[:rank] += largest * times(layout.a11.T, layout.a11)
    rotation, _, right = scipy.linalg.svd(target, check_finite=False)
    rotation[:, :rank] = times(rotation[:, :rank], right)
    rows = times(factor.rows, rotation)
    # Under weights it may not be a majoriser, so the objective is checked.
    if layout.h22 is None or factor.decrease(rows) > 0:
        return FeasibleFactor(layout, rows)
    return factor
