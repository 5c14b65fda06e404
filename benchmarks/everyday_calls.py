"""Everyday calls, on real data and on stacks, in eigendecompositions of their own input."""

from functools import partial

import cvxpy as cp
import families
import numpy as np
import scipy.linalg
from measure import best_seconds
from page import header, row

import cvxnear
from cvxnear import nearest_correlation

STRESSED = 40  # stocks, whose correlations are all set to STRESS_LEVEL
STRESS_LEVEL = 0.85
STRESS_WEIGHT = 100


def weighted(C, H):
    problem = families.correlation(C, H)()
    problem.solve(solver=cvxnear.AUTO, fallback=False)
    assert problem.status == cp.OPTIMAL


def random_stack(count, n):
    rng = np.random.default_rng(0)
    return np.array([families.random_matrix(n, rng) for _ in range(count)])


def stack_calls(n):
    """The arguments that take a stack beyond the plain repair, by their description."""
    return {
        "elementwise weights": {"weights": abs(random_stack(1, n)[0]) + 0.2},
        "bounds of ±0.4": {"lower": -0.4, "upper": 0.4},
        "two fixed entries": {"fixed": [(0, 1), (2, 3)]},
        "4 decimals": {"decimals": 4},
    }


def on_real_data(folder):
    """Each call's description, input and function."""
    stocks, ratings = (np.load(folder / f"derived_{n}.npz") for n in ("sp452", "insteval1128"))
    C = stocks["C"]
    n = len(C)
    block = np.outer(*[np.arange(n) < STRESSED] * 2)
    stressed = np.where(block & ~np.eye(n, dtype=bool), STRESS_LEVEL, C)
    seen = families.symmetric(1.0 * (np.random.default_rng(0).random((n, n)) > 0.3))
    yield "Stocks, a stressed block fixed", stressed, partial(nearest_correlation, fixed=block)
    heavy = np.where(block, STRESS_WEIGHT, 1.0)
    yield "Stocks, that block weighted by 100", stressed, partial(weighted, H=heavy)
    yield "Stocks, 30% zero weights", C, partial(weighted, H=seen)
    counts = np.sqrt(ratings["nobs"])
    yield "Ratings, weighted by their overlap counts", ratings["C"], partial(weighted, H=counts)


def on_made_data(shrink):
    """Each call's description, input and function, with sizes divided by `shrink`."""
    n = 500 // shrink
    decaying = 0.5 + 0.5 * np.exp(-0.05 * np.abs(np.subtract.outer(range(n), range(n))))
    yield f"Rank 10 at n = {n}", decaying, partial(nearest_correlation, rank=10, full_output=True)
    blocks = scipy.linalg.block_diag(*random_stack(10, 200 // shrink))
    yield f"Ten independent blocks, n = {len(blocks)}", blocks, nearest_correlation
    for count, n in (3000 // shrink, 5), (3000 // shrink, 10), (1000 // shrink, 30):
        yield f"A stack of {count} at n = {n}", random_stack(count, n), nearest_correlation
    for count, n in (1000 // shrink, 10), (200 // shrink, 30):
        stack = random_stack(count, n)
        for name, call in stack_calls(n).items():
            yield (
                f"A stack of {count} at n = {n}, {name}",
                stack,
                partial(nearest_correlation, **call),
            )
    yield "One matrix at n = 10", random_stack(1, 10)[0], nearest_correlation


def everyday(settings):
    """The best of a few runs. The first rows need --data."""
    yield header("Call", "Seconds", "Units")
    real = on_real_data(settings.data) if settings.data else ()
    patience = 0 if settings.quick else 0.5
    for description, C, call in (*real, *on_made_data(20 if settings.quick else 1)):
        unit = best_seconds(partial(np.linalg.eigh, C), patience)
        seconds = best_seconds(partial(call, C), patience)
        yield row(description, f"{seconds:.2g}", f"{seconds / unit:.1f}")
