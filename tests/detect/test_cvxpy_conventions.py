"""We follow CVXPY in what its objects mean, and decline those that a later release has extended."""

import inspect
import pickle

import cvxpy as cp
import numpy as np
import pytest

import cvxnear
from cvxnear.expressions import kinds

from support.matrices import SMALL, hermitian
from support.problems import assert_agrees, solve, three_by_three

C = SMALL
P = np.array([[2.0, 1], [1, 2]])


@pytest.fixture
def later_cvxpy(monkeypatch):
    """Gives a class the argument `shift=0`, which its objects keep in a field of that name."""

    def extend(maker):
        original = maker.__init__
        parameters = list(inspect.signature(original).parameters.values())
        shift = inspect.Parameter("shift", inspect.Parameter.KEYWORD_ONLY, default=0)

        def __init__(self, *arguments, shift=0, **keywords):
            self.shift = shift
            original(self, *arguments, **keywords)

        __init__.__signature__ = inspect.Signature(
            sorted([*parameters, shift], key=lambda own: own.kind)
        )
        monkeypatch.setattr(maker, "__init__", __init__)
        kinds._kinds.cache_clear()

    yield extend
    kinds._kinds.cache_clear()


def in_a_loop(make):
    return lambda X: [make(X, k) for k in range(9)]


# Constraints, and the way to one object in them.
PLACES = {
    "a cone": (lambda X: [X >> -C @ C], lambda c: c),
    "a constraint in a loop": (in_a_loop(lambda X, k: X[0, 1] <= k), lambda c: c),
    "a variable": (lambda X: [X <= 4], lambda c: c.args[0]),
}


@pytest.mark.parametrize("atom", [lambda X: cp.norm1(X[0]), lambda X: cp.maximum(X, -X)])
def test_a_convex_atom_with_a_new_argument_is_left_to_cvxpys_conic_form(atom, later_cvxpy):
    later_cvxpy(type(atom(cp.Variable((3, 3)))))
    problem = three_by_three(constraints=lambda X: [atom(X) <= 4])
    assert "auxiliary" not in str(cvxnear.explain(problem))
    problem.constraints[-1].args[0].shift = 1
    assert "auxiliary" in str(cvxnear.explain(problem))


@pytest.mark.parametrize("count", [1, 8], ids=["alone", "in a loop"])
def test_an_affine_atom_with_a_new_argument_is_read_from_its_values(
    count, later_cvxpy, monkeypatch
):
    def limits(X):
        return [cp.trace(X[:2, 1:]) <= 0.5 + k for k in reversed(range(count))]

    expected = three_by_three(constraints=lambda X: [cp.trace(X[:2, 1:]) <= 0.2]).solve(cp.CLARABEL)
    trace = type(cp.trace(cp.Variable((2, 2))))
    later_cvxpy(trace)
    monkeypatch.setattr(trace, "numeric", lambda self, values: np.trace(values[0]) + self.shift)
    problem = three_by_three(constraints=limits)
    problem.constraints[-1].args[0].shift = 0.3
    solve(problem)
    assert problem.value == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("name", [*PLACES, "the objective"])
def test_a_new_argument_is_declined_only_where_it_is_used(name, later_cvxpy):
    constraints, within = PLACES.get(name, (lambda X: [], None))

    def build():
        problem = three_by_three(constraints=constraints)
        return problem, within(problem.constraints[-1]) if within else problem.objective

    later_cvxpy(type(build()[1]))
    problem, extended = build()
    assert cvxnear.explain(problem).route != "SCS"
    extended.shift = 1
    explanation = cvxnear.explain(problem)
    assert explanation.route == "SCS" and "does not know" in explanation.reason


def test_data_among_variadic_arguments_are_noticed(monkeypatch):
    stack = cp.hstack([cp.Variable(2), cp.Variable(2)])
    assert kinds.kind(stack) == "Hstack"
    monkeypatch.setattr(type(stack), "get_data", lambda self: [1])
    assert not kinds.kind(stack)


@pytest.mark.parametrize("value", [None, False, 0, True, np.ones(2)], ids=repr)
def test_a_new_attribute_is_declined_unless_it_is_off(value):
    problem = three_by_three()
    problem.variables()[0].attributes["largest_entry"] = value
    assert (cvxnear.explain(problem).route != "SCS") == (value is None or value is False)


