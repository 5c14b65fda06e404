"""Decide whether an optimal point is the only one."""

import numpy as np

from cvxnear.linalg import Array, dense
from cvxnear.linalg.maps import Slice
from cvxnear.model import Result
from cvxnear.reduce.presolve import Prepared

# The test factorises a dense matrix over the loose entries, so it looks at no more than this many.
MOST_TESTED = 300
# Relative to their scales: a multiplier that holds its bound, a slack or eigenvalue that counts as
# zero, and the square of a movement that does.
HOLDING, VANISHED, NO_MOVEMENT = 1e-4, 1e-5, 1e-9


def is_unique(prepared: Prepared, result: Result) -> bool | None:
    """True or False where that can be shown, else None.

    Optima differ only in unknowns without weight, in a direction Δ that keeps every constraint
    with a multiplier active; for a cone that means S Δ = 0. If there is no such Δ the optimum is
    unique. If there is one, and no other constraint is active, it is not.
    """
    model, scales, bounds, x = prepared.model, prepared.scales, prepared.model.bounds, result.x
    assert x is not None
    if model.weight.all():
        return True
    pressure = result.bound_multipliers.sum(axis=0)
    held = bounds.fixed | (pressure > HOLDING * scales.slope[bounds.where])
    loose = model.weight == 0
    loose[bounds.index[held]] = False
    for term in model.barriers:  # which are strictly convex
        if isinstance(term.map, Slice):
            loose[term.map.span] = False
    if not loose.any() or (model.squares and prepared.is_plain):
        return True
    tested = np.flatnonzero(loose)[:MOST_TESTED]
    if len(model.terms) != 1 or model.squares or not model.floors or len(model.blocks) > 1:
        return None
    floor = model.floors[0]
    packing, deviations = floor.cone.packing, np.sqrt(scales.unit[floor.diagonal])
    if packing.is_complex:
        return None
    correlations = model.terms[0].argument(x) / packing.outer(deviations)
    values, vectors = dense.eigh(packing.unpack(correlations))
    kernel = vectors[:, values < VANISHED]
    lower, upper = bounds.at(tested)
    slack = np.minimum(x[tested] - lower, upper - x[tested]) / scales.unit[tested]
    if _has_free_direction(kernel, *packing.coordinates(tested[slack > VANISHED])):
        return False
    if tested.size < np.count_nonzero(loose):
        return None
    dual = floor.cone.dual_matrix(result.multipliers[0]) * np.outer(deviations, deviations)
    values, vectors = dense.eigh(dual)
    support = vectors[:, values > VANISHED * scales.energy]
    return None if _has_free_direction(support, *packing.coordinates(tested)) else True


def _has_free_direction(columns: Array, i: Array, j: Array) -> bool:
    """Whether a symmetric Δ ≠ 0 on the entries (i, j) has Δ · columns = 0."""
    p = dense.times(columns, columns.T)
    sides = (i, j), (j, i)
    form = sum(p[np.ix_(a, c)] * (b[:, None] == d) for a, b in sides for c, d in sides)
    return bool(i.size) and dense.cholesky(form - NO_MOVEMENT * np.eye(i.size)) is None
