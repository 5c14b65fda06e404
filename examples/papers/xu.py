"""Examples 6 to 12 of Xu, Zhang, Huang and Yang (2014), with PADM's printed iteration.

The available text has lost the constants, so those below are our own choices.
"""

import argparse
import time

import cvxpy as cp
import numpy as np

import cvxnear

EPS = 1e-6
SWEEP = (-0.49, -0.25, 0.0, 1.0, 3.0, 10.0)


def target(n, spread, rng):
    upper = np.triu(rng.uniform(-spread, spread, (n, n)), 1)
    return upper + upper.T + np.eye(n)


def model(C, diagonal, extra=lambda X: []):
    X = cp.Variable(C.shape, PSD=True)
    return cp.Problem(cp.Minimize(cp.sum_squares(X - C) / 2), [cp.diag(X) == diagonal, *extra(X)])


def box(n, rng, spread=1.0):
    return model(target(n, spread, rng), 1, lambda X: [X >= -0.1, 0.1 + 0.9 * np.eye(n) >= X])


def varied_diagonal(n, rng, alpha):
    C = target(n, 1.0, rng)
    diagonal = alpha + (1 - alpha) * rng.random(n)
    np.fill_diagonal(C, diagonal)
    return model(C, diagonal)


def scattered(n, rng, per_row):
    """In each row, up to `per_row` random entries are 0, as many ≥ −0.1, and as many ≤ 0.1."""
    sets = [[], [], []]
    for i in range(n):
        columns = rng.permutation(np.arange(i + 1, n))[: 3 * per_row]
        for k, j in enumerate(columns):
            sets[k % 3].append((i, j))
    zero, low, high = (tuple(np.transpose(pairs)) for pairs in sets)
    return model(target(n, 1.0, rng), 1, lambda X: [X[zero] == 0, X[low] >= -0.1, X[high] <= 0.1])


# The number and description of each example, its β, and its model.
EXAMPLES = [
    ("6: box ±0.1", 10.0, box),
    ("8: box, C in ±10", 100.0, lambda n, rng: box(n, rng, spread=10.0)),
    ("9: diagonal in [0.1, 1]", 10.0, lambda n, rng: varied_diagonal(n, rng, 0.1)),
    ("10: diagonal in [0.01, 1]", 100.0, lambda n, rng: varied_diagonal(n, rng, 0.01)),
    ("11: 1 entry a row of each kind", 10.0, lambda n, rng: scattered(n, rng, 1)),
    ("11: 5 entries a row of each kind", 10.0, lambda n, rng: scattered(n, rng, 5)),
]


def iterations(problem, **options):
    problem.solve(solver=cvxnear.PADM, fallback=False, warm_start=False, eps=EPS, **options)
    assert problem.status == cp.OPTIMAL
    return problem.solver_stats.num_iters


def alternating_projections(C, answer, accuracy):
    """Higham's method with Dykstra's correction: the iterations it needs to get this close."""
    Y = C
    correction = np.zeros_like(C)
    for count in range(1, 100_000):
        values, vectors = np.linalg.eigh(Y - correction)
        X = vectors * np.maximum(values, 0) @ vectors.T
        correction = X - (Y - correction)
        Y = X.copy()
        np.fill_diagonal(Y, 1)
        if np.abs(Y - answer).max() <= accuracy:
            return count
    raise RuntimeError("alternating projections did not converge")


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def sweep(sizes):
    row("Example", "n", "β", *(f"r = s = {p:g}" for p in SWEEP), "Tuned")
    row(*["---"] * (len(SWEEP) + 4))
    for name, beta, build in EXAMPLES:
        for n in sizes:
            problem = build(n, np.random.default_rng(0))
            counts = [iterations(problem, beta=beta, r=p, s=p) for p in SWEEP]
            row(name, n, f"{beta:g}", *counts, iterations(problem))


def against_projections(sizes):
    row("C in", "n", "ADM, β = 1", "ADM, larger β", "Alternating projections", "Tuned")
    row(*["---"] * 6)
    for spread, beta in ((1.0, 5.0), (10.0, 50.0)):
        for n in sizes:
            C = target(n, spread, np.random.default_rng(0))
            problem = model(C, 1)
            problem.solve(solver=cvxnear.NEWTON, eps=1e-10)
            X = problem.variables()[0]
            answer = X.value
            plain = iterations(problem, beta=1.0, r=0, s=0)
            tuned = iterations(problem)
            larger = iterations(problem, beta=beta, r=0, s=0)
            projections = alternating_projections(C, answer, np.abs(X.value - answer).max())
            row(f"±{spread:g}", n, plain, f"{larger} (β = {beta:g})", projections, tuned)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one small size")
    sizes = (20,) if parser.parse_args(arguments).quick else (100, 200)
    started = time.perf_counter()
    sweep(sizes)
    print()
    against_projections(sizes)
    print(
        f"\nIterations to a KKT residual of {EPS:g}; {time.perf_counter() - started:.0f} s in all."
    )


if __name__ == "__main__":
    main()
