"""Verdicts on data that cancel, or that span many decades. The answers are set by hand."""

# ruff: noqa: SIM300

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions.solution import failure_solution

from cvxnear import verify

from support.verifying import failed, set_dual

EYE = np.eye(3)
CONES = {
    "constraint": lambda X, floor: X >> floor * np.eye(X.shape[0]),
    "lambda_min": lambda X, floor: cp.lambda_min(X) >= floor,
}


def units(decades):
    deviations = np.logspace(0, -decades / 2, 3)
    return np.outer(deviations, deviations)


def check_certificate(constraints, *duals):
    problem = cp.Problem(cp.Minimize(0), constraints)
    problem.unpack(failure_solution(cp.INFEASIBLE))
    for constraint, dual in zip(constraints, duals, strict=True):
        set_dual(constraint, np.array(dual))
    return verify(problem, against=None)


def test_an_intercept_left_at_zero_on_centred_data_fails():
    x = np.linspace(-1, 1, 21)
    y = x**2 - np.mean(x**2)
    a, c = cp.Variable(nonneg=True), cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(a * x**2 + c - y)))
    a.value, c.value = 1.0, -np.mean(x**2)
    assert verify(problem, against=None).ok
    a.value, c.value = x**2 @ y / np.sum(x**4), 0.0
    assert "stationarity" in failed(verify(problem, against=None))


@pytest.mark.parametrize("cone", CONES)
@pytest.mark.parametrize(("variances", "floor"), [([1e8, -1e-3], 0), ([100, 0], 1e-8)])
def test_a_small_variance_cannot_hide_beside_a_large_one(variances, floor, cone):
    X = cp.Variable((2, 2), symmetric=True)
    limits = [cp.diag(X) == variances, CONES[cone](X, floor)]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - np.diag(variances))), limits)
    for small in (variances[1], floor):
        X.value = np.diag([variances[0], small])
        assert "primal feasibility" in failed(verify(problem, against=None))


def noisy_variance(variance, covariance):
    X = cp.Variable((2, 2), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X[0, 1])), [cp.diag(X) == [1, variance]])
    X.save_value(np.array([[1, covariance], [covariance, -1e-17 if covariance else -1e-9]]))
    set_dual(problem.constraints[0], np.zeros(2))
    return verify(problem, against=None)


def test_noise_on_a_zero_variance_passes():
    assert noisy_variance(0, 0).ok


def test_a_tiny_variance_is_its_own_unit_unless_it_may_be_a_rounded_zero():
    assert "primal feasibility" in failed(noisy_variance(8e-34, 0))
    report = noisy_variance(8e-34, 1e-17)  # as `numpy.cov` gives for a constant column
    assert not report.ok and not report.failures and "zero to rounding" in report.verdict


@pytest.mark.parametrize("relative", [False, True])
@pytest.mark.parametrize("entry", [(0, 1), (1, 2)])
def test_every_correlation_counts_when_variances_span_eight_decades(entry, relative):
    unit, X = units(8), cp.Variable((3, 3), PSD=True)
    target = (0.3 + 0.7 * EYE) * unit
    cost = cp.sum_squares((X - target) / (unit if relative else 1))
    problem = cp.Problem(cp.Minimize(cost), [cp.diag(X) == np.diag(unit)])
    set_dual(problem.constraints[0], np.zeros(3))
    error = np.zeros((3, 3))
    error[entry] = error[entry[::-1]] = unit[entry]
    X.save_value(target + 1e-7 * error)
    assert verify(problem, against=None).ok
    X.save_value(target + 1e-3 * error)
    assert "stationarity" in failed(verify(problem, against=None))


def test_a_maximum_of_correlations_is_searched_in_their_units():
    unit, X = units(8), cp.Variable((3, 3), PSD=True)
    target = np.array([[1, 0.5, 0.6], [0.5, 1, 0.9], [0.6, 0.9, 1]])
    limits = [cp.diag(X) == np.diag(unit), cp.max(cp.abs(X / unit - EYE)) <= 0.3]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X / unit - target)), limits)
    answer = 0.3 + 0.7 * EYE
    X.value = answer * unit
    set_dual(limits[0], np.zeros(3))
    set_dual(limits[1], 2 * np.sum(target - answer))
    assert verify(problem, against=None).ok


@pytest.mark.parametrize("decades", [0, 8])
@pytest.mark.parametrize("size", [1e-9, 1e8, 1e13])
def test_huge_multipliers_on_a_singular_block_fail_nothing(size, decades):
    unit, X = units(decades), cp.Variable((3, 3), symmetric=True)
    null = np.array([1, 2, -2]) / 3
    block = (EYE - np.outer(null, null)) * unit
    limits = [X == block, X >> 0]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - block)), limits)
    X.value = block
    for limit in limits:
        set_dual(limit, size * np.outer(null, null) / unit)
    report = verify(problem, against=None)
    # Beside the lightest entry's share of the objective, the multipliers are this large.
    load = size / unit.min() ** 2
    assert not report.failures and (report.ok or load > 1e8), report


@pytest.mark.parametrize("decades", [0, 8])
def test_certificates_are_judged_in_each_row_s_units(decades):
    unit, X = units(decades), cp.Variable((3, 3), PSD=True)

    def report(correlation, dual):
        return check_certificate([X == (EYE + correlation * (1 - EYE)) * unit], dual / unit)

    assert report(-0.5005, np.ones((3, 3)) - 1e-9 * EYE).ok
    assert "certificate" in failed(report(-0.4995, np.ones((3, 3))))
    # This one claims a contradiction, but only by being indefinite in the row of largest variance.
    assert "certificate" in failed(report(-0.4995, np.ones((3, 3)) - np.diag([0.01, 0, 0])))


@pytest.mark.parametrize(("least", "valid"), [(0.63, True), (0.61, False)])
def test_a_certificate_with_squares(least, valid):
    X = cp.Variable((3, 3), PSD=True)
    limits = [cp.square(X[0] - 0.3) <= 0.01**2, X[0, 1] + X[0, 2] >= least]
    report = check_certificate(limits, [0, 50.0, 50.0], 1.0)
    assert report["certificate"].passed is valid, report


@pytest.mark.parametrize(("least", "valid"), [(1.5, True), (1.4, False)])
def test_a_certificate_with_a_second_order_cone(least, valid):
    x = cp.Variable(2)
    cone, row = cp.SOC(cp.Constant(1), x), cp.sum(x) >= least
    problem = cp.Problem(cp.Minimize(0), [cone, row])
    problem.unpack(failure_solution(cp.INFEASIBLE))
    cone.save_dual_value(np.array([np.sqrt(2), -1, -1]))
    set_dual(row, np.array(1.0))
    assert verify(problem, against=None).ok is valid