LIMITED = {
    "sum_squares": cp.sum_squares,
    "scaled": lambda z: cp.sum_squares(z) / 2 + cp.sum(cp.square(z)),
    "summed": lambda z: cp.sum(cp.sum_squares(z)),
    "reshaped": lambda z: cp.reshape(cp.sum_squares(z), (), order="F"),
    "quad_form": lambda z: cp.quad_form(z, P),
    "concave quad_form": lambda z: -2 * cp.quad_form(z, -P),
    "a constant form": lambda z: cp.norm(z) + cp.sum_squares(cp.Constant(P)) / 999,
    "a Parameter's form": lambda z: cp.sum(z) + cp.sum_squares(cp.Parameter(value=0.1)),
}


@pytest.mark.parametrize("is_epigraph", [False, True])
@pytest.mark.parametrize("name", LIMITED)
def test_a_dual_has_the_shape_that_cvxpys_solvers_give(name, is_epigraph):
    def build():
        t = cp.Variable() if is_epigraph else 0.1
        return three_by_three(lambda X: t, lambda X: [LIMITED[name](X[0, 1:]) <= t])

    assert_agrees(build)


@pytest.mark.parametrize("shape", [(), (1,)])
def test_the_value_of_a_hermitian_trace_is_real(shape):
    X, t = cp.Variable((3, 3), hermitian=True), cp.Variable(shape)
    limits = [X >> 0, cp.norm(X - hermitian(3, 0, True), "fro") <= t]
    problem = cp.Problem(cp.Minimize(t + cp.trace(X) / 9), limits)
    expected = np.real(problem.solve(cp.SCS, eps=1e-9))
    solve(problem)
    assert isinstance(problem.value, float) and problem.value == pytest.approx(expected, rel=1e-6)


def with_copies(copy):
    """Each use of a variable goes through `copy`."""
    t, u, X = cp.Variable(), cp.Variable(3), cp.Variable((3, 3))
    cost = copy(t) + 2 * copy(t) + cp.sum_squares(copy(u) - 2)
    limits = [copy(X) == copy(X).T, copy(X) >> 0, cp.diag(copy(X)) <= copy(u) - 1.5]
    return cp.Problem(cp.Minimize(cost), [cp.norm(copy(X) - C, "fro") <= copy(t), *limits])


def test_objects_with_one_id_are_one_variable():
    problem = with_copies(lambda variable: pickle.loads(pickle.dumps(variable)))
    reference = with_copies(lambda variable: variable)
    solve(problem)
    assert problem.value == pytest.approx(reference.solve(cp.SCS, eps=1e-9), rel=1e-6)
    for ours, theirs in zip(problem.constraints, reference.constraints, strict=True):
        np.testing.assert_allclose(ours.violation(), 0, atol=1e-6)
        np.testing.assert_allclose(ours.dual_value, theirs.dual_value, atol=1e-5)


def test_objects_with_one_id_and_other_attributes_are_declined():
    problem = three_by_three(constraints=lambda X: [cp.Variable((3, 3), var_id=X.id) <= 1])
    assert "declared otherwise" in cvxnear.explain(problem).reason


def test_reading_a_loop_takes_no_id_that_a_variable_may_have():
    """A variable from a pickle keeps its id, which CVXPY's counter may have yet to reach."""
    first = cp.Variable().id + 10_000
    X = cp.Variable((3, 3), PSD=True, var_id=first)
    cost = sum(cp.square(X[i, j] - C[i, j]) for i in range(3) for j in range(3))
    problem = cp.Problem(cp.Minimize(cost), [cp.diag(X) == 1])
    while cp.Variable().id < first - 1:
        pass
    solve(problem)
    assert problem.value == pytest.approx(three_by_three().solve(cp.CLARABEL), rel=1e-5)


@pytest.mark.parametrize("shape", [(), (1,), (1, 1)])
@pytest.mark.parametrize("step", [0, 0.02])
def test_a_loop_of_hubers_takes_any_threshold_of_size_one(shape, step):
    def threshold(k, shape):
        return cp.Parameter(shape, nonneg=True, value=np.full(shape, 0.05 + step * k))

    def build(shape):
        entries = enumerate(np.ndindex(3, 3))
        return three_by_three(
            lambda X: sum(cp.huber(X[e], threshold(k, shape)) for k, e in entries)
        )

    problem = build(shape)
    solve(problem)
    assert problem.value == pytest.approx(build(()).solve(cp.SCS, eps=1e-9), rel=1e-6)
