"""Every method against an independent solver, on each model of the catalogue that it takes."""

import cvxpy as cp
import pytest

import cvxnear

from support.catalogue import CORE, EMBEDDED, INFEASIBLE, LOOKALIKE
from support.comparison import disagreement
from support.problems import METHODS, assert_agrees

NATIVE = CORE | INFEASIBLE | EMBEDDED


def takes(solver, name):
    return solver in ("PADM", "AUTO") or cvxnear.explain(NATIVE[name](), solver).route == solver


@pytest.mark.parametrize(
    ("solver", "name"), [(s, n) for s in METHODS for n in NATIVE if takes(s, n)]
)
def test_native(solver, name):
    problem = assert_agrees(NATIVE[name], getattr(cvxnear, solver))
    assert problem.status == (cp.INFEASIBLE if name in INFEASIBLE else cp.OPTIMAL)


@pytest.mark.parametrize(
    ("solver", "least"), [("NEWTON", 32), ("AMA", 35), ("PAMA", 35), ("PROCRUSTES", 20)]
)
def test_each_method_takes_its_share(solver, least):
    assert sum(takes(solver, name) for name in CORE) >= least


@pytest.mark.parametrize("name", CORE | INFEASIBLE)
def test_printed_iteration(name):
    assert_agrees(NATIVE[name], cvxnear.PADM, r=-0.4, s=-0.4)


@pytest.mark.filterwarnings("ignore::cvxnear.FallbackWarning")
@pytest.mark.parametrize("name", LOOKALIKE)
def test_lookalike(name):
    assert disagreement(LOOKALIKE[name], cvxnear.PADM) is None
