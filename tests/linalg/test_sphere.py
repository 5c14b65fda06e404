"""The minimum of a quadratic on a sphere, against its conditions of global optimality."""

import numpy as np
import pytest

from cvxnear.linalg.sphere import minimise_on_sphere

SPHERES = {
    "regular": ([1.0, 2, 5], [1.0, -2, 3], 1.0),
    "interior_least_squares": ([1.0, 2, 5], [0.1, 0.1, 0.1], 3.0),
    "orthogonal_but_long": ([1.0, 2, 5], [0.0, 4, 3], 1.0),
    "hard": ([1.0, 2, 5], [0.0, 0.3, 0.4], 1.0),
    "hard_at_the_boundary": ([1.0, 2, 5], [0.0, 0.6, 3.2], 1.0),
    "nearly_hard": ([1.0, 2, 5], [1e-11, 0.3, 0.4], 1.0),
    "repeated_lowest": ([1.0, 1, 5], [0.0, 0, 0.4], 2.0),
    "rank_deficient": ([0.0, 0, 5], [0.0, 0, 2], 1.0),
    "no_pull": ([1.0, 2, 5], [0.0, 0, 0], 1.0),
    "nothing": ([0.0, 0, 0], [0.0, 0, 0], 1.0),
    "one_dimension": ([2.0], [-0.1], 1.0),
}


@pytest.mark.parametrize("rotate", [False, True])
@pytest.mark.parametrize("name", SPHERES)
def test_sphere_minimum_is_global(name, rotate):
    values, g, radius = SPHERES[name]
    m, rng = len(g), np.random.default_rng(1)
    Q = np.linalg.qr(rng.normal(size=(m, m)))[0] if rotate else np.eye(m)
    M, g = Q * values @ Q.T, Q @ g
    for near in radius * np.vstack([Q.T, -Q.T]):
        a = minimise_on_sphere(M, g, radius, near)
        theta = a @ (M @ a - g) / radius**2
        assert np.linalg.norm(a) == pytest.approx(radius, rel=1e-14)
        np.testing.assert_allclose(M @ a - theta * a, g, atol=1e-12)
        assert theta <= min(values) + 1e-12


def test_sphere_of_radius_zero():
    assert not minimise_on_sphere(np.eye(2), np.ones(2), 0.0, np.zeros(2)).any()
