"""Check a direction along which the objective falls without limit.

What the direction breaks of each constraint is measured against the terms of that row.
"""

import numpy as np

from cvxnear.judge.certificates import ROUNDED_ZERO, STRICTNESS
from cvxnear.judge.sizes import LONGEST_CHAIN, TINY
from cvxnear.linalg import Array, dense
from cvxnear.linalg.maps import Slice
from cvxnear.model import Model
from cvxnear.model.term_sizes import own_sizes, pushed, term_sizes

# Along a ray the objective must fall by at least this share of the terms that make up its slope.
LEAST_DESCENT = 1e-6
# Entries below this share of a ray's largest are dropped: their squares would underflow unchecked.
SHORTEST = 1e-50
# A log_det's argument grows along a ray if it moves by this share of its terms.
LEAST_WIDENING = 1e-3


def may_be_unbounded(model: Model) -> bool:
    return (model.linear is not None or bool(model.barriers)) and not model.weight.all()


def is_descent_ray(model: Model, direction: Array) -> bool:
    """Whether the objective falls without limit along `direction` and no constraint blocks it."""
    if not (may_be_unbounded(model) and np.isfinite(direction).all()):
        return False
    d = np.where(model.weight > 0, 0.0, direction)
    d[model.bounds.where] -= model.bounds.interval.recession(d[model.bounds.where])[0]
    d /= dense.largest(d) or 1.0
    d[np.abs(d) < SHORTEST] = 0.0
    linear = np.zeros(model.size) if model.linear is None else model.linear
    rate, stray, lengths = dense.dot(linear, d), 0.0, own_sizes(model, d)
    terms = dense.dot(np.abs(linear), lengths)
    if not (rate < 0 or (model.barriers and rate <= ROUNDED_ZERO * terms)):
        return False
    for square in model.squares:
        size = term_sizes(square, lengths, constant=False) + TINY
        stray = max(stray, dense.largest(square.map.apply(d) / size))
    if stray > STRICTNESS:  # which spares the decompositions below
        return False
    for term in model.terms:
        size = term.function.pooled(term_sizes(term, lengths, constant=False) + TINY)
        image = term.map.apply(d)
        stray = max(stray, dense.largest(term.function.recession(image / size)[0]))
        rate += 0.0 if term.function.is_constraint else term.function.recession(image)[1]
    if rate <= ROUNDED_ZERO * terms and stray <= ROUNDED_ZERO and _widens_a_barrier(model, d):
        return True
    if not rate < 0:
        return False
    descent = -rate / dense.dot(np.abs(linear), _masked_lengths(model, lengths))
    # A ray that strays from a cone by t can gain √t from it, so the test is quadratic.
    return -rate / terms > LEAST_DESCENT and stray <= STRICTNESS * min(descent, 1.0) ** 2


def _widens_a_barrier(model: Model, d: Array) -> bool:
    """Then the objective falls as a logarithm does, even if the rest of it is level."""
    lengths = _masked_lengths(model, own_sizes(model, d))
    pairs = ((term.map.apply(d), term_sizes(term, lengths, False)) for term in model.barriers)
    return any(dense.largest(image) > LEAST_WIDENING * dense.largest(size) for image, size in pairs)


def _masked_lengths(model: Model, lengths: Array) -> Array:
    """Raised to where each unknown would match the rest of its rows, and so on along chains.

    Straying is relative to whole rows, so a long move at no cost could hide a short one that gains.
    """
    coupling = [term for term in model.mapped if not isinstance(term.map, Slice)]
    for _ in range(LONGEST_CHAIN):
        before = lengths
        for term in coupling:
            gain = term.map.squared.adjoint(np.ones(term.map.size))
            rows = pushed(term, term_sizes(term, before, constant=False))
            lengths = np.maximum(lengths, np.divide(rows, gain, 0 * gain, where=gain > 0))
    return lengths
