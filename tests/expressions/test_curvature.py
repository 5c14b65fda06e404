"""The quick DCP check gives CVXPY's own verdict."""

import cvxpy as cp
import numpy as np
import pytest

from cvxnear.expressions.curvature import is_dcp

DEFINITE = np.array([[2.0, 1], [1, 2]])
STEPS = [
    lambda e, x: -e,
    lambda e, x: e + x,
    lambda e, x: e + cp.abs(x),
    lambda e, x: 2 * e,
    lambda e, x: e / -2,
    lambda e, x: cp.multiply(np.array([1.0, -1]), e),
    lambda e, x: cp.multiply(cp.Parameter(2, nonneg=True), e),
    lambda e, x: cp.multiply(cp.Parameter(2), e),
    lambda e, x: cp.multiply(e, x),
    lambda e, x: 1 / (e + 2),
    lambda e, x: DEFINITE @ e,
    lambda e, x: e @ -DEFINITE,
    lambda e, x: cp.hstack([e[1], x[0]]),
    lambda e, x: cp.abs(e),
    lambda e, x: cp.square(e),
    lambda e, x: cp.square(cp.abs(e)),
    lambda e, x: cp.power(e, cp.Parameter(value=2.0)),
    lambda e, x: e - cp.abs(x),
    lambda e, x: cp.hstack([cp.sum(e), cp.norm1(x)]),
    lambda e, x: cp.log_det(cp.diag(e)) * np.ones(2),
    lambda e, x: cp.normNuc(cp.diag(e)) * np.ones(2),
    lambda e, x: cp.sigma_max(cp.diag(e)) * np.ones(2),
    lambda e, x: cp.sqrt(e),
    lambda e, x: cp.huber(e),
    lambda e, x: cp.maximum(e, x),
    lambda e, x: cp.minimum(e, 0),
    lambda e, x: cp.norm(e) * np.ones(2),
    lambda e, x: cp.pnorm(e, 0.5) * np.ones(2),
    lambda e, x: cp.quad_over_lin(x, e[0]) * np.ones(2),
    lambda e, x: cp.quad_form(e, DEFINITE) * np.ones(2),
    lambda e, x: cp.quad_form(e, DEFINITE - 1.5 * np.eye(2)) * np.ones(2),
]
USES = [
    lambda e, x: cp.Problem(cp.Minimize(cp.sum(e))),
    lambda e, x: cp.Problem(cp.Maximize(cp.sum(e))),
    lambda e, x: cp.Problem(cp.Minimize(0), [e <= x]),
    lambda e, x: cp.Problem(cp.Minimize(0), [e >= x]),
    lambda e, x: cp.Problem(cp.Minimize(0), [e == x]),
    lambda e, x: cp.Problem(cp.Minimize(0), [cp.diag(e) >> 0]),
]


@pytest.mark.filterwarnings("ignore")
def test_random_expressions():
    rng, verdicts = np.random.default_rng(0), []
    for _ in range(800):
        e = x = cp.Variable(2, nonneg=bool(rng.integers(2)))
        for k in rng.integers(len(STEPS), size=rng.integers(1, 4)):
            e = STEPS[k](e, x)
        for use in USES:
            verdicts.append(is_dcp(problem := use(e, x)))
            assert verdicts[-1] == problem.is_dcp(), problem
    assert 0.2 < np.mean(verdicts) < 0.8
