"""Draw one set of axes."""

import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes

from cvxnear.linalg import Array
from cvxnear.plot.duals import DOWN, GENERAL, UP, ActiveRows

RED = "#b2182b"
BLUE = "#2166ac"
GREY = "#8c8c8c"
COLOURS = {UP: RED, DOWN: BLUE, GENERAL: GREY}
LEGEND = {UP: "holds an entry up", DOWN: "holds an entry down", GENERAL: "other"}
MOST_TICKS = 25  # labels along an axis; more would overlap
LARGEST_WRITTEN_ORDER = 10  # in a larger heat map a number does not fit its cell
MOST_BARS = 15  # more would be too thin to label
FEWEST_BAR_SLOTS = 6  # so that one or two bars do not fill the panel
LONGEST_LABEL = 22  # characters; a longer label would squeeze the panel
MOST_LARGE_MARKERS = 40  # eigenvalues; more need small markers
FAINT_RATIO = 20  # an entry this many times below the largest is too faint to need its number
DARK_SHARE = 0.6  # of the largest entry: on a darker cell the number is white
FIXED_POINT_RANGE = 1e-3, 1e4  # within it, a number fits its cell without an exponent
ZERO_EIGENVALUE = 1e-12  # of the largest: the rounding error that a decomposition leaves of a zero
DOMINANT_RATIO = 20  # an eigenvalue this many times the typical one flattens a linear axis
NEGLIGIBLE_SHARE = 1e-9  # of the largest: typical eigenvalues this small are only zeros
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}  # a "$" in a label is a dollar


def shorten_labels(names: Sequence[str]) -> list[str]:
    """Cut the middle out of long labels, because they often differ only at the end."""
    half = LONGEST_LABEL // 2
    return [
        name if len(name) <= LONGEST_LABEL else f"{name[:half]}…{name[1 - half :]}"
        for name in names
    ]


def heat_map(axes: Axes, values: Array, names: list[str], caption: str) -> None:
    """Draw a matrix from blue (negative) through white to red, with NaN in grey."""
    largest = np.abs(values[np.isfinite(values)]).max(initial=0) or 1.0
    colours = mpl.colors.LinearSegmentedColormap.from_list("", [BLUE, "white", RED])
    image = axes.imshow(values, colours.with_extremes(bad="#cccccc"), vmin=-largest, vmax=largest)
    axes.figure.colorbar(image, ax=axes, label=caption, shrink=0.8)
    ticks = range(0, len(names), math.ceil(len(names) / MOST_TICKS))
    tick_labels = [names[k] for k in ticks]
    slant: dict[str, Any] = {}
    if max(map(len, tick_labels)) > 2:
        slant = {"rotation": 60, "ha": "right", "rotation_mode": "anchor"}
    axes.set_xticks(ticks, tick_labels, fontsize=8, **slant, **LITERAL)
    axes.set_yticks(ticks, tick_labels, fontsize=8, **LITERAL)
    if len(names) <= LARGEST_WRITTEN_ORDER:
        _write_values(axes, values, largest)


def _write_values(axes: Axes, values: Array, largest: float) -> None:
    """Write each entry that is not faint in its cell, with two digits for the largest."""
    decimals = max(0, 1 - math.floor(math.log10(largest)))
    low, high = FIXED_POINT_RANGE
    number_format = f".{decimals}f" if low <= largest < high else ".0e"
    for i, j in np.argwhere(np.abs(values) >= largest / FAINT_RATIO):
        text = format(values[i, j], number_format)
        colour = "white" if abs(values[i, j]) > DARK_SHARE * largest else "black"
        axes.text(j, i, text, ha="center", va="center", fontsize=7, color=colour)


