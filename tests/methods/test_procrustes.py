"""PROCRUSTES against Clarabel, SCS, a local search and closed forms."""

import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import cvxnear

from support.catalogue import CORE, INFEASIBLE
from support.files import needs_data, real_matrix
from support.matrices import indefinite, low_rank
from support.problems import assert_agrees, solve


def model(C, block=(), w=None, floor=0.0, diagonal=None):
    n = C.shape[0]
    X = cp.Variable((n, n), symmetric=True)
    error = X - C if w is None else cp.multiply(np.sqrt(np.outer(w, w)), X - C)
    constraints = [
        X >> floor * np.eye(n),
        cp.diag(X) == (C.diagonal() if diagonal is None else diagonal),
    ]
    if len(block):
        constraints.append(X[np.ix_(block, block)] == C[np.ix_(block, block)])
    return cp.Problem(cp.Minimize(cp.sum_squares(error)), constraints)


def solved(problem, **options):
    solve(problem, cvxnear.PROCRUSTES, **options)
    assert problem.status == cp.OPTIMAL
    return problem.variables()[0].value


def by_scs(problem):
    problem.solve(cp.SCS, eps=1e-10)
    return problem.variables()[0].value


def limited(C, rank, block=(), **options):
    """The answer under a rank limit, with the diagonal and a principal block kept; its report."""
    inside = np.isin(np.arange(len(C)), block)
    fixed = np.outer(inside, inside)
    report = cvxnear.nearest_covariance(C, fixed=fixed, rank=rank, full_output=True, **options)
    return report.matrix, report


def rank_of(X):
    return np.linalg.matrix_rank(X, tol=1e-10 * len(X), hermitian=True)


@dataclass
class Case:
    """A random model of the method's own class."""

    C: np.ndarray
    block: np.ndarray
    w: np.ndarray
    floor: float

    @classmethod
    def draw(cls, seed):
        rng = np.random.default_rng(seed)
        n = 1 + seed % 11
        noise = rng.choice([0.02, 0.3, 1.0])
        C = (1 - noise) * low_rank(n, rng.integers(1, n + 1), seed) + noise * indefinite(n, seed)
        C *= np.where(np.eye(n), 1, rng.choice([1, 1, 4]))
        block = rng.permutation(n)[: rng.integers(0, n + 1) * rng.integers(2)]
        C[np.ix_(block, block)] = low_rank(block.size, rng.integers(1, block.size + 3), seed + 1)
        deviations = 10 ** rng.uniform(-0.5, 0.5, n) if rng.random() < 0.5 else np.ones(n)
        C *= np.outer(deviations, deviations)
        if rng.random() < 0.3:
            k = rng.integers(n)
            C[k, k] = 0
            if k in block:
                C[k, block] = C[block, k] = 0
        w = 10 ** rng.uniform(-1, 1, n) if rng.random() < 0.5 else np.ones(n)
        floor = rng.choice([0, 0, 0.05])
        return cls(C + floor * np.eye(n), block, w, floor)

    def problem(self, scale=1.0):
        return model(scale * self.C, self.block, self.w, scale * self.floor)

    def reference(self):
        """Clarabel's answer, with X − floor written on its face so that there is an interior."""
        n, Z = len(self.C), self.C - self.floor * np.eye(len(self.C))
        free = np.setdiff1d(np.flatnonzero(Z.diagonal() > 1e-12), self.block)
        values, vectors = np.linalg.eigh(Z[np.ix_(self.block, self.block)])
        head = np.count_nonzero(values > 1e-12)
        face = np.zeros((n, head + free.size))
        face[self.block, :head] = vectors[:, values > 1e-12] * np.sqrt(values[values > 1e-12])
        face[free, head:] = np.diag(np.sqrt(Z.diagonal()[free]))
        if not free.size:
            return face @ face.T + self.floor * np.eye(n)
        U = cp.Variable((face.shape[1],) * 2, PSD=True)
        error = cp.multiply(np.sqrt(np.outer(self.w, self.w)), face @ U @ face.T - Z)
        fixed = [U[:head, :head] == np.eye(head)] if head else []
        problem = cp.Problem(cp.Minimize(cp.sum_squares(error)), [cp.diag(U)[head:] == 1, *fixed])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
        return face @ U.value @ face.T + self.floor * np.eye(n)


def check_case(seed):
    case, scale = Case.draw(seed), (1.0, 1e-10, 1e10)[seed % 3]
    X, expected = solved(case.problem(scale)) / scale, case.reference()
    size = max(np.abs(expected).max(), 1.0)
    np.testing.assert_allclose(X, expected, rtol=0, atol=5e-5 * size)
    np.testing.assert_allclose(X.diagonal(), case.C.diagonal(), rtol=1e-14)
    assert np.linalg.eigvalsh(X)[0] >= case.floor - 1e-13 * size


