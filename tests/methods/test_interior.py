"""The interior-point method, in both forms of its equations, against Clarabel and SCS."""

from dataclasses import replace

import cvxpy as cp
import field_models
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxnear
from cvxnear.linalg import dense
from cvxnear.linalg.matrix import Matrix
from cvxnear.methods.interior import SETTINGS, Interior, cone_hessians, estimate, merged_cones
from cvxnear.methods.interior.newton_system import PrimalSystem
from cvxnear.methods.interior.psd_barrier import SemidefiniteBarrier
from cvxnear.methods.interior.schur_block import SchurBlock
from cvxnear.methods.interior.schur_system import SchurSystem
from cvxnear.model import Options
from cvxnear.model.declined import Declined
from cvxnear.psd import Packing
from cvxnear.reduce.presolve import presolve
from cvxnear.reduce.unused import DropUnused
from cvxnear.solve import policy

from support.internals import model_of
from support.matrices import hermitian, indefinite, low_rank
from support.problems import assert_agrees, assert_optimal, nearest, solve, triangle

N = 5
C, M = indefinite(N), np.random.default_rng(0).normal(size=(N + 2, N))
UNITS = np.outer(*[np.logspace(-2, 2, N)] * 2)


def penalised(term, extra=lambda X: []):
    def build():
        problem, X = nearest(C, extra)
        return cp.Problem(cp.Minimize(problem.objective.expr + term(X)), problem.constraints)

    return build


def constrained(extra):
    return lambda: nearest(C, extra)[0]


def with_slacks():
    X, d = cp.Variable((N, N), PSD=True), cp.Variable(N, nonneg=True)
    cost = cp.sum_squares(X + cp.diag(d) - C) + 0.3 * cp.trace(X) + 0.1 * cp.sum_squares(d)
    return cp.Problem(cp.Minimize(cost), [cp.sum(d) <= 1])


def complex_state():
    X = cp.Variable((N, N), hermitian=True)
    cost = cp.sum_squares(X - hermitian(N, 0, True) / 5) + cp.norm(M @ X, "fro") / 10
    return cp.Problem(cp.Minimize(cost), [X >> 0, cp.real(cp.trace(X)) == 1])


def several_cones():
    parts = [cp.Variable((3, 3), PSD=True) for _ in range(4)]
    cost = sum(cp.sum_squares(E - indefinite(3, k)) for k, E in enumerate(parts))
    return cp.Problem(cp.Minimize(cost), [sum(parts) == 2 * np.eye(3)])


def many_norms(unit=1.0):
    """Neighbours are drawn together and each is held near I, so that most norms are at a kink."""
    parts = [cp.Variable((3, 3), PSD=True) for _ in range(5)]
    cost = sum(cp.sum_squares(E - unit * indefinite(3, k)) for k, E in enumerate(parts))
    pairs = enumerate(zip(parts, parts[1:], strict=False), 1)
    cost += unit * sum(0.4 * k * cp.norm(E - F, "fro") for k, (E, F) in pairs)
    cost += 0.1 * unit * (cp.norm(parts[0][0]) + cp.norm(parts[1][1]))
    balls = [cp.norm(E[0] - unit * np.eye(3)[0]) <= 0.2 * unit * k for k, E in enumerate(parts, 1)]
    return cp.Problem(cp.Minimize(cost / unit**2), balls)


def mixed_cones():
    """Real and complex ones of several orders, one without interior, and a log det."""
    X, Y = cp.Variable((3, 3), symmetric=True), cp.Variable((2, 2), PSD=True)
    Z, W = cp.Variable((3, 3), hermitian=True), cp.Variable((2, 2), hermitian=True)
    cost = (
        cp.sum_squares(X - indefinite(3)) + cp.sum_squares(Y + 1) - 0.1 * cp.log_det(Y + np.eye(2))
    )
    cost += cp.sum_squares(Z - hermitian(3, 0, True)) + cp.sum_squares(W - hermitian(2, 1, True))
    cones = [M[:4, :3] @ X @ M[:4, :3].T >> 0, X[:2, :2] >> Y, Z >> X, W >> Z[1:, 1:] / 2]
    return cp.Problem(cp.Minimize(cost), cones)


def on_cliques():
    """Cones on overlapping blocks, so that most of Z is read by nothing; nor is most of v."""
    Z, v = cp.Variable((9, 9), symmetric=True), cp.Variable(9)
    W, target = cp.Variable((2, 2), PSD=True), 2 * indefinite(9)
    blocks = [(slice(k, k + 3),) * 2 for k in range(0, 7, 2)]
    cost = sum(cp.sum_squares(Z[at] - target[at]) for at in blocks[1:]) + cp.norm(W - Z[7:, 7:] + 3)
    cost += cp.sum_squares(M[:, :3] @ Z[:3, :3] @ M[:, :3].T - v[4] - 1) + 0.1 * v[4]
    cost += cp.sum_squares(W + 1) + cp.sum_squares(Z[:3, :3])
    return cp.Problem(cp.Minimize(cost), [*(Z[at] >> 0 for at in blocks), Z[4, 4] <= 1])


