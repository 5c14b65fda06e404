"""Like expressions are read as one array, with the values and duals that each would have alone."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from cvxnear.detect.alike import BatchReader
from cvxnear.detect.detection import detect
from cvxnear.detect.interpreter import Folding, Interpreter
from cvxnear.detect.reading import read_problem
from cvxnear.linalg.parts import apply_parts

from support.matrices import indefinite
from support.problems import assert_agrees, assert_optimal, solve

N, COUNT = 4, 9
EXPRESSIONS = {
    "v X w": lambda X, v, M, k: v @ X @ M[0],
    "v (X w)": lambda X, v, M, k: v @ (X @ M[0]),
    "a row times X": lambda X, v, M, k: (v * (np.arange(N) != k % N)) @ X,
    "a few rows of X w": lambda X, v, M, k: M[:2] @ X @ v - 1,
    "entries": lambda X, v, M, k: X[k % N, 1] - 2 * X[2, k % 3] / (k + 1) + v[0],
    "slices": lambda X, v, M, k: X.T[k % 3 : k % 3 + 2, ::2] + X[[0, k % N], [1, 2]][0],
    "diagonals": lambda X, v, M, k: cp.diag(X)[k % N] + cp.sum(cp.diag(X, k % 2)),
    "a trace": lambda X, v, M, k: cp.real(cp.trace(M @ X)) + cp.trace(X + M),
    "a mask": lambda X, v, M, k: cp.sum(cp.multiply(np.diag(v), cp.conj(X))),
    "a sparse mask": lambda X, v, M, k: cp.sum(cp.multiply(sp.csr_array(np.triu(M)), X)),
    "two sides": lambda X, v, M, k: M[:3] @ (X - M) @ M.T[:, :2],
    "a promoted scalar": lambda X, v, M, k: (X[0, k % N] + 3) * M - X[1, 1],
    "ragged sums": lambda X, v, M, k: sum(v[j] * X[j, j - 1] for j in range(k % N + 1)),
    "some constants": lambda X, v, M, k: X[0, 1] * k if k % 4 else cp.Constant(v[1]),
    "a bmat": lambda X, v, M, k: cp.bmat([[X[0, k % N], 2.0], [v @ X[1], -X[3, 0]]]),
    "stacked columns": lambda X, v, M, k: cp.hstack([X[:, :1], M[:, :2], X[:, k % N :][:, :1]]),
    "no rule": lambda X, v, M, k: cp.sum(X + M, axis=0) + cp.cumsum(X[k % N]),
    "a Parameter": lambda X, v, M, k: cp.Parameter(N, value=v.real) @ X[:, k % N],
}


def assert_values(interpreter, variables, found, expression):
    x = np.random.default_rng(1).normal(size=interpreter.width)
    for variable, block in zip(variables, interpreter.blocks, strict=True):
        variable.value = block.value(x)
    assert_allclose(
        apply_parts(found.parts, x, found.size) + found.constant, expression(), atol=1e-12
    )


@pytest.mark.parametrize("variables", [1, 3])
@pytest.mark.parametrize("attribute", ["real", "symmetric", "hermitian"])
@pytest.mark.parametrize("name", EXPRESSIONS)
def test_values(name, attribute, variables):
    rng, attributes = np.random.default_rng(0), {} if attribute == "real" else {attribute: True}
    Xs, nodes = [cp.Variable((N, N), **attributes) for _ in range(variables)], []
    for k in range(2 * COUNT):
        is_complex = attribute == "hermitian" and k % 2
        data = rng.normal(size=(N + 1, N)) + (1j * rng.normal(size=N) if is_complex else 0.0)
        nodes.append(EXPRESSIONS[name](Xs[k % variables], data[0], data[1:], k))
    nodes.append(nodes[0])
    interpreter = Interpreter(Xs, Folding())
    found = BatchReader(interpreter.value, lambda *_: None).concatenated(nodes)
    assert_values(interpreter, Xs, found, lambda: np.ravel([node.value for node in nodes]))
    total = sum(nodes)
    assert_values(interpreter, Xs, interpreter.affine(total), lambda: np.ravel(total.value))


def test_a_recursion_is_read_node_by_node():
    rng, u, states = np.random.default_rng(0), cp.Variable((12, N)), [np.ones(N)]
    for k in range(12):
        states.append(rng.normal(size=(N, N)) / 2 @ states[-1] + u[k])
    interpreter, stacked = Interpreter([u], Folding()), cp.hstack(states)
    assert_values(interpreter, [u], interpreter.affine(stacked), lambda: stacked.value)


def looped(cost, limit=None, attribute="PSD"):
    rng, X = np.random.default_rng(0), cp.Variable((N, N), **{attribute: True})
    C, vs = indefinite(N), rng.normal(size=(2 * COUNT, N))
    objective = cp.sum_squares(X - C) + sum(cost(X, v, k) for k, v in enumerate(vs))
    limits = [limit(X, v, k) for k, v in enumerate(vs[:COUNT])] if limit else []
    return cp.Problem(cp.Minimize(objective), [X >> 0, *limits])


COSTS = {
    "squares": lambda X, v, k: cp.square(v @ X @ v - k / 4) / (k + 1),
    "sums of squares": lambda X, v, k: cp.quad_over_lin(X @ v - 1, k + 1),
    "squared norms": lambda X, v, k: cp.norm(X @ v - 1) ** 2,
    "squared moduli": lambda X, v, k: cp.abs(v @ X[k % N] - 1) ** 2,
    "absolute values": lambda X, v, k: 0.1 * cp.sum(cp.abs(X @ v - 1)),
    "huber": lambda X, v, k: cp.huber(v @ X @ v - 3, 0.5),
    "hinges": lambda X, v, k: cp.maximum(v @ X @ v, k / 3) - cp.minimum(X[0, k % N], 0.1),
    "squared hinges": lambda X, v, k: cp.square(cp.pos(2 - v @ X @ v)),
}


@pytest.mark.parametrize("name", COSTS)
def test_like_atoms_become_one(name):
    problem = assert_agrees(lambda: looped(COSTS[name]))
    assert len(read_problem(problem, Folding()).pieces) <= 5


UNLIKE_COSTS = {
    "squares with and without a hinge": lambda X, v, k: cp.square(
        2 * (cp.pos(1 - v @ X @ v) if k % 2 else v @ X[0])
    ),
    "thresholds": lambda X, v, k: cp.huber(v @ X @ v - 3, 0.1 * (k + 1)),
    "norms": lambda X, v, k: 0.1 * cp.norm(X @ v - 1),
    "constants": lambda X, v, k: cp.square(v @ X[0] if k % 2 else cp.Constant(k)),
    "zero weights": lambda X, v, k: k % 2 * cp.abs(v @ X[0] - 1),
}


@pytest.mark.parametrize("name", UNLIKE_COSTS)
def test_atoms_that_only_look_alike(name):
    assert_agrees(lambda: looped(UNLIKE_COSTS[name]))


COMPLEX_COSTS = {
    "squared moduli": lambda X, v, k: cp.abs(v @ X[k % N] - 1j) ** 2,
    "sums of squares": lambda X, v, k: cp.sum_squares(X @ v - 1j),
    "moduli": lambda X, v, k: 0.1 * cp.abs(v @ X[k % N] - 1j),
}


@pytest.mark.parametrize("name", COMPLEX_COSTS)
def test_complex_atoms(name):
    assert_agrees(lambda: looped(COMPLEX_COSTS[name], attribute="hermitian"))


LIMITS = {
    "bounds": lambda X, v, k: X[k % N, k // N] <= 0.3 + k / 20,
    "variances": lambda X, v, k: v @ X @ v >= 3,
    "rows": lambda X, v, k: X[:2] @ v <= 0.5,
    "equalities": lambda X, v, k: v @ X @ v == v @ v,
    "cones": lambda X, v, k: X[k % 3 : k % 3 + 2, k % 3 : k % 3 + 2] >> np.outer(v[:2], v[:2]),
}


@pytest.mark.parametrize("name", LIMITS)
def test_each_of_like_constraints_keeps_its_dual(name):
    problem = assert_agrees(lambda: looped(COSTS["squares"], LIMITS[name]))
    assert len(read_problem(problem, Folding()).pieces) == (4 + COUNT if name == "cones" else 5)


def test_real_and_complex_equalities_keep_duals_of_their_kind():
    n, rng = 8, np.random.default_rng(0)
    X, entries = cp.Variable((n, n), hermitian=True), 0.2j + 0.1 * rng.normal(size=n)
    ties = [1.0 * X[k, k - 1] == entries[k] for k in range(n)]
    ties += [1.0 * cp.real(X[k, k]) == 1 for k in range(n)]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - indefinite(n))), [X >> 0, *ties])
    solve(problem)
    assert_optimal(problem)
    assert [np.iscomplexobj(tie.dual_value) for tie in ties] == n * [True] + n * [False]


def test_independent_matrices_stay_apart():
    Xs, pairs = [cp.Variable((N, N), PSD=True) for _ in range(3)], np.argwhere(np.tri(N))
    cost = sum(cp.square(X[i, j] - indefinite(N)[i, j]) for X in Xs for i, j in pairs)
    limits = [X[i, j] <= 0.5 for i, j in pairs for X in Xs]
    problem = cp.Problem(cp.Minimize(cost), limits)
    assert len(detect(problem).models) == 3
    solve(problem)
    assert_optimal(problem)


def test_a_conflict_names_only_its_own_among_like_constraints():
    X = cp.Variable((N, N), PSD=True)
    limits = [X[i, j] <= (-1.0 if i == j == 2 else 2.0) for i, j in np.argwhere(np.tri(N))]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - indefinite(N))), limits)
    assert solve(problem).status == cp.INFEASIBLE
    conflicts = problem.solver_stats.extra_stats.conflicts
    assert [own.constraint for own in conflicts if own.constraint is not None] == [5]
    assert [entry for _, entry in conflicts[0].entries] == [(2, 2)]


def test_a_missing_number_is_traced_to_its_own_constraint():
    X = cp.Variable((N, N), PSD=True)
    limits = [X[k % N, 0] <= np.inf for k in range(COUNT)]
    limits[7] = X[3, 1] <= np.nan
    with pytest.raises(ValueError, match="constraint 7 has NaN"):
        solve(cp.Problem(cp.Minimize(cp.sum_squares(X - indefinite(N))), limits))


@pytest.mark.parametrize(
    ("gain", "value", "is_looped"), [(1e14, 1e14, True), (1, 1e14, True), (1e14, 1e14, False)]
)
def test_a_large_equality_does_not_excuse_a_false_one(gain, value, is_looped):
    H, gains = cp.Variable((6, 6), hermitian=True), np.array([gain, 1, 1, 1, 1, 1])
    values = np.array([value, 1 + 0.5j, 1, 1, 1, 1])
    loop = [gains[i] * H[i, i] == values[i] for i in range(6)]
    limits = loop if is_looped else [cp.multiply(gains, cp.diag(H)) == values]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(H - np.eye(6))), [H >> 0, *limits])
    assert solve(problem).status == cp.INFEASIBLE


def test_a_zero_weight_cancels_a_missing_number_in_a_loop():
    def build(missing):
        X, y, data = cp.Variable((8, 8), PSD=True), cp.Variable(), np.arange(8.0)
        data[1], weights = missing, 1.0 * (np.arange(8) != 1)
        known, entries = cp.Constant(data), [y if i == 1 else X[0, i] for i in range(8)]
        fit = sum(cp.square(entries[i] - weights[i] * known[i]) for i in range(8))
        return cp.Problem(cp.Minimize(cp.sum_squares(X - indefinite(8)) + fit))

    solve(problem := build(np.nan))
    assert problem.value == pytest.approx(build(0.0).solve(cp.CLARABEL), rel=1e-6)


def test_atoms_from_a_reading_that_was_given_up_do_no_harm():
    Z = cp.Variable((34, 34), PSD=True)
    rows = sum(0.5 * sum(cp.huber(Z[i, j] - 1, 1 + i) for j in range(6)) for i in range(6))
    problem = cp.Problem(cp.Minimize(rows + sum(cp.sum(cp.square(Z - k)) for k in range(6))))
    solve(problem)
    assert_optimal(problem)


def test_a_deep_recursion_of_long_sums():
    u, weights = cp.Variable(5), np.linspace(0.1, 0.2, 5)
    state = u[0]
    for _ in range(150):
        state = 0.9 * state + u[0] + u[1] + u[2] + u[3] + u[4]
    interpreter = Interpreter([u], Folding())
    found = interpreter.affine(state)
    assert apply_parts(found.parts, weights, 1) == pytest.approx(10 * weights.sum())
