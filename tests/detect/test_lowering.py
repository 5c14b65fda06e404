"""Every convex atom and cone of CVXPY is native, with the answer and duals of a conic solver."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.transforms import indicator

import cvxnear
from cvxnear.detect import matrix_products, running_sums
from cvxnear.detect.detection import detect

from support import atoms
from support.atoms import COMPLEX_TARGET, CONES, INSIDE, TARGET, TERMS, N
from support.comparison import (
    REFERENCES,
    compare,
    difference,
    dual_parts,
    least_pairing,
    pairing,
    solves,
)
from support.matrices import hermitian, indefinite, projected
from support.problems import solve

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*SCIPY backend", "ignore:.*being approximated", "ignore:.*not DPP"
)
IS_RECENT = hasattr(cp, "RSOC")  # an older release lacks some atoms, arguments and shapes
PARTIAL = ("partial_optimize", "perspective")  # their own variables need not be unique


def repair(cost=lambda X: 0, constraints=lambda X: [], target=TARGET, **attributes):
    """A builder of the nearest semidefinite matrix, with a further cost and constraints."""

    def build():
        X = cp.Variable((N, N), **(attributes or {"symmetric": True}))
        objective = cp.Minimize(cp.sum_squares(X - target) + cost(X))
        return cp.Problem(objective, [X >> 0, *constraints(X)])

    return build


def total(term):
    return cp.sum(term) / 2 if term.shape else term


def limited(term, margin=0.05, **attributes):
    """The constraint that the term is at most a little above its value at INSIDE."""

    def constraints(X):
        at_inside = cp.Variable((N, N), value=INSIDE, **(attributes or {"symmetric": True}))
        return [term(X) <= np.real(term(at_inside).value) + margin]

    return constraints


def reference_for(build):
    """The problem as Clarabel solves it. An older CVXPY that cannot do that skips the test."""
    try:
        reference = build()
        solves(reference, *REFERENCES[0])
    except Exception:
        if IS_RECENT:
            raise
        pytest.skip("this CVXPY cannot state the model")
    return reference


def assert_right(build, solvers=("AUTO", "PADM"), unique=True):
    reference = reference_for(build)
    build.unique = unique
    for solver in solvers:
        problem = build()
        solve(problem, solver)
        if reference.status is None or difference(problem, reference, unique):
            assert compare(build, problem) is None, solver
    return problem


@pytest.mark.parametrize("name", [name for name in TERMS if not name.startswith(PARTIAL)])
def test_an_atom_as_a_term(name):
    assert_right(repair(lambda X: total(TERMS[name](X))))


@pytest.mark.parametrize("name", TERMS)
def test_an_atom_in_a_constraint(name):
    assert_right(repair(constraints=limited(TERMS[name])), unique=not name.startswith(PARTIAL))


@pytest.mark.parametrize("name", ["3-norm", "exact 2.5-norm", "norm", "std"])
def test_an_atom_that_is_zero_at_the_optimum(name):
    assert_right(repair(lambda X: 20 * TERMS[name](X)))


@pytest.mark.parametrize("name", atoms.OF_HERMITIAN)
def test_an_atom_of_a_hermitian_matrix(name):
    term = atoms.OF_HERMITIAN[name]
    as_term = repair(lambda X: total(term(X)), target=COMPLEX_TARGET, hermitian=True)
    limit = limited(term, hermitian=True)
    assert_right(as_term, ["AUTO"])
    assert_right(repair(constraints=limit, target=COMPLEX_TARGET, hermitian=True), ["PADM"])


def test_an_indicator_of_complex_constraints():
    """CVXPY cannot compile it, so the reference has the same constraints outside."""

    def limits(X):
        return [cp.lambda_max(X) <= 1.7, cp.abs(X[0, 1]) <= 0.3]

    problem = repair(lambda X: indicator(limits(X)), target=COMPLEX_TARGET, hermitian=True)()
    solve(problem)
    reference = reference_for(repair(constraints=limits, target=COMPLEX_TARGET, hermitian=True))
    assert problem.value == pytest.approx(reference.value, rel=1e-6)


@pytest.mark.parametrize("name", ["logistic", "geo_mean", "lambda_max", "sigma_max", "matrix_frac"])
@pytest.mark.parametrize("is_tied", [False, True], ids=["free", "tied to its transpose"])
def test_an_atom_of_a_plain_matrix(name, is_tied):
    target = TARGET + 0.2 * np.tri(N)
    ties = (lambda X: [X == X.T]) if is_tied else (lambda X: [])
    assert_right(repair(lambda X: total(TERMS[name](X)), ties, target, symmetric=False))


LOOPED = {
    **{name: lambda X, i, j, f=f: f(X[i, j]) for name, f in atoms.ENTRYWISE.items()},
    **{
        name: lambda X, i, j, f=atoms.OF_VECTORS[name]: f(X[i, 1:] - X[j, :3] / 2)
        for name in ("norm", "sum_squares", "log_sum_exp", "norm_inf", "3-norm")
    },
    "unlike exponents": lambda X, i, j: cp.power(X[i, j] + 1, 2 + (i + j) % 2),
    "unlike thresholds": lambda X, i, j: cp.huber(X[i, j], 0.1 + i % 2 / 4),
    "unlike divisors": lambda X, i, j: cp.quad_over_lin(X[i, :2] - j / 9, 1 + j),
    "constants that differ": lambda X, i, j: cp.rel_entr(1 + i / 4, X[i, j] + 1),
    "a broadcast argument": lambda X, i, j: cp.sum(cp.maximum(X[i, 1:], X[j, 0])),
    "nested": lambda X, i, j: cp.exp(cp.norm(X[i, :2] - X[j, 2:]) + cp.abs(X[i, j])) / 9,
    "a shared atom": lambda X, i, j, of={}: of.setdefault(X.id, cp.max(X[0, 1:])) + X[i, j],
}
PAIRS = list(np.ndindex(N, N))[1:13]


@pytest.mark.parametrize("name", LOOPED)
def test_a_loop_of_terms(name):
    def cost(X):
        return sum((1 + i) / 20 * LOOPED[name](X, i, j) for i, j in PAIRS)

    assert_right(repair(cost), ["AUTO"])


@pytest.mark.parametrize("name", LOOPED)
def test_a_loop_of_constraints(name):
    """Half of the names get limits that are not constant."""
    slope = len(name) % 2 / 4

    def constraints(X):
        terms = [lambda X, i=i, j=j: LOOPED[name](X, i, j) - slope * X[j, 0] for i, j in PAIRS]
        return [limited(term, 0.05 + k / 200)(X)[0] for k, term in enumerate(terms)]

    assert_right(repair(constraints=constraints), ["AUTO"])


@pytest.mark.parametrize("atom", [cp.abs, cp.norm, cp.sum_squares])
def test_a_loop_over_complex_entries(atom):
    def cost(X):
        return sum(cp.sum(atom(X[i, :2] - 0.1j * j)) for i, j in PAIRS) / 20

    def constraints(X):
        return [atom(X[i, j : j + 1] - INSIDE[i, j]) <= 0.2 for i, j in PAIRS]

    assert_right(repair(cost, constraints, COMPLEX_TARGET, hermitian=True))


@pytest.mark.parametrize("name", ["logistic", "norm", "log_sum_exp", "nested"])
def test_a_loop_is_lowered_once(name):
    def count(pairs):
        def constraints(X):
            return [LOOPED[name](X, i, j) <= X[i, j] + 9 for i, j in pairs]

        build = repair(lambda X: sum(LOOPED[name](X, i, j) for i, j in pairs), constraints)
        return len(detect(build()).blocks)

    assert count(PAIRS[:8]) == count(PAIRS)


def test_limits_on_moduli_in_a_loop_stay_bounds():
    X, Y = (cp.Variable((N, N), PSD=True) for _ in range(2))
    limits = [cp.abs(Z[i, j] - INSIDE[i, j]) <= 0.1 for i, j in PAIRS for Z in (X, Y)]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - TARGET) + cp.sum_squares(Y)), limits)
    assert solve(problem, "NEWTON").status == cp.OPTIMAL


@pytest.mark.parametrize("solver", ["AUTO", "PADM"])
def test_parameters_inside_lowered_atoms_are_read_at_each_solve(solver):
    def with_data(weight, shift, direction, limit):
        def cost(X):
            return weight * cp.sum(cp.logistic(X[0] - shift)) + cp.matrix_frac(direction, X) / 9

        return repair(cost, lambda X: [cp.exp(X[1, 2] + shift) <= limit * weight])

    parameters = [cp.Parameter(nonneg=True), cp.Parameter(), cp.Parameter(N), cp.Parameter()]
    problem = with_data(*parameters)()
    for data in ((1.0, 0.2, atoms.U, 1.3), (0.5, -0.4, atoms.U[::-1], 1.1)):
        for parameter, value in zip(parameters, data, strict=True):
            parameter.value = value
        solve(problem, solver)
        assert compare(with_data(*data), problem) is None


@pytest.mark.parametrize("name", CONES)
def test_a_cone(name):
    assert_right(repair(constraints=lambda X: [CONES[name](X)]))


@pytest.mark.parametrize("kind", ["RelEntrConeQuad", "OpRelEntrConeQuad", "complex"])
def test_a_cone_by_quadrature_is_near_the_exact_one(kind):
    """On diagonal matrices, the relative entropy of operators is that of their entries."""

    def approximate(X):
        x, y = cp.diag(X)[:2] + 1, cp.diag(X)[2:] / 2
        if kind == "RelEntrConeQuad":
            return [cp.constraints.RelEntrConeQuad(x, y, cp.Constant([0.5, 0.5]), 3, 3)]
        unitary = np.array([[1, 1j], [1j, 1]]) / 2**0.5 if kind == "complex" else np.eye(2)
        A, B = (cp.hermitian_wrap(unitary @ cp.diag(z) @ unitary.conj().T) for z in (x, y))
        return [cp.constraints.OpRelEntrConeQuad(A, B, cp.Constant(0.5 * np.eye(2)), 3, 3)]

    def exact(X):
        return [cp.rel_entr(cp.diag(X)[:2] + 1, cp.diag(X)[2:] / 2) <= 0.5]

    problem = repair(constraints=approximate)()
    assert solve(problem).status == cp.OPTIMAL
    assert problem.value == pytest.approx(reference_for(repair(constraints=exact)).value, rel=1e-5)


def outside_of(name):
    """A cone, and equalities that put the matrix outside it."""
    X = cp.Variable((N, N), symmetric=True)
    return cp.Problem(cp.Minimize(0), [CONES[name](X), X == TARGET - 1.1])


CURVED = [name for name in CONES if "SOC" in name or "Cone" in name]


@pytest.mark.parametrize("name", CURVED)
def test_a_certificate_of_infeasibility_on_a_cone(name):
    """Its Lagrangian is the same positive number at every point, and is in the dual cone."""
    reference_for(lambda: outside_of(name))
    problem = outside_of(name)
    assert solve(problem, "PADM" if len(name) % 2 else "AUTO").status == cp.INFEASIBLE
    cone, equality = problem.constraints
    lagrangian = cp.sum(cp.multiply(equality.dual_value, equality.expr)) - pairing(cone, cone.args)
    levels = []
    for problem.variables()[0].value in (INSIDE, TARGET):
        levels.append(lagrangian.value)
    assert levels[0] > 0 and levels[1] == pytest.approx(levels[0], rel=1e-5)
    assert least_pairing(cone) > -1e-5 * levels[0]


@pytest.mark.parametrize("name", [name for name in CURVED if " " in name][::2])
def test_duals_of_cones_survive_batches_and_pickles(name):
    build = repair(constraints=lambda X: [CONES[name](X)])
    reference_for(build)
    problem = pickle.loads(pickle.dumps(build()))
    cvxnear.solve_many([problem], fallback=False)
    restored = pickle.loads(pickle.dumps(problem))
    assert compare(build, restored) is None
    solve(restored, "PADM")
    assert compare(build, restored) is None


def test_a_second_order_cone_with_an_infinite_radius_limits_nothing():
    def with_cones(radii):
        return repair(constraints=lambda X: [cp.SOC(radii, X[: len(radii), 2:], axis=1)])()

    problem, unlimited = with_cones(np.array([0.4, np.inf])), with_cones(np.array([np.inf]))
    reference = reference_for(lambda: with_cones(np.array([0.4, 99])))
    for each in (problem, unlimited):
        solve(each)
    assert unlimited.value == pytest.approx(reference_for(repair()).value, rel=1e-6)
    assert problem.value == pytest.approx(reference.value, rel=1e-6)
    for ours, theirs in zip(
        *(dual_parts(p.constraints[1]) for p in (problem, reference)), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, atol=1e-5)


STACK = np.array([indefinite(3, seed) for seed in range(4)]).reshape(2, 2, 3, 3)


@pytest.mark.parametrize("attribute", ["PSD", "symmetric", "nonneg", None])
def test_a_stack_of_matrices(attribute):
    def build():
        X = cp.Variable(STACK.shape, **({attribute: True} if attribute else {}))
        Y = cp.Variable((3, 3))
        fit = cp.sum_squares(X - STACK) + cp.sum_squares(STACK[0] @ X[1] - Y) / 9
        products = X @ STACK[1, 0, :, :1]
        limits = [cp.PSD(X - 0.1 * np.eye(3)), Y == Y.T, Y >> 0, products <= 1]
        traces = cp.trace(X[0]) == np.array([2, 3])
        return cp.Problem(cp.Minimize(fit), [*limits, traces])

    assert_right(build)


def test_a_stack_of_hermitian_matrices_is_projected_one_by_one():
    reference_for(lambda: cp.Problem(cp.Minimize(0), [cp.PSD(cp.Variable(STACK.shape))]))
    targets = np.array([hermitian(3, seed, is_complex=True) for seed in range(2)])
    X = cp.Variable(targets.shape, hermitian=True)
    solve(cp.Problem(cp.Minimize(cp.sum_squares(X - targets)), [cp.PSD(X)]))
    np.testing.assert_allclose(X.value, list(map(projected, targets)), atol=1e-6)


PATTERN = ([0, 1], [1, 3])
OUTSIDE = ~sp.coo_array(([True, True], PATTERN), (N, N)).toarray()


@pytest.mark.parametrize(
    ("attributes", "meaning"),
    [
        ({"imag": True}, lambda Y: [cp.real(Y) == 0]),
        ({"complex": True, "diag": True}, lambda Y: [Y[atoms.EYE == 0] == 0]),
        ({"complex": True, "sparsity": PATTERN}, lambda Y: [Y[OUTSIDE] == 0]),
        (
            {"bounds": [-0.1, 0.1], "sparsity": PATTERN},
            lambda Y: [Y[OUTSIDE] == 0, cp.imag(Y) == 0, cp.abs(cp.real(Y)) <= 0.1],
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:.*sparse CVXPY expression")
def test_attributes_that_fix_parts_of_a_variable(attributes, meaning):
    def with_variable(Y, constraints):
        def cost(X):
            return cp.sum_squares(X + Y - (1 + 1j) * INSIDE)

        return repair(cost, lambda X: constraints, COMPLEX_TARGET, hermitian=True)()

    if len(attributes) > 1 and not IS_RECENT:
        pytest.skip("this CVXPY allows one attribute only")
    problem = with_variable(cp.Variable((N, N), **attributes), [])
    solve(problem)
    Y = cp.Variable((N, N), complex=True)
    assert problem.value == pytest.approx(with_variable(Y, meaning(Y)).solve(cp.CLARABEL), rel=1e-6)


def test_a_variable_without_entries():
    def cost(X):
        return cp.sum_squares(cp.hstack([cp.Variable(0, nonneg=True), X[0]]))

    reference = reference_for(repair(cost))
    problem = repair(cost)()
    solve(problem)
    assert problem.value == pytest.approx(reference.value, rel=1e-6)
    assert [variable.value.shape for variable in problem.variables()] == [(N, N), (0,)]


AT_THE_EDGE = {
    "power": lambda z: cp.power(z, 1.5),
    "entr": lambda z: -cp.entr(z) / 50,
    "rel_entr": lambda z: cp.rel_entr(z, z / 2),
    "quad_over_lin": lambda z: cp.quad_over_lin(z, z),
    "loop": lambda z: sum(cp.power(k * z, 1.5) for k in range(1, 9)),
}


@pytest.mark.parametrize("name", AT_THE_EDGE)
@pytest.mark.parametrize("has_epigraph", [False, True])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_the_value_is_finite_a_rounding_error_outside_a_domain(name, has_epigraph):
    X, t = cp.Variable((N, N), PSD=True), cp.Variable()
    term = AT_THE_EDGE[name](X[0, 1])
    fit = cp.sum_squares(X - TARGET) + (t if has_epigraph else term)
    problem = cp.Problem(cp.Minimize(fit), [X[0, 1] == -1e-12, *[term <= t] * has_epigraph])
    assert solve(problem).status == cp.OPTIMAL
    reference = reference_for(repair(constraints=lambda X: [X[0, 1] == 0]))
    assert problem.value == pytest.approx(reference.value, rel=1e-5)


@pytest.mark.parametrize("name", ["suppfunc", "perspective", "indicator", "tr_inv"])
def test_an_epigraph_variable_gets_the_value_of_a_lowered_atom(name):
    def build():
        X, t = cp.Variable((N, N), PSD=True), cp.Variable()
        return cp.Problem(cp.Minimize(cp.sum_squares(X - TARGET) + t), [TERMS[name](X) <= t])

    assert_right(build, ["AUTO"], unique=False)


@pytest.mark.parametrize("term", [cp.tr_inv, lambda X: cp.pnorm(X, 3), cp.log_sum_exp])
def test_lowering_respects_the_limit_on_memory(term):
    X = cp.Variable((300, 300), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - 1) + term(X)))
    with pytest.raises(MemoryError, match="max_memory_gb"):
        solve(problem, max_memory_gb=0.02)


@pytest.mark.parametrize("name", ["cumsum of atoms", "product with atoms"])
def test_atoms_are_lowered_before_a_product_that_is_too_large_to_expand(name, monkeypatch):
    monkeypatch.setattr(running_sums, "SHORT_LINE", 2)
    monkeypatch.setattr(matrix_products, "MOST_FORCED", 20)
    assert_right(repair(lambda X: total(TERMS[name](X)), limited(TERMS[name])), ["AUTO"])


def test_an_atom_of_a_zeroth_power_is_a_constant():
    problem = repair(lambda X: cp.exp(X[0, 1] ** 0))()
    solve(problem)
    assert problem.value == pytest.approx(reference_for(repair()).value + np.e)


def test_explain_is_short_however_many_atoms_are_lowered():
    def cost(X):
        return sum(cp.tr_inv(X + k * INSIDE) - cp.geo_mean(X[k] + 2) for k in range(N))

    lines = str(cvxnear.explain(repair(cost)())).splitlines()
    assert sum(line.startswith("variable") for line in lines) == 2
    assert sum("tr_inv" in line for line in lines) == 1