ON_FLOORS = {
    "bounds": constrained(lambda X: [X >= -0.2, X[0, 1] <= 0.1]),
    "rows": constrained(lambda X: [cp.sum(X) <= 4, X[0, 1] + X[1, 2] == 0.5]),
    "repeated rows": constrained(lambda X: [cp.trace(X) == N, cp.sum(X) == 4, cp.sum(2 * X) == 8]),
    "a ball": constrained(lambda X: [cp.norm(X - np.eye(N), "fro") <= 0.7]),
    "absolute values": penalised(lambda X: 0.3 * cp.norm1(X)),
    "Huber and a hinge": penalised(lambda X: cp.sum(cp.huber(M @ X, 0.5) + cp.pos(M @ X))),
    "a norm": penalised(lambda X: cp.norm(M @ X, "fro")),
    "many norms and balls": many_norms,
    "many norms in small units": lambda: many_norms(1e-3),
    "slacks": with_slacks,
    "complex": complex_state,
    "several cones": several_cones,
    "infeasible": constrained(triangle(0.3)),
}
OTHER_CONES = {
    "a ceiling": constrained(lambda X: [cp.lambda_max(X) <= 1.5]),
    "a congruence": constrained(lambda X: [M[:3] @ X @ M[:3].T >> 2 * np.eye(3)]),
    "a cone without interior": constrained(lambda X: [M @ (X - 0.1 * np.eye(N)) @ M.T >> 0]),
    "mixed cones": mixed_cones,
    "cliques": on_cliques,
    "mostly constant cones": constrained(
        lambda X: [np.eye(N) + sign * cp.diag(X[0] - X[1]) + 0.1 >> 0 for sign in (1, -1)]
    ),
    "a constant cone": constrained(lambda X: [0 * X[:2, :2] + np.eye(2) >> 0, X[0, 1] >= 0.3]),
}


def use_system(system, monkeypatch):
    monkeypatch.setattr(estimate, "cheapest_system", lambda model: (system, 0.0, 0.0))


@pytest.fixture
def interior(monkeypatch):
    monkeypatch.setattr(policy, "fastest_method", lambda *_: (Interior, "it is under test"))


@pytest.mark.parametrize("form", [PrimalSystem, SchurSystem])
@pytest.mark.parametrize("name", ON_FLOORS)
def test_both_forms_agree_with_a_conic_solver(name, form, interior, monkeypatch):
    use_system(form, monkeypatch)
    report = assert_agrees(ON_FLOORS[name]).solver_stats.extra_stats
    assert report.route == "INTERIOR" and report.iterations <= Interior.horizon


@pytest.mark.parametrize("is_merged", [False, True])
@pytest.mark.parametrize("name", [*OTHER_CONES, "several cones", "complex"])
def test_cones_apart_and_merged(name, is_merged, interior, monkeypatch):
    use_system(PrimalSystem, monkeypatch)
    monkeypatch.setattr(merged_cones, "_is_faster_merged", lambda *_: is_merged)
    report = assert_agrees((ON_FLOORS | OTHER_CONES)[name]).solver_stats.extra_stats
    assert report.route == "INTERIOR" and report.iterations <= Interior.horizon


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("name", OTHER_CONES)
def test_cones_through_dense_and_sparse_rows(name, is_sparse, interior, monkeypatch):
    monkeypatch.setattr(merged_cones, "_is_faster_merged", lambda *_: False)
    monkeypatch.setattr(cone_hessians, "_product_seconds", lambda *_: (1e-6 * is_sparse, 1e-9))
    monkeypatch.setattr(dense, "CACHED", 40)  # several bands
    report = assert_agrees(OTHER_CONES[name]).solver_stats.extra_stats
    assert report.route == "INTERIOR" and report.iterations <= Interior.horizon


@pytest.mark.parametrize("longest_short", [0, 2, np.inf])
@pytest.mark.parametrize("is_complex", [False, True])
def test_long_and_short_rows_get_the_same_schur_block(is_complex, longest_short, monkeypatch):
    rng, packing = np.random.default_rng(0), Packing(N, is_complex)
    face = np.linalg.qr(hermitian(N, 1, is_complex))[0][:, 1:]
    cones = SemidefiniteBarrier(packing, rng.uniform(0.1, 9, (2, N)), face, 1.0, 0.0)
    shares = np.linspace(0, 0.5, 9)[:, None]
    rows = rng.normal(size=(9, packing.size)) * (rng.random((9, packing.size)) < shares)
    monkeypatch.setattr(SchurBlock, "plan", staticmethod(lambda *_: (0.0, longest_short)))
    moves = [
        cones.unscaled(cones.scaled_inverse_hessian(np.tile(row, 2)))[packing.size :]
        for row in rows
    ]
    assert_allclose(SchurBlock(cones, 1, Matrix(rows)).form()[0], moves @ rows.T, atol=1e-11)


