"""Each function's interface, against the same function as CVXPY states it."""

from functools import partial

import cvxpy as cp
import numpy as np
import pytest

from cvxnear.model.functions import (
    Ball,
    Conditioned,
    ExponentialCone,
    Interval,
    LogDet,
    MatrixForm,
    MaxNorm,
    Norm,
    Nuclear,
    NuclearBall,
    Penalty,
    PowerCone,
    RotatedCone,
    SecondOrder,
    Semidefinite,
    Spectral,
    SpectralBall,
    SumBall,
)
from cvxnear.model.functions.epigraph import Kind
from cvxnear.psd import Packing

LOWER, UPPER = np.array([-1, 0.5, -9, 0, -1, -2]), np.array([1, 0.5, 0, 9, 3, -1])
TABLE = Packing(3).table().reshape(3, 3)
ALPHAS = np.array([0.3, 0.8])
PENALTIES = {
    "absolute": (Penalty(-2.0, 2.0), lambda z: 2 * cp.norm1(z)),
    "hinge": (Penalty(0.0, 1.5), lambda z: 1.5 * cp.sum(cp.pos(z))),
    "huber": (Penalty(-1.0, 1.0, 0.5), lambda z: cp.sum(cp.huber(z, 0.5))),
    "squared hinge": (Penalty(0.0, np.inf, 0.5), lambda z: cp.sum_squares(cp.pos(z))),
    "norm": (Norm(0.7), lambda z: 0.7 * cp.norm(z)),
    "maximum": (MaxNorm(2.5), lambda z: 2.5 * cp.norm_inf(z)),
    "spectral": (
        Spectral(0.7, MatrixForm((2, 3))),
        lambda z: 0.7 * cp.sigma_max(cp.reshape(z, (2, 3), order="C")),
    ),
    "nuclear": (
        Nuclear(0.7, MatrixForm((2, 3))),
        lambda z: 0.7 * cp.normNuc(cp.reshape(z, (2, 3), order="C")),
    ),
}
CONSTRAINTS = {
    "interval": (Interval(LOWER, UPPER), lambda z: [z >= LOWER, z <= UPPER]),
    "ball": (Ball(1.5), lambda z: [cp.norm(z) <= 1.5]),
    "l1 ball": (SumBall(1.5), lambda z: [cp.norm1(z) <= 1.5]),
    "spectral ball": (
        SpectralBall(1.5, MatrixForm((2, 3))),
        lambda z: [cp.sigma_max(cp.reshape(z, (2, 3), order="C")) <= 1.5],
    ),
    "nuclear ball": (
        NuclearBall(1.5, MatrixForm((2, 3))),
        lambda z: [cp.normNuc(cp.reshape(z, (2, 3), order="C")) <= 1.5],
    ),
    "second order": (SecondOrder(3), lambda z: [cp.SOC(z[k], z[k + 1 : k + 3]) for k in (0, 3)]),
    "rotated": (
        RotatedCone(3),
        lambda z: [cp.quad_over_lin(z[k + 2], z[k]) <= 2 * z[k + 1] for k in (0, 3)],
    ),
    "exponential": (ExponentialCone(), lambda z: [cp.ExpCone(z[0::3], z[1::3], z[2::3])]),
    "power": (
        PowerCone(ALPHAS.repeat(3)),
        lambda z: [cp.PowCone3D(z[0::3], z[1::3], z[2::3], ALPHAS)],
    ),
    "condition": (
        Conditioned(Packing(3), 4.0),
        lambda z: [cp.lambda_max(matrix(z, TABLE)) <= 4 * cp.lambda_min(matrix(z, TABLE))],
    ),
    "cone": (Semidefinite(Packing(3)), lambda z: [matrix(z, TABLE) >> 0]),
}
V = np.array([-2.5, -0.3, 1.3, 3.2, -1.1, 0.7])


def matrix(z, table):
    return cp.reshape(z[table.ravel()], table.shape, order="C")


def least(cost, constraints=()):
    return cp.Problem(cp.Minimize(cost), list(constraints)).solve(cp.SCS, eps=1e-10)


