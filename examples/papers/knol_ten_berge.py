"""The experiments of Knol and ten Berge (1989): Tables 2 and 3, and 100 random certificates.

python examples/papers/knol_ten_berge.py [--quick]
"""

import argparse
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import cvxnear

Array = np.ndarray

# Table 1: de Leeuw's polychoric correlations, by rows below the diagonal.
TABLE_1 = ".477 | .644 .516 | .478 .233 .599 | .651 .682 .581 .741 | .826 .750 .742 .800 .798"
# For each floor δ and block order n₁: ½‖G − R‖², and the free rows of G − R in thousandths.
PRINTED = {
    (0.0, 0): (0.002760, "11 | -1 -1 | 12 17 -2 | -6 -9 1 -10 | -18 -25 2 -29 14"),
    (0.0, 2): (0.002884, "-1 -2 | 13 18 -2 | -7 -9 1 -10 | -19 -26 3 -30 15"),
    (0.0, 3): (0.002888, "13 18 -2 | -7 -9 1 -11 | -19 -26 3 -30 15"),
    (0.0, 4): (0.003515, "-8 -12 2 -13 | -22 -31 4 -36 18"),
    (0.0, 5): (0.004062, "-24 -35 6 -40 25"),
    (0.05, 0): (0.009065, "19 | -1 -2 | 22 30 -2 | -10 -14 1 -16 | -34 -46 3 -54 24"),
    (0.05, 2): (0.009462, "-2 -2 | 24 32 -2 | -11 -14 1 -16 | -36 -48 4 -55 25"),
    (0.05, 3): (0.009469, "24 32 -3 | -11 -14 1 -16 | -36 -48 4 -55 25"),
    (0.05, 4): (0.011439, "-14 -19 3 -22 | -42 -57 8 -66 31"),
    (0.05, 5): (0.013502, "-41 -62 15 -72 52"),
}


def lower_triangle(text: str) -> Array:
    """The 6 × 6 matrix with these rows, in which the k-th row has k entries."""
    matrix = np.zeros((6, 6))
    for row in map(str.split, text.split("|")):
        matrix[len(row), : len(row)] = [float(entry) for entry in row]
    return matrix


DE_LEEUW = lower_triangle(TABLE_1) + lower_triangle(TABLE_1).T + np.eye(6)


def model(R: Array, n1: int, floor: float = 0.0) -> cp.Problem:
    G = cp.Variable(R.shape, symmetric=True)
    constraints = [G >> floor * np.eye(len(R)), cp.diag(G)[n1:] == 1]
    if n1:
        constraints.append(G[:n1, :n1] == R[:n1, :n1])
    return cp.Problem(cp.Minimize(cp.sum_squares(G - R) / 2), constraints)


def thousandths(problem: cp.Problem) -> Array:
    """The residuals of a solved table row, unrounded, in the unit that the paper prints."""
    return 1000 * np.tril(problem.variables()[0].value - DE_LEEUW, -1)


def print_tables() -> None:
    print("| Table | δ | n₁ | Printed | PROCRUSTES | Residuals as printed | Sweeps |")
    print("|---|---|---|---|---|---|---|")
    for (floor, n1), (value, text) in PRINTED.items():
        problem = model(DE_LEEUW, n1, floor)
        problem.solve(solver=cvxnear.PROCRUSTES, fallback=False, eps=1e-9)
        count = 15 - n1 * (n1 - 1) // 2
        wrong = np.count_nonzero(np.round(thousandths(problem)) != lower_triangle(text))
        print(
            f"| {3 if floor else 2} | {floor:g} | {n1} | {value:.6f} | {problem.value:.6f} "
            f"| {count - wrong} of {count} | {problem.solver_stats.num_iters} |"
        )


def random_target(rng: np.random.Generator) -> tuple[Array, int]:
    """An indefinite matrix with unit diagonal, and the order of its positive definite block."""
    n = int(rng.integers(5, 26))
    n1 = int(rng.integers(0, min(10, n - 2) + 1))
    while True:
        upper = np.triu(rng.uniform(-1, 1, (n, n)), 1)
        R = upper + upper.T + np.eye(n)
        if n1 > 1:
            R[:n1, :n1] = np.corrcoef(rng.normal(size=(n1, 3 * n1)))
        if np.linalg.eigvalsh(R)[0] < 0:
            return R, n1


def least_eigenvalue_of_b22(G: Array, R: Array, n1: int) -> float:
    """Lemma 1's certificate, from the answer alone: equation (12) gives θₖ = [(G − R) G]ₖₖ."""
    theta = ((G - R) * G).sum(axis=1)
    return float(np.linalg.eigvalsh((G - R - np.diag(theta))[n1:, n1:])[0])


class Trial(NamedTuple):
    sweeps: int
    certificate: float
    distance: float  # the largest difference from SCS's answer


def run_trial(R: Array, n1: int, expected: Array, eps: float, accelerate: bool) -> Trial:
    problem = model(R, n1)
    problem.solve(solver=cvxnear.PROCRUSTES, fallback=False, eps=eps, accelerate=accelerate)
    if problem.status != cp.OPTIMAL:
        raise RuntimeError(f"a matrix of order {len(R)} ended as {problem.status}")
    G = problem.variables()[0].value
    certificate = least_eigenvalue_of_b22(G, R, n1)
    return Trial(problem.solver_stats.num_iters, certificate, np.abs(G - expected).max())


def by_scs(R: Array, n1: int) -> Array:
    problem = model(R, n1)
    problem.solve(cp.SCS, eps=1e-10)
    return problem.variables()[0].value


def print_certificates(count: int) -> None:
    rng = np.random.default_rng(1989)
    cases = [(R, n1, by_scs(R, n1)) for R, n1 in (random_target(rng) for _ in range(count))]
    print("| Sweeps | eps | Certified | Least λ(B₂₂) | Median | Most | Off SCS by |")
    print("|---|---|---|---|---|---|---|")
    for accelerate, eps in [(False, 1e-4), (False, 1e-7), (True, 1e-7)]:
        sweeps, least, distance = np.array([run_trial(*c, eps, accelerate) for c in cases]).T
        certified = np.count_nonzero(least >= -10 * eps)
        print(
            f"| {'accelerated' if accelerate else 'plain'} | {eps:.0e} | {certified} of {count} "
            f"| {least.min():.0e} | {np.median(sweeps):g} | {sweeps.max():g} "
            f"| {distance.max():.0e} |"
        )


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="3 random matrices instead of 100")
    quick = parser.parse_args(arguments).quick
    print_tables()
    print()
    print_certificates(3 if quick else 100)


if __name__ == "__main__":
    main()