@pytest.mark.parametrize("seed", range(66))
def test_random_models_agree_with_clarabel(seed):
    check_case(seed)


@pytest.mark.parametrize("accelerate", [True, False])
def test_duals_agree_with_scs(accelerate):
    C, block = indefinite(9, 3), [6, 1, 4]
    C[np.ix_(block, block)] = 0.5 * low_rank(3, 3, 0) + 0.5 * np.eye(3)
    ours, theirs = (model(C, block, np.linspace(0.5, 3, 9), 0.1) for _ in range(2))
    np.testing.assert_allclose(solved(ours, accelerate=accelerate), by_scs(theirs), atol=1e-5)
    cone, expected = (p.constraints[0].dual_value for p in (ours, theirs))
    np.testing.assert_allclose(cone, expected, atol=1e-4)
    assert cvxnear.verify(ours).ok


def test_duals_on_a_singular_block_prove_optimality():
    C, block = indefinite(8, 5), [7, 0, 3, 2]
    C[np.ix_(block, block)] = low_rank(4, 2, 0)
    problem = model(C, block)
    solved(problem)
    assert cvxnear.verify(problem, against=None).ok


@pytest.mark.parametrize("least", [1e-4, 1e-8, 1e-11])
def test_a_nearly_singular_block_takes_few_sweeps(least):
    C, block = indefinite(12, 1), np.arange(0, 12, 2)
    C[np.ix_(block, block)] = (1 - least) * low_rank(6, 2, 0) + least * np.eye(6)
    case = Case(C, block, np.ones(12), 0.0)
    np.testing.assert_allclose(solved(case.problem(), max_iters=20), case.reference(), atol=5e-5)


def test_escapes_a_stationary_point_that_fails_the_certificate():
    """The warm start, all ones, has a single column, and no sweep can add another."""
    C, X = cp.Parameter((5, 5), symmetric=True), cp.Variable((5, 5), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - C)), [cp.diag(X) == 1])
    C.value = 2 - np.eye(5)
    np.testing.assert_allclose(solved(problem), 1, atol=1e-9)
    C.value = np.where(np.eye(5), 1, 0.7 + 0.5 * indefinite(5, 0))
    expected = by_scs(model(C.value))
    assert np.linalg.eigvalsh(expected)[-2] > 0.1
    np.testing.assert_allclose(solved(problem, warm_start=True), expected, atol=1e-6)


def test_warm_start_saves_sweeps():
    C, X = cp.Parameter((30, 30), symmetric=True), cp.Variable((30, 30), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - C)), [cp.diag(X) == 1])
    C.value = indefinite(30, 0)
    solved(problem)
    cold = problem.solver_stats.num_iters
    C.value = C.value + 1e-4 * indefinite(30, 1)
    answer = solved(problem, warm_start=True)
    assert problem.solver_stats.num_iters <= cold / 2
    np.testing.assert_allclose(answer, by_scs(model(C.value, diagonal=1)), atol=1e-6)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("limit", [{"time_limit_secs": 1e-9}, {"max_iters": 1}])
def test_a_limit_leaves_a_feasible_matrix(limit):
    problem = model(indefinite(30, 0))
    problem.solve(solver=cvxnear.PROCRUSTES, fallback=False, **limit)
    assert (problem.status, problem.solver_stats.num_iters) == (cp.USER_LIMIT, 1)
    assert max(np.max(c.violation()) for c in problem.constraints) < 1e-12


@pytest.mark.parametrize(
    "block", [[[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]], [[0, 0.5], [0.5, 1]]]
)
def test_an_indefinite_block_is_infeasible(block):
    C, block = scipy.linalg.block_diag(block, indefinite(3, 0)), range(len(block))
    problem = model(C, block)
    problem.solve(solver=cvxnear.PROCRUSTES, fallback=False)
    assert problem.status == cp.INFEASIBLE
    with pytest.raises(cvxnear.NearestError) as caught:
        limited(C, 1, block)
    assert caught.value.report.status == cp.INFEASIBLE


@pytest.mark.parametrize(
    ("constraints", "reason"),
    [
        (lambda X: [cp.diag(X)[:3] == 1], r"X\[3, 3\] is not fixed"),
        (lambda X: [cp.diag(X) == 1, X[0, 2] <= 0.1], r"X\[0, 2\] is bounded by an inequality"),
        (lambda X: [cp.diag(X) == 1, X[0, 1] == 0, X[1, 3] == 0], r"X\[0, 3\] is free"),
        (lambda X: [cp.diag(X) == 1, X[0, 1] == X[2, 3]], "combines several entries"),
    ],
)
def test_declines_name_the_constraint(constraints, reason):
    X = cp.Variable((4, 4), PSD=True, name="X")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - indefinite(4, 0))), constraints(X))
    with pytest.raises(cp.SolverError, match=reason):
        solved(problem)


