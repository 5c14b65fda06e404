"""Covariances in mixed units. Each candidate is planted or set by hand: no solver is trusted."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg as sl
from cvxpy.reductions.solution import failure_solution

from cvxnear import verify

from support.verifying import Planted, failed, outcome, planted, set_dual

SPELLINGS = ("attribute", "plain", "scaled")
SMALL = np.array([[1, 0.2, 0.1], [0.2, 1, 0.3], [0.1, 0.3, 1]])


def outcomes(case, **options):
    return {outcome(verify(case.problem(s, **options), against=None)) for s in SPELLINGS}


@pytest.mark.parametrize("decades", [0, 4, 8, 12])
@pytest.mark.parametrize("seed", range(6))
def test_an_optimum_passes_and_one_wrong_correlation_fails(seed, decades):
    case = planted(seed, decades)
    assert outcomes(case) == {"verified"}
    for rank in (0, 3, -1):
        wrong = case.spoiled(rank)
        assert outcomes(wrong) == outcomes(wrong.refitted()) == {"failed"}


@pytest.mark.parametrize("decades", [16, 24])
@pytest.mark.parametrize("seed", range(4))
def test_no_wrong_answer_passes_beyond_twelve_decades(seed, decades):
    for rank in (0, 3):
        wrong = planted(seed, decades).spoiled(rank)
        assert "verified" not in outcomes(wrong) | outcomes(wrong.refitted())


@pytest.mark.parametrize("variance", [1e-60, 1e-12, 1.0, 1e12, 1e60])
@pytest.mark.parametrize("seed", range(4))
def test_order_and_an_independent_variable_change_no_verdict(seed, variance):
    case = planted(seed, 8)
    assert outcomes(case.beside(variance).permuted(seed)) == {"verified"}
    assert outcomes(case.spoiled(0).beside(variance).permuted(seed)) == {"failed"}


@pytest.mark.parametrize("seed", range(2))
def test_interleaved_blocks_of_an_order_at_which_lapack_loses_small_entries(seed):
    parts = [planted(seed + 2 * k, 14, n=20) for k in range(3)]
    S, X, Z = (sl.block_diag(*(getattr(part, name) for part in parts)) for name in "SXZ")
    assert outcomes(Planted(S, X, Z, np.diag(Z), parts[0].keep).permuted(seed)) == {"verified"}


@pytest.mark.parametrize("squared", [True, False])
@pytest.mark.parametrize("factor", [1e-145, 1.0, 1e145])
@pytest.mark.parametrize("seed", range(2))
def test_extreme_scales_and_a_norm_as_the_objective(seed, factor, squared):
    case = planted(seed, 8).scaled(factor)
    assert outcomes(case, squared=squared) == {"verified"}
    assert "verified" not in outcomes(case.spoiled(0), squared=squared)


def test_terms_that_overflow_are_declined():
    X = cp.Variable((2, 2), PSD=True)
    S = np.diag([1, 1e200])
    X.save_value(S)
    report = verify(cp.Problem(cp.Minimize(cp.sum_squares(X - S))))
    assert outcome(report) == "undecided" and "overflow" in report.verdict


@pytest.mark.parametrize("seed", range(4))
def test_the_cross_check_says_what_it_cannot_resolve(seed):
    assert verify(planted(seed, 1).problem("scaled", duals=False)).ok
    report = verify(planted(seed, 12).spoiled(0).problem("scaled", duals=False))
    assert not report.ok
    assert report.failures or report["cross-check"].note.endswith(("entries", "inaccurate"))


@pytest.mark.parametrize("seed", range(4))
def test_a_spectral_term_passes_nothing_that_it_cannot_resolve(seed):
    assert verify(planted(seed, 1).problem("lambda_min"), against=None).ok
    assert not verify(planted(seed, 8).spoiled(0).problem("lambda_min"), against=None).ok


@pytest.mark.parametrize("spelling", ["plain", "scaled"])
def test_the_dual_of_a_cone_need_be_right_only_in_its_own_units(spelling):
    case = planted(13, 12)
    assert (np.diag(case.Z) / np.diag(case.X)).max() > 1e4
    for error, expected in (1e-7, "verified"), (1e-3, "failed"):
        inexact = replace(case, Z=(1 + error) * case.Z)
        assert outcome(verify(inexact.problem(spelling), against=None)) == expected


@pytest.mark.parametrize(
    "limit",
    [
        lambda X, S: X[0, 1] >= 1.5,
        lambda X, S: X[0, 0] + X[1, 1] <= 1.99,
        lambda X, S: cp.norm(X - np.diag(np.diag(S)), "fro") <= 0.5,
        lambda X, S: cp.max(cp.abs(X - np.diag(np.diag(S)))) <= 0.29,
    ],
)
def test_a_limit_on_small_variables_is_checked_beside_a_large_one(limit):
    S = sl.block_diag(SMALL, 1e12)
    X = cp.Variable((4, 4), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - S)), [limit(X, S)])
    X.save_value(S)
    set_dual(problem.constraints[0], np.array(0.0))
    assert "primal feasibility" in failed(verify(problem))


@pytest.mark.parametrize("shape", [(), (3, 3), (9, 9)])
@pytest.mark.parametrize("count", [1, 12])
def test_other_variables_of_the_problem_lend_no_units(count, shape):
    X = cp.Variable((3, 3), PSD=True)
    t = cp.Variable()
    others = [cp.Variable(shape, value=np.full(shape, 1e12)) for _ in range(count)]
    cost = cp.sum_squares(X - SMALL) + cp.square(t - 1)
    problem = cp.Problem(cp.Minimize(cost + sum(cp.sum_squares(Y - 1e12) for Y in others)))
    for in_matrix, in_scalar in (0, 0), (1e-4, 0), (0, 1e-4):
        X.value = SMALL + in_matrix
        t.value = 1 + in_scalar
        assert verify(problem, against=None).ok is (in_matrix == in_scalar)


@pytest.mark.parametrize("through", ["epigraph", "residual", "diagonal"])
def test_units_reach_through_other_variables(through):
    case = planted(0, 8)
    X = cp.Variable(case.S.shape, PSD=True)
    for error, expected in (0, "verified"), (1e-3, "failed"):
        X.save_value(case.spoiled(0, error).X)
        residual = X.value - case.S
        if through == "epigraph":
            cost = cp.Variable(value=np.sum(residual**2))
            link, dual = cp.sum_squares(X - case.S) <= cost, np.array(1.0)
        elif through == "residual":
            E = cp.Variable(X.shape, value=residual)
            cost = cp.sum_squares(E)
            link, dual = X - case.S == E, 2 * residual
        else:  # the matrix is right, and the copy of its smallest variance is not
            X.save_value(case.X)
            variances = np.diag(case.X)
            copy = cp.Variable(len(variances), value=variances + error * variances.min())
            cost = cp.sum_squares(X - case.S)
            link, dual = cp.diag(X) == copy, np.zeros(len(variances))
        set_dual(link, dual)
        assert outcome(verify(cp.Problem(cp.Minimize(cost), [link]), against=None)) == expected


@pytest.mark.parametrize("big", [1.0, 1e12])
@pytest.mark.parametrize("target", [0.0, -0.5])
def test_zero_variances_and_zero_covariances_may_hold_noise(target, big):
    S = sl.block_diag(SMALL, target, big)
    X = cp.Variable((5, 5), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - S)))
    noise = np.random.default_rng(0).uniform(-1, 1, (5, 5))
    X.save_value(np.maximum(S, 0) + 1e-8 * (noise + noise.T))
    assert verify(problem, against=None).ok
    X.save_value(sl.block_diag(SMALL, 1e-3, big))
    assert "stationarity" in failed(verify(problem, against=None))


def test_a_fit_whose_gradient_vanishes_far_from_the_optimum():
    M = np.vander(np.linspace(0, 1, 12), 7, increasing=True)  # its condition is 2e4
    C = sl.toeplitz(0.5 ** np.arange(7))
    X = cp.Variable((7, 7), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(M @ (X - C) @ M.T)))
    flattest = np.linalg.svd(M)[2][-1]
    for error, expected in (0, "verified"), (1e-7, "verified"), (1e-3, "failed"), (1, "failed"):
        X.save_value(C + error * np.outer(flattest, flattest))
        assert outcome(verify(problem, against=None)) == expected


@pytest.mark.parametrize("k", [1e3, 1e6, 1e9])
def test_a_chain_of_ratios_is_neither_infeasible_nor_unbounded(k):
    X = cp.Variable((3, 3), PSD=True)
    caps = [X[1, 1] <= k * X[0, 0], X[2, 2] <= k * X[1, 1]]
    bounded = cp.Problem(cp.Minimize(cp.square(X[0, 0] - 1) - X[2, 2]), caps)
    bounded.unpack(failure_solution(cp.UNBOUNDED))
    assert not verify(bounded).ok

    floors = [X[0, 0] >= 1, X[1, 1] >= k * X[0, 0], X[2, 2] >= k * X[1, 1]]
    feasible = cp.Problem(cp.Minimize(cp.sum_squares(X - SMALL)), floors)
    feasible.unpack(failure_solution(cp.INFEASIBLE))
    assert not verify(feasible).ok
    for power, floor in enumerate(floors):
        set_dual(floor, np.array(k**-power))
    assert not verify(feasible).ok

    infeasible = cp.Problem(cp.Minimize(0), [*floors, X[2, 2] <= k**2 / 2])
    infeasible.unpack(failure_solution(cp.INFEASIBLE))
    for constraint, power in zip(infeasible.constraints, (0, 1, 2, 2), strict=True):
        set_dual(constraint, np.array(k**-power))
    assert verify(infeasible, against=None).ok


def test_what_is_printed_encodes_in_cp1252():
    case = planted(1, 12)
    texts = [verify.__doc__]
    for problem in case.problem("plain"), case.spoiled(0).problem("scaled", duals=False):
        report = verify(problem)
        texts += [str(report), report.verdict]
    with pytest.raises(MemoryError, match="interior-point") as refusal:
        verify(problem, against=cp.CLARABEL, max_memory_gb=1e-9)
    "".join([*texts, str(refusal.value)]).encode("cp1252")
