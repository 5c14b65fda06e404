"""Seeded conflicts of every recognised kind, and their least relaxation as Clarabel finds it."""

import cvxpy as cp
import numpy as np

from support.matrices import indefinite


def demands(X, C, rng):
    """For each kind of constraint: its left side, its relation and its limit."""
    n, real = len(C), cp.real if X.is_complex() else lambda z: z
    i, j, w = *rng.choice(n, 2, replace=False), rng.uniform(0.5, 1, n)
    off = 1 - np.eye(n)
    return {
        "a view": lambda: (real(X[i, j]), ">=", rng.uniform(0.8, 1.1)),
        "a cap": lambda: (real(X[i, j]), "<=", rng.uniform(-0.9, 0)),
        "a table": lambda: (real(X), "<=", np.where(off, rng.uniform(-0.6, 0), 1.0)),
        "a block": lambda: (X[:2, 2:], "==", C[:2, 2:] * 1.3),
        "a portfolio": lambda: (real(w @ X @ w), "<=", rng.uniform(-0.1, 0.3)),
        "absolute changes": lambda: (cp.abs(real(X - C)), "<=", 0.02),
        "the largest change": lambda: (cp.max(cp.abs(real(X - C))), "<=", 0.02),
        "squared changes": lambda: (cp.square(real(X - C)), "<=", 0.001),
        "a norm": lambda: (cp.norm(X - C, "fro"), "<=", 0.1),
        "a sum of squares": lambda: (cp.sum_squares(X - C), "<=", 0.02),
        "a quadratic form": lambda: (cp.quad_form(real(X[0]), np.diag(w) + 0.1), "<=", 0.3),
        "an l1 ball": lambda: (cp.norm1(real(X - C)), "<=", 0.3),
        "a spectral ball": lambda: (cp.norm(X - C), "<=", 0.05),
        "a ceiling": lambda: (cp.lambda_max(X), "<=", rng.uniform(0.9, 1.3)),
        "a condition": lambda: (cp.lambda_max(X) - 3 * cp.lambda_min(X), "<=", 0.0),
    }


def stated(left, relation, limit):
    return {"<=": left.__le__, ">=": left.__ge__, "==": left.__eq__}[relation](limit)


def conflict(seed):
    """A problem, its demands, and the least amounts for those."""
    rng = np.random.default_rng(seed)
    n, is_complex = int(rng.integers(4, 7)), rng.random() < 0.2
    C, X = indefinite(n, rng), cp.Variable((n, n), **{"hermitian" if is_complex else "PSD": True})
    hard, ways = [cp.diag(X) == 1, *([X >> 0] if is_complex else [])], demands(X, C, rng)
    names = rng.choice(list(ways), rng.integers(1, 4), replace=False)
    chosen = [ways[name]() for name in names]
    slacks = [cp.Variable(left.shape, complex=left.is_complex()) for left, *_ in chosen]
    pairs = zip(chosen, slacks, strict=True)
    moved = [stated(a, sign, b + (-s if sign == ">=" else s)) for (a, sign, b), s in pairs]
    least = cp.Problem(cp.Minimize(sum(map(cp.sum_squares, slacks))), hard + moved)
    least.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    X.value, soft = None, [stated(*demand) for demand in chosen]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - C)), hard + soft)
    return problem, soft, [s.value for s in slacks], ", ".join([*names, *["complex"] * is_complex])
