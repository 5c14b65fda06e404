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

ONE_PANEL, TWO_PANELS = (6, 4), (11, 4.8)  # inches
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
    steps, marker = np.arange(1, len(history) + 1), "o" if len(history) <= MOST_MARKERS else ""
    colours = {"primal": panels.BLUE, "dual": panels.RED}
    for values, (name, colour) in zip(history.T, colours.items(), strict=False):
        label = f"{name} residual" if values.any() else f"{name} residual: zero throughout"
        shown = np.where(values > 0, values, np.nan)
        axes.plot(steps, shown, color=colour, marker=marker, markersize=4, label=label)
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
    names = panels.shortened(sources.names(labels, len(after), before))
    before = np.asarray(before, dtype=after.dtype)
    change = np.abs(after - before) if np.iscomplexobj(after) else after - before
    missing = np.isnan(before)
    figure, (left, right) = plt.subplots(1, 2, figsize=TWO_PANELS, layout="constrained")
    panels.heat_map(left, change, names, "after − before")
    left.set_title("Change (grey: no input)" if missing.any() else "Change")
    filler = np.diag(after.diagonal())
    panels.spectra(right, np.where(missing, filler, before), after)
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
        names = sources.names(labels, len(result.input), result.input)
        found = list(duals.of_report(result))
    else:
        variable = sources.matrix_variable(result, variable)
        names = sources.names(labels, variable.shape[0])
        found = list(duals.of_problem(result, variable))
    rest = [active.off_diagonal() for active in found]
    found = rest if any(f.strengths.size and not f.is_cone for f in rest) else found
    names = panels.shortened(names)
    on_entries = any(active.directions.any() for active in found)
    size = TWO_PANELS if on_entries else ONE_PANEL
    figure, axes = plt.subplots(
        1, 1 + on_entries, figsize=size, layout="constrained", squeeze=False
    )
    if on_entries:
        panels.dual_map(axes[0, 0], found, names)
        verb = "conflict" if result.status.startswith("infeasible") else "bind"
        axes[0, 0].set_title(f"Where constraints {verb}")
    if any(active.strengths.size for active in found):
        panels.dual_bars(axes[0, -1], found, names)
    else:
        panels.message(axes[0, -1], "No constraint binds, other than the cone.")
    return figure
