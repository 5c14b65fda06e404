"""Atoms are recognised by their class, whatever its name."""

import cvxpy as cp
import pytest

import cvxnear
from cvxnear.expressions import kinds
from cvxnear.expressions.footprint import conic_bytes

from support.matrices import SMALL
from support.problems import three_by_three

C = SMALL


@pytest.fixture
def renamed(monkeypatch):
    """A CVXPY in which every known class has another name, and `cp.huber` is a function."""
    huber = type(cp.huber(0))
    names = {known: known.__name__ for known in kinds._kinds()}
    for known, name in names.items():
        known.__name__ = f"{name.title()}Atom"
    monkeypatch.setattr(cp, "huber", lambda x, M=1: huber(x, M))
    kinds._kinds.cache_clear()
    yield
    for known, name in names.items():
        known.__name__ = name
    kinds._kinds.cache_clear()


def test_atoms_are_matched_by_class(request):
    def build():
        return three_by_three(
            lambda X: cp.sum(cp.huber(C @ X, 0.3)), lambda X: [cp.lambda_max(X) <= 1.8]
        )

    value, size = build().solve(cp.CLARABEL), conic_bytes(build(), cp.CLARABEL)
    request.getfixturevalue("renamed")
    assert type(cp.huber(0)).__name__.endswith("Atom")
    assert build().solve(solver="AUTO", fallback=False) == pytest.approx(value, rel=1e-6)
    assert conic_bytes(build(), cp.CLARABEL) == size


def test_a_subclass_gets_no_match_even_under_the_same_name():
    huber = type(cp.huber(0))
    lookalike = type(huber.__name__, (huber,), {"__module__": huber.__module__})
    assert cvxnear.explain(three_by_three(lambda X: cp.sum(lookalike(X)))).route == "SCS"


@pytest.mark.parametrize("length", range(12, 26))
def test_a_shortened_constraint_does_not_show_half_of_its_relation(length):
    long, short = cp.Variable(name="x" * 80), cp.Variable(name="y" * length)
    assert " = " not in kinds.describe(long <= short)
