"""Solve many equations in one unknown each, as one array."""

from collections.abc import Callable

import numpy as np

from cvxnear.linalg.dense import Array

# Bisection alone narrows a bracket of width 200 to rounding in this many steps.
MOST_STEPS = 60
# Newton's method converges quadratically, so after a step this short the root is exact.
LAST_STEP = 1e-8
# Newton's steps on an exponential have a length of 1 until they are near, so longer ones crawl.
CRAWLING_STEP = 0.3
# Where one side vanishes its logarithm is singular, and gives short steps however far the root is.
LEAST_LEAP = 0.01

# Two nonnegative functions P and N of t, and their derivatives: (P, N, P′, N′).
Sides = Callable[[Array], tuple[Array, Array, Array, Array]]


def crossing(sides: Sides, low: Array, high: Array, start: Array) -> Array:
    """The t in [low, high] at which P overtakes N; or the nearer end, if there is none.

    Newton's step for log P = log N suits sides that grow exponentially, and the one for P = N
    takes over near the root. If neither serves, the bracket is halved.
    """
    t = start
    ends = low, high
    # The bracket is open, so a step may go to each of the ends once.
    low = np.nextafter(low, -np.inf)
    high = np.nextafter(high, np.inf)
    with np.errstate(all="ignore"):
        for _ in range(MOST_STEPS):
            p, n, p_slope, n_slope = sides(t)
            is_past = p > n
            low = np.where(is_past, low, t)
            high = np.where(is_past, t, high)
            by_ratio = t + np.log(n / p) / (p_slope / p - n_slope / n)
            by_ratio = np.minimum(np.maximum(by_ratio, ends[0]), ends[1])
            is_useful = (low < by_ratio) & (by_ratio < high) & (np.abs(by_ratio - t) > LEAST_LEAP)
            new = np.where(is_useful, by_ratio, (low + high) / 2)
            by_difference = t + (n - p) / (p_slope - n_slope)
            is_near = np.abs(by_difference - t) < CRAWLING_STEP
            new = np.where(
                is_near & (low <= by_difference) & (by_difference <= high), by_difference, new
            )
            step = new - t
            t = new
            if np.abs(step).max() <= LAST_STEP:
                break
    return t
