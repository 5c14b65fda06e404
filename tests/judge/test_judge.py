"""A status rests on the model and the returned point alone."""

import warnings
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import cvxnear
from cvxnear.judge.rays import is_descent_ray
from cvxnear.judge.verdict import Judge
from cvxnear.model.options import Options
from cvxnear.model.result import Point
from cvxnear.reduce import presolve, scales
from cvxnear.solve import driver, loop

from support.comparison import REFERENCES, error, size, solves
from support.internals import model_of
from support.matrices import indefinite
from support.problems import assert_agrees, assert_optimal, nearest, solve
from support.random_models import random_model
from support.structured_models import DUST, structured_model

C = indefinite(5)


def corrupt_scales(monkeypatch, seed, decades):
    """Give each variable, row of a matrix and term, and the objective, its own wrong factor."""

    def measure(model, near=None):
        rng, true = np.random.default_rng(seed), scales.measure(model, near)

        def factor(*shape):
            return 10 ** (decades * rng.uniform(-1, 1, shape) * (rng.random() < 0.5))

        unit = true.unit.copy()
        for block in model.blocks:
            unit[block.span] *= factor()
        for floor in model.floors:
            packing = floor.cone.packing
            unit[floor.span] *= packing.outer(np.sqrt(factor(packing.n)))
        unit = np.clip(unit, true.unit / 10**decades, true.unit * 10**decades)
        arguments = tuple(argument * factor() for argument in true.arguments)
        slope, objective_scale = true.slope * factor(), true.objective_scale * factor()
        return replace(
            true,
            unit=unit,
            slope=slope,
            objective_scale=float(objective_scale),
            arguments=arguments,
        )

    monkeypatch.setattr(presolve, "measure", measure)
    monkeypatch.setattr(loop, "measure", measure)


def verdict_under_corruption(monkeypatch, seed, decades):
    """Whether the solve reached a verdict. Raises AssertionError if that is wrong."""
    build = structured_model(seed) if seed % 2 else random_model(seed, wide=seed % 4 == 0)
    problem, reference = build(), build()
    solver = ("PADM", "AUTO", "NEWTON", "PAMA", "PROCRUSTES")[seed % 5]
    solver = solver if cvxnear.explain(problem, solver).route == solver else "AUTO"
    corrupt_scales(monkeypatch, seed, decades)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            status = solve(problem, solver, max_iters=300).status
        except cp.SolverError as breakdown:
            assert "numerical failure" in str(breakdown)
            return False
        finally:
            monkeypatch.undo()
    if status in (cp.USER_LIMIT, cp.OPTIMAL_INACCURATE):
        return False
    assert status == (cp.OPTIMAL if build.feasible else cp.INFEASIBLE), build.description
    if status == cp.OPTIMAL:
        assert solves(reference, *REFERENCES[0])
        assert error(problem.value, reference.value) < 1e-5, build.description
        assert size(0, *(c.violation() for c in problem.constraints)) < 1e-5, build.description
    return True


@pytest.mark.parametrize("decades", [3, 6, 12])
def test_corrupted_scales_never_give_a_wrong_status(monkeypatch, decades):
    seeds = range(100 * decades, 100 * decades + 50)
    verdicts = [verdict_under_corruption(monkeypatch, seed, decades) for seed in seeds]
    assert sum(verdicts) >= 15  # a judge that passed nothing would never be wrong either


def judged(problem):
    """The model of a problem, and its optimal point."""
    model = model_of(problem)
    (result,) = driver.solve([model], Options(eps=1e-10, fallback=False, solver="PADM"))
    return model, Point(result.x, result.multipliers)


