"""A sparse covariance estimate from too few returns, which then feeds a portfolio model."""

import cvxpy as cp
import numpy as np

import cvxnear

N = 40
DAYS = 30
VOLATILITY = np.linspace(0.008, 0.025, N)
# Eight sectors of five stocks, correlated only within a sector.
TRUTH = np.kron(np.eye(8), 0.4 * np.eye(5) + 0.6) * np.outer(VOLATILITY, VOLATILITY)
SAMPLE = np.cov(
    np.random.default_rng(0).normal(size=(DAYS, N)) @ np.linalg.cholesky(TRUTH).T, rowvar=False
)


def build(threshold=0.25):
    """Soft-threshold the correlations, keeping the variances and an eigenvalue floor."""
    scale = np.sqrt(np.outer(SAMPLE.diagonal(), SAMPLE.diagonal()))
    X = cp.Variable((N, N), symmetric=True, name="X")
    cost = cp.sum_squares((X - SAMPLE) / scale) / 2 + threshold * cp.sum(cp.abs(X / scale))
    floor = 0.3 * np.diag(SAMPLE.diagonal())
    return cp.Problem(cp.Minimize(cost), [cp.diag(X) == SAMPLE.diagonal(), X >> floor])


def minimum_variance(covariance):
    weights = cp.Variable(N)
    risk = cp.quad_form(weights, 1e4 * covariance)
    cp.Problem(cp.Minimize(risk), [cp.sum(weights) == 1, cp.abs(weights) <= 0.2]).solve(cp.CLARABEL)
    return weights.value


def main():
    problem = build()
    problem.solve(solver=cvxnear.AUTO, fallback=False)
    sparse = problem.var_dict["X"].value
    print(f"{np.mean(np.abs(sparse) < 1e-9):.0%} of the estimate's entries are zero.")
    print("covariance  predicted daily risk  true daily risk")
    for name, covariance in (("sample", SAMPLE), ("sparse", sparse), ("true", TRUTH)):
        w = minimum_variance(covariance)
        print(f"{name:10}{max(w @ covariance @ w, 0) ** 0.5:22.3%}{(w @ TRUTH @ w) ** 0.5:17.3%}")
    return problem


if __name__ == "__main__":
    main()
