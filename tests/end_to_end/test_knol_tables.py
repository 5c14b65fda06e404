"""Every method reproduces Tables 2 and 3 of Knol and ten Berge (1989) to the printed digit."""

import knol_ten_berge as paper
import numpy as np
import pytest

import cvxnear

ROWS = [*paper.PRINTED, (0.0, 1), (0.05, 1)]  # n₁ = 0 and n₁ = 1 share a printed row


@pytest.mark.parametrize("solver", ["PADM", "AMA", "PAMA", "PROCRUSTES", "NEWTON"])
@pytest.mark.parametrize(("floor", "n1"), ROWS)
def test_printed_figures(solver, floor, n1):
    value, residuals = paper.PRINTED[floor, 0 if n1 == 1 else n1]
    problem = paper.model(paper.DE_LEEUW, n1, floor)
    problem.solve(solver=getattr(cvxnear, solver), fallback=False)
    assert (problem.status, problem.solver_stats.extra_stats.route) == ("optimal", solver)
    assert f"{problem.value:.6f}" == f"{value:.6f}"
    np.testing.assert_array_equal(
        np.round(paper.thousandths(problem)), paper.lower_triangle(residuals)
    )


def test_the_certificate_rejects_a_feasible_matrix_that_is_not_nearest():
    shrunk = 0.9 * paper.DE_LEEUW + 0.1 * np.eye(6)
    assert np.linalg.eigvalsh(shrunk)[0] > 0
    assert paper.least_eigenvalue_of_b22(shrunk, paper.DE_LEEUW, 0) < -1e-3


def test_quick_experiment(capsys):
    paper.main(["--quick"])
    certificates = capsys.readouterr().out.split("\n\n")[1].splitlines()[2:]
    assert [row.split("|")[3].strip() for row in certificates] == ["3 of 3"] * 3