def test_the_judge_checks_the_cone_and_its_dual_itself():
    model, point = judged(nearest(C)[0])
    assert Judge(model, 1e-7).point(point).worst < 1e-7
    no_force = Point(model.target.copy(), [np.zeros(model.size)])  # stationary, but not PSD
    assert Judge(model, 1e-7).point(no_force).primal_residual > 1e-2
    identity = model.bounds.clip(np.zeros(model.size))  # feasible, and balanced by an indefinite S
    balanced = Point(identity, [-model.gradient(identity)])
    assert Judge(model, 1e-7).point(balanced).dual_residual > 1e-2
    diagonal = model.floors[0].diagonal  # S is PSD now, but not complementary
    balanced.multipliers[0][diagonal] -= 100
    assert Judge(model, 1e-7).point(balanced).gap > 1e-1


def test_the_gap_finds_an_error_in_a_light_entry_among_heavy_ones():
    H = np.full((8, 8), 1e6)
    H[0, 1] = H[1, 0] = 1.0
    model, point = judged(nearest(np.eye(8), residual=lambda E: cp.multiply(H, E))[0])
    point.x[1] += 1e-2
    assert Judge(model, 1e-7).point(point).gap > 1e-1


def test_a_small_coefficient_spoils_a_certificate():
    X, t = cp.Variable((2, 2), PSD=True), cp.Variable()
    limits = [X[0, 0] <= 1, X[0, 0] + 1e-9 * t >= 2]
    model = model_of(cp.Problem(cp.Minimize(cp.sum_squares(X)), limits))
    assert Judge(model, 1e-7).certificate([np.zeros(3), np.ones(1)]) is None
    limits[1] = X[0, 0] - X[1, 1] >= 2
    model = model_of(cp.Problem(cp.Minimize(cp.sum_squares(X)), limits))
    assert Judge(model, 1e-7).certificate([np.array([0, 0, -1.0]), np.ones(1)]) is not None


@pytest.mark.parametrize("units", [1e-10, 1.0, 1e10])
@pytest.mark.parametrize("size", [1e8, 1e12, 1e20])
def test_multipliers_that_cancel_hide_no_imbalance(size, units):
    X = cp.Variable((3, 3), PSD=True)
    rows = [X @ np.ones(3) == 0, cp.sum(X) == 0, cp.trace(X) == units]
    model = model_of(cp.Problem(cp.Minimize(cp.sum_squares(X)), rows))
    y = np.array([size, size, size, -size, 0.0])
    assert not model.rows.matrix.adjoint(y).any()
    y[-1] = -1.0
    assert Judge(model, 1e-7).certificate(model.only(model.rows.term, y)) is None


@pytest.mark.parametrize(("coefficient", "is_ray"), [(1e-9, False), (-1e-9, True)])
def test_a_small_coefficient_blocks_a_ray(coefficient, is_ray):
    X, t = cp.Variable((1, 1), PSD=True), cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X) - t), [X[0, 0] + coefficient * t <= 1])
    model = model_of(problem)
    assert is_descent_ray(model, 1.0 * (model.weight == 0)) == is_ray


@pytest.mark.parametrize("links", [0, 1])
def test_a_long_move_at_no_cost_hides_no_blocked_descent(links):
    """The cone says t ≥ 0 however large u is, but a large u makes that look like rounding."""
    u, t, s = cp.Variable(name="u"), cp.Variable(name="t"), cp.Variable(name="s")
    X, last = cp.Variable((1, 1), PSD=True), s if links else t
    cone = u * np.ones((2, 2)) + last * np.eye(2) + X[0, 0] >> 0
    model = model_of(cp.Problem(cp.Minimize(cp.sum_squares(X) + t), [cone, *[t >= s] * links]))
    moves = {"u": 1.0, "t": -1e-8, "s": -1e-8}
    assert not is_descent_ray(model, np.array([moves.get(b.name, 0.0) for b in model.blocks]))


