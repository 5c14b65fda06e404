"""Infeasible and unbounded models are reported natively, on certificates that are checked here."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import cvxnear
from cvxnear.judge.verdict import Judge

from support.matrices import indefinite, valid
from support.problems import assert_optimal, nearest, solve, triangle


def conflicts(n):
    """Each gives the constraints, and the fixed diagonal if any."""
    return {
        "crossed": (lambda X: [X[0, 1] >= 0.5, X[1, 0] <= 0.4], 1),
        "triangle": (triangle(-0.9), 1),
        "barely": (triangle(0.619), 1),
        "cycle": (lambda X: [X[[0, 1, 2], [1, 2, 3]] == 0.9, X[0, 3] == -0.2], 1),
        "block": (lambda X: [X[:3, :3] == np.array([[1, 0.9, 0.9], [0.9, 1, 0], [0.9, 0, 1]])], 1),
        "all_negative": (lambda X: [1.3 * np.eye(n) - 0.3 >= X], 1),
        "floor": (lambda X: [X >> 1.01 * np.eye(n)], 1),
        "rows": (lambda X: [X[0, 1] + X[1, 2] >= 0.5, X[0, 1] + X[1, 2] <= 0.4], 1),
        "negative_radius": (lambda X: [cp.abs(X[0, 1] - X[0, 2]) <= -0.1], 1),
        "false_constant": (lambda X: [0 * X[0, 1] >= 1], 1),
        "on_a_face": (lambda X: [X[0, 1] == 1, X[0, 2] >= 0.5, X[1, 2] <= 0.3], 1),
        "zero_variance": (lambda X: [X[0, 1] >= 0.1], np.arange(n)),
        "trace": (lambda X: [cp.trace(X) == 1, X[0, 1] >= 0.6], None),
        "negative_variance": (lambda X: [cp.sum(X) <= -1], None),
        "weighted_trace": (
            lambda X: [cp.trace((valid(n) + np.eye(n)) @ X) <= 1, X[0, 1] >= 3],
            None,
        ),
    }


def assert_certificate(problem, X):
    """Σ dual · expr must be positive on the whole cone: a PSD slope and a positive constant."""

    def lagrangian(value):
        X.save_value(value)
        total = 0.0
        for c in problem.constraints:
            is_cone = isinstance(c, cp.constraints.PSD)
            if is_cone:
                assert np.linalg.eigvalsh(c.dual_value)[0] >= -1e-9
            elif isinstance(c, cp.constraints.Inequality):
                assert np.min(c.dual_value) >= 0
            total += np.sum(c.dual_value * c.expr.value) * (-1 if is_cone else 1)
        return total

    n, constant = X.shape[0], lagrangian(np.zeros(X.shape))
    assert constant == pytest.approx(1)
    units = np.eye(n * n).reshape(-1, n, n)
    slope = np.array([lagrangian((E + E.T) / 2) - constant for E in units]).reshape(n, n)
    assert np.linalg.eigvalsh(slope)[0] >= -1e-6


@pytest.mark.parametrize("solver", ["PADM", "NEWTON", "AMA", "PAMA", "AUTO"])
@pytest.mark.parametrize("name", conflicts(6))
def test_certificate(name, solver):
    problem, X = nearest(indefinite(6), *conflicts(6)[name])
    report = solve(problem, solver)
    assert (problem.status, problem.value, X.value) == ("infeasible", np.inf, None)
    assert report.conflicts and cvxnear.verify(problem, against=None).ok
    if name != "negative_radius":  # its Lagrangian is not linear
        assert_certificate(problem, X)


@pytest.mark.parametrize("solver", ["PADM", "AUTO"])
@pytest.mark.parametrize("seed", range(4))
def test_rows_that_conflict_without_the_cone_or_a_bound(seed, solver):
    X, W = cp.Variable((8, 8), PSD=True), np.random.default_rng(seed).normal(size=(8, 8))
    row, distance = cp.sum(cp.multiply(W, X)), cp.sum_squares(X - indefinite(8))
    problem = cp.Problem(cp.Minimize(distance + cp.norm1(X)), [row <= 1, 3 * row >= 3.01])
    solve(problem, solver)
    assert problem.status == "infeasible"
    assert_certificate(problem, X)


@pytest.mark.parametrize("solver", ["PADM", "AUTO"])
@pytest.mark.parametrize("name", [name for name in conflicts(6) if name != "barely"])
def test_no_more_work_than_a_solve_at_the_edge_of_feasibility(name, solver):
    feasible = solve(nearest(indefinite(60), triangle(0.621))[0], solver)
    report = solve(nearest(indefinite(60), *conflicts(60)[name])[0], solver)
    assert (feasible.status, report.status) == ("optimal", "infeasible")
    assert report.iterations <= feasible.iterations


@pytest.mark.parametrize(("solver", "most"), [("PADM", 1.5), ("AUTO", 1)])
def test_just_beyond_the_edge_costs_about_as_much_as_just_within(solver, most):
    """One count of PADM's there moves by half with the BLAS kernel, so several are added up."""

    def work(limit, status):
        problems = [nearest(indefinite(60, seed), triangle(limit))[0] for seed in range(5)]
        reports = [solve(problem, solver) for problem in problems]
        assert {report.status for report in reports} == {status}
        return sum(report.iterations for report in reports)

    assert work(0.619, "infeasible") <= most * work(0.621, "optimal")


