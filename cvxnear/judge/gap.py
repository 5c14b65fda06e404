"""The duality gap at a point, relative to the objective."""

from typing import NamedTuple

import numpy as np

from cvxnear.judge.sizes import LEAST_SHARE, TINY, PrimalSizes
from cvxnear.linalg import Array, dense
from cvxnear.linalg.entries import spread
from cvxnear.model import Model
from cvxnear.model.term_sizes import Rows

# The gap adds up the residuals of all entries, so it may be this many times eps.
GAP_ALLOWANCE = 10.0
# Coupled squares are assumed to be at most this badly conditioned, when a residual of stationarity
# is turned into what the objective could still gain.
WORST_CONDITION = 1e7
# The relative error of an entry that has been through an eigendecomposition.
NOISE = 1e-13


class Objective(NamedTuple):
    """At the point being judged."""

    value: float  # of the squares and the penalties
    gradient: Array  # with the penalties' multipliers


def possible_gain(model: Model, imbalance: Array, sizes: Array, scratch: Array) -> float:
    """How far the Lagrangian could still fall, if no unknown moves by more than its size.

    Unknown j, whose gradient is off by rⱼ, gains rⱼ · min(rⱼ / curvatureⱼ, sizeⱼ).
    """
    curvature = model.weight + model.curvature / WORST_CONDITION if model.squares else model.weight
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        moves = np.divide(imbalance, curvature, out=scratch)
    return dense.dot(imbalance, np.fmin(moves, sizes, out=moves))


def objective_scale(
    model: Model, x: Array, objective: Objective, imbalance: Array, sizes: Array
) -> float:
    """The objective's value, plus its change when the unknowns and the data move by their size.

    Only the part of its gradient counts that the constraints balance; the rest is an error.
    That gradient is overwritten.
    """
    slopes = np.abs(objective.gradient, out=objective.gradient)
    balanced = dense.dot(slopes, sizes) - dense.dot(imbalance, sizes)
    scale = objective.value + max(balanced, 0.0)
    if model.linear is not None:
        scale += dense.dot(np.abs(model.linear), np.maximum(np.abs(x), LEAST_SHARE * sizes))
    for square in model.squares:
        scale += dense.dot(np.abs(square.map.apply(x) + square.offset), np.abs(square.offset))
    return scale + TINY


def rounding_of_objective(rows: Rows, sizes: PrimalSizes) -> float:
    """What rounding the unknowns adds to the objective at its minimum."""
    of_squares = NOISE**2 * dense.dot(rows.model.curvature * sizes.unknowns, sizes.unknowns)
    of_penalties = (function.value(NOISE * sizes.rows[span]) for function, span in rows.functions)
    return of_squares + sum(of_penalties)


def distance_from_exact_fit(rows: Rows, x: Array, sizes: PrimalSizes) -> float:
    """The largest relative change of the objective's data that would make it zero at x."""
    model = rows.model
    if model.linear is not None or model.barriers:
        return np.inf
    misses = [dense.largest(np.where(model.weight > 0, x - model.target, 0.0) / sizes.unknowns)]
    if rows.is_constraint.all():
        return misses[0]
    image = rows.map.apply(x)
    z = image + rows.offset
    of_squares = np.maximum(np.abs(image), LEAST_SHARE * sizes.rows) + TINY
    misses.append(dense.largest((z / of_squares)[rows.of_squares]))
    for function, span in rows.functions:
        if not function.is_constraint:
            # A proximal step as long as the argument's size goes most of the way to the minimum.
            size = function.evened_sizes(sizes.rows[span]) + TINY
            rho = spread(function.typical_slope(size), size.size) / size + TINY
            nearest = function.prox(z[span], rho if function.elementwise else rho[0])
            misses.append(dense.largest((z[span] - nearest) / (sizes.rows[span] + TINY)))
    return float(np.max(misses))
