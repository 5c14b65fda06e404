"""The parts below CVXPY: the derivative of each prox, GMRES, and a Model's response."""

from dataclasses import replace

import numpy as np
import pytest

from cvxnear.derivatives import Linearised
from cvxnear.detect.detection import detect
from cvxnear.linalg.gmres import gmres
from cvxnear.model import Options, Point, functions
from cvxnear.psd import Packing
from cvxnear.solve import driver

from support.matrices import indefinite
from support.problems import nearest

STEP = 1e-6
FORMS = [functions.MatrixForm((3, 4)), functions.MatrixForm((3, 2), is_complex=True)]
OF_SINGULAR_VALUES = "Nuclear", "Spectral", "NuclearBall", "SpectralBall"
FUNCTIONS = [
    functions.Interval(-0.5, 0.7),
    functions.Penalty(-0.3, 0.8),
    functions.Penalty(-1.0, 0.5, 0.7),
    *(getattr(functions, name)(1.5) for name in ("Norm", "Ball", "MaxNorm", "SumBall")),
    *(getattr(functions, name)(1.5, form) for name in OF_SINGULAR_VALUES for form in FORMS),
    functions.SecondOrder(4),
    functions.RotatedCone(4),
    functions.ExponentialCone(),
    functions.PowerCone(0.3),
    *(
        function
        for packing in (Packing(4), Packing(3, is_complex=True))
        for function in (
            functions.Semidefinite(packing),
            functions.LogDet(packing, 0.4),
            functions.Conditioned(packing, 3.0),
        )
    ),
]


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: type(function).__name__)
def test_the_derivative_of_each_prox(function):
    rng = np.random.default_rng(0)
    size = function.cone.packing.size if function.cone else 12
    for scale in (0.1, 1.0, 1.0, 1.0, 5.0):
        v, change = rng.normal(size=(2, size)) * scale
        rho = 1.3
        if function.takes_uneven_rho:
            rho = rng.uniform(0.5, 2, size)
            rho = function.evened_sizes(rho) if function.cones else rho
        ahead, behind = (function.prox(v + sign * STEP * change, rho) for sign in (1, -1))
        found = function.prox_derivative(v, rho).times(change)
        np.testing.assert_allclose(found, (ahead - behind) / (2 * STEP), atol=1e-6)


@pytest.mark.parametrize("nullity", [0, 5])
def test_gmres_gives_the_pseudo_inverse(nullity):
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(50, 50)))[0][:, nullity:]
    rotation = np.linalg.qr(rng.normal(size=(50 - nullity,) * 2))[0]
    matrix = basis @ (np.eye(50 - nullity) - 0.9 * rotation) @ basis.T / 2
    b = rng.normal(size=50)
    found = gmres(lambda x: matrix @ x, b.copy(), 1e-10, 1e-9, 1000)
    assert found.is_converged and (found.residual > 0.01) == bool(nullity)
    np.testing.assert_allclose(found.solution, np.linalg.pinv(matrix, 1e-9) @ b, atol=1e-6)


def test_a_models_response_to_its_target_and_bounds():
    rng = np.random.default_rng(0)
    (model,) = detect(nearest(indefinite(5), lambda X: [0.2 + np.eye(5) >= X])[0]).models
    bounds = model.bounds
    of_target = rng.normal(size=model.size)
    of_bounds = rng.normal(size=bounds.index.size)

    def solved(step):
        move = step * of_bounds
        moved = replace(bounds, lower=bounds.lower + move, upper=bounds.upper + move)
        changed = replace(model, target=model.target + step * of_target, bounds=moved)
        return driver.solve([changed], Options(eps=1e-12))[0]

    result = solved(0.0)
    lower, upper = result.bound_multipliers
    point = Point(result.x, result.multipliers, of_bounds=upper - lower)
    linearised = Linearised(model, point, 1e-12)
    change = (solved(STEP).x - solved(-STEP).x) / (2 * STEP)
    forward = linearised.response(-model.weight * of_target, [0.0, -of_bounds])
    np.testing.assert_allclose(forward.x, change, atol=1e-5)
    loss = rng.normal(size=model.size)
    adjoint = linearised.response(loss)
    slope = -(model.weight * adjoint.x) @ of_target - adjoint.multipliers[-1] @ of_bounds
    assert slope == pytest.approx(loss @ change, abs=1e-5)
