"""With gaps, a named solver runs or is replaced aloud, and all attempts share one budget."""

import warnings

import cvxpy as cp
import numpy as np
import pytest

from cvxnear import FallbackWarning, NearestError, nearest_correlation
from cvxnear.solve import driver

from support.matrices import indefinite
from support.one_call import close

CHAIN = np.array([[1, 0.8, np.nan], [0.8, 1, 0.8], [np.nan, 0.8, 1]])
# Its only completions are singular, so the search for a definite one cannot finish.
SINGULAR = np.array(
    [[1, 0.5, np.nan, -0.5], [0.5, 1, 0.5, np.nan], [np.nan, 0.5, 1, 1], [-0.5, np.nan, 1, 1]]
)
INVALID = indefinite(8)
INVALID[0, 7] = INVALID[7, 0] = np.nan


def report_and_fallbacks(C, **arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        report = nearest_correlation(C, full_output=True, **arguments)
    return report, [str(w.message) for w in caught if w.category is FallbackWarning]


@pytest.mark.parametrize(
    ("solver", "C", "limits"),
    [
        ("NEWTON", CHAIN, {}),
        ("PADM", CHAIN, {}),
        ("PADM", CHAIN, {"upper": {(0, 2): 0.5}}),
        ("PADM", INVALID, {}),
    ],
)
def test_a_named_solver_that_can_fill_the_gaps_does(solver, C, limits):
    report, fallbacks = report_and_fallbacks(C, solver=solver, fallback=False, **limits)
    assert report.route == solver and not fallbacks


@pytest.mark.parametrize(
    ("solver", "C", "limits"),
    [
        ("AMA", CHAIN, {}),
        ("AMA", CHAIN, {"decimals": 1, "min_eig": 0.1}),
        ("PROCRUSTES", INVALID, {}),
        ("NEWTON", CHAIN, {"upper": {(0, 2): 0.5}}),
        ("NEWTON", INVALID, {}),
    ],
)
def test_one_that_cannot_warns_once_or_raises(solver, C, limits):
    report, fallbacks = report_and_fallbacks(C, solver=solver, **limits)
    automatic, _ = report_and_fallbacks(C, **limits)
    assert len(fallbacks) == 1 and fallbacks[0].startswith(f"{solver} cannot take")
    assert report.route == automatic.route
    close(report.matrix, automatic.matrix)
    with pytest.raises(cp.SolverError, match=f"{solver} cannot take this model, and fallback"):
        nearest_correlation(C, solver=solver, fallback=False, **limits)


@pytest.mark.parametrize("C", [SINGULAR, INVALID])
@pytest.mark.parametrize("max_iters", [1, 2, 7])
def test_the_attempts_share_max_iters_and_the_clock(C, max_iters, monkeypatch):
    iterations, seconds_gone = [], []

    def counted(models, options, warm, spent, solve=driver.solve):
        (result,) = solve(models, options, warm, spent)
        iterations.append(len(result.history))
        seconds_gone.append((spent, result.seconds))
        return [result]

    monkeypatch.setattr(driver, "solve", counted)
    with pytest.raises(NearestError, match="did not converge") as caught:
        nearest_correlation(C, solver="PADM", max_iters=max_iters)
    assert caught.value.report.iterations == sum(iterations) == max_iters
    assert seconds_gone[-1][0] >= sum(seconds for _, seconds in seconds_gone[:-1])
