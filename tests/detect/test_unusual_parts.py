"""A model that SCS solves never crashes here, however unusual its parts."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.transforms import indicator

import cvxnear
from cvxnear.detect import linear_atoms, running_sums
from cvxnear.expressions.footprint import conic_bytes

from support.matrices import SMALL, indefinite
from support.problems import magnitude, solve, three_by_three

C = SMALL
D = np.diag([0.1, 0.2, 0.3])


def assert_native(problem, reference):
    assert solve(problem).status == cp.OPTIMAL
    assert problem.value == pytest.approx(reference.solve(cp.SCS, eps=1e-9), rel=1e-5, abs=1e-7)


def assert_falls_back(build, reason):
    with pytest.warns(cvxnear.FallbackWarning, match=reason):
        value = build().solve(solver="AUTO")
    assert value == pytest.approx(build().solve(cp.SCS, eps=1e-9), rel=1e-5)


@pytest.mark.parametrize("off", [np.False_, 0])
@pytest.mark.parametrize("name", ["nonneg", "neg", "PSD", "NSD", "diag", "hermitian", "sparsity"])
def test_a_falsy_attribute_is_off(name, off):
    problem, plain = three_by_three(symmetric=True, **{name: off}), three_by_three(symmetric=True)
    assert conic_bytes(problem, cp.CLARABEL) == conic_bytes(plain, cp.CLARABEL)
    assert_native(problem, plain)


@pytest.mark.parametrize("on", [np.True_, 1, 2])
@pytest.mark.parametrize("name", ["nonneg", "PSD", "diag", "hermitian", "complex"])
def test_a_truthy_attribute_is_on(name, on):
    problem, plain = (
        three_by_three(constraints=lambda X: [X >> 0], **{name: v}) for v in (on, True)
    )
    assert conic_bytes(problem, cp.CLARABEL) == conic_bytes(plain, cp.CLARABEL)
    assert_native(problem, plain)


@pytest.mark.parametrize("name", ["boolean", "integer"])
def test_integer_attributes_go_by_truth_too(name):
    assert_native(three_by_three(PSD=True, **{name: np.False_}), three_by_three())
    with pytest.raises(cp.SolverError, match="mixed-integer"):
        solve(three_by_three(**{name: np.True_}))


def test_the_sign_of_a_complex_variable_is_left_to_cvxpy():
    try:
        problem = three_by_three(hermitian=True, nonneg=True)
    except ValueError:
        pytest.skip("this CVXPY allows one attribute only")
    assert "complex variable" in cvxnear.explain(problem).reason


def with_pattern():
    if not hasattr(cp.Parameter, "value_sparse"):
        pytest.skip("this CVXPY has no sparse values")
    return cp.Parameter((3, 3), sparsity=np.nonzero(D), value=D)


@pytest.mark.parametrize(
    "constant",
    [
        lambda: cp.Parameter((3, 3), diag=True, value=sp.diags_array(D.diagonal())),
        with_pattern,
        lambda: cp.CallbackParam(lambda: D, (3, 3)),
        lambda: cp.Constant(sp.lil_array(D)),
    ],
    ids=["diagonal", "sparsity", "callback", "lil"],
)
@pytest.mark.parametrize(
    "use",
    [
        lambda X, K: X[0, 1] == K[1, 1],
        lambda X, K: X[0, 1:] == K[[1, 2], [1, 2]],
        lambda X, K: X[0, 1] == cp.trace(K),
        lambda X, K: X[0, 1] <= cp.max(cp.hstack([K, 2 * K])),
        lambda X, K: cp.sum(K @ X) <= 0.5,
        lambda X, K: cp.sum(cp.multiply(K, C @ X)) <= 0.7,
    ],
)
@pytest.mark.filterwarnings("ignore:.*sparse CVXPY expression")
def test_unusual_constants(constant, use):
    ours, theirs = (three_by_three(constraints=lambda X, K=K: [use(X, K)]) for K in (constant(), D))
    assert_native(ours, theirs)


@pytest.mark.parametrize("M", [[0.3], [[0.3]], cp.Parameter(1, nonneg=True, value=[0.3])], ids=str)
def test_a_huber_threshold_with_one_entry(M):
    M = np.array(M) if isinstance(M, list) else M
    assert_native(*(three_by_three(lambda X, m=m: cp.sum(cp.huber(X, m))) for m in (M, 0.3)))


def test_partial_optimize_is_read():
    def build():
        return three_by_three(constraints=lambda X: [magnitude(X[0, 1]) <= 0.5])

    assert_native(build(), build())


SINCE_1_10 = pytest.mark.skipif(not hasattr(cp, "RSOC"), reason="this CVXPY lacks the atom")


@SINCE_1_10
def test_huber_with_a_scale_is_not_taken_for_huber():
    def build():
        return three_by_three(lambda X: cp.sum(cp.huber(X - C, 0.05, t=3.0)))

    assert_native(build(), build())


@SINCE_1_10
def test_a_rotated_cone_is_not_taken_for_a_plain_one():
    def build():
        return three_by_three(constraints=lambda X: [cp.RSOC(X[0, 1], X[1, 2], X[0, 1:] - 1)])

    assert_native(build(), build())


@SINCE_1_10
@pytest.mark.filterwarnings("ignore:.*SCIPY backend")
def test_block_is_read():
    def term(X):
        return cp.sum_squares(cp.block([[X[:2, :2], X[1:, :1]], [X[2]]]) - D)

    assert_native(three_by_three(term), three_by_three(term))


@pytest.mark.parametrize("weight", [1, 0])
def test_an_indicator_is_read(weight):
    def term(X):
        return weight * indicator([X[0, 1] <= 0.2])

    for build in (
        lambda: three_by_three(term),
        lambda: three_by_three(constraints=lambda X: [term(X) <= 1.1]),
    ):
        assert_native(build(), build())


def test_a_failure_in_reading_goes_to_scs(monkeypatch):
    monkeypatch.setitem(linear_atoms.RULES, "trace", lambda node, values: values[9])
    assert_falls_back(
        lambda: three_by_three(lambda X: cp.square(cp.trace(X))), "not be read .IndexError"
    )


@pytest.mark.parametrize("short", [1000, 2], ids=["triangular", "folded"])
@pytest.mark.parametrize(
    "running",
    [
        lambda X: cp.cumsum(X - 0.1, axis=0),
        lambda X: cp.cumsum(X[:3] @ indefinite(7), axis=1),
        lambda X: cp.cumsum(cp.vec(X[:, 1:], order="F") - 0.1),
        lambda X: cp.convolve(np.array([1.0, -2.0, 0.5]), X[0]),
    ],
)
def test_running_sums(running, short, monkeypatch):
    def build():
        X = cp.Variable((7, 7), PSD=True)
        sums = running(X)
        aim = np.linspace(0, 2, sums.size).reshape(sums.shape)
        cost = cp.sum_squares(X - indefinite(7)) + 0.1 * cp.sum_squares(sums - aim)
        return cp.Problem(cp.Minimize(cost), [sums <= 1])

    monkeypatch.setattr(running_sums, "SHORT_LINE", short)
    assert_native(build(), build())


def test_cumsum_is_native_above_order_50():
    X = cp.Variable((51, 51), PSD=True)
    cost = cp.Minimize(cp.sum_squares(X - indefinite(51)))
    assert_native(*(cp.Problem(cost, [cp.cumsum(X, axis=1) <= 2]) for _ in range(2)))


@pytest.mark.parametrize("flat", [False, True])
def test_cumsum_takes_memory_in_proportion(flat):
    X = cp.Variable((100, 100), PSD=True)
    sums = cp.cumsum(cp.vec(X, order="C") if flat else X)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - 1) + cp.sum_squares(sums)), [sums <= 2])
    tracemalloc.start()
    try:
        assert cvxnear.explain(problem).route != "SCS"
        assert tracemalloc.get_traced_memory()[1] < X.size**2  # an eighth of one dense map
    finally:
        tracemalloc.stop()
