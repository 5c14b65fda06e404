"""A repair with one small term or constraint that has to be lowered, and a linear objective."""

import functools

import cvxpy as cp
import numpy as np
from field_models import registry

MODELS = {}
model = functools.partial(registry.model, into=MODELS)

# Each gives a cost and constraints, from the matrix and a portfolio.
TERMS = {
    "logistic": lambda X, w: (cp.sum(cp.logistic(5 * X[0, 1:20])), []),
    "log_variance": lambda X, w: (-cp.log(w @ X @ w), []),
    "entropy": lambda X, w: (-cp.sum(cp.entr(1 + X[1, 2:12])), []),
    "cubes": lambda X, w: (cp.sum(cp.abs(X[0, 1:20]) ** 3), []),
    "matrix_frac": lambda X, w: (cp.matrix_frac(np.ones(5), X[:5, :5]), []),
    "sum_largest": lambda X, w: (cp.sum_largest(X[0, 1:], 5), []),
    "norm_under_affine": lambda X, w: (0, [cp.norm(X @ w) + X[0, 1] <= 0.8]),
    "volatility_floor": lambda X, w: (0, [cp.sqrt(w @ X @ w) >= 1.5]),
}


def repair_with(name, n, rng):
    loadings = rng.normal(size=(n, 5))
    S = loadings @ loadings.T + np.diag(rng.uniform(0.5, 2, n))
    noise = np.triu(rng.uniform(-0.2, 0.2, (n, n)), 1)
    C = S / np.sqrt(np.outer(np.diag(S), np.diag(S))) + noise + noise.T
    X = cp.Variable((n, n), PSD=True)
    cost, limits = TERMS[name](X, rng.normal(size=n) / n**0.5)
    return cp.Problem(cp.Minimize(cp.sum_squares(X - C) + cost), [cp.diag(X) == 1, *limits])


for name in TERMS:
    build = functools.partial(repair_with, name)
    MODELS[name] = registry.FieldModel(build, {"small": 25, "usual": 200})


@model(15, 100)
def worst_case_in_a_box(n, rng):
    """The largest variance of a portfolio when each correlation may be off by 0.1."""
    X = cp.Variable((n, n), PSD=True)
    w = rng.normal(size=n) / n**0.5
    common = rng.normal(size=(n, 3)) @ rng.normal(size=(3, 2 * n))
    C = np.corrcoef(common + rng.normal(size=(n, 2 * n)))
    return cp.Problem(cp.Maximize(w @ X @ w), [cp.diag(X) == 1, X >= C - 0.1, X <= C + 0.1])