def test_rank_limit_declines_a_floor_and_a_larger_block():
    with pytest.raises(ValueError, match="nonzero eigenvalue floor"):
        limited(indefinite(5, 0), 2, min_eig=0.01)
    with pytest.raises(ValueError, match="block has rank 3, which exceeds rank=2"):
        limited(low_rank(5, 4, 0), 2, block=[0, 2, 4])


@pytest.mark.parametrize(("rank", "block"), [(3, []), (5, []), (3, [8, 2]), (3, [0, 4, 5, 9])])
def test_a_valid_input_within_the_rank_limit_returns_at_once(rank, block):
    C = low_rank(12, 3, 0)
    X, report = limited(C, rank, block)
    assert (report.status, report.iterations) == (cp.OPTIMAL, 1)
    np.testing.assert_allclose(X, C, atol=1e-12)


def local_search(C, start):
    """The least value that BFGS finds from the factor `start`."""

    def value(flat):
        rows = flat.reshape(start.shape)
        rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
        return ((rows @ rows.T - C) ** 2).sum()

    return scipy.optimize.minimize(value, start.ravel()).fun


def test_rank_limited_fits_are_minima_and_global_when_certified():
    statuses, rng = set(), np.random.default_rng(0)
    for seed, noise in enumerate([0.1, 0.3, 0.6, 1.0, 1.0]):
        C = (1 - noise) * low_rank(7, 2, seed) + noise * (indefinite(7, seed) + np.eye(7)) / 2
        X, report = limited(C, 2)
        statuses.add(report.status)
        value, (values, vectors) = ((X - C) ** 2).sum(), np.linalg.eigh(X)
        assert rank_of(X) == 2 and rank_of(solved(model(C))) > 2
        starts = [vectors[:, -2:] * np.sqrt(values[-2:]) + 0.01 * rng.normal(size=(7, 2))]
        starts += list(rng.normal(size=(4 * (report.status == cp.OPTIMAL), 7, 2)))
        assert min(local_search(C, start) for start in starts) == pytest.approx(value, abs=1e-7)
    assert statuses == {cp.OPTIMAL, "locally_optimal"}


def test_rank_one_is_certified_only_at_the_best_signs():
    signs = 1 - 2 * (np.arange(64)[:, None] >> np.arange(7) & 1)
    missed = 0
    for seed in range(30):
        C = indefinite(7, seed)
        X, report = limited(C, 1)
        np.testing.assert_allclose(np.abs(X), 1, atol=1e-12)
        if ((X - C) ** 2).sum() > min(((np.outer(s, s) - C) ** 2).sum() for s in signs) + 1e-9:
            missed += 1
            assert report.status == "locally_optimal"
    assert missed


def test_rank_limited_identity_is_a_tight_frame():
    X, _ = limited(np.eye(9), 3)
    np.testing.assert_allclose(np.linalg.eigvalsh(X), [0] * 6 + [3] * 3, atol=1e-5)


def test_a_slack_rank_limit_gives_the_convex_optimum():
    C = indefinite(10, 2)
    expected = by_scs(model(C))
    X, report = limited(C, np.count_nonzero(np.linalg.eigvalsh(expected) > 1e-6))
    assert report.status == cp.OPTIMAL
    np.testing.assert_allclose(X, expected, atol=1e-6)


@pytest.mark.parametrize("rank", [2, 3])
def test_rank_limit_keeps_a_singular_block(rank):
    C, block = indefinite(9, 1), [8, 1, 5]
    C[np.ix_(block, block)] = low_rank(3, 2, 0)
    X, report = limited(C, rank, block)
    assert report.status in (cp.OPTIMAL, "locally_optimal") and rank_of(X) == rank
    np.testing.assert_allclose(X[np.ix_(block, block)], C[np.ix_(block, block)], atol=1e-12)


def test_every_acceptance_model_is_declined_or_passes_the_judge():
    taken = set()
    for name, build in (CORE | INFEASIBLE).items():
        try:
            build().solve(solver=cvxnear.PROCRUSTES, fallback=False)
        except cp.SolverError as error:
            assert "cannot take this model" in str(error)
            continue
        assert_agrees(build, cvxnear.PROCRUSTES)
        taken.add(name)
    assert taken >= {"variances", "fixed_block", "diagonal_weights", "two_cones", "floor_too_high"}
    assert "elementwise_weights" in taken
    assert not taken & {"full_weights", "box", "trace_only"}


@needs_data
@pytest.mark.parametrize("name", ["high02_w", "mmb13", "fing97", "nag_stocks8_w", "tyda99r1"])
def test_published_matrices(name):
    data = real_matrix(name)
    block = np.flatnonzero(data["fixed"].sum(axis=0) > 1) if "fixed" in data else []
    settings = data["C"], block, data.get("w"), float(data.get("min_eig", 0)), 1
    np.testing.assert_allclose(solved(model(*settings)), by_scs(model(*settings)), atol=1e-5)
