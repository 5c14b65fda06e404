"""Every spelling of a cone on a whole variable is a floor, with the user's values and duals."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxnear

from support.internals import model_of
from support.matrices import hermitian, indefinite
from support.problems import assert_agrees, assert_optimal, solve


def congruences(n, d):
    """Linear maps M for which M(X) is semidefinite exactly if X is."""
    D, P = np.diag(d), np.eye(n)[np.roll(np.arange(n), 1)]
    order = np.arange(n)[::-1]
    return {
        "diagonal": lambda X: D @ X @ D.conj(),
        "sparse diagonal": lambda X: sp.csr_array(D) @ X @ sp.csr_array(D.conj()),
        "outer product": lambda X: cp.multiply(np.outer(d, d.conj()), X),
        "quotient": lambda X: cp.multiply(X, 1 / np.outer(d, d.conj())) / 2,
        "multiple": lambda X: 3 * X,
        "permutation": lambda X: P @ X @ P.T,
        "scaled permutation": lambda X: (D @ P) @ X @ (D @ P).conj().T,
        "indexed": lambda X: X[order][:, order],
        "transpose": lambda X: X.T,
        "symmetrised": lambda X: D @ (X + X.H) @ D.conj() / 2,
    }


SPELLINGS = list(congruences(3, np.ones(3)))


def factors(n, is_complex=False):
    d = np.linspace(0.5, 2, n) * (-1) ** np.arange(n)
    return d * np.exp(1j * np.arange(n)) if is_complex else d


def assert_matches_scs(build):
    """The values match, and the duals meet the KKT conditions.

    `assert_agrees` would ask CVXPY for the violation, which is wrong for a complex matrix that is
    not Hermitian.
    """
    problem, reference = build(), build()
    solve(problem)
    reference.solve(cp.SCS, eps=1e-9)
    for ours, theirs in zip(problem.variables(), reference.variables(), strict=True):
        np.testing.assert_allclose(ours.value, theirs.value, atol=1e-5)
    assert_optimal(problem)


@pytest.mark.parametrize("n", [3, 6])
@pytest.mark.parametrize("kind", ["symmetric", "hermitian", "plain", "complex"])
@pytest.mark.parametrize("name", SPELLINGS)
def test_a_congruence_is_a_floor(name, kind, n):
    is_complex = kind in ("hermitian", "complex")
    spelled = congruences(n, factors(n, is_complex))[name]
    B = hermitian(n, 2, is_complex) / 10
    C = hermitian(n, 1, is_complex) + (kind in ("plain", "complex")) * np.tri(n)

    def build():
        X = cp.Variable((n, n), **({} if kind == "plain" else {kind: True}))
        limits = [spelled(X) >> B, spelled(X) << spelled(cp.Constant(np.eye(n))).value + B]
        return cp.Problem(cp.Minimize(cp.sum_squares(X - C)), limits)

    model = model_of(build())
    assert [term.map.sign for term in model.terms] == [1, -1] and len(model.blocks) == 1
    assert_matches_scs(build)


@pytest.mark.parametrize("attributes", [{"symmetric": True}, {}], ids=["symmetric", "plain"])
@pytest.mark.parametrize("name", SPELLINGS)
def test_the_model_is_that_of_the_attribute_in_any_units(name, attributes):
    d = np.logspace(-12, 12, 5)[[2, 0, 4, 1, 3]]
    C = indefinite(5) / np.outer(d, d)

    def model(cones, **attributes):
        X = cp.Variable((5, 5), **attributes)
        limits = [*cones(X), cp.diag(X) == np.diag(C)]
        return model_of(cp.Problem(cp.Minimize(cp.sum_squares(X - C)), limits))

    ours = model(lambda X: [congruences(5, d)[name](X) >> 0], **attributes)
    theirs = model(lambda X: [], PSD=True)
    assert ours.floors == theirs.floors and len(ours.terms) == 1
    np.testing.assert_array_equal(ours.weight, theirs.weight)
    np.testing.assert_array_equal(ours.target, theirs.target)


H = 1 + np.eye(4)
D = np.diag([1.0, 2, 3, 4])
NOT_FLOORS = {
    "weights of rank two": lambda X: cp.multiply(H, X),
    "signs of no vector": lambda X: cp.multiply(2 * np.eye(4) - 1, X),
    "one side": lambda X: D @ X,
    "a zero factor": lambda X: (D - np.eye(4)) @ X @ (D - np.eye(4)),
    "a repeated row": lambda X: X[[0, 1, 2, 2]][:, [0, 1, 2, 2]],
    "a slight coupling": lambda X: X + 1e-20 * X[3, 3] * np.diag([1.0, 0, 0, 0]),
}


@pytest.mark.parametrize("name", NOT_FLOORS)
def test_a_lookalike_is_no_floor(name):
    def build():
        X = cp.Variable((4, 4), symmetric=True)
        cone = NOT_FLOORS[name](X) >> 0
        return cp.Problem(cp.Minimize(cp.sum_squares(X - hermitian(4, 1))), [cone])

    assert not model_of(build()).floors
    assert_agrees(build)


def test_a_scaled_log_det_is_a_floor_but_a_scaled_condition_limit_is_not():
    def build(is_barrier):
        X = cp.Variable((4, 4), symmetric=True)
        fit, Z = cp.sum_squares(X - indefinite(4)), D @ X @ D
        if is_barrier:
            return cp.Problem(cp.Minimize(fit - cp.log_det(Z)), [cp.diag(X) == 1])
        return cp.Problem(cp.Minimize(fit), [cp.lambda_max(Z) <= 5 * cp.lambda_min(Z)])

    for is_barrier in (True, False):
        assert bool(model_of(build(is_barrier)).floors) == is_barrier
        assert_agrees(lambda is_barrier=is_barrier: build(is_barrier))


@pytest.mark.parametrize("attributes", [{"symmetric": True}, {}], ids=["symmetric", "plain"])
@pytest.mark.parametrize("name", SPELLINGS)
def test_a_certificate_is_in_the_users_scale(name, attributes):
    X = cp.Variable((3, 3), **attributes)
    limits = [congruences(3, factors(3))[name](X) >> 0, cp.diag(X) == 1, X >= 0.1]
    limits += [X[0, 1] >= 2.5, X[2, 1] <= 3]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - indefinite(3))), limits)
    solve(problem)
    assert problem.status == cp.INFEASIBLE
    assert np.linalg.eigvalsh(limits[0].dual_value)[0] > -1e-9
    for seed in range(3):  # the Lagrangian of a certificate is a positive constant
        point = np.random.default_rng(seed).normal(size=(3, 3))
        X.value = point + point.T if attributes else point
        terms = [np.sum(own.dual_value * own.expr.value) for own in limits]
        assert sum(terms[1:]) - terms[0] == pytest.approx(1, abs=1e-4)


N = 5
rng = np.random.default_rng(5)
C, SKEWED = indefinite(N), indefinite(N) + np.tri(N, k=-1) / 3
WEIGHTS, Q, M = rng.uniform(0.5, 2, (3, N, N))
PAIRS = N * (N - 1) // 2


def fit(target, weights=1.0):
    return lambda X: cp.sum_squares(cp.multiply(weights, X - target))


# The cost, the constraints beside the cone and the diagonal, and the pairs that need a skew part.
PLAIN = {
    "one bound": (fit(C), lambda X: [X[0, 1] <= -0.9], 1),
    "one fixed entry": (fit(C), lambda X: [X[3, 1] == 0.9], 1),
    "a skewed target": (fit(SKEWED), lambda X: [], 0),
    "skewed weights": (fit(SKEWED, WEIGHTS), lambda X: [], 0),
    "skewed weights and a bound": (fit(SKEWED, WEIGHTS), lambda X: [X[2, 0] >= 0.9], 1),
    "a norm": (lambda X: cp.norm(X - SKEWED, "fro"), lambda X: [X[0, 1] >= 0.9], 1),
    "two targets": (lambda X: fit(C)(X) + fit(SKEWED, WEIGHTS)(X), lambda X: [], 0),
    "a linear term": (lambda X: fit(C, WEIGHTS)(X) + cp.trace(Q @ X), lambda X: [], 0),
    "a box": (fit(C), lambda X: [X >= -0.2, X[0, 1] >= 0.9], 1),
    "a box, skewed target": (fit(SKEWED), lambda X: [X >= -0.2], PAIRS),
    "a box, skewed by rounding": (
        fit(C),
        lambda X: [-0.2 + 1e-16 * np.tri(N) <= X, X[0, 1] >= 0.9],
        1,
    ),
    "a penalty": (lambda X: fit(C)(X) + cp.sum(cp.abs(X)) / 4, lambda X: [X[0, 1] >= 0.9], 1),
    "a ball": (fit(C), lambda X: [cp.norm(X, "fro") <= 2.6, X[0, 1] >= 0.9], 1),
    "symmetric rows": (
        fit(SKEWED),
        lambda X: [cp.sum(X) == 4, cp.diag(M @ X @ M.T) <= 12, X[0, 1] + X[1, 0] >= 0.5],
        0,
    ),
    "one row sum": (fit(C), lambda X: [cp.sum(X[0]) == 2], N - 1),
    "a coupled square": (lambda X: fit(C)(X) + cp.square(X[0, 1] - X[2, 1]), lambda X: [], 2),
    "a product": (lambda X: fit(C)(X) + cp.sum_squares(M @ X @ Q) / 99, lambda X: [], PAIRS),
}


@pytest.mark.parametrize("name", PLAIN)
def test_a_plain_variable_keeps_only_the_skew_part_that_matters(name):
    cost, constraints, count = PLAIN[name]

    def build():
        X = cp.Variable((N, N))
        return cp.Problem(cp.Minimize(cost(X)), [X >> 0, cp.diag(X) == 1, *constraints(X)])

    model = model_of(build())
    assert model.floors and model.size == N + PAIRS + count and model.weight.all()
    assert_optimal(assert_agrees(build))


def test_a_free_triangle_absorbs_the_cone():
    X = cp.Variable((N, N))
    problem = cp.Problem(cp.Minimize(fit(C, np.tri(N))(X)), [X >> 0])
    solve(problem)
    np.testing.assert_allclose(np.tril(X.value), np.tril(C), atol=1e-6)
    assert np.linalg.eigvalsh(X.value + X.value.T)[0] > -1e-9


def test_a_cost_on_an_unweighted_skew_part_is_unbounded():
    X = cp.Variable((N, N))
    problem = cp.Problem(cp.Minimize(fit(C)((X + X.T) / 2) + X[0, 1]), [X >> 0])
    solve(problem)
    assert problem.status == cp.UNBOUNDED


def test_plain_variables_beside_others():
    def build():
        t, X, r, Z = (cp.Variable(shape) for shape in [(), (N, N), N, (3, 3)])
        Y = cp.Variable((3, 3), complex=True)
        cost = cp.square(t) + fit(SKEWED)(X) + cp.sum_squares(r) + fit(SKEWED[:3, :3])(Z)
        cost += cp.sum_squares(Y - (1 + 1j) * Q[:3, :3] + np.eye(3))
        links = [r == X[0] - 1, X[2, 1] + t == Z[0, 2], cp.imag(Y[1, 0] + Y[2, 2]) <= Z[0, 0] - 1]
        return cp.Problem(cp.Minimize(cost), [X >> 0, Z << 0.9 * np.eye(3), Y >> 0, *links])

    assert len(model_of(build()).floors) == 3
    assert_matches_scs(build)


def test_a_warm_start_survives_a_change_in_the_skew_part():
    X, target = cp.Variable((N, N)), cp.Parameter((N, N))
    problem = cp.Problem(cp.Minimize(fit(target)(X)), [X >> 0, X >= -0.2, X[0, 1] >= 0.9])
    for value in (C, C + np.eye(N, k=4), C + np.eye(N, k=-3) * (np.arange(N) == 0), SKEWED):
        target.value = value
        solve(problem, cvxnear.PADM)
        assert_optimal(problem)
