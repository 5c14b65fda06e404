"""Decide whether an optimal point is the only one."""

import numpy as np

from cvxnear.kernels import dense
from cvxnear.kernels.dense import Array
from cvxnear.model.result import Point
from cvxnear.prepare.presolve import Prepared

MOST_TESTED = 300


def is_unique(problem: Prepared, point: Point, bound_multipliers: Array) -> bool | None:
    """True or False where that can be shown, else None.

    Optima differ only in unknowns without weight, in a direction Δ that keeps every constraint
    with a multiplier active; for a cone that means S Δ = 0. If there is no such Δ the optimum is
    unique. If there is one, and no other constraint is active, it is not.
    """
    model, scales, bounds = problem.model, problem.scales, problem.model.bounds
    if model.weight.all():
        return True
    held = bounds.fixed | (np.abs(bound_multipliers) > 1e-4 * scales.slope[bounds.where])
    loose = model.weight == 0
    loose[bounds.index[held]] = False
    if not loose.any() or (model.squares and not isinstance(problem.plain, str)):
        return True
    tested = np.flatnonzero(loose)[:MOST_TESTED]
    if len(model.terms) != 1 or model.squares or not model.floors or len(model.blocks) > 1:
        return None
    floor = model.floors[0]
    packing, deviations = floor.cone.packing, np.sqrt(scales.unit[floor.diagonal])
    if packing.is_complex:
        return None
    values, vectors = dense.eigh(packing.unpack(point.arguments[0] / packing.outer(deviations)))
    kernel = vectors[:, values < 1e-5]
    lower, upper = bounds.at(tested)
    slack = np.minimum(point.x[tested] - lower, upper - point.x[tested]) / scales.unit[tested]
    if _has_free_direction(kernel, *packing.coordinates(tested[slack > 1e-5])):
        return False
    if tested.size < np.count_nonzero(loose):
        return None
    dual = floor.cone.dual_matrix(point.multipliers[0]) * np.outer(deviations, deviations)
    values, vectors = dense.eigh(dual)
    support = vectors[:, values > 1e-5 * scales.energy]
    return None if _has_free_direction(support, *packing.coordinates(tested)) else True


def _has_free_direction(columns: Array, i: Array, j: Array) -> bool:
    """Whether a symmetric Δ ≠ 0 on the entries (i, j) has Δ · columns = 0."""
    p = dense.times(columns, columns.T)
    form = sum(
        p[np.ix_(a, c)] * (b[:, None] == d)
        for a, b in ((i, j), (j, i))
        for c, d in ((i, j), (j, i))
    )
    return bool(i.size) and dense.eigh(np.asarray(form))[0][0] < 1e-9
