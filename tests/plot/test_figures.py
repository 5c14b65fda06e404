"""What the figures show, read back from their artists."""

import cvxpy as cp
import numpy as np
import pytest

import cvxnear

from support.matrices import indefinite
from support.one_call import N, W, close, pair, reference

pytest.importorskip("matplotlib").use("Agg")
plt = pytest.importorskip("matplotlib.pyplot")
LABELS = ["$a_$", "<b>", r"$\nope$", "US$", "a very long name that would crowd the figure", "f"]


@pytest.fixture(autouse=True)
def render_and_close():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def report(C=None, **arguments):
    return cvxnear.nearest_correlation(
        indefinite(N) if C is None else C, full_output=True, **arguments
    )


def solved(extra=lambda X: [], error=lambda X: X - indefinite(N), solver=cvxnear.AUTO):
    X = cp.Variable((N, N), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(error(X)) / 2), [cp.diag(X) == 1, *extra(X)])
    problem.solve(solver=solver, eps=1e-8)
    return problem


def image(figure):
    return figure.axes[0].images[0].get_array().filled(np.nan)


def ticks(axes):
    return [label.get_text() for label in axes.get_yticklabels()]


def test_convergence_draws_the_history():
    problem = solved(solver=cvxnear.PADM)
    primal, dual = cvxnear.plot.convergence(problem).axes[0].lines
    history = problem.solver_stats.extra_stats.history
    close(np.nan_to_num(primal.get_ydata()), [line.primal for line in history], 0)
    close(np.nan_to_num(dual.get_ydata()), [line.dual for line in history], 0)


def test_nothing_to_show():
    unchanged = report(np.eye(3))
    assert "no iterations" in cvxnear.plot.convergence(unchanged).axes[0].texts[0].get_text()
    assert "No constraint" in cvxnear.plot.binding(unchanged).axes[0].texts[0].get_text()
    close(image(cvxnear.plot.changes(unchanged)), 0)


@pytest.mark.parametrize("result", [report, solved, lambda: solved(solver=cp.SCS)])
def test_changes(result):
    C, X = indefinite(N), reference(indefinite(N))
    figure = cvxnear.plot.changes(result(), labels=LABELS)
    close(image(figure), X - C)
    assert ticks(figure.axes[0])[:4] == LABELS[:4]
    _, before, after = figure.axes[1].lines
    close(before.get_ydata(), np.linalg.eigvalsh(C)[::-1])
    close(after.get_ydata(), np.linalg.eigvalsh(X)[::-1])


def test_the_target_is_found_under_two_sided_weights():
    root = np.diag(W) + 0.1
    problem = solved(error=lambda X: root @ (X - indefinite(N)) @ root)
    close(image(cvxnear.plot.changes(problem)), problem.variables()[0].value - indefinite(N))


def test_a_frame_gives_its_labels_and_its_gaps():
    pd = pytest.importorskip("pandas")
    gaps = pair(0, 1, True, False) | pair(1, 0, True, False)
    figure = cvxnear.plot.changes(report(pd.DataFrame(indefinite(N), LABELS, LABELS).mask(gaps)))
    assert np.array_equal(np.isnan(image(figure)), gaps)
    assert ticks(figure.axes[0])[:4] == LABELS[:4]


@pytest.mark.parametrize(
    "result",
    [
        lambda: report(lower=-0.3, upper=0.3),
        lambda: solved(lambda X: [X >= -0.3, 0.3 + np.eye(N) >= X]),
    ],
)
def test_binding_marks_the_entries_at_their_bounds(result):
    X = reference(indefinite(N), extra=lambda X: [X >= -0.3, 0.3 + np.eye(N) >= X])
    expected = np.isclose(X, -0.3).astype(int) - np.isclose(X, 0.3)
    figure = cvxnear.plot.binding(result(), labels=LABELS)
    assert np.array_equal(np.sign(image(figure)), expected)
    assert len(figure.axes[1].patches) == np.count_nonzero(expected) // 2


def test_binding_ranks_general_constraints_and_omits_slack_ones():
    problem = solved(lambda X: [cp.sum(X) <= 1, X[0, 1] <= 5, X[2, 0] >= 0.2, cp.norm(X[1]) <= 1.1])
    bars = cvxnear.plot.binding(problem).axes[1]
    shown = dict(zip(ticks(bars), (bar.get_width() for bar in bars.patches), strict=True))
    duals = [constraint.dual_value for constraint in problem.constraints]
    expected = {"constraint 1": duals[1], "constraint 3: 2, 0": duals[3], "constraint 4": duals[4]}
    assert shown == pytest.approx(expected)


def test_an_infeasible_report_shows_its_conflict():
    with pytest.raises(cvxnear.NearestError) as caught:
        report(lower=pair(1, 2, 0.5, np.nan), upper=0.4)
    assert set(ticks(cvxnear.plot.binding(caught.value.report).axes[1])) == {
        "lower: 1, 2",
        "upper: 1, 2",
    }
    with pytest.raises(ValueError, match="infeasible"):
        cvxnear.plot.changes(caught.value.report)


@pytest.mark.parametrize("name", ["convergence", "changes", "binding"])
def test_wrong_input(name):
    with pytest.raises(TypeError, match="full_output=True"):
        getattr(cvxnear.plot, name)(np.eye(2))
    with pytest.raises(ValueError, match="not been solved"):
        getattr(cvxnear.plot, name)(cp.Problem(cp.Minimize(0)))


def test_a_complex_matrix_with_a_blank_variable():
    phases = np.exp(1j * np.arange(N))
    S = indefinite(N) * np.outer(phases, phases.conj())
    S[1] = S[:, 1] = np.nan
    result = cvxnear.nearest_covariance(S, fixed=pair(0, 2, True, False), full_output=True)
    live = np.ix_(*[np.arange(N) != 1] * 2)
    after = cvxnear.plot.changes(result).axes[1].lines[-1].get_ydata()
    close(after, np.linalg.eigvalsh(result.matrix[live])[::-1])
    (bar,) = cvxnear.plot.binding(result).axes[1].patches
    close(bar.get_width(), abs(result.duals["fixed"][0, 2]))