@pytest.mark.parametrize("loss", [cp.square, cp.abs, cp.huber])
@pytest.mark.parametrize("units", [1e-4, 1.0, 1e4])
def test_an_intercept_on_centred_data(loss, units):
    def build(units=1.0):
        data = np.random.default_rng(0).normal(size=(60, 3))
        y = np.abs(data).sum(axis=1) ** 1.5
        P, intercept = cp.Variable((3, 3), PSD=True), cp.Variable()
        fitted = cp.sum(cp.multiply(data, data @ P), axis=1) + units * intercept
        return cp.Problem(cp.Minimize(cp.sum(loss(fitted - (y - y.mean())))))

    problem = build(units)
    assert solve(problem).status == cp.OPTIMAL
    assert problem.value == pytest.approx(build().solve(cp.CLARABEL), rel=1e-6)


@pytest.mark.parametrize("large", [1e2, 1e8, 1e12])
@pytest.mark.parametrize(("small", "floor"), [(0.0, 1e-8), (-1e-3, 0.0), (1e-9, 2e-9)])
def test_a_small_variance_is_not_excused_by_a_large_one(large, small, floor):
    S = np.diag([large, small])
    with pytest.raises(cvxnear.NearestError, match="keep_variances=False"):
        cvxnear.nearest_covariance(S, min_eig=floor)
    X = cvxnear.nearest_covariance(S, min_eig=floor, keep_variances=False)
    assert X[1, 1] >= floor and X[0, 0] == pytest.approx(large)


def test_a_variance_that_cancelled_is_zero():
    assert cvxnear.nearest_covariance(np.diag([1.0, -DUST])).tolist() == [[1, 0], [0, 0]]


@pytest.mark.parametrize("entries", [1, 2])
def test_small_entries_of_a_vector_are_not_excused_by_a_large_one(entries):
    X, v = cp.Variable((2, 2), PSD=True), cp.Variable(3)
    cost = cp.sum_squares(X - np.eye(2)) + cp.sum_squares(v - [0, 0, 1e8])
    limits = [cp.sum(v[:entries]) <= 1, 2 * cp.sum(v[:entries]) >= 2.001, X[0, 0] <= v[2]]
    assert solve(cp.Problem(cp.Minimize(cost), limits)).status == cp.INFEASIBLE


@pytest.mark.parametrize("kappa", [1e3, 1e6, 1e7, 1e8])
@pytest.mark.parametrize("units", [1.0, 1e-6])
@pytest.mark.parametrize(("solver", "seed"), [("AUTO", 1), ("PADM", 2), ("PADM", 3)])
def test_a_condition_limit_holds(kappa, units, solver, seed):
    S = units * np.cov(np.random.default_rng(seed).normal(size=(4, 7)).T)
    X, t = cp.Variable((7, 7), symmetric=True), cp.Variable()
    limits = [X >> t * np.eye(7), X << kappa * t * np.eye(7)]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - S)), limits)
    assert solve(problem, solver).status == cp.OPTIMAL
    values = np.linalg.eigvalsh(X.value)
    assert values[-1] / values[0] == pytest.approx(kappa, rel=1e-2)
    assert np.abs(X.value - S).max() <= np.trace(S) * (1 / kappa + 1e-7)


@pytest.mark.parametrize("kappa", [1e3, 1e7, 1e8])
@pytest.mark.parametrize("solver", ["AUTO", "PADM"])
def test_it_also_holds_where_its_scalar_has_another_use(kappa, solver):
    S = np.cov(np.random.default_rng(2).normal(size=(4, 7)).T)
    X, t = cp.Variable((7, 7), symmetric=True), cp.Variable()
    limits = [X >> t * np.eye(7), X << kappa * t * np.eye(7), t <= 1]
    assert solve(cp.Problem(cp.Minimize(cp.sum_squares(X - S)), limits), solver).status == "optimal"
    assert np.linalg.cond(X.value) <= 1.01 * kappa


