"""Check a direction along which the objective falls without limit.

What the direction breaks of each constraint is measured against the terms of that row.
"""

import numpy as np

from cvxnear.judge.certificates import ROUNDED_ZERO, STRICTNESS
from cvxnear.judge.sizes import LONGEST_CHAIN, TINY
from cvxnear.linalg import Array, dense
from cvxnear.linalg.maps import Slice
from cvxnear.model import Model
from cvxnear.model.term_sizes import own_sizes

# Along a ray the objective must fall by at least this share of the terms that make up its slope.
LEAST_DESCENT = 1e-6
# No ray can do better than rounding, so a violation of that size has this in place of STRICTNESS.
ROUNDED_STRICTNESS = 1e-3
# Entries below this share of a ray's largest are dropped: their squares would underflow unchecked.
SHORTEST = 1e-50
# A log_det's argument grows along a ray if it moves by this share of its terms.
LEAST_WIDENING = 1e-3


def may_be_unbounded(model: Model) -> bool:
    """Whether a term of the objective can fall without limit, and some unknown has no weight."""
    return (model.linear is not None or bool(model.barriers)) and not model.weight.all()


def is_descent_ray(model: Model, direction: Array) -> bool:
    """Whether the objective falls without limit along `direction` and no constraint blocks it."""
    if not (may_be_unbounded(model) and np.isfinite(direction).all()):
        return False
    ray = _normalised(model, direction)
    lengths = own_sizes(model, ray)
    linear = np.zeros(model.size) if model.linear is None else model.linear
    slope = dense.dot(linear, ray)
    slope_terms = dense.dot(np.abs(linear), lengths)
    if not (slope < 0 or (model.barriers and slope <= ROUNDED_ZERO * slope_terms)):
        return False

    violation = 0.0  # the largest share of a row's terms that moves a square or leaves a domain
    for square in model.squares:
        sizes = square.local.row_sizes(lengths) + TINY
        violation = max(violation, dense.largest(square.map.apply(ray) / sizes))
    if violation > STRICTNESS:  # which spares the decompositions below
        return False
    for term in model.terms:
        function = term.function
        sizes = function.evened_sizes(term.local.row_sizes(lengths) + TINY)
        image = term.map.apply(ray)
        violation = max(violation, dense.largest(function.recession(image / sizes, sizes)[0]))
        if not function.is_constraint:
            slope += function.recession(image)[1]

    is_level = slope <= ROUNDED_ZERO * slope_terms and violation <= ROUNDED_ZERO
    if is_level and _widens_a_log_det(model, ray):
        return True
    if not (slope < 0 and -slope / slope_terms > LEAST_DESCENT):
        return False
    descent = -slope / dense.dot(np.abs(linear), _lengths_along_rows(model, lengths))
    # A ray that leaves a cone by t can gain √t from it, so the test is quadratic.
    strictness = ROUNDED_STRICTNESS if violation <= ROUNDED_ZERO else STRICTNESS
    return violation <= strictness * min(descent, 1.0) ** 2


def _normalised(model: Model, direction: Array) -> Array:
    """The direction without its weighted and its bounded entries, scaled to a largest one of 1."""
    ray = np.where(model.weight > 0, 0.0, direction)
    ray[model.bounds.where] -= model.bounds.interval.recession(ray[model.bounds.where])[0]
    ray /= dense.largest(ray) or 1.0
    ray[np.abs(ray) < SHORTEST] = 0.0
    return ray


def _widens_a_log_det(model: Model, ray: Array) -> bool:
    """Whether the argument of a log_det grows along the ray, so that it falls as a logarithm."""
    lengths = _lengths_along_rows(model, own_sizes(model, ray))
    for term in model.barriers:
        size = dense.largest(term.local.row_sizes(lengths))
        if dense.largest(term.map.apply(ray)) > LEAST_WIDENING * size:
            return True
    return False


def _lengths_along_rows(model: Model, lengths: Array) -> Array:
    """Each length, raised to where it would match the rest of its rows, and so on along chains.

    A violation is relative to whole rows, so a long move at no cost could hide a short one.
    """
    coupling = [term.local for term in model.mapped if not isinstance(term.map, Slice)]
    for _ in range(LONGEST_CHAIN):
        before = lengths
        lengths = before.copy()
        for local in coupling:
            gain = local.normal_diagonal
            rows = local.column_sizes(local.row_sizes(before))
            matching = np.divide(rows, gain, 0 * gain, where=gain > 0)
            lengths[local.columns] = np.maximum(lengths[local.columns], matching)
    return lengths
