"""Tiny independent models share a run of INTERIOR, and each keeps its own accuracy."""

import cvxpy as cp
import numpy as np
import pytest

from cvxnear.methods.interior import Interior
from cvxnear.solve import company

from support.problems import assert_agrees, solve

EXTRAS = [
    lambda D, miss: (cp.sum_squares(miss), []),
    lambda D, miss: (cp.norm(miss), [cp.trace(D) <= 2, D[0, 1] >= 0.1]),
    lambda D, miss: (cp.norm1(miss), [D[2, 2] == 0.5]),
    lambda D, miss: (cp.sum_squares(miss) - cp.log_det(D), [D << 3 * np.eye(3)]),
    lambda D, miss: (cp.norm_inf(miss) + cp.trace(D) / 10, []),
]


def fit(seed, unit=1.0, extra=EXTRAS[0]):
    rng = np.random.default_rng(seed)
    D, g = cp.Variable((3, 3), PSD=True), rng.normal(size=(12, 3))
    seen = (g**2 @ [1.0, 0.3, -0.2] + 0.1 * rng.normal(size=12)) * unit
    return D, *extra(D, cp.sum(cp.multiply(g @ D, g), axis=1) - seen)


def together(fits):
    return cp.Problem(cp.Minimize(sum(f[1] for f in fits)), [c for f in fits for c in f[2]])


@pytest.fixture
def runs(monkeypatch):
    """The number of variables in each run of INTERIOR."""
    counts, start = [], Interior.__init__

    def counted(self, prepared, *rest):
        counts.append(len(prepared.model.blocks))
        start(self, prepared, *rest)

    monkeypatch.setattr(Interior, "__init__", counted)
    return counts


def test_fits_of_several_kinds_agree_with_a_peer(runs):
    assert_agrees(lambda: together([fit(k, extra=EXTRAS[k % 5]) for k in range(10)]))
    assert max(runs) > 2


def test_each_fit_is_as_accurate_as_alone_in_any_units(runs):
    units = np.repeat(10.0 ** np.arange(-6, 7, 3), 4)
    fits = [fit(k, unit) for k, unit in enumerate(units)]
    assert solve(together(fits)).route == "INTERIOR"
    assert len(runs) < len(fits) / 2
    for k, unit in enumerate(units):
        together([alone := fit(k)]).solve(cp.SCS, eps=1e-11)
        np.testing.assert_allclose(fits[k][0].value / unit, alone[0].value, atol=1e-6)


def test_one_infeasible_member_is_named():
    fits = [fit(k) for k in range(4)]
    D = fits[2][0]
    fits[2][2].extend([cp.trace(D) <= 1, D[0, 1] >= 0.6])
    report = solve(problem := together(fits))
    assert problem.status == cp.INFEASIBLE
    assert report.conflicts


def test_points_that_the_judge_fails_are_solved_again(monkeypatch, runs):
    apart = company._apart
    monkeypatch.setattr(
        company,
        "_apart",
        lambda *given: (p._replace(projected=(1.001 * p.projected[0],)) for p in apart(*given)),
    )
    assert_agrees(lambda: together([fit(k) for k in range(3)]))
    assert runs == [3, 1, 1, 1]
