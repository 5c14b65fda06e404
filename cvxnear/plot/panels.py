"""Draw one set of axes."""

import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes

from cvxnear.linalg import Array
from cvxnear.plot.duals import DOWN, GENERAL, UP, ActiveRows

RED, BLUE, GREY = "#b2182b", "#2166ac", "#8c8c8c"
KINDS = {
    UP: (RED, "holds an entry up"),
    DOWN: (BLUE, "holds an entry down"),
    GENERAL: (GREY, "other"),
}
# As many as stay legible in one panel.
MOST_TICKS, MOST_WRITTEN, MOST_BARS, LONGEST_LABEL, MOST_LARGE_MARKERS = 25, 10, 15, 22, 40
FADED = 20  # an entry this many times below the largest is too faint to need its number
DARK = 0.6  # of the largest: on a darker cell the number is white
FIXED_FROM, FIXED_BELOW = 1e-3, 1e4  # in this range a number fits its cell without an exponent
ZERO_EIGENVALUE = 1e-12  # of the largest: what a decomposition leaves of a zero
# The axis is logarithmic if the largest eigenvalue would flatten the rest, unless those are zero.
DOMINANT, FLAT = 20, 1e-9
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}  # a "$" in a label is a dollar


def shortened(names: Sequence[str]) -> list[str]:
    """Long labels lose their middle, because they often differ only at the end."""
    half = LONGEST_LABEL // 2
    return [s if len(s) <= LONGEST_LABEL else f"{s[:half]}…{s[1 - half :]}" for s in names]


def heat_map(axes: Axes, values: Array, names: list[str], caption: str) -> None:
    """Zero is white, and NaN is grey."""
    sizes = np.abs(values[np.isfinite(values)])
    limit = sizes.max(initial=0) or 1.0
    colours = mpl.colors.LinearSegmentedColormap.from_list("", [BLUE, "white", RED])
    image = axes.imshow(values, colours.with_extremes(bad="#cccccc"), vmin=-limit, vmax=limit)
    axes.figure.colorbar(image, ax=axes, label=caption, shrink=0.8)
    ticks = range(0, len(names), math.ceil(len(names) / MOST_TICKS))
    shown = [names[k] for k in ticks]
    slant: dict[str, Any] = {"rotation": 60, "ha": "right", "rotation_mode": "anchor"}
    slant = slant if max(map(len, shown)) > 2 else {}
    axes.set_xticks(ticks, shown, fontsize=8, **slant, **LITERAL)
    axes.set_yticks(ticks, shown, fontsize=8, **LITERAL)
    if len(names) <= MOST_WRITTEN:
        _write_values(axes, values, limit)


def _write_values(axes: Axes, values: Array, limit: float) -> None:
    decimals = max(0, 1 - math.floor(math.log10(limit)))
    for i, j in np.argwhere(np.abs(values) >= limit / FADED):
        value = values[i, j]
        text = f"{value:.{decimals}f}" if FIXED_FROM <= limit < FIXED_BELOW else f"{value:.0e}"
        colour = "white" if abs(value) > DARK * limit else "black"
        axes.text(j, i, text, ha="center", va="center", fontsize=7, color=colour)


def spectra(axes: Axes, before: Array, after: Array) -> None:
    old, new = (np.linalg.eigvalsh((m + m.conj().T) / 2)[::-1] for m in (before, after))
    places, size = np.arange(1, len(old) + 1), 6 if len(old) <= MOST_LARGE_MARKERS else 2.5
    largest = max(np.abs(old).max(), np.abs(new).max())
    negative = np.count_nonzero(old < -ZERO_EIGENVALUE * largest)
    axes.axhline(0, color="black", linewidth=0.6)
    label = f"before: smallest {old[-1]:.3g}, {negative} negative"
    axes.plot(places, old, "o", color=RED, fillstyle="none", markersize=size + 2, label=label)
    smallest = 0.0 if abs(new[-1]) < ZERO_EIGENVALUE * largest else new[-1]
    label = f"after: smallest {smallest:.3g}"
    axes.plot(places, new, ".-", color=BLUE, markersize=size, label=label)
    bulk = max(-old[-1], float(np.median(np.abs(old))))
    if largest > DOMINANT * bulk > FLAT * largest:
        axes.set_yscale("symlog", linthresh=10.0 ** round(math.log10(bulk)))
    axes.xaxis.set_major_locator(mpl.ticker.MaxNLocator(integer=True))
    axes.set(title="Spectrum", xlabel="position", ylabel="eigenvalue")
    axes.legend(loc="upper right")


def dual_map(axes: Axes, found: list[ActiveRows], names: list[str]) -> None:
    values = np.zeros((len(names), len(names)))
    for active in found:
        own = active.subset(active.directions != GENERAL)
        np.add.at(values, tuple(own.places.T), own.directions * own.strengths)
    heat_map(axes, np.where(values == 0, values.T, values), names, "dual (red: holds the entry up)")


class Bar(NamedTuple):
    label: str
    length: float
    direction: int
    leads: bool  # whether it is the largest dual of its constraint


def _bars(found: list[ActiveRows], names: list[str]) -> list[Bar]:
    """Each constraint's largest dual, then the largest of the rest; a mirrored entry only once."""
    bars: dict[Hashable, Bar] = {}
    for active in found:
        for rank, k in enumerate(np.argsort(-active.strengths, kind="stable")[: 2 * MOST_BARS]):
            place = k if active.directions[k] == GENERAL else tuple(sorted(active.places[k]))
            bar = Bar(active.label(k, names), active.strengths[k], active.directions[k], rank == 0)
            bars.setdefault((active.name, place), bar)
    chosen = sorted(bars.values(), key=lambda bar: (not bar.leads, -bar.length))[:MOST_BARS]
    return sorted(chosen, key=lambda bar: -bar.length)


def dual_bars(axes: Axes, found: list[ActiveRows], names: list[str]) -> None:
    labels, sizes, directions, _ = zip(*_bars(found, names), strict=True)
    axes.barh(range(len(sizes)), sizes, color=[KINDS[d][0] for d in directions])
    axes.set_yticks(range(len(sizes)), labels, fontsize=8, **LITERAL)
    axes.set(title="Largest duals", xlabel="size of the dual", ylim=(max(len(sizes), 6), -1))
    kinds = [KINDS[d] for d in KINDS if d in directions]
    patches = [mpl.patches.Patch(color=colour, label=text) for colour, text in kinds]
    axes.legend(handles=patches, loc="lower right", fontsize=8)


def message(axes: Axes, text: str) -> None:
    axes.text(0.5, 0.5, text, ha="center", va="center", transform=axes.transAxes, **LITERAL)
    axes.set_axis_off()
