"""The examples run, and their answers are right."""

import importlib
import re

import pytest

from support.comparison import compare
from support.problems import assert_optimal


@pytest.mark.parametrize("name", ["stress_test", "term_structure"])
def test_example_agrees_with_a_conic_solver(name):
    example = importlib.import_module(name)
    assert compare(example.build, example.main()) is None


def test_the_duals_of_the_stress_test_are_marginal_costs(monkeypatch):
    example = importlib.import_module("stress_test")
    problem, views = example.main(), example.VIEWS
    before = example.build().solve(solver="SCS", eps=1e-11)
    for k, (i, j, sign, level) in enumerate(views):
        monkeypatch.setattr(
            example, "VIEWS", [*views[:k], (i, j, sign, level + sign * 1e-5), *views[k + 1 :]]
        )
        rise = example.build().solve(solver="SCS", eps=1e-11) - before
        assert rise / 1e-5 == pytest.approx(problem.constraints[k].dual_value, rel=1e-2)


def test_the_sparse_estimate_makes_a_safer_portfolio():
    example = importlib.import_module("sparse_portfolio")
    problem = example.main()
    assert_optimal(problem)
    ours, naive = map(example.minimum_variance, (problem.var_dict["X"].value, example.SAMPLE))
    assert ours @ example.TRUTH @ ours < naive @ example.TRUTH @ naive


def test_demo(capsys):
    importlib.import_module("demo").main(n=30)
    assert "cost of 0.002760" in capsys.readouterr().out


def test_xu_experiments(capsys):
    importlib.import_module("xu").main(["--quick"])
    assert len(re.findall(r"\| 20 \|", capsys.readouterr().out)) == 8


def test_bitterlich_experiments(tmp_path, capsys):
    for package in ("matplotlib", "skimage", "sklearn"):
        pytest.importorskip(package)
    import bitterlich

    bitterlich.main(["--quick", "--out", str(tmp_path)])  # exits if an optimum is not CVXPY's
    assert "not reached" not in capsys.readouterr().out
    assert len(list(tmp_path.glob("bitterlich_*.png"))) == 2
