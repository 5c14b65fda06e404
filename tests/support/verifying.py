"""Small models, solved by another solver or with a planted optimum, for the tests of `verify`."""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg as sl

from support.matrices import symmetric

N = 5
EYE = np.eye(N)
rng = np.random.default_rng(3)
C, T, H = (
    symmetric(N, seed=rng) * (1 - EYE) + 0.6 * EYE,
    symmetric(N, seed=rng),
    symmetric(N, 0.7, 1.4, rng),
)
M, SKEW, NOISE = (
    rng.normal(size=(N + 2, N)),
    np.triu(T, 1) - np.triu(T, 1).T,
    np.sign(symmetric(N, seed=rng)),
)
TIGHT = {
    cp.SCS: {"eps": 1e-10},
    cp.CLARABEL: {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12},
}


def squares(X):
    return cp.sum_squares(X - C)


def model(cost=squares, more=lambda X: [], diagonal=1, **attributes):
    try:
        X = cp.Variable((N, N), **(attributes or {"PSD": True}))
    except ValueError:
        pytest.skip("this CVXPY allows one attribute for a variable")
    return cp.Problem(cp.Minimize(cost(X)), [cp.diag(X) == diagonal, *more(X)])


def penalised(term, **attributes):
    return lambda: model(lambda X: squares(X) + term(X), **attributes)


def limited(constraint):
    return lambda: model(more=lambda X: [constraint(X)])


def solved(problem, solver=cp.SCS, **options):
    problem.solve(solver, **TIGHT[solver], **options)
    return problem


def matrix_of(problem):
    return max(problem.variables(), key=lambda v: v.size)


def set_dual(constraint, value):
    constraint.dual_variables[0].save_value(value)


def spoil_a_dual(problem):
    """Change the dual of the last constraint that is active, by about five percent."""
    duals = [constraint.dual_variables[0] for constraint in problem.constraints]
    dual = [dual for dual in duals if np.abs(dual.value).max() > 1e-3][-1]
    dual.save_value(1.05 * dual.value + 0.01)


def failed(report):
    assert not report.ok
    return {check.name for check in report.failures}


def outcome(report):
    return "verified" if report.ok else "failed" if report.failures else "undecided"


@dataclass
class Planted:
    """The covariance `X` nearest to `S`, with the cone's dual `Z` for the sum of squares.

    With `keep` the variances are fixed, and their dual is `y`.
    """

    S: np.ndarray
    X: np.ndarray
    Z: np.ndarray
    y: np.ndarray
    keep: bool

    def permuted(self, seed):
        order = np.random.default_rng(seed).permutation(len(self.S))
        both = np.ix_(order, order)
        return Planted(self.S[both], self.X[both], self.Z[both], self.y[order], self.keep)

    def beside(self, variance):
        """With one more variable, which is independent of the others."""
        S, X = (sl.block_diag(variance, a) for a in (self.S, self.X))
        return Planted(S, X, sl.block_diag(0, self.Z), np.r_[0, self.y], self.keep)

    def scaled(self, factor):
        return Planted(*(factor * a for a in (self.S, self.X, self.Z, self.y)), self.keep)

    def spoiled(self, rank, error=1.5e-4):
        """Still feasible, with the correlations of the variable of that rank in size shrunk."""
        d = np.sqrt(np.diag(self.X))
        i = np.argsort(d)[rank]
        factors = np.ones(self.X.shape)
        factors[i] = factors[:, i] = 1 - error / np.delete(abs(self.X[i]) / d / d[i], i).max()
        factors[i, i] = 1
        return replace(self, X=self.X * factors)

    def refitted(self):
        """With the dual of the cone that makes the Lagrangian's gradient zero."""
        return replace(self, Z=2 * (self.X - self.S) + self.keep * np.diag(self.y))

    def problem(self, spelling, duals=True, squared=True):
        """The model, with these values set in it."""
        symmetric = spelling in ("scaled", "lambda_min")
        X = cp.Variable(self.S.shape, PSD=spelling == "attribute", symmetric=symmetric)
        d = np.sqrt(abs(np.diag(self.S)))
        pairs = {
            "attribute": [],
            "plain": [(X >> 0, self.Z), (X[0, 1] <= 9 * d[0] * d[1], 0.0)],
            "scaled": [(np.diag(1 / d) @ X @ np.diag(1 / d) >> 0, self.Z * np.outer(d, d))],
            "lambda_min": [(cp.lambda_min(X) >= 0, np.trace(self.Z))],
        }[spelling]
        pairs += [(cp.diag(X) == np.diag(self.S), self.y)] * self.keep
        X.save_value(self.X)
        factor = 1 if squared else 0.5 / np.linalg.norm(self.X - self.S)
        for constraint, dual in pairs if duals else []:
            set_dual(constraint, np.array(factor * dual))
        cost = cp.sum_squares(X - self.S) if squared else cp.norm(X - self.S, "fro")
        return cp.Problem(cp.Minimize(cost), [constraint for constraint, _ in pairs])


def planted(seed, decades, n=7):
    """S = X - Z/2 with X ⪰ 0, Z ⪰ 0 and XZ = 0. Odd seeds keep the variances."""
    rng = np.random.default_rng(seed)
    keep = bool(seed % 2)
    d = 10 ** (np.r_[0, np.sort(rng.uniform(0, decades, n - 2)), decades] / 2 + rng.uniform(-4, 0))
    starts = rng.choice(n - 2, rng.integers(1, 1 + n // 3), replace=False)
    null = rng.uniform(0.5, 1, (n, starts.size)) * rng.choice([-1, 1], (n, starts.size))
    null *= np.arange(n)[:, None] >= starts  # each conflict spares the smaller variables
    B = sl.null_space(null.T) @ rng.normal(size=(n - starts.size, 3 * n))
    lengths = np.linalg.norm(B, axis=1)[:, None]
    B = B / lengths * d[:, None]
    null *= lengths
    pushes = null / abs(null).max(0) / d[:, None] * (d[starts] * d[starts + keep])
    X = B @ B.T
    Z = 0.6 * pushes @ pushes.T
    y = np.diag(Z)
    S = X - (Z - keep * np.diag(y)) / 2
    return Planted(S, X, Z, y, keep).permuted(seed)
