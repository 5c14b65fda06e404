"""Make the limits of a request hold exactly, and its floor with them.

The core meets the floor to rounding, but other limits only to eps. Setting the entries right takes
the least eigenvalue slightly below the floor, and one of two small moves brings it back.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from cvxnear.linalg import Array, dense
from cvxnear.model import Options
from cvxnear.nearest.formulation import Formulation

# No entry moves further than this many eps towards the neutral matrix, in this many growing tries.
FURTHEST_MOVE, TRIES, GROWTH = 4.0, 4, 4.0
# A second solve is this much more accurate, and raises the floor by this many of the first eps.
TIGHTENING, RAISE = 1e-3, 0.2
LEAST_EPS = 1e-13  # which rounding still allows
# It gets this many times the iterations of the first solve, and this many more.
ITERATION_FACTOR, EXTRA_ITERATIONS = 3, 60
Solver = Callable[[Formulation, Options], Array | None]  # None if it finds no optimum


def further_options(options: Options, iterations: int) -> Options:
    """For a solve that may come to nothing, after a first one that took so many iterations."""
    budget = ITERATION_FACTOR * iterations + EXTRA_ITERATIONS
    return replace(options, max_iters=budget, fallback=False, verbose=False, verify=False)


def exact(
    matrix: Array, formulation: Formulation, options: Options, iterations: int, solver: Solver
) -> Array | None:
    """None if no such matrix is found: the limits may leave no room at all."""
    eps = max(TIGHTENING * options.eps, LEAST_EPS)
    tight = replace(further_options(options, iterations), eps=eps)
    margin = max(RAISE * options.eps, LEAST_EPS / TIGHTENING)

    def answers() -> Iterator[Array | None]:
        yield matrix
        yield solver(formulation.tightened(margin * matrix.diagonal(), margin), tight)
        yield solver(formulation, tight)

    found = (near(answer, formulation, options.eps) for answer in answers() if answer is not None)
    return next((answer for answer in found if answer is not None), None)


def near(matrix: Array, formulation: Formulation, eps: float) -> Array | None:
    """With its entries set right, and moved a little towards the neutral matrix if need be."""
    snapped = formulation.snapped(matrix)
    if formulation.max_condition is None and np.array_equal(snapped, matrix):
        return matrix
    if formulation.has_room(snapped):
        return snapped
    direction = formulation.neutral(snapped) - snapped
    roots = np.sqrt(np.where(snapped.diagonal() > 0, snapped.diagonal(), np.inf))
    longest = FURTHEST_MOVE * eps / max(dense.largest(direction / np.outer(roots, roots)), eps)
    steps = min(longest, 1.0) / GROWTH ** np.arange(TRIES)[::-1]
    moved = (formulation.snapped(snapped + step * direction) for step in steps)
    return next((candidate for candidate in moved if formulation.has_room(candidate)), None)