def stated(epigraph, z):
    """The cost and constraints of an epigraph at z."""
    helpers = cp.Variable(epigraph.cost.size + 1)[:-1] if epigraph.cost.size else None
    whole, constraints = z if helpers is None else cp.hstack([z, helpers]), []
    for kind, rows, constant, length, exponents in epigraph.memberships:
        if not rows.shape[0]:
            continue
        image = rows @ whole + constant
        if kind == Kind.SEMIDEFINITE:
            packing = Packing(int((2 * image.size) ** 0.5))
            entries = image / np.sqrt(packing.multiplicity())
            constraints.append(matrix(entries, packing.table().reshape(packing.n, -1)) >> 0)
        elif kind == Kind.EXPONENTIAL:
            constraints.append(cp.ExpCone(image[0::3], image[1::3], image[2::3]))
        elif kind == Kind.SECOND_ORDER:
            cones = cp.reshape(image, (length or image.size, -1), order="F")
            constraints.append(cp.SOC(cones[0], cones[1:]))
        elif kind == Kind.POWER:
            constraints.append(cp.PowCone3D(image[0::3], image[1::3], image[2::3], exponents))
        else:
            constraints.append(image == 0 if kind == Kind.ZERO else image >= 0)
    if helpers is None:
        return 0, constraints
    curved = cp.sum_squares(cp.multiply(np.sqrt(epigraph.curvature), helpers)) / 2
    return epigraph.cost @ helpers + curved, constraints


@pytest.mark.parametrize("name", PENALTIES)
def test_a_penalty_has_the_value_prox_and_epigraph_of_its_expression(name):
    (function, expression), z = PENALTIES[name], cp.Variable(6)
    assert function.value(V) == pytest.approx(expression(cp.Constant(V)).value)
    least(expression(z) + 1.5 * cp.sum_squares(z - V))
    np.testing.assert_allclose(function.prox(V, 3.0), z.value, atol=1e-7)
    cost, constraints = stated(function.epigraph(np.full(6, 4.0)), z)
    assert least(cost, [*constraints, 4 * z == V]) == pytest.approx(function.value(V))


@pytest.mark.parametrize(
    "name", [name for name, own in (PENALTIES | CONSTRAINTS).items() if own[0].takes_uneven_rho]
)
@pytest.mark.parametrize("size", [0.01, 1.0])
def test_a_prox_takes_a_rho_for_each_entry(name, size):
    (function, stated_as), z = (PENALTIES | CONSTRAINTS)[name], cp.Variable(6)
    rho = function.evened_sizes(np.array([0.3, 20, 1, 2, 9, 0.5]) ** -0.5).ravel() ** -2
    distance = rho @ cp.square(z - size * V) / 2
    least(*((distance, stated_as(z)) if name in CONSTRAINTS else (distance + stated_as(z),)))
    np.testing.assert_allclose(function.prox(size * V, rho), z.value, atol=1e-7)


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_a_constraint_has_the_projection_support_and_epigraph_of_its_set(name):
    (function, within), z = CONSTRAINTS[name], cp.Variable(6)
    weights = function.cone.packing.multiplicity() if function.cone else np.ones(6)
    distance = weights @ cp.square(z - V)
    least(distance, within(z))
    np.testing.assert_allclose(function.prox(V, 1.0), z.value, atol=1e-7)
    least(distance, stated(function.epigraph(np.full(6, 4.0)), z / 4)[1])
    np.testing.assert_allclose(function.prox(V, 1.0), z.value, atol=1e-7)
    y = function.valid_multiplier(V)
    assert y.any() and function.support(y) == pytest.approx(-least(-y @ z, within(z)), abs=1e-6)


def test_the_barrier_has_the_prox_and_epigraph_of_log_det():
    function, z = LogDet(Packing(3), 0.7), cp.Variable(6)
    distance = 1.5 * Packing(3).multiplicity() @ cp.square(z - V)
    least(distance - 0.7 * cp.log_det(matrix(z, TABLE)))
    np.testing.assert_allclose(function.prox(V, 3.0), z.value, atol=1e-7)
    cost, constraints = stated(function.epigraph(np.full(6, 4.0)), z / 4)
    least(distance + cost, constraints)
    np.testing.assert_allclose(function.prox(V, 3.0), z.value, atol=1e-7)


@pytest.mark.parametrize("name", [*PENALTIES, *CONSTRAINTS])
def test_only_a_subgradient_has_no_mismatch(name):
    function = (PENALTIES | CONSTRAINTS)[name][0]
    z, ones = function.prox(V, 1.0), function.sizes_for_mismatch(np.ones(6))
    y = (V - z) * (function.cone.packing.multiplicity() if function.cone else 1)
    assert max(function.mismatch(z, y, ones, ones, 1e-9)) < 1e-9
    assert max(function.mismatch(z, -y, ones, ones, 1e-9)) > 1e-2


