"""Repair a published correlation matrix, then race SCS on a larger one."""

import time

import cvxpy as cp
import numpy as np

import cvxnear

# Polychoric correlations from de Leeuw (1983), as Knol and ten Berge (1989) print them in Table 1.
DE_LEEUW = np.array(
    [
        [1.000, 0.477, 0.644, 0.478, 0.651, 0.826],
        [0.477, 1.000, 0.516, 0.233, 0.682, 0.750],
        [0.644, 0.516, 1.000, 0.599, 0.581, 0.742],
        [0.478, 0.233, 0.599, 1.000, 0.741, 0.800],
        [0.651, 0.682, 0.581, 0.741, 1.000, 0.798],
        [0.826, 0.750, 0.742, 0.800, 0.798, 1.000],
    ]
)


def nearest_correlation_model(C):
    X = cp.Variable(C.shape, symmetric=True)
    return cp.Problem(cp.Minimize(cp.sum_squares(X - C) / 2), [cp.diag(X) == 1, X >> 0]), X


def repair():
    problem, X = nearest_correlation_model(DE_LEEUW)
    problem.solve(solver=cvxnear.PADM)
    print(f"De Leeuw's matrix has the eigenvalue {np.linalg.eigvalsh(DE_LEEUW)[0]:.3f}.")
    print(
        f"The nearest correlation matrix, at a cost of {problem.value:.6f} (published: 0.002760):"
    )
    print(X.value)
    print("\nDuals of the unit diagonal:", problem.constraints[0].dual_value, sep="\n")
    print("\nDual of the cone:", problem.constraints[1].dual_value, sep="\n")
    print("", cvxnear.verify(problem), sep="\n")


def race(n):
    upper = np.triu(np.random.default_rng(0).uniform(-1, 1, (n, n)), 1)
    print(f"\nA random {n} x {n} matrix, each solver at eps = 1e-7:")
    runs = {}
    for solver in (cvxnear.AUTO, cvxnear.PADM, cp.SCS):
        problem, X = nearest_correlation_model(upper + upper.T + np.eye(n))
        started = time.perf_counter()
        problem.solve(solver=solver, eps=1e-7)
        runs[solver] = time.perf_counter() - started, X.value
    scs_seconds, scs_answer = runs.pop(cp.SCS)
    print(f"  SCS   {scs_seconds:6.2f} s")
    for solver, (seconds, answer) in runs.items():
        ratio = scs_seconds / seconds
        difference = np.abs(answer - scs_answer).max()
        print(f"  {solver:5} {seconds:6.2f} s, {ratio:.0f} times faster, within {difference:.0e}")


def main(n=300):
    with np.printoptions(precision=4, suppress=True):
        repair()
        race(n)


if __name__ == "__main__":
    main()
