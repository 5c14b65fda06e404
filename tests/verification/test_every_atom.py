"""The KKT check alone on every DCP atom and cone: inside, at kinks, and at edges of domains."""

import cvxpy as cp
import numpy as np
import pytest

from cvxnear import verify
from cvxnear.verification import curved_cones, proximal_terms

from support.verifying import (
    EYE,
    NOISE,
    SKEW,
    H,
    M,
    T,
    failed,
    limited,
    matrix_of,
    model,
    penalised,
    set_dual,
    solved,
    spoil_a_dual,
    squares,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning:cvxpy.*")

W = M[0] / 2


def row(X):
    return X[0, 1:]


def needs(name):
    """The CVXPY atom of this name, or a skip if this release lacks it."""
    return getattr(cp, name, None) or pytest.skip(f"this CVXPY has no {name}")


def solved_as_cones(problem):
    """Solved without a quadratic objective, as which CVXPY 1.6 cannot compile quad_over_lin."""
    return solved(problem, use_quad_obj=False)


def matrix_of_cones(x, y, z):
    probe = cp.ExpCone(x, y, z)
    probe.save_dual_value(np.arange(3 * x.size))
    if probe.dual_value[0][1, 0] != 3:
        pytest.skip("this CVXPY scrambles the duals of a matrix of cones")
    return cp.ExpCone(x, y, z)


def unsymmetric(term):
    return lambda: model(lambda X: squares(X - SKEW) + term(X), name="X")


def complex_model(term):
    return lambda: model(
        lambda X: squares(X - 1j * SKEW) + term(X), lambda X: [X >> 0], hermitian=True
    )


# Convex functions of a correlation matrix. Each is tried as a penalty and as an active limit.
INSIDE = {
    "logistic": lambda X: cp.sum(cp.logistic(5 * row(X))),
    "log": lambda X: -cp.log(W @ X @ W),
    "log1p": lambda X: -cp.sum(cp.log1p(row(X))),
    "exp": lambda X: cp.sum(cp.exp(row(X))),
    "entr": lambda X: -cp.sum(cp.entr(1 + row(X))),
    "kl_div": lambda X: cp.sum(cp.kl_div(1 + row(X), 1.1 + X[1:, 1])),
    "rel_entr": lambda X: cp.sum(cp.rel_entr(1 + row(X), 1.1 + X[1:, 1])),
    "xexp": lambda X: cp.sum(cp.xexp(cp.abs(0.5 + row(X)))),
    "log_sum_exp": lambda X: cp.sum(cp.log_sum_exp(3 * X, axis=0)),
    "cube_of_abs": lambda X: cp.sum(cp.abs(row(X)) ** 3),
    "fourth_power": lambda X: cp.sum(row(X) ** 4),
    "sqrt": lambda X: -cp.sqrt(W @ X @ W),
    "inv_pos": lambda X: cp.sum(cp.inv_pos(1 + row(X))),
    "geo_mean": lambda X: -cp.geo_mean(1 + row(X), [1, 2, 3, 2]),
    "harmonic_mean": lambda X: -cp.harmonic_mean(1 + row(X)),
    "inv_prod": lambda X: cp.inv_prod(1 + row(X)),
    "norm_3": lambda X: cp.pnorm(row(X), 3),
    "norm_half": lambda X: -cp.pnorm(1 + row(X), 0.5) / 4,
    "norm_by_axis": lambda X: cp.sum(cp.pnorm(X - T, 2, axis=1)),
    "mixed_norm": lambda X: cp.mixed_norm(X - T, 2, 3),
    "induced_norms": lambda X: cp.norm(X - T, 1) + cp.norm(X - EYE, "inf"),
    "quad_over_lin": lambda X: cp.quad_over_lin(row(X), 1 + X[1, 2]),
    "matrix_frac": lambda X: cp.matrix_frac(W[:3], X[:3, :3]),
    "tr_inv": lambda X: cp.tr_inv(X + 0.2 * EYE) / 9,
    "log_det": lambda X: -cp.log_det(X + 0.2 * EYE),
    "von_neumann_entr": lambda X: -cp.von_neumann_entr(X + 0.2 * EYE),
    "std": lambda X: cp.std(row(X)) + cp.var(X[1]),
    "log_of_geo_mean": lambda X: -cp.log(cp.geo_mean(cp.sqrt(1 + row(X)))),
    "norm_of_exp": lambda X: cp.pnorm(cp.exp(row(X)), 1.5),
    "partial_trace": lambda X: cp.sum(cp.exp(cp.partial_trace(X[:4, :4], (2, 2)) / 2)),
    "loggamma": lambda X: cp.sum(cp.loggamma(1.5 + row(X))),
    "log_normcdf": lambda X: -cp.sum(cp.log_normcdf(row(X))),
}
# The same, with weights so large that the optimum is at a kink or at the edge of the domain.
KINKS = {
    "sum_largest": lambda X: 9 * cp.sum_largest(row(X), 2),
    "sum_smallest": lambda X: -2 * cp.sum_smallest(X, 7),
    "sum_largest_of_abs": lambda X: 2 * cp.sum_largest(cp.abs(X - EYE), 6),
    "dotsort": lambda X: 3 * cp.dotsort(row(X), [-1, 0, 0.5, 2]),
    "cummax": lambda X: 2 * cp.sum(cp.cummax(X - EYE, axis=1)),
    "cvar": lambda X: 5 * needs("cvar")(M @ X[0], 0.6),
    "ptp": lambda X: 4 * cp.ptp(row(X)),
    "tv": lambda X: cp.tv(X - EYE) + cp.tv(row(X)),
    "lambda_sum_largest": lambda X: 3 * cp.lambda_sum_largest(X, 2),
    "lambda_sum_smallest": lambda X: -2 * cp.lambda_sum_smallest(X, 2),
    "norm_3_at_zero": lambda X: 9 * cp.pnorm(row(X), 3) + cp.pnorm(X[1, 2:], 1.5) / 9,
    "mixed_norm_at_zero": lambda X: 2 * cp.mixed_norm(X - EYE, 2, 1),
    "norm_of_norms": lambda X: 4 * cp.norm(cp.norm(X - EYE, 1, axis=0), "inf"),
    "norm_of_hinges": lambda X: 3 * cp.norm(cp.pos(X - EYE - 0.1), "fro") + cp.max(cp.pos(row(X))),
    "geo_mean_of_minima": lambda X: -6 * cp.geo_mean(cp.minimum(1 + row(X), 1.1)),
    "cube_at_zero": lambda X: cp.sum(row(X) ** 3),
    "sqrt_near_zero": lambda X: 20 * X[0, 1] - 0.1 * cp.sqrt(X[0, 1]),
    "xexp_at_zero": lambda X: cp.sum(cp.xexp(cp.pos(row(X)))),
    "entr_at_zero": lambda X: -0.02 * cp.sum(cp.entr(X)),
    "entr_of_zeros": lambda X: -cp.sum(cp.entr(cp.multiply(EYE[::-1], 1 + X))),
    "kl_div_at_zero": lambda X: 0.02 * cp.sum(cp.kl_div(X, H)),
    "rel_entr_at_zero": lambda X: cp.rel_entr(X[0, 1], X[0, 2]) + 6 * (X[0, 1] + X[0, 2]),
    "quad_over_lin_at_zero": lambda X: cp.quad_over_lin(X[0, 2:], X[0, 1]) + 6 * X[0, 1],
    "singular_matrix_frac": lambda X: cp.matrix_frac(X[2, :2] - X[3, :2], X[:2, :2]) + 9 * X[0, 1],
    "singular_entropy": lambda X: -0.01 * cp.von_neumann_entr(X),
}
COMPLEX = {
    "abs": lambda X: cp.sum(cp.abs(X)),
    "norm_3": lambda X: cp.pnorm(row(X), 3),
    "sum_largest_of_abs": lambda X: 2 * cp.sum_largest(cp.abs(X - EYE), 6),
    "lambda_sum_largest": lambda X: 3 * cp.lambda_sum_largest(X, 2),
    "log_det": lambda X: -cp.log_det(X),
    "von_neumann_entr": lambda X: -cp.von_neumann_entr(cp.hermitian_wrap(X[:2, :2])),
    "matrix_frac": lambda X: cp.matrix_frac(W + 1j * M[1], X + EYE),
}
ALPHA = np.array([[0.2, 0.5], [0.3, 0.25], [0.5, 0.25]])
CONES = {
    "ExpCone": lambda X: cp.ExpCone(X[0, 1], 1 + X[0, 2], 0.3 + X[1, 2]),
    "ExpCones": lambda X: matrix_of_cones(X[:2, 2:], H[:2, 2:], 1 + X[3:, :3]),
    "ExpCone_at_its_face": lambda X: cp.ExpCone(X[0, 1] - 2, -0.9 - X[0, 2], 9 + X[1, 2]),
    "PowCone3D": lambda X: cp.PowCone3D(X[0, 1], X[0, 2], 0.5 + X[1, 2], 0.3),
    "PowCones3D": lambda X: cp.PowCone3D(row(X), H[0, 1:], X[1:, 1] / 2, [0.2, 0.4, 0.6, 0.8]),
    "PowConeND": lambda X: cp.PowConeND(X[0, 1:4], 0.5 + X[1, 2], ALPHA[:, 0]),
    "PowConesND": lambda X: cp.PowConeND(X[2:, :2], 0.5 + X[3, 1:3], ALPHA),
    "PowConesND_by_row": lambda X: cp.PowConeND(X[:2, 2:], 0.5 + X[3, 1:3], ALPHA.T, axis=1),
}


def at_its_penalised_level(term):
    """The limit term(X) ≤ level, which has the optimum of the penalty term(X)."""

    def build():
        penalty = solved_as_cones(penalised(term)())
        level = penalty.solution.opt_val - squares(matrix_of(penalty)).value
        return model(more=lambda X: [term(X) <= level + 0.01])

    return build


MODELS = {
    **{name: penalised(term) for name, term in (INSIDE | KINKS).items()},
    **{f"{name}_limit": at_its_penalised_level(term) for name, term in (INSIDE | KINKS).items()},
    **{f"complex_{name}": complex_model(term) for name, term in COMPLEX.items()},
    **{name: limited(cone) for name, cone in CONES.items()},
    "linear": lambda: model(lambda X: cp.trace(T @ X)),
    "linear_in_a_box": lambda: model(lambda X: -W @ X @ W, lambda X: [cp.abs(X - EYE) <= 0.3]),
    "linear_under_a_log": lambda: model(lambda X: cp.trace(T @ X), lambda X: [cp.log_det(X) >= -1]),
    "geo_mean_at_zero": penalised(lambda X: 6 * cp.sum(row(X)) - cp.geo_mean(row(X))),
    "geo_mean_without_a_weight": penalised(lambda X: -cp.geo_mean(row(X) + 0.1, [0, 1, 2, 1])),
    "symmetric_by_matrix_frac": unsymmetric(lambda X: cp.matrix_frac(W, X)),
    "symmetric_by_eigenvalues": unsymmetric(lambda X: 3 * cp.lambda_sum_largest(X, 2)),
    "slack_sqrt": limited(lambda X: cp.sqrt(row(X)) >= -1),
    "slack_cube": limited(lambda X: cp.sum(row(X) ** 3) <= 99),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_right_answer_passes_and_a_wrong_matrix_or_dual_fails(name):
    problem = solved_as_cones(MODELS[name]())
    report = verify(problem, against=None)
    assert report.ok, report

    X = matrix_of(problem)
    answer = X.value
    X.save_value(answer + 1e-3 * NOISE * (1 - EYE))
    assert failed(verify(problem, against=None))
    X.save_value(answer)
    spoil_a_dual(problem)
    assert failed(verify(problem, against=None))


@pytest.mark.parametrize(
    "name", [*CONES, "entr", "log", "von_neumann_entr", "singular_matrix_frac"]
)
def test_the_cross_check_agrees(name):
    report = verify(solved(MODELS[name]()))
    assert all(check.passed for check in report.checks), report


@pytest.mark.parametrize("name", ["sqrt", "log", "inv_pos", "geo_mean", "cvar", "entr_at_zero"])
def test_variances_of_mixed_sizes(name):
    """The model in X = DYD has the answer of the model in Y, so each entry has its own unit."""
    term = (INSIDE | KINKS)[name]
    plain = solved(penalised(term)())
    answer, dual = matrix_of(plain).value, plain.constraints[0].dual_value
    variances = np.array([1e-8, 1e6, 1, 1e-4, 1e3])
    units = np.sqrt(np.outer(variances, variances))
    problem = model(lambda X: squares(X / units) + term(X / units), diagonal=variances)
    matrix_of(problem).save_value(answer * units)
    set_dual(problem.constraints[0], dual / variances)
    assert verify(problem, against=None).ok
    set_dual(problem.constraints[0], (dual + 0.01 * EYE[0]) / variances)
    assert failed(verify(problem, against=None))


@pytest.mark.parametrize(
    ("limit", "value"),
    [
        (lambda z: z**3 <= 1, -0.5),
        (lambda z: cp.inv_pos(z) <= 5, -0.5),
        (lambda z: cp.inv_pos(z) <= 5, 1e-12),
        (lambda z: cp.log(z) >= -1, 1e-12),
        (lambda z: cp.sqrt(z) >= 0.5, 1e-14),
        (lambda z: cp.sqrt(cp.sqrt(z)) >= 0.5, 1e-14),
        (lambda z: cp.quad_over_lin(1, z) <= 9, 1e-12),
        (lambda z: cp.log_det(z * EYE) >= -9, 1e-12),
        (lambda z: cp.matrix_frac(W, z * EYE) <= 9, -0.5),
        (lambda z: cp.geo_mean(cp.hstack([z, z])) >= 0, -0.5),
    ],
)
def test_neither_a_steep_slope_nor_a_value_outside_the_domain_hides_a_violation(limit, value):
    problem = limited(lambda X: limit(X[0, 1]))()
    X = matrix_of(problem)
    for entry, is_feasible in ((0.5, True), (value, False)):
        X.value = EYE + entry * (np.outer(EYE[0], EYE[1]) + np.outer(EYE[1], EYE[0]))
        assert verify(problem, against=None)["primal feasibility"].passed is is_feasible


def test_a_steep_slope_elsewhere_does_not_loosen_the_check():
    problem = solved(penalised(lambda X: cp.exp(-40 * (X[0, 1] - 0.6)))())
    assert verify(problem, against=None).ok
    set_dual(problem.constraints[0], problem.constraints[0].dual_value + 0.01 * EYE[0])
    assert failed(verify(problem, against=None))


@pytest.mark.parametrize("limit", ["MAX_WORK", "MAX_BYTES"])
def test_a_conic_step_beyond_its_limits_is_undecided(limit, monkeypatch):
    problem = solved(MODELS["sum_largest"]())
    monkeypatch.setattr(proximal_terms, limit, 1e3)
    report = verify(problem, against=None)
    assert not report.ok and not report.failures and "sum_largest" in report.verdict


INFEASIBLE_CONES = {
    "ExpCone": lambda X: cp.ExpCone(X[:2, 2:], H[:2, 2:], X[3:, :3] - 0.3),
    "PowCone3D": lambda X: cp.PowCone3D(X[0, 1], X[0, 2], 2.2 + X[1, 2], 0.3),
    "PowConeND": lambda X: cp.PowConeND(X[2:, :2], 2.2 + X[3, 1:3], ALPHA),
}


@pytest.mark.parametrize("name", INFEASIBLE_CONES)
def test_certificates_of_infeasibility_with_curved_cones(name):
    problem = solved(limited(INFEASIBLE_CONES[name])(), cp.CLARABEL)
    if problem.constraints[0].dual_value is None:
        pytest.skip("this CVXPY keeps no certificate")
    assert problem.status == cp.INFEASIBLE and verify(problem, against=None).ok
    last = problem.constraints[1].dual_variables[-1]
    last.save_value(-3 * last.value)
    assert failed(verify(problem, against=None))


@pytest.mark.parametrize("cone", ["exponential", "power"])
def test_projections_on_curved_cones_meet_moreaus_conditions(cone):
    """The projection p of a is in the cone, p − a is in its dual, and the two are orthogonal."""
    rng = np.random.default_rng(0)
    a = rng.normal(size=(3, 4000)) * 10.0 ** rng.choice([0, 0, -3, -9, -99], (3, 4000))
    a[:, :27] = np.indices((3, 3, 3)).reshape(3, -1) - 1
    unit = 10.0 ** rng.uniform(-4, 4, a.shape)
    slack = 1e-10
    with np.errstate(all="ignore"):
        if cone == "exponential":
            unit[0] = unit[1]
            p = curved_cones.project_on_exponential_cones(a, unit)
            x, y, z = (p + slack * np.c_[[-99, 1, 1]]) * unit
            u, v, w = (p - a + slack * np.c_[[-1, 99, 1]]) / unit
            assert np.all(x <= y * np.log(z / y))
            assert np.all(u * (1 + np.log(-w / u)) <= v)
        else:
            weights = rng.dirichlet([2, 2], a.shape[1]).T
            p = curved_cones.project_on_power_cones(a, unit, weights)
            for point, scale, factor in ((p, unit, 1), (p - a, 1 / unit, weights)):
                mean = np.prod(((point[:2] + slack) * scale[:2] / factor) ** weights, axis=0)
                assert np.all(mean >= (abs(point[2]) - slack) * scale[2])
    assert abs((p * (p - a)).sum(axis=0)).max() < slack


@pytest.mark.parametrize("is_constraint", [False, True])
def test_the_largest_eigenvalues_of_a_stack(is_constraint):
    target = np.array([T, EYE, -M.T @ M])
    X = cp.Variable(target.shape)
    try:
        largest = cp.lambda_max(X)
    except ValueError:
        pytest.skip("this CVXPY takes one matrix only")
    distance = cp.sum_squares(X - target)
    limits = np.array([0.1, 0.5, 1.0])
    problem = cp.Problem(cp.Minimize(distance + largest @ limits))
    if is_constraint:
        problem = cp.Problem(cp.Minimize(distance), [largest <= limits])
    problem.solve(solver=cp.CLARABEL)
    assert verify(problem, against=None).ok
    X.value = X.value - 0.01 * EYE
    assert failed(verify(problem, against=None))
