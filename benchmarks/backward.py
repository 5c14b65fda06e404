"""The time and the peak memory of a backward pass, beside those of the solve.

usage: backward.py ORDER [MODEL ...]
"""

import sys
import time
import tracemalloc
from functools import partial

import cvxpy as cp
import numpy as np

import cvxnear


def models(n):
    """By name, the cost and the further constraints of a repair, as functions of the matrix."""
    rng = np.random.default_rng(0)
    first, second = (np.triu(rng.uniform(-1, 1, (n, n)), 1) for _ in range(2))
    eye = np.eye(n)
    target = cp.Parameter((n, n), value=first + first.T + eye)
    weights = cp.Parameter((n, n), value=1.5 + second + second.T)
    level = cp.Parameter(nonneg=True, value=0.1)
    W = eye + np.cov(rng.normal(size=(n, n))) / 2

    def fit(X):
        return cp.sum_squares(X - target)

    return {
        "plain": lambda X: (fit(X), []),
        "weights": lambda X: (cp.sum_squares(cp.multiply(weights, X - target)), []),
        "two-sided": lambda X: (cp.sum_squares(W @ (X - target) @ W), []),
        "bounds": lambda X: (fit(X), [X - eye <= level]),
        "lasso": lambda X: (fit(X) + level * cp.sum(cp.abs(X)), []),
        "huber": lambda X: (cp.sum(cp.huber(X - target, 0.3)), []),
        "log_det": lambda X: (fit(X) - level * cp.log_det(X), []),
        "linear": lambda X: (cp.sum(cp.multiply(target, X)), []),
    }


def seconds(action):
    started = time.process_time()
    action()
    return time.process_time() - started


def megabytes(action):
    tracemalloc.start()
    action()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def row(n, model, measure):
    """What a plain solve, one with requires_grad, and then the backward pass take."""
    X = cp.Variable((n, n), PSD=True)
    X.gradient = np.random.default_rng(1).normal(size=(n, n))
    cost, constraints = model(X)
    problem = cp.Problem(cp.Minimize(cost), [cp.diag(X) == 1, *constraints])
    solve = partial(problem.solve, cvxnear.AUTO, warm_start=False)
    return [measure(a) for a in (solve, partial(solve, requires_grad=True), problem.backward)]


if __name__ == "__main__":
    order = int(sys.argv[1])
    by_name = models(order)
    print("model: solve, with requires_grad, backward")
    for name in sys.argv[2:] or by_name:
        times = np.round(row(order, by_name[name], seconds), 2)
        memory = np.round(row(order, by_name[name], megabytes))
        print(f"{name}: {times} s, {memory} MB", flush=True)
