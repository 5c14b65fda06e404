"""What moved in a repair, why, and what each of the user's limits costs."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxnear.linalg import Array
from cvxnear.nearest.formulation import SIDES, EntryConstraint
from cvxnear.nearest.ranks import RANK_SCALES
from cvxnear.runtime.text import NAMES_SHOWN, abridged

if TYPE_CHECKING:
    from pandas import DataFrame

    from cvxnear.nearest.nearest_report import NearestReport

CAUSES = ("unchanged", "repair", "filled", *SIDES)  # those after "filled" are the user's limits
UNCHANGED, REPAIR, FILLED = range(3)
UNMOVED = 1e-13  # of √(XᵢᵢXⱼⱼ): a smaller change is the rounding error of a decomposition


def reached_limits(optimum: Array, limits: list[EntryConstraint], eps: float) -> dict[str, Array]:
    """For each kind of limit, a symmetric mask of the entries where the optimum lies on one.

    A bound's slack times its dual is about eps, so a bound that binds is within √eps.
    """
    deviations = np.sqrt(np.abs(optimum.diagonal()))
    masks = {}
    for kind, _, (rows, columns, values) in limits:
        allowed = eps**0.5 * deviations[rows] * deviations[columns]
        is_reached = (np.abs(optimum[rows, columns] - values) <= allowed) | (kind == "fixed")
        masks[kind] = np.zeros(optimum.shape, bool)
        masks[kind][rows, columns] = masks[kind][columns, rows] = is_reached
    return masks


class Changes(NamedTuple):
    """Entries of the upper triangle on the user's scale, as an array for each field."""

    rows: Array
    columns: Array
    before: Array
    after: Array
    causes: Array  # indices into CAUSES
    prices: Array

    def table(self, labels: Sequence[Hashable]) -> "DataFrame":
        """A row for each entry, indexed by its two labels."""
        import pandas as pd  # it is no dependency of ours

        level = pd.Index(list(labels), tupleize_cols=False)
        index = pd.MultiIndex([level, level], [self.rows, self.columns], names=["row", "column"])
        columns = {
            "before": self.before,
            "after": self.after,
            "change": self.after - self.before,
            "cause": np.array(CAUSES, object)[self.causes],
            "price": self.prices,
        }
        return pd.DataFrame(columns, index)

    def printed_rows(self, labels: Sequence[Hashable]) -> list[tuple[str, str]]:
        """The dearest few of the limits that bind, and apart from them, the largest other moves."""
        is_limit = self.causes > FILLED
        views = self._lines(is_limit, self.prices, labels)
        moves = self._lines(self.causes == REPAIR, np.abs(self.after - self.before), labels)
        sections = {
            "your views": views,
            "side effects" if views else "largest changes": moves or ["none"],
        }
        return [
            ("" if k else heading, line)
            for heading, lines in sections.items()
            for k, line in enumerate(lines)
        ]

    def _lines(self, mask: Array, sizes: Array, labels: Sequence[Hashable]) -> list[str]:
        """A line for each of the few largest masked entries, then a count of the rest."""
        (chosen,) = mask.nonzero()
        largest_first = chosen[np.argsort(-sizes[chosen], kind="stable")]
        lines = (self._line(k, labels) for k in largest_first)
        return abridged(lines, chosen.size, NAMES_SHOWN, ": see changes()")

    def _line(self, k: int, labels: Sequence[Hashable]) -> str:
        """Such as "a/b: 0.9 -> 0.7 (-0.2)", or "a/b: 0.9 -> 0.7 (upper, price 0.31)"."""
        i, j, before, after, cause, price = (field[k] for field in self)
        if cause == REPAIR:
            remark = f"{after - before:+.2g}"
        else:
            remark = CAUSES[cause] + ("" if np.isnan(price) else f", price {price:.3g}")
        return f"{labels[i]}/{labels[j]}: {before:.4g} -> {after:.4g} ({remark})"


def list_changes(report: "NearestReport") -> Changes:
    """Each pair of the variables with data, and each variance that moved or is held by a limit."""
    scale = RANK_SCALES.get(report.kind)
    before, after = (report.input_ranks, report.ranks) if scale else (report.input, report.matrix)
    if sp.issparse(after):
        return _sparse_changes(sp.csr_array(before), sp.csr_array(after))
    before = np.asarray(before)
    after = np.asarray(after)
    deviations = np.sqrt(np.abs(after.diagonal()))
    has_moved = np.abs(after - before) > np.outer(UNMOVED * deviations, deviations)
    causes = np.where(has_moved, REPAIR, UNCHANGED)
    is_gap = np.isnan(before)
    np.fill_diagonal(is_gap, False)
    causes[is_gap] = FILLED
    prices = np.zeros(after.shape)
    # A bound binds if it has a price, or holds a gap, which costs no distance. Of two limits on one
    # entry the dearer is its cause, and of two that cost nothing, the fixed value.
    for kind, is_reached in reversed(_reached(report).items()):
        price = _prices(report, kind)
        matters = is_gap | (price > 0) | (kind == "fixed")
        binds = is_reached & matters & ~(price < prices)
        causes[binds] = CAUSES.index(kind)
        prices[binds] = price[binds]
    if scale:
        prices *= scale.slope(after)
    is_listed = np.triu(~np.isnan(after))
    np.fill_diagonal(is_listed, causes.diagonal() != UNCHANGED)
    fields = (field[is_listed] for field in (before, after, causes, prices))
    return Changes(*np.nonzero(is_listed), *fields)


def _sparse_changes(before: sp.csr_array, after: sp.csr_array) -> Changes:
    """Each pair that is not zero in the input, and each variance that moved. No limit holds any."""
    moved_variances = sp.diags_array(after.diagonal() - before.diagonal())
    rows, columns = sp.csr_array(sp.triu(before, 1) + moved_variances).nonzero()
    old, new = (matrix[rows, columns] if rows.size else np.zeros(0) for matrix in (before, after))
    deviations = np.sqrt(np.abs(after.diagonal()))
    has_moved = np.abs(new - old) > UNMOVED * deviations[rows] * deviations[columns]
    causes = np.where(has_moved, REPAIR, UNCHANGED)
    return Changes(rows, columns, old, new, causes, np.zeros(rows.size))


def _reached(report: "NearestReport") -> dict[str, Array]:
    """The report's masks of reached limits. If it has none, the pairs that have a dual."""
    if report.reached is None:
        return {kind: np.triu(np.asarray(dual) != 0, 1) for kind, dual in report.duals.items()}
    return {kind: np.asarray(mask) for kind, mask in report.reached.items()}


def _prices(report: "NearestReport", kind: str) -> Array:
    """How fast the distance d falls as each limit of this kind is eased. NaN if there are no duals.

    ½d² falls at the rate of the limit's multiplier, which an entry shares with its mirror image.
    """
    if kind not in report.duals:
        return np.full(np.shape(report.input), np.nan)
    multipliers = 2 * np.abs(np.asarray(report.duals[kind]))
    np.fill_diagonal(multipliers, multipliers.diagonal() / 2)
    return multipliers / (report.distance or np.inf)
