"""Models whose data mislead about the size of the answer, against well-scaled equivalents."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

from cvxnear.reduce.scales import measure

from support.internals import model_of
from support.matrices import indefinite, valid
from support.problems import assert_optimal, nearest, solve

N = 48
C, G, EYE = indefinite(N), valid(N), np.eye(N)
DEVIATIONS = np.logspace(0, -4, N)
UNITS = np.outer(DEVIATIONS, DEVIATIONS)


def answer(model, solver="AUTO", **options):
    """X for a function from X to the cost and the constraints."""
    X = cp.Variable((N, N), PSD=True)
    cost, constraints = model(X)
    problem = cp.Problem(cp.Minimize(cost), constraints)
    assert solve(problem, solver, max_iters=2000, **options).status == "optimal"
    return X.value


def fit(X, target=C):
    return cp.sum_squares(X - target)


def unit(X):
    return [cp.diag(X) == 1]


def tied(X):
    Y = cp.Variable((N, N), PSD=True)
    return fit(X) + fit(Y, G) + 1e8 * fit(X, Y), unit(X) + unit(Y)


def costly_slack(X):
    slack = cp.Variable(3, nonneg=True)
    return fit(X) + 1e9 * cp.sum(slack), [*unit(X), X[0, 1:4] >= 0.7 - slack]


def heavy_block(X):
    H, target = np.ones((N, N)), C.copy()
    H[5:, 5:], target[5:, 5:] = 1e6, G[5:, 5:]
    return cp.sum_squares(cp.multiply(H, X - target)), unit(X)


EQUIVALENT = {
    "distant_ceiling": (
        lambda X: (fit(X), [*unit(X), X << 1e9 * EYE]),
        lambda X: (fit(X), unit(X)),
    ),
    "huge_negative_variance": (
        lambda X: (fit(X, C - 1e8 * np.diag(EYE[0])), []),
        lambda X: (fit(X), [X[0, 0] == 0]),
    ),
    "huge_target_under_a_ceiling": (
        lambda X: (fit(X, 1e6 * C), [X << EYE]),
        lambda X: (fit(X, 1e3 * C), [X << EYE]),
    ),
    "tiny_target_outside_a_ball": (
        lambda X: (fit(X, 1e-9 * C), [cp.norm(X - G, "fro") <= 1]),
        lambda X: (fit(X, (1 - 1 / np.linalg.norm(G)) * G), []),
    ),
    "tiny_target_with_a_penalty": (
        lambda X: (fit(X, 1e-9 * C) + cp.sum(cp.abs(X - C)), []),
        lambda X: (fit(X, 0) + cp.sum(cp.abs(X - C)), []),
    ),
    "stiff_tie": (tied, lambda X: (fit(X, (C + G) / 2), unit(X))),
    "stiff_sum": (
        lambda X: (fit(X) + 1e8 * cp.square(cp.sum(X) - 5 * N), unit(X)),
        lambda X: (fit(X), [*unit(X), cp.sum(X) == 5 * N]),
    ),
    "costly_slack": (costly_slack, lambda X: (fit(X), [*unit(X), X[0, 1:4] >= 0.7])),
    "heavy_block": (heavy_block, lambda X: (fit(X), [*unit(X), X[5:, 5:] == G[5:, 5:]])),
}


@pytest.mark.parametrize("name", EQUIVALENT)
def test_extreme_data_give_the_answer_of_their_limit(name):
    extreme, limit = EQUIVALENT[name]
    # No variance is resolved below 1e-4 eps of the largest datum, which is 1e8 in this one case.
    found = answer(extreme, "PADM", eps=1e-10 if name == "huge_negative_variance" else 1e-7)
    np.testing.assert_allclose(found, answer(limit, eps=1e-9), atol=1e-5)


@pytest.mark.parametrize("solver", ["PADM", "NEWTON"])
def test_polishing_leaves_room_for_a_constraint_on_every_entry(solver):
    X = answer(lambda X: (fit(X), [*unit(X), cp.sum(X) == 20 * N]), solver, eps=1e-9)
    assert X.sum() == pytest.approx(20 * N, rel=1e-9)


def test_a_far_target_is_clipped_to_the_ceiling():
    values, vectors = np.linalg.eigh(1e3 * C)
    X = answer(lambda X: (fit(X, 1e3 * C), [X << EYE]))
    np.testing.assert_allclose(X, (vectors * np.clip(values, 0, 1)) @ vectors.T, atol=1e-6)


def test_a_tiny_ridge_does_not_tighten_the_tolerance():
    M = np.random.default_rng(0).normal(size=(2 * N, N))
    ridged = answer(lambda X: (fit(M @ X, M @ C) + 1e-10 * fit(X, 0), unit(X)))
    np.testing.assert_allclose(ridged, answer(lambda X: (fit(M @ X, M @ C), unit(X))), atol=1e-5)


@pytest.mark.parametrize(
    "model",
    [
        lambda R: (fit(R) + 0.1 * cp.sum(cp.abs(R)), []),
        lambda R: (fit(R), [R[-1, -2] == 0.9]),
    ],
)
def test_free_variances_over_eight_decades(model):
    scaled = answer(lambda X: model(cp.multiply(1 / UNITS, X)), "PADM") / UNITS
    np.testing.assert_allclose(scaled, answer(model, eps=1e-9), atol=1e-6)


def test_a_ceiling_holds_for_the_smallest_variances():
    ceiling = np.diag(DEVIATIONS**2)
    X = answer(
        lambda X: (fit(cp.multiply(1 / UNITS, X)), [cp.diag(X) == DEVIATIONS**2, X << 2 * ceiling])
    )
    assert np.linalg.eigvalsh(X / UNITS)[-1] == pytest.approx(2, abs=1e-5)


def test_warm_start_after_a_change_of_units_or_weights():
    X, size, weight = cp.Variable((N, N), PSD=True), cp.Parameter(), cp.Parameter()
    cost = cp.sum_squares(weight * (X - size * C))
    problem = cp.Problem(cp.Minimize(cost), [cp.diag(X) == size, X[0, 1:3] >= 0.3 * size])
    for size.value, weight.value in [(1e10, 1), (1, 1), (1, 1e6), (1, 1)]:
        solve(problem, "PADM", max_iters=100, warm_start=True)
        assert_optimal(problem)


@pytest.mark.parametrize("solver", ["PADM", "NEWTON", "AMA"])
@pytest.mark.parametrize("entry", [1j, 0.6 - 0.8j])
def test_a_complex_correlation_of_modulus_one(solver, entry):
    X, skew = cp.Variable((8, 8), hermitian=True), np.triu(indefinite(8, 1), 1)
    cost = cp.sum_squares(X - indefinite(8) - 1j * (skew - skew.T))
    problem = cp.Problem(cp.Minimize(cost), [X >> 0, cp.diag(X) == 1, X[0, 1] == entry])
    solve(problem, solver, max_iters=1000)
    assert_optimal(problem)
    np.testing.assert_allclose(X.value[0], entry * X.value[1], atol=1e-7)


def test_newton_resolves_variances_that_its_dual_function_rounds_away():
    variances = np.logspace(0, -8, 50)
    target = indefinite(50, 1) * np.sqrt(np.outer(variances, variances))
    problem, _ = nearest(target, diagonal=variances)
    solve(problem, "NEWTON")
    assert_optimal(problem)


def test_sizes_pass_along_a_chain_of_variables():
    """The first covariance is given, and the others stay near it, whatever the last aims at."""
    chain = [cp.Variable((2, 2), symmetric=True, name="covariance") for _ in range(12)]
    constraints, cost = [chain[0] == 1e3 * np.eye(2)], cp.sum_squares(chain[-1] - np.eye(2))
    for before, after in itertools.pairwise(chain):
        step = cp.Variable((2, 2), symmetric=True)
        constraints += [after == before - 0.01 * step + 1e-3 * np.eye(2)]
        constraints += [cp.bmat([[before, step], [step, before]]) >> 0]
        cost += cp.trace(step)
    model = model_of(cp.Problem(cp.Minimize(cost), constraints))
    unit = measure(model).unit
    sizes = [unit[block.span].max() for block in model.blocks if block.name == "covariance"]
    assert len(sizes) > 10 and all(500 < size < 2000 for size in sizes)
