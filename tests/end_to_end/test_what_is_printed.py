"""Reports, the iteration table and `help`."""

import doctest
import inspect
import io
import pydoc

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import cvxnear
from cvxnear.runtime.streams import show

from support.matrices import SMALL, pairwise, valid
from support.problems import METHODS, nearest, solve
from support.processes import run_python

FUNCTIONS = [name for name in cvxnear.__all__ if inspect.isfunction(getattr(cvxnear, name))]
OF_MODULES = ["plot.binding", "plot.changes", "plot.convergence", "two_block.solve"]


def test_a_report_leads_with_what_was_wrong_and_what_moved():
    report = cvxnear.nearest_correlation(SMALL, min_eig=0.01, full_output=True)
    first, second, *_ = str(report).splitlines()
    assert f"eigenvalue  {np.linalg.eigvalsh(SMALL)[0]:.3g} before, 0.01 after" in first
    assert f"0/1: 0.9 -> {report.matrix[0, 1]:.4g}" in second
    assert np.abs(report.matrix - SMALL).argmax() == 1


@pytest.mark.parametrize(
    ("C", "arguments"), [(valid(4), {"upper": 0.0, "lower": 0.0}), (1.005 * valid(4), {})]
)
def test_a_matrix_that_moved_is_not_called_unchanged(C, arguments):
    report = cvxnear.nearest_correlation(C, **arguments, full_output=True)
    problem, _ = nearest(C, lambda X: [X[0, 1] == 0] * len(arguments))
    for shown in (report, cvxnear.explain(problem), solve(problem)):
        assert shown.route == "UNCHANGED" and "UNCHANGED" not in str(shown) + shown._repr_html_()
    assert "UNCHANGED" in str(cvxnear.nearest_correlation(valid(4), full_output=True))


@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "ascii"])
def test_everything_prints_in_a_narrow_encoding(encoding, monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr("sys.stdout", stream)
    labels = ["金", "b", "c"]
    print(cvxnear.nearest_correlation(pd.DataFrame(SMALL, labels, labels), full_output=True))
    X = cp.Variable((3, 3), PSD=True, name="金")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - SMALL)), [cp.diag(X) == 1, X[0, 1] >= 2])
    report = solve(problem)
    print(report, *report.conflicts, cvxnear.explain(problem), cvxnear.relax(problem))
    stream.seek(0)
    printed = stream.read()
    assert "\\u91d1/b: 0.9 -> " in printed and "\\u91d1[0, 1]" in printed
    assert ("3 × 3" if encoding == "cp1252" else "3 x 3") in printed


def test_verbose_output_loses_no_line_to_the_encoding(monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), "cp1252")
    monkeypatch.setattr("sys.stdout", stream)
    show("σ ≥ 1")
    assert stream.buffer.getvalue().strip() == b"\\u03c3 >= 1"


def test_a_report_fits_a_windows_log_beside_a_console_in_utf_8(tmp_path):
    report = cvxnear.nearest_correlation(SMALL, full_output=True)
    assert (tmp_path / "log").write_text(str(report), "cp1252")


@pytest.mark.parametrize("seed", range(4))
def test_no_residual_is_a_placeholder(seed):
    report = cvxnear.nearest_correlation(pairwise(60, seed), full_output=True)
    assert not {line.primal for line in report.history} & {1e-7, 2e-7}


@pytest.mark.parametrize("C", [np.eye(3), SMALL, [np.eye(3), np.eye(2)]])
def test_verbose_always_says_something(C, capsys):
    cvxnear.nearest_correlation(C, verbose=True)
    assert "optimal" in capsys.readouterr().out


@pytest.mark.parametrize(
    "name", ["", *METHODS, *FUNCTIONS, *OF_MODULES, "features.FeatureSelector"]
)
def test_help_shows_an_example_that_runs(name, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "Agg")
    thing, shown = pydoc.locate(f"cvxnear.{name}"), io.StringIO()
    pydoc.Helper(output=shown)(thing)
    assert ">>>" in shown.getvalue()
    if name == "register":  # it changes the process
        run_python(f"import cvxpy as cp, cvxnear\n{doctest.script_from_examples(thing.__doc__)}")
        return
    names = {"cp": cp, "np": np, "cvxnear": cvxnear}
    example = doctest.DocTestParser().get_doctest(thing.__doc__, names, name, None, 0)
    assert not doctest.DocTestRunner(verbose=False).run(example).failed


def test_the_version_is_that_of_the_distribution():
    from importlib.metadata import version

    assert cvxnear.__version__ == version("cvxnear")