def exponential_excess(x, y, z):
    """How far (x, y, z) is outside the cone, in whichever of x and z it is the nearer."""
    with np.errstate(all="ignore"):
        curved = np.fmin(y * np.exp(x / y) - z, x - y * np.log(z / y))
    on_face = np.max([x, np.abs(y), -z], axis=0)
    return np.where(y > 0, np.fmin(curved, on_face), on_face)


def power_excess(alpha, x, y, z):
    """How far (x, y, z) is outside the cone: the least common rise of x and y or cut in |z|."""
    rises = np.append(0, np.logspace(-16, 1, 35))[:, None]
    is_inside = np.abs(z) - rises <= np.abs(x + rises) ** alpha * np.abs(y + rises) ** (1 - alpha)
    return np.where(is_inside & (np.minimum(x, y) >= -rises), rises, np.inf).min(axis=0)


def rotated_excess(u, v, z):
    return np.hypot(u - v, 2**0.5 * z) - (u + v)


# Each cone, how far a point is outside it, and the map that takes its dual cone to itself.
SMALL_CONES = {
    "second order": (SecondOrder(3), lambda t, a, b: np.hypot(a, b) - t, lambda *y: y),
    "rotated": (RotatedCone(3), rotated_excess, lambda *y: y),
    "exponential": (ExponentialCone(), exponential_excess, lambda u, v, w: (u - v, -u, w)),
    **{
        f"power {alpha}": (
            PowerCone(alpha),
            partial(power_excess, alpha),
            lambda u, v, w, alpha=alpha: (u / alpha, v / (1 - alpha), w),
        )
        for alpha in (0.02, 0.5, 0.9)
    },
}


@pytest.mark.parametrize("name", SMALL_CONES)
@pytest.mark.parametrize("decades", [0, 3, 12])
@pytest.mark.parametrize("scale", [1e-100, 1.0, 1e100])
def test_a_projection_on_small_cones_meets_its_optimality_conditions(name, decades, scale):
    """Moreau's: v = z − y for orthogonal z in the cone and y in its dual. Some entries are zero."""
    function, excess, from_dual = SMALL_CONES[name]
    rng = np.random.default_rng(decades)
    v = rng.normal(size=(2000, 3)) * 10 ** rng.uniform(-decades, 0, (2000, 3))
    v[1:] *= rng.random((1999, 3)) > 0.05
    v /= np.maximum(np.abs(v).max(axis=1, keepdims=True), 1e-300)
    z = function.prox(scale * v.ravel(), 1.0).reshape(v.shape) / scale
    y = z - v
    assert excess(*z.T).max() < 1e-9
    assert excess(*np.array(from_dual(*y.T))).max() < 1e-8
    assert np.abs((y * z).sum(axis=1)).max() < 1e-9


@pytest.mark.parametrize("name", SMALL_CONES)
def test_a_projection_in_evened_units_meets_its_optimality_conditions(name):
    """In the metric rho, the multiplier is rho · (z − v). The units span twelve decades."""
    function, excess, from_dual = SMALL_CONES[name]
    rng = np.random.default_rng(0)
    sizes = function.evened_sizes(10 ** rng.uniform(-6, 6, 3000)).reshape(-1, 3)
    v = rng.normal(size=sizes.shape)
    z = function.prox((sizes * v).ravel(), sizes.ravel() ** -2).reshape(v.shape) / sizes
    y = z - v
    assert np.abs((y * z).sum(axis=1)).max() < 1e-9
    if name == "exponential":  # dividing by the sizes shears this cone, and leaves the others
        shift = np.log(sizes[:, 2] / sizes[:, 1])
        z[:, 0] -= shift * z[:, 1]
        y[:, 1] += shift * y[:, 0]
    assert excess(*z.T).max() < 1e-9
    assert excess(*np.array(from_dual(*y.T))).max() < 1e-8


def test_what_rounding_leaves_of_a_multiplier_is_in_the_polar_cone():
    """A certificate has no scale, so even a tiny remainder outside it could pass for a proof."""
    u, v, w = ExponentialCone().valid_multiplier(np.array([0.0, 0.5, 0.0]))
    assert u >= 0 >= w
    assert u * np.exp(v / u - 1) <= -w * (1 + 1e-9) if u else v <= 0
