"""The three figures. Each takes a one-call report or a solved problem, and returns a Figure."""

from collections.abc import Hashable, Sequence

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from cvxnear.nearest.nearest_report import NearestReport
from cvxnear.plot import duals, panels, sources
from cvxnear.reporting.report import Report

Labels = Sequence[Hashable] | None

ONE_PANEL = 6, 4  # width and height, in inches
TWO_PANELS = 11, 4.8
MOST_MARKERS = 50  # on a line; more would run together


def convergence(result: Report | cp.Problem) -> Figure:
    """The primal and dual residuals at each iteration.

    Examples
    --------
    >>> C = [[1, 1, 0], [1, 1, 1], [0, 1, 1]]
    >>> report = cvxnear.nearest_correlation(C, upper=0.7, full_output=True)
    >>> figure = cvxnear.plot.convergence(report)
    """
    report = sources.report_of(result)
    figure, axes = plt.subplots(figsize=ONE_PANEL, layout="constrained")
    axes.set_title(f"{report.route}: {report.status} after {report.iterations} iterations")
    if not report.history:
        panels.message(axes, "This route records no iterations.")
        return figure
    history = np.array(report.history)
    iterations = np.arange(1, len(history) + 1)
    marker = "o" if len(history) <= MOST_MARKERS else ""
    colours = {"primal": panels.BLUE, "dual": panels.RED}
    for values, (name, colour) in zip(history.T, colours.items(), strict=False):
        label = f"{name} residual" if values.any() else f"{name} residual: zero throughout"
        shown = np.where(values > 0, values, np.nan)  # a log scale has no zero
        axes.plot(iterations, shown, color=colour, marker=marker, markersize=4, label=label)
    axes.set(xlabel="iteration", ylabel="residual, relative to the data")
    axes.set_yscale("log" if history[:, :2].any() else "linear")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.grid(alpha=0.3)
    axes.legend()
    return figure


def changes(
    result: NearestReport | cp.Problem,
    *,
    labels: Labels = None,
    variable: cp.Variable | None = None,
    before: ArrayLike | None = None,
) -> Figure:
    """A heat map of the change in each entry, and the spectrum before and after.

    For a problem, `variable` is by default its largest square one, and `before` the matrix that
    the objective pulls it towards. Missing entries are grey, and count as zero in the spectrum.

    Examples
    --------
    >>> C = [[1, 1, 0], [1, 1, 1], [0, 1, 1]]
    >>> report = cvxnear.nearest_correlation(C, upper=0.7, full_output=True)
    >>> figure = cvxnear.plot.changes(report)
    """
    before, after = sources.before_and_after(result, variable, before)
    labels = getattr(result, "labels", None) if labels is None else labels
    names = panels.shorten_labels(sources.row_names(labels, len(after), before))
    before = np.asarray(before, dtype=after.dtype)
    change = np.abs(after - before) if np.iscomplexobj(after) else after - before
    missing = np.isnan(before)
    figure, (left, right) = plt.subplots(1, 2, figsize=TWO_PANELS, layout="constrained")
    panels.heat_map(left, change, names, "after − before")
    left.set_title("Change (grey: no input)" if missing.any() else "Change")
    without_gaps = np.where(missing, np.diag(after.diagonal()), before)
    (present,) = np.nonzero(~np.isnan(after.diagonal()))
    block = np.ix_(present, present)
    panels.spectra(right, without_gaps[block], after[block])
    return figure


def binding(
    result: NearestReport | cp.Problem,
    *,
    labels: Labels = None,
    variable: cp.Variable | None = None,
) -> Figure:
    """Where the constraints bind, and the largest duals. If infeasible, where they conflict.

    Equalities on the diagonal are left out, unless nothing else binds.

    Examples
    --------
    >>> C = [[1, 1, 0], [1, 1, 1], [0, 1, 1]]
    >>> report = cvxnear.nearest_correlation(C, upper=0.7, full_output=True)
    >>> figure = cvxnear.plot.binding(report)
    """
    sources.require_result(result)
    if isinstance(result, NearestReport):
        labels = result.labels if labels is None else labels
        names = sources.row_names(labels, result.input.shape[0], result.input)
        constraints = list(duals.active_in_report(result))
    else:
        variable = sources.matrix_variable(result, variable)
        names = sources.row_names(labels, variable.shape[0])
        constraints = list(duals.active_in_problem(result, variable))
    off_diagonal = [active.off_diagonal() for active in constraints]
    if any(active.sizes.size and not active.is_cone for active in off_diagonal):
        constraints = off_diagonal
    names = panels.shorten_labels(names)
    if any(active.directions.any() for active in constraints):  # some bind on single entries
        figure, (map_axes, bar_axes) = plt.subplots(1, 2, figsize=TWO_PANELS, layout="constrained")
        panels.dual_map(map_axes, constraints, names)
        verb = "conflict" if result.status.startswith("infeasible") else "bind"
        map_axes.set_title(f"Where constraints {verb}")
    else:
        figure, bar_axes = plt.subplots(figsize=ONE_PANEL, layout="constrained")
    if any(active.sizes.size for active in constraints):
        panels.dual_bars(bar_axes, constraints, names)
    else:
        panels.message(bar_axes, "No constraint binds, other than the cone.")
    return figure
