"""What the one-call functions tell their user."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from cvxnear.linalg import Array, dense
from cvxnear.reporting.report import Report
from cvxnear.runtime.text import NAMES_SHOWN


@dataclass(repr=False, eq=False)
class NearestReport(Report):
    """The solver's report, with the matrices. They are DataFrames if the input was one.

    With H the weight of each entry, the symmetric matrices in `duals` satisfy

        H² ∘ (matrix − input) + duals["fixed"] − duals["lower"] + duals["upper"] = cone_multiplier

    where "fixed" includes a fixed diagonal. If the status is "infeasible", they are the proof.
    If the optimum was rounded or moved afterwards, they belong to the optimum, and a note says so.
    """

    __module__ = "cvxnear"  # pickles use the public name

    matrix: Any = None
    input: Any = None  # as it was understood: symmetric, with NaN for each missing entry
    distance: float = float("nan")  # ‖H ∘ (matrix − input)‖_F over the entries that were given
    duals: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()  # the notes that are issued even without full_output
    loadings: Any = field(default=None, kw_only=True)  # with `factors`: a column for each
    alpha: float | None = field(default=None, kw_only=True)  # from `shrink`: the target's share
    # If the limits conflict: how far each must give way, under "fixed", "lower" and "upper".
    amounts: dict[str, Any] | None = field(default=None, kw_only=True)
    labels: tuple[Hashable, ...] | None = field(default=None, kw_only=True)  # of rows and columns

    def _rows(self) -> list[tuple[str, str]]:
        """The printed lines: the eigenvalues and changes of the matrix, then the solver's own."""
        before = np.asarray(self.input, float)
        n = len(before)
        eigenvalues = f"{_least_eigenvalue(before)} before"
        changes = []
        if self.matrix is not None:
            after = np.asarray(self.matrix, float)
            eigenvalues += f", {_least_eigenvalue(after)} after"
            labels = self.labels or list(getattr(self.input, "index", range(n)))
            first, *others = _largest_changes(before, after, labels) or ["none"]
            changes = [("largest changes", first), *(("", change) for change in others)]
        distance = f", at a distance of {self.distance:.6g}" if self.distance >= 0 else ""
        rows = [("smallest eigenvalue", eigenvalues), *changes, ("matrix", f"{n} × {n}{distance}")]
        if self.alpha is not None:
            rows.append(("alpha", f"{self.alpha:.6g}"))
        return rows + super()._rows()

    @property
    def _is_unchanged(self) -> bool:
        """Whether the input had no gaps, and the matrix equals it to rounding error."""
        before = np.asarray(self.input, float)
        after = np.asarray(self.matrix, float)
        return not (np.isnan(before).any() or dense.differences(before, after).any())


def _least_eigenvalue(matrix: Array) -> str:
    """The smallest eigenvalue as text, or "unknown" if an entry is missing."""
    return f"{np.linalg.eigvalsh(matrix)[0]:.3g}" if np.isfinite(matrix).all() else "unknown"


def _largest_changes(before: Array, after: Array, labels: Sequence[Hashable]) -> list[str]:
    """A line such as "a/b: 0.9 -> 0.7 (-0.2)" for each of the few known entries that moved most."""
    sizes = np.triu(dense.differences(before, after))
    count = min(np.count_nonzero(sizes), NAMES_SHOWN)
    lines = []
    for position in np.argsort(-sizes, axis=None, kind="stable")[:count].tolist():
        i, j = divmod(position, len(sizes))
        old = before[i, j]
        new = after[i, j]
        lines.append(f"{labels[i]}/{labels[j]}: {old:.4g} -> {new:.4g} ({new - old:+.2g})")
    return lines


class NearestError(cp.SolverError):
    """The constraints conflict, or the method did not converge. `report` has the details."""

    __module__ = "cvxnear"  # pickles use the public name

    def __init__(self, message: str, report: NearestReport) -> None:
        super().__init__(message)
        self.report = report

    @property
    def amounts(self) -> dict[str, Any] | None:
        """The least relaxation of conflicting limits, as the report has it."""
        return self.report.amounts

    def __reduce__(self) -> tuple[object, ...]:
        return NearestError, (str(self), self.report)


class NearestWarning(UserWarning):
    """The matrix is valid, but there is something about it that its user must know."""

    __module__ = "cvxnear"  # pickles use the public name