@pytest.mark.parametrize(
    ("name", "size", "seed"),
    [("variance_unfolding", 60, 5), ("unfolding_soft_neighbours", 50, 5)],
)
def test_the_rows_of_a_face_cost_no_digits(name, size, seed, interior):
    problem = field_models.MODELS[name](size, seed)
    assert solve(problem, max_iters=100).route == "INTERIOR"
    assert_optimal(problem)


@pytest.mark.parametrize("name", ["rows", "slacks", "complex"])
def test_the_other_form_takes_over_from_lost_digits(name, interior, monkeypatch):
    def solve_roughly(self, pull, exact=SchurSystem.solve):
        found = exact(self, pull)
        self.error = float(self.cones[0].barrier.gap() < 1e-3)
        return found

    def factorise(self, exact=PrimalSystem.factorise):
        taken.append(exact(self))

    taken = []
    use_system(SchurSystem, monkeypatch)
    monkeypatch.setattr(SchurSystem, "solve", solve_roughly)
    monkeypatch.setattr(PrimalSystem, "factorise", factorise)
    report = assert_agrees(ON_FLOORS[name]).solver_stats.extra_stats
    assert report.route == "INTERIOR" and report.iterations < 25 and taken


def test_the_form_over_the_rows_may_have_none(interior, monkeypatch):
    use_system(SchurSystem, monkeypatch)
    X, covariance = cp.Variable((N, N), symmetric=True), M.T @ M
    problem = cp.Problem(cp.Minimize(cp.trace(covariance @ X) - cp.log_det(X)))
    assert solve(problem).route == "INTERIOR"
    assert_allclose(X.value @ covariance, np.eye(N), atol=1e-6)


def test_unknowns_that_nothing_reads_are_left_out():
    prepared = presolve(model_of(on_cliques()), 1e-7)
    assert prepared.model.size == 45 + 9 + 3
    assert DropUnused().apply(prepared).model.size == 21 + 1 + 3


def test_a_second_order_cone_is_taken():
    assert_agrees(lambda: nearest(C, lambda X: [cp.SOC(X[0, 1] + 1, X[2, 3:])])[0], "INTERIOR")


def test_an_exponential_cone_is_declined_by_name():
    problem, _ = nearest(C, lambda X: [cp.exp(X[0, 1]) <= X[2, 3] + 1])
    with pytest.raises(Declined, match="conic form of exp"):
        Interior.choose(presolve(model_of(problem), 1e-7), Options())


def test_paired_correctors_save_iterations(interior, monkeypatch):
    def iterations():
        return sum(solve(build()).iterations for build in (ON_FLOORS | OTHER_CONES).values())

    paired = iterations()
    unpaired = replace(SETTINGS, corrector_pairs_below=())
    monkeypatch.setattr("cvxnear.methods.interior.SETTINGS", unpaired)
    assert paired < 0.9 * iterations()


@pytest.mark.parametrize("name", ["a ball", "a norm", "many norms and balls", "several cones"])
def test_ten_digits_need_no_other_method(name, interior):
    report = solve(problem := ON_FLOORS[name](), eps=1e-10)
    assert report.route == "INTERIOR" and report.iterations <= Interior.horizon
    assert cvxnear.verify(problem, tol=1e-8).ok


def test_a_singular_fixed_block(interior):
    problem, _ = nearest(C, lambda X: [X[:3, :3] == low_rank(3, 2), X[3, 4] >= 0.2])
    assert solve(problem).route == "INTERIOR"
    assert_optimal(problem)


def test_variances_far_apart(interior):
    def views(X):
        return [X[0, 4] >= 0.5 * UNITS[0, 4]]

    problem, X = nearest(C * UNITS, views, UNITS.diagonal(), lambda E: E / UNITS)
    assert solve(problem).route == "INTERIOR"
    even, Y = nearest(C, lambda Y: [Y[0, 4] >= 0.5])
    even.solve(cp.SCS, eps=1e-10)
    np.testing.assert_allclose(X.value / UNITS, Y.value, atol=1e-5)


def test_an_unbounded_set_of_optima_gives_a_moderate_point(interior):
    t = cp.Variable()
    problem, _ = nearest(C, lambda X: [t >= cp.sum(X), cp.norm(X - np.eye(N), "fro") <= 0.7])
    assert solve(problem).route == "INTERIOR" and t.value < 1e7
    assert_optimal(problem)


def test_only_auto_chooses_it_and_only_for_small_models():
    def build(n):
        return nearest(indefinite(n), lambda X: [cp.lambda_max(X) <= 2])[0]

    assert cvxnear.explain(build(4)).route == "INTERIOR"
    assert cvxnear.explain(build(100)).route == "PADM"
    assert solve(build(4), "PADM").route == "PADM"