def spectra(axes: Axes, before: Array, after: Array) -> None:
    """Plot the eigenvalues of both matrices in falling order, on a log scale if one dominates."""
    old = _falling_eigenvalues(before)
    new = _falling_eigenvalues(after)
    positions = np.arange(1, len(old) + 1)
    size = 6 if len(old) <= MOST_LARGE_MARKERS else 2.5
    largest = max(np.abs(old).max(), np.abs(new).max())
    negative_count = np.count_nonzero(old < -ZERO_EIGENVALUE * largest)
    axes.axhline(0, color="black", linewidth=0.6)
    label = f"before: smallest {old[-1]:.3g}, {negative_count} negative"
    axes.plot(positions, old, "o", color=RED, fillstyle="none", markersize=size + 2, label=label)
    smallest = 0.0 if abs(new[-1]) < ZERO_EIGENVALUE * largest else new[-1]
    label = f"after: smallest {smallest:.3g}"
    axes.plot(positions, new, ".-", color=BLUE, markersize=size, label=label)
    typical = max(-old[-1], float(np.median(np.abs(old))))
    if largest > DOMINANT_RATIO * typical > NEGLIGIBLE_SHARE * largest:
        axes.set_yscale("symlog", linthresh=10.0 ** round(math.log10(typical)))
    axes.xaxis.set_major_locator(mpl.ticker.MaxNLocator(integer=True))
    axes.set(title="Spectrum", xlabel="position", ylabel="eigenvalue")
    axes.legend(loc="upper right")


def _falling_eigenvalues(matrix: Array) -> Array:
    """The eigenvalues of the matrix's Hermitian part, the largest first."""
    return np.linalg.eigvalsh((matrix + matrix.conj().T) / 2)[::-1]


def dual_map(axes: Axes, constraints: list[ActiveRows], names: list[str]) -> None:
    """Draw the sum of the signed duals on each entry. An entry without any shows its mirror's."""
    values = np.zeros((len(names), len(names)))
    for active in constraints:
        on_entries = active.subset(active.directions != GENERAL)
        np.add.at(values, tuple(on_entries.indices.T), on_entries.directions * on_entries.sizes)
    heat_map(axes, np.where(values == 0, values.T, values), names, "dual (red: holds the entry up)")


class DualBar(NamedTuple):
    """One row's dual, in a bar chart."""

    label: str
    length: float
    direction: int
    is_first: bool  # it is the largest dual of its constraint


def _choose_bars(constraints: list[ActiveRows], names: list[str]) -> list[DualBar]:
    """Choose each constraint's largest dual, then the largest of the rest, and sort them by size.

    An entry and its mirror image get only one bar.
    """
    bars: dict[Hashable, DualBar] = {}
    for active in constraints:
        largest_first = np.argsort(-active.sizes, kind="stable")[: 2 * MOST_BARS]
        for rank, k in enumerate(largest_first):
            direction = active.directions[k]
            row = k if direction == GENERAL else tuple(sorted(active.indices[k]))
            bar = DualBar(active.label(k, names), active.sizes[k], direction, rank == 0)
            bars.setdefault((active.name, row), bar)
    chosen = sorted(bars.values(), key=lambda bar: (not bar.is_first, -bar.length))[:MOST_BARS]
    return sorted(chosen, key=lambda bar: -bar.length)


def dual_bars(axes: Axes, constraints: list[ActiveRows], names: list[str]) -> None:
    """Draw the largest duals as horizontal bars, coloured by the direction in which they push."""
    labels, lengths, directions, _ = zip(*_choose_bars(constraints, names), strict=True)
    positions = range(len(lengths))
    axes.barh(positions, lengths, color=[COLOURS[direction] for direction in directions])
    axes.set_yticks(positions, labels, fontsize=8, **LITERAL)
    bottom = max(len(lengths), FEWEST_BAR_SLOTS)
    axes.set(title="Largest duals", xlabel="size of the dual", ylim=(bottom, -1))
    patches = [
        mpl.patches.Patch(color=COLOURS[direction], label=text)
        for direction, text in LEGEND.items()
        if direction in directions
    ]
    axes.legend(handles=patches, loc="lower right", fontsize=8)


def message(axes: Axes, text: str) -> None:
    """Show only this text, in place of a plot."""
    axes.text(0.5, 0.5, text, ha="center", va="center", transform=axes.transAxes, **LITERAL)
    axes.set_axis_off()