@pytest.mark.parametrize("solver", ["PADM", "NEWTON"])
@pytest.mark.parametrize("decades", [0, 8, 12])
@pytest.mark.parametrize("relation", ["__eq__", "__le__"])
def test_infeasibility_is_found_in_any_units(solver, decades, relation):
    deviations = np.logspace(0, -decades / 2, 6)
    units, (i, j) = np.outer(deviations, deviations), ([0, 0, 3], [3, 5, 5])

    def views(X):
        return [getattr(X[i, j], relation)(-0.5005 * units[i, j])]

    problem, _ = nearest(indefinite(6) * units, views, diagonal=deviations**2)
    assert solve(problem, solver, max_iters=2000).status == cp.INFEASIBLE
    assert cvxnear.verify(problem, against=None).ok


def test_an_exact_fit_under_a_norm_stops_with_zero_duals():
    rng = np.random.default_rng(1)
    A, F = 0.9 * np.linalg.qr(rng.normal(size=(12, 12)))[0], rng.normal(size=(12, 20))
    S = cp.Variable((12, 12), symmetric=True)
    problem = cp.Problem(cp.Minimize(cp.norm(S - A @ S @ A.T - 1e-4 * F @ F.T, "fro")), [S >> 0])
    assert solve(problem, max_iters=300).status == cp.OPTIMAL and problem.value < 1e-9
    assert not problem.constraints[0].dual_value.any()
    assert_optimal(problem)


def with_a_dust_coefficient(kind, dust, units):
    """The objective's squares barely see v, whose size must come from what else it is part of."""
    X, v, w = cp.Variable((5, 5), PSD=True), cp.Variable(), cp.Variable()
    cost = cp.sum_squares(X / units - C) + cp.sum_squares(dust / units * v * C[0] + C[1])
    limits = [cp.diag(X) == units]
    if kind == "norm":
        cost += cp.norm(cp.hstack([v + w, w, units]) / units - [0.4, 1.2, 0])
        limits.append(cp.abs(w / units - 0.2) <= 0.02)
    elif kind == "rows":
        cost += cp.square(dust / units * w - 1)
        limits += [v + w == units, v - 2 * w <= -units, 3 * v - w >= -2 * units]
    else:
        limits += [X >> v * np.eye(5), v >= 0.2 * units]
    return cp.Problem(cp.Minimize(cost), limits)


@pytest.mark.parametrize("kind", ["norm", "rows", "cone"])
@pytest.mark.parametrize("units", [1e-6, 1.0, 1e6])
@pytest.mark.filterwarnings("ignore::cvxnear.FallbackWarning")
def test_a_dust_coefficient_does_not_make_its_variable_huge(kind, units):
    problem = with_a_dust_coefficient(kind, 1e-17, units)
    value = problem.solve(solver="AUTO")  # the judge is on trial here, whoever finishes
    assert problem.status == cp.OPTIMAL
    assert value == pytest.approx(with_a_dust_coefficient(kind, 0, 1).solve(cp.CLARABEL), rel=1e-6)
    assert size(0, *(c.violation() for c in problem.constraints)) < 1e-6 * max(units, 1)


@pytest.mark.parametrize("dust", [1e-9, 1e-13, 1e-17])
@pytest.mark.parametrize("order", [1, -1])
def test_a_square_with_a_dust_coefficient_leaves_the_other_targets_alone(dust, order):
    X = cp.Variable((2, 2), PSD=True)
    squares = [cp.sum_squares(X - np.array([[2, 0.3], [0.3, 1]])), cp.square(dust * X[0, 1] - 0.7)]
    assert solve(cp.Problem(cp.Minimize(sum(squares[::order])))).status == cp.OPTIMAL
    assert X.value[0, 1] == pytest.approx(0.3 + 0.35 * dust, abs=1e-12)


def test_a_long_recursion():
    def build():
        A = 0.25 * np.random.default_rng(0).normal(size=(5, 5))
        P = X = cp.Variable((5, 5), PSD=True)
        for _ in range(30):
            P = A @ P @ A.T + X
        cost = cp.sum_squares(X - C) + cp.sum_squares(P - C)
        return cp.Problem(cp.Minimize(cost), [cp.diag(X) == 1])

    assert_agrees(build)
