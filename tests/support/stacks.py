"""Stacks and their arguments, for the tests of the stack engine in every array library."""

import numpy as np

import cvxnear

N = 8
COUNT = 5
OFF = 1 - np.eye(N)


def noise(seed, *lead, n=N):
    """Symmetric matrices with a zero diagonal."""
    upper = np.triu(np.random.default_rng(seed).uniform(-1, 1, (*lead, n, n)), 1)
    return upper + np.swapaxes(upper, -1, -2)


def estimates(seed, count=COUNT, n=N):
    """Correlations of a few returns with a common factor, disturbed and rounded as in a table."""
    rng = np.random.default_rng(seed)
    returns = rng.normal(size=(count, n, n // 2 + 2)) + rng.normal(size=(count, 1, n // 2 + 2))
    samples = np.array([np.corrcoef(window) for window in returns])
    return (samples + 0.2 * noise(seed, count, n=n)).clip(-0.9, 0.9).round(2) * (
        1 - np.eye(n)
    ) + np.eye(n)


DEVIATIONS = np.logspace(-2, 0.5, N)[[3, 0, 7, 5, 1, 6, 2, 4]]
UNITS = np.outer(DEVIATIONS, DEVIATIONS)
HELD = np.zeros((N, N), bool)
HELD[0, 1] = HELD[2, 3] = True
ONE_VIEW = np.ones((N, N))
ONE_VIEW[4, 5] = -0.1

CORRELATION_CALLS = {
    "plain": {},
    "floor": {"min_eig": 0.05},
    "vector": {"weights": np.linspace(0.2, 5, N)},
    "a vector each": {"weights": 1.5 + noise(1, COUNT)[:, :1]},
    "matrix": {"weights": 1.2 + noise(2)},
    "a matrix each": {"weights": 1.2 + noise(3, COUNT)},
    "unequal triangles": {"weights": 1.2 + np.triu(noise(4))},
    "bounds": {"lower": -0.255, "upper": 0.555},
    "bounds each": {"upper": 0.5 + 0.2 * noise(5, COUNT)},
    "one view": {"upper": ONE_VIEW},
    "fixed": {"fixed": HELD},
    "everything": {"weights": 1.2 + noise(2), "fixed": HELD, "lower": -0.95, "min_eig": 0.01},
    "kendall": {"kind": "kendall", "upper": 0.45, "lower": -0.2},
}
COVARIANCE_CALLS = {
    "own units": {},
    "as correlations": {"weights": 1 / DEVIATIONS**2},
    "matrix": {"weights": (1.2 + noise(2)) / UNITS},
    "bounds": {"upper": np.where(OFF, 0.555 * UNITS, np.nan)},
    "fixed": {"fixed": HELD, "weights": 1 / DEVIATIONS**2},
    "free variances": {"keep_variances": False},
    "limited variances": {"keep_variances": False, "upper": np.where(OFF, np.nan, 1.02 * UNITS)},
}
# Each case's function, stack, arguments and the units of its entries.
CASES = {
    **{
        f"correlation, {name}": ("nearest_correlation", estimates(0), call, 1.0)
        for name, call in CORRELATION_CALLS.items()
    },
    **{
        f"covariance, {name}": ("nearest_covariance", estimates(1) * UNITS, call, UNITS)
        for name, call in COVARIANCE_CALLS.items()
    },
}


def of_matrix(call, k):
    """The arguments of matrix k alone."""
    return {name: value[k] if np.ndim(value) == 3 else value for name, value in call.items()}


def varied_arguments(call):
    """The names of the arguments that have a gradient, after that of the matrices."""
    return ["matrices", *(name for name in ("weights", "lower", "upper") if name in call)]


def direction(value, name, seed=0):
    """A small relative change of an argument. The matrices stay symmetric."""
    factors = np.random.default_rng(seed).normal(size=np.shape(value))
    is_symmetric = np.shape(value)[-2:] == (N, N) and np.allclose(
        value, np.swapaxes(value, -1, -2), equal_nan=True
    )
    if is_symmetric:
        factors = factors + np.swapaxes(factors, -1, -2)
    if name == "upper":  # a default of 1 must stay the same everywhere
        factors = factors * (value != 1)
    return np.nan_to_num(value) * factors


def slope(case, name, loss, step=1e-6):
    """The slope of Σ loss ∘ X along `direction`, by central differences."""
    function, stack, call, _ = case
    given = {"matrices": stack, **call}
    ends = []
    for sign in (1, -1):
        moved = given | {name: given[name] + sign * step * direction(given[name], name)}
        ends.append(getattr(cvxnear, function)(moved.pop("matrices"), **moved, eps=1e-11))
    return np.sum(loss * (ends[0] - ends[1])) / (2 * step)
