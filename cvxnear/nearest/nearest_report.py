"""What the one-call functions tell their user."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from itertools import chain, repeat
from typing import Any

import cvxpy as cp
import numpy as np

from cvxnear.linalg import Array, dense
from cvxnear.reporting.report import Report
from cvxnear.reporting.text import NAMES_SHOWN


@dataclass(repr=False, eq=False)
class NearestReport(Report):
    """The solver's report, with the matrices. They are DataFrames if the input was one.

    With H the weight of each entry, the symmetric matrices in `duals` satisfy

        H² ∘ (matrix − input) + duals["fixed"] − duals["lower"] + duals["upper"] = cone_multiplier

    where "fixed" includes a fixed diagonal. If the status is "infeasible", they are the proof.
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
        before, n = np.asarray(self.input, float), len(self.input)
        after = None if self.matrix is None else np.asarray(self.matrix, float)
        rows = [("smallest eigenvalue", f"{_least_eigenvalue(before)} before")]
        if after is not None:
            rows = [(rows[0][0], f"{rows[0][1]}, {_least_eigenvalue(after)} after")]
            labels = self.labels or list(getattr(self.input, "index", range(n)))
            changes = _largest_changes(before, after, labels) or ["none"]
            rows += zip(chain(["largest changes"], repeat("")), changes, strict=False)
        distance = f", at a distance of {self.distance:.6g}" if self.distance >= 0 else ""
        rows.append(("matrix", f"{n} × {n}{distance}"))
        if self.alpha is not None:
            rows.append(("alpha", f"{self.alpha:.6g}"))
        return rows + super()._rows()

    @property
    def _is_unchanged(self) -> bool:
        before, after = np.asarray(self.input, float), np.asarray(self.matrix, float)
        return not (np.isnan(before).any() or dense.differences(before, after).any())


def _least_eigenvalue(matrix: Array) -> str:
    return f"{np.linalg.eigvalsh(matrix)[0]:.3g}" if np.isfinite(matrix).all() else "unknown"


def _largest_changes(before: Array, after: Array, labels: Sequence[Hashable]) -> list[str]:
    """Among the entries that were given."""
    sizes = np.triu(dense.differences(before, after))
    largest = np.argsort(-sizes, axis=None, kind="stable")[
        : min(np.count_nonzero(sizes), NAMES_SHOWN)
    ]
    places = (divmod(k, len(sizes)) for k in largest.tolist())
    changes = ((labels[i], labels[j], before[i, j], after[i, j]) for i, j in places)
    return [f"{a}/{b}: {old:.4g} -> {new:.4g} ({new - old:+.2g})" for a, b, old, new in changes]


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
