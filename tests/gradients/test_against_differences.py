"""`backward` and `derivative` agree with central differences, wherever a Parameter stands."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from support import atoms, catalogue
from support.conic_models import ConicModel
from support.gradients import UnsolvedError, errors_in_all_data, gradient_errors, relative_move
from support.matrices import hermitian, indefinite
from support.problems import every_method
from support.random_models import PlainModel, WideModel, random_model

TOLERANCE = 1e-4  # the differences are good to about eps / step, 1e-5
N = 5
EYE = np.eye(N)
C = indefinite(N, 3)
U = np.linspace(0.3, 1.2, N)
MODELS = catalogue.CORE | catalogue.LOOKALIKE | catalogue.EMBEDDED
# These state one limit twice, so moving all their constants makes them infeasible.
OVERDETERMINED = ("fixed_block", "box")
ATOMS = (
    *("entr", "kl_div of two", "maximum of three", "exact power", "sqrt", "cummax", "dotsort"),
    *("geo_mean", "log_sum_exp", "norm_inf", "3-norm", "quad_form", "quad_over_lin", "sum_largest"),
    *("lambda_max", "matrix_frac", "norms of rows", "normNuc", "sigma_max", "tr_inv"),
    *("partial_optimize", "indicator", "suppfunc", "exp of a norm", "product with atoms"),
)


def assert_accurate(errors):
    assert not errors.warning
    assert max(errors.forward, errors.backward) < TOLERANCE


def built(make):
    try:
        return make()
    except (AttributeError, TypeError, ValueError):
        if cp.__version__.startswith("1.6"):
            pytest.skip("this CVXPY cannot state the model")
        raise


@pytest.mark.parametrize("name", [name for name in MODELS if name not in OVERDETERMINED])
def test_every_constant_of_the_catalogue(name):
    assert_accurate(errors_in_all_data(MODELS[name]()))


def around(cost=lambda X: 0, constraints=lambda X: [], is_complex=False):
    X = cp.Variable((4, 4), **{"hermitian" if is_complex else "symmetric": True})
    target = atoms.COMPLEX_TARGET if is_complex else atoms.TARGET
    diagonal = cp.real(cp.diag(X)) if is_complex else cp.diag(X)
    objective = cp.Minimize(cp.sum_squares(X - target) + 0.3 * cp.sum(cost(X)))
    return cp.Problem(objective, [X >> 0, diagonal == 1, *constraints(X)])


@pytest.mark.parametrize("name", ATOMS)
def test_atoms(name):
    if cp.__version__.startswith("1.6") and name in ("indicator", "suppfunc"):
        pytest.skip("this CVXPY cannot copy the atom")
    assert_accurate(errors_in_all_data(built(lambda: around(atoms.TERMS[name]))))


@pytest.mark.parametrize("name", ["abs", "lambda_max", "log_det", "normNuc", "matrix_frac"])
def test_complex_atoms(name):
    problem = built(lambda: around(atoms.OF_HERMITIAN[name], is_complex=True))
    assert_accurate(errors_in_all_data(problem))


@pytest.mark.parametrize("name", ["SOC by rows", "ExpCone", "PowCone3D", "PowConeND", "NonNeg"])
def test_cones(name):
    assert_accurate(errors_in_all_data(around(constraints=lambda X: [atoms.CONES[name](X)])))


@pytest.mark.parametrize("kind", [PlainModel, WideModel, ConicModel])
def test_random_models_are_right_unless_they_warn(kind):
    checked = 0
    for seed in range(20):
        build = random_model(seed, kind=kind)
        if not (build.feasible and build.unique):
            continue
        try:
            errors = errors_in_all_data(build(), seed)
        except UnsolvedError:
            continue
        if errors.is_smooth and not errors.warning:
            assert max(errors.forward, errors.backward) < TOLERANCE, build.description
            checked += 1
    assert checked >= 5


def parameter(value, **attributes):
    return cp.Parameter(np.shape(value), value=value, **attributes)


def sparse_parameter():
    pattern = np.nonzero(np.abs(C) > 0.4)
    sparse = cp.Parameter((N, N), sparsity=pattern)
    sparse.value_sparse = sp.coo_array((C[pattern], pattern), C.shape)
    return sparse


def repair(cost=None, constraints=lambda X: [], **attributes):
    X = cp.Variable((N, N), **(attributes or {"symmetric": True}))
    objective = cp.Minimize(cost(X) if cost else fit(X))
    return cp.Problem(objective, [X >> 0, cp.diag(X) == 1, *constraints(X)])


def fit(X):
    return cp.sum_squares(X - C)


def with_epigraph(f, cost=fit):
    t = cp.Variable()
    return repair(lambda X: cost(X) + parameter(0.8, nonneg=True) * t, lambda X: [f(X) <= t])


def used_twice():
    p = parameter(0.4, pos=True)
    return repair(lambda X: fit(X) / p + cp.exp(p) * X[0, 1], lambda X: [X[1, 2] == p**2])


def with_complex_rows():
    X = cp.Variable((N, N), hermitian=True)
    target = parameter(hermitian(N, 1, is_complex=True), complex=True)
    row = parameter(U + 1j * U[::-1], complex=True)
    floor = parameter(0.02 * EYE + 0j, hermitian=True)
    limits = [X >> floor, row @ X[:, 0] == parameter(0.3 + 0.1j, complex=True)]
    return cp.Problem(cp.Minimize(cp.sum_squares(X - target)), limits)


# Each is moved in a direction without any symmetry or zeros but those that it declares.
PLACES = {
    "target of a plain variable": lambda: repair(
        lambda X: cp.sum_squares(X - parameter(C)), name="X"
    ),
    "symmetric target": lambda: repair(lambda X: cp.sum_squares(X - parameter(C, symmetric=True))),
    "valid target of a norm": lambda: repair(lambda X: 2 * cp.norm(X - parameter(EYE), "fro") + 1),
    "sparse target": lambda: repair(lambda X: cp.sum_squares(X - sparse_parameter())),
    "zero coefficients": lambda: repair(lambda X: fit(X) + cp.trace(parameter(0 * C) @ X)),
    "weights times target": lambda: repair(
        lambda X: cp.sum_squares(cp.multiply(parameter(1 + C**2), X - parameter(C)))
    ),
    "two-sided weights": lambda: repair(
        lambda X: cp.sum_squares(parameter(np.diag(U)) @ (X - C) @ parameter(EYE + 0.1))
    ),
    "one full weight": lambda: repair(
        lambda X: cp.sum_squares((EYE + C @ C) @ (X - parameter(C)) @ (EYE + C @ C)),
        lambda X: [
            X >> parameter(0.05) * EYE,
            parameter(0.3) >= X - EYE,
            parameter(3.0) == U @ X @ U,
        ],
    ),
    "sparse factors": lambda: repair(
        lambda X: cp.sum_squares(
            sp.csr_array(EYE + (C > 0.2)) @ (X - parameter(C)) @ sp.csc_array(EYE)
        )
    ),
    "portfolio": lambda: repair(None, lambda X: [(w := parameter(U)) @ X @ w <= 2]),
    "radius": lambda: repair(None, lambda X: [cp.norm(X - EYE, "fro") <= parameter(1.0)]),
    "centre of a ball": lambda: repair(None, lambda X: [cp.norm(X - parameter(EYE), "fro") <= 1]),
    "band": lambda: repair(None, lambda X: [cp.abs(X - EYE) <= parameter(0.3)]),
    "limit on a lowered atom": lambda: repair(
        None, lambda X: [cp.lambda_sum_largest(X, 2) <= parameter(3.0)]
    ),
    "condition number": lambda: repair(
        None, lambda X: [cp.lambda_max(X) <= parameter(5.0, pos=True) * cp.lambda_min(X)]
    ),
    "huber's threshold": lambda: repair(
        lambda X: cp.sum(cp.huber(X - C, parameter(0.1, nonneg=True))) + 0.1 * fit(X)
    ),
    "quadratic form": lambda: repair(
        lambda X: fit(X) + cp.quad_form(X[0], parameter(EYE + 0.1, PSD=True))
    ),
    "convolution": lambda: repair(None, lambda X: [cp.convolve(parameter(U[:2]), X[0])[2] == 0.2]),
    "loop": lambda: repair(
        None, lambda X: [X[i, j] <= parameter(0.2) for i in range(N) for j in range(i)]
    ),
    "variable bounds": lambda: repair(bounds=[parameter(-0.2), 1.5], symmetric=True),
    "epigraph": lambda: with_epigraph(lambda X: cp.abs(X - parameter(C, symmetric=True))),
    "epigraph of a distance": lambda: with_epigraph(
        lambda X: cp.norm(X - parameter(C), "fro"), cost=lambda X: 0
    ),
    "epigraph of a square": lambda: with_epigraph(lambda X: cp.sum_squares(X - parameter(EYE))),
    "epigraph of a lowered atom": lambda: with_epigraph(lambda X: cp.sum(cp.cummax(X[0, 1:]))),
    "atoms of Parameters alone": lambda: repair(
        lambda X: fit(X) + cp.cumprod(parameter(U)) @ X[0] * cp.power(0.8, parameter(1.5, pos=True))
    ),
    "functions of a Parameter": used_twice,
    "complex": with_complex_rows,
}


def free_move(parameter, rng):
    move = rng.normal(size=parameter.shape)
    attributes = parameter.attributes
    if parameter.is_complex():
        move = move + 1j * rng.normal(size=parameter.shape)
    if attributes["symmetric"] or attributes["PSD"] or attributes["hermitian"]:
        move = move + move.conj().T
    return move * (parameter.value_sparse.toarray() != 0) if attributes["sparsity"] else move


@pytest.mark.parametrize("name", PLACES)
@pytest.mark.filterwarnings("ignore:Reading from a sparse")
def test_places_of_a_parameter(name):
    rng = np.random.default_rng(0)
    problem = built(PLACES[name])
    if cp.__version__.startswith("1.6") and name in ("sparse target", "variable bounds"):
        pytest.skip("this CVXPY has no such Parameters")
    moves = {parameter: free_move(parameter, rng) for parameter in problem.parameters()}
    assert_accurate(gradient_errors(problem, moves, rng))


@every_method
def test_every_method_at_the_default_tolerance(solver):
    rng = np.random.default_rng(0)
    problem = repair(lambda X: cp.sum_squares(X - parameter(C)))
    moves = {parameter: free_move(parameter, rng) for parameter in problem.parameters()}
    assert_accurate(gradient_errors(problem, moves, rng, solver, eps=1e-7))


def test_a_badly_conditioned_weight():
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.normal(size=(30, 30)))[0]
    weight = axes * np.logspace(0, -3, 30) @ axes.T
    target = parameter(indefinite(30, 2))
    X = cp.Variable((30, 30), PSD=True)
    cost = cp.sum_squares(weight @ (X - target) @ weight)
    problem = cp.Problem(cp.Minimize(cost), [cp.diag(X) == 1])
    assert_accurate(gradient_errors(problem, {target: relative_move(target, rng)}, rng, eps=1e-7))


@pytest.mark.parametrize("decades", [2, 4])
@pytest.mark.parametrize("kind", ["kept", "free", "relative", "bounded"])
def test_mixed_units(kind, decades):
    """Each entry's change is compared in its own unit, √(CᵢᵢCⱼⱼ)."""
    rng = np.random.default_rng(1)
    deviations = rng.permutation(np.logspace(-decades / 2, decades / 2, 8))
    units = np.outer(deviations, deviations)
    target = parameter(indefinite(8, 2) * units)
    X = cp.Variable((8, 8), PSD=True)
    residual = cp.multiply(1 / units, X - target) if kind == "relative" else X - target
    limits = [] if kind == "free" else [cp.diag(X) == cp.diag(target)]
    limits += [(0.2 + np.eye(8)) * units >= X] * (kind == "bounded")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(residual)), limits)
    moves = {target: relative_move(target, rng)}
    assert_accurate(gradient_errors(problem, moves, rng, units=units, eps=1e-7))
