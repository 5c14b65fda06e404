"""Make the fixed entries and bounds of a request hold exactly, and its eigenvalue floor with them.

The solver meets the floor to rounding error, but the other limits only to eps. Clipping the entries
takes the least eigenvalue slightly below the floor. A small step towards a less correlated matrix
brings it back, or else a more accurate solve with a raised floor does.
"""

from collections.abc import Callable

import numpy as np

from cvxnear.linalg import Array, dense
from cvxnear.nearest.formulation import Formulation

LONGEST_STEP = 4.0  # in eps: so far may a correlation move, and still be about as accurate
STEP_TRIES = 4  # step lengths, from the shortest; each costs a Cholesky factorisation
STEP_GROWTH = 4.0  # from one length to the next
EPS_REDUCTION = 1e-3  # of a second solve, so that its errors are far below the margin
FLOOR_MARGIN = 0.2  # in eps, times each variance: by so much a second solve raises the floor
LEAST_EPS = 1e-13  # rounding errors allow no more accurate solve
# Returns the optimum of a formulation to an accuracy, or None if it finds none.
Resolver = Callable[[Formulation, float], Array | None]


def exactly_feasible(
    optimum: Array, formulation: Formulation, eps: float, solve_again: Resolver
) -> Array | None:
    """A matrix within a few eps of the optimum that meets every limit exactly.

    None if there is none to be found, as when the limits leave no interior point.
    """
    matrix = _clip_and_restore_floor(optimum, formulation, eps)
    if matrix is not None:
        return matrix
    tighter_eps = max(EPS_REDUCTION * eps, LEAST_EPS)
    margin = max(FLOOR_MARGIN * eps, LEAST_EPS / EPS_REDUCTION)
    with_margin = formulation.tightened(margin * optimum.diagonal(), margin)
    for attempt in (with_margin, formulation):
        more_accurate = solve_again(attempt, tighter_eps)
        if more_accurate is not None:
            matrix = _clip_and_restore_floor(more_accurate, formulation, eps)
            if matrix is not None:
                return matrix
    return None


def _with_exact_trace(matrix: Array, formulation: Formulation) -> Array:
    """Scale the variables whose variance is at no limit, so that the clipped matrix has the trace.

    It is X − floor that is scaled, which keeps that semidefinite.
    """
    assert formulation.trace
    variances = formulation.clip(matrix).diagonal()
    excess = variances.sum() - formulation.trace
    floor = np.diag(np.broadcast_to(formulation.floor, variances.size))
    slack = matrix - floor
    moved = variances - excess
    is_free = formulation.clip(np.diag(moved)).diagonal() == moved
    room = slack.diagonal()[is_free].sum()
    if abs(excess) <= variances.size * dense.ROUNDING * formulation.trace or room <= abs(excess):
        return matrix
    factors = np.where(is_free, np.sqrt(1 - excess / room), 1.0)
    return slack * np.outer(factors, factors) + floor


def _clip_and_restore_floor(matrix: Array, formulation: Formulation, eps: float) -> Array | None:
    """Clip the entries to their limits, then step towards zero correlations until the floor holds.

    None if that would move a correlation by more than LONGEST_STEP · eps.
    """
    if formulation.trace:
        matrix = _with_exact_trace(matrix, formulation)
    clipped = formulation.clip(matrix)
    if formulation.max_condition is None and np.array_equal(clipped, matrix):
        return matrix
    if formulation.meets_eigenvalue_limits(clipped):
        return clipped
    direction = formulation.least_correlated(clipped) - clipped
    deviations = np.sqrt(np.where(clipped.diagonal() > 0, clipped.diagonal(), np.inf))
    largest_change = dense.largest(direction / np.outer(deviations, deviations))
    longest = min(LONGEST_STEP * eps / max(largest_change, eps), 1.0)
    for step in longest / STEP_GROWTH ** np.arange(STEP_TRIES)[::-1]:
        candidate = formulation.clip(clipped + step * direction)
        if formulation.meets_eigenvalue_limits(candidate):
            return candidate
    return None