@pytest.mark.parametrize("solver", ["PADM", "NEWTON"])
def test_the_report_names_only_what_conflicts(solver):
    problem, _ = nearest(indefinite(30), lambda X: [X[5, 6] >= 0.3, *triangle(-0.9)(X), X >= -0.95])
    report = solve(problem, solver)
    named = {c.constraint: [entry for _, entry in c.entries] for c in report.conflicts}
    diagonal = [(0, 0), (1, 1), (2, 2)]
    assert named == {0: diagonal, 2: [(0, 1)], 3: [(0, 2)], 4: [(1, 2)], None: diagonal}
    assert "X[1, 2]" in str(report) and "&lt;=" in report._repr_html_()


@pytest.mark.parametrize("solver", ["PADM", "NEWTON", "AUTO"])
@pytest.mark.parametrize(
    "extra",
    [
        triangle(0.6201),
        lambda X: [X[0, 1] == 0.999999],
        lambda X: [X >> 0.999 * np.eye(9)],
        lambda X: [X >> np.eye(9)],
    ],
)
def test_hard_but_feasible(solver, extra):
    problem, _ = nearest(indefinite(9), extra)
    solve(problem, solver)
    assert_optimal(problem)


@pytest.mark.parametrize("dust", [0.0, 1e-16])
@pytest.mark.parametrize("units", [1.0, 1e10])
@pytest.mark.parametrize("seed", range(6))
def test_a_laplacian_with_redundant_equalities_is_feasible(seed, units, dust):
    def fit(units, extra):
        rng, L, values = np.random.default_rng(seed), cp.Variable((8, 8), PSD=True), cp.Variable(8)
        axes, sums = np.linalg.qr(rng.normal(size=(8, 8)))[0], dust * units * rng.normal(size=8)
        rows = [L @ np.ones(8) == sums, cp.trace(L) == 8 * units, cp.upper_tri(L) <= 0]
        distance = cp.norm(L - axes @ cp.diag(values) @ axes.T, "fro")
        return cp.Problem(cp.Minimize(distance), rows + [cp.sum(L) == sums.sum()] * extra)

    solve(problem := fit(units, extra=1), "PADM")
    assert problem.status == "optimal"
    assert problem.value / units == pytest.approx(fit(1.0, extra=0).solve(cp.SCS, eps=1e-9), 1e-5)


def test_feasible_far_from_the_data():
    problem, X = nearest(1e-3 * indefinite(4), lambda X: [X[0, 0] == 1e-3, X[0, 1] >= 1], None)
    solve(problem, "PADM")
    assert problem.status == "optimal" and X.value[1, 1] == pytest.approx(1e3, rel=1e-5)


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("solver", ["PADM", "AUTO"])
def test_unbounded(solver, sense):
    H, X = np.ones((5, 5)), cp.Variable((5, 5), PSD=True)
    H[0, 0] = 0
    cost = cp.sum_squares(cp.multiply(H, X - indefinite(5))) - X[0, 0]
    objective = cp.Minimize(cost) if sense > 0 else cp.Maximize(-cost)
    problem = cp.Problem(objective)
    solve(problem, solver)
    assert (problem.status, problem.value) == ("unbounded", -sense * np.inf)
    assert solve(cp.Problem(objective, [X[0, 0] <= 1e3]), solver).status == "optimal"
    both = cp.Problem(
        objective, [cp.diag(X)[1:] == 1, X[1, 2] >= 0.9, X[1, 3] >= 0.9, X[2, 3] <= 0]
    )
    solve(both, solver)
    assert (both.status, both.value) == ("infeasible", sense * np.inf)


@pytest.mark.parametrize(
    "extra",
    [
        lambda X: [cp.lambda_max(X) <= 0.9],
        lambda X: [X << valid(6), X[0, 1] >= 1],
        lambda X: [cp.norm(X - 3 * np.eye(6), "fro") <= 1],
        lambda X: [X[0, 1] >= 1.5 + cp.Variable(nonneg=True)],
        lambda X: [X + cp.Variable((6, 6), PSD=True) == 0.5 * np.eye(6)],
    ],
)
def test_wider_class(extra):
    problem, _ = nearest(indefinite(6), extra)
    assert solve(problem).status == "infeasible"
    assert cvxnear.verify(problem).ok


def test_a_ray_needs_a_feasible_point_but_not_the_nearest_one(monkeypatch):
    judge = Judge.point

    def never_optimal(self, point):
        return replace(judge(self, point), status=cp.USER_LIMIT, dual_residual=1.0, worst=1.0)

    monkeypatch.setattr(Judge, "point", never_optimal)
    X, t = cp.Variable((2, 2), PSD=True), cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X) - t), [t >= X[0, 1], cp.diag(X) == 1])
    problem.solve(solver="PADM", fallback=False)
    assert problem.status == cp.UNBOUNDED
