"""Decide whether an optimal point is the only one."""

import numpy as np

from cvxnear.linalg import Array, dense
from cvxnear.linalg.maps import Slice
from cvxnear.model import Result
from cvxnear.reduce.presolve import Prepared

# The test factorises a dense matrix over the entries that may move, so it takes at most this many.
MOST_TESTED = 300
# A multiplier above this share of its scale holds its bound.
HOLDING = 1e-4
# A slack or an eigenvalue below this share of its scale counts as zero.
VANISHED = 1e-5
# And so does the square of a movement below this.
NO_MOVEMENT = 1e-9


def is_unique(prepared: Prepared, result: Result) -> bool | None:
    """True or False where that can be shown, else None.

    Optima differ only in unknowns without weight, in a direction Δ that keeps every constraint
    with a multiplier active; for a cone that means S Δ = 0. If there is no such Δ the optimum is
    unique. If there is one, and no other constraint is active, it is not.
    """
    model, scales = prepared.model, prepared.scales
    if model.weight.all():
        return True
    may_move = _may_move(prepared, result)
    if not may_move.any() or (model.squares and prepared.is_plain):
        return True
    is_one_matrix = len(model.blocks) == len(model.floors) == len(model.terms) == 1
    if model.squares or not is_one_matrix or model.floors[0].cone.packing.is_complex:
        return None

    (floor,) = model.floors
    packing = floor.cone.packing
    x = result.x
    assert x is not None
    tested = np.flatnonzero(may_move)[:MOST_TESTED]
    deviations = np.sqrt(scales.unit[floor.diagonal])
    correlations = model.terms[0].argument(x) / packing.outer(deviations)
    values, vectors = dense.eigh(packing.unpack(correlations))
    lower, upper = model.bounds.at(tested)
    slacks = np.minimum(x[tested] - lower, upper - x[tested]) / scales.unit[tested]
    inside_bounds = packing.coordinates(tested[slacks > VANISHED])
    if _has_free_direction(vectors[:, values < VANISHED], *inside_bounds):
        return False
    if tested.size < np.count_nonzero(may_move):
        return None
    dual = floor.cone.dual_matrix(result.multipliers[0]) * np.outer(deviations, deviations)
    values, vectors = dense.eigh(dual)
    dual_range = vectors[:, values > VANISHED * scales.objective_scale]
    return None if _has_free_direction(dual_range, *packing.coordinates(tested)) else True


def _may_move(prepared: Prepared, result: Result) -> Array:
    """Marks the unknowns that no weight, no bound's multiplier and no log_det holds in place."""
    model, bounds = prepared.model, prepared.model.bounds
    multipliers = result.bound_multipliers.sum(axis=0)
    is_held = bounds.fixed | (multipliers > HOLDING * prepared.scales.slope[bounds.where])
    may_move = model.weight == 0
    may_move[bounds.index[is_held]] = False
    for term in model.barriers:  # which are strictly convex
        if isinstance(term.map, Slice):
            may_move[term.map.span] = False
    return may_move


def _has_free_direction(columns: Array, i: Array, j: Array) -> bool:
    """Whether a symmetric Δ ≠ 0 on the entries (i, j) has Δ · columns = 0.

    ‖Δ · columns‖² is a quadratic form in those entries, which is then singular.
    """
    projector = dense.times(columns, columns.T)
    both_ways = (i, j), (j, i)
    form = sum(
        projector[np.ix_(row, other_row)] * (column[:, None] == other_column)
        for row, column in both_ways
        for other_row, other_column in both_ways
    )
    return bool(i.size) and dense.cholesky(form - NO_MOVEMENT * np.eye(i.size)) is None
