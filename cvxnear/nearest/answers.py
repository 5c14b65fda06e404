"""What the one-call functions tell their user."""

from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp

from cvxnear.reporting.report import Report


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

    def _rows(self) -> list[tuple[str, str]]:
        status, *rest = super()._rows()
        n = len(self.input)
        distance = f", at a distance of {self.distance:.6g}" if self.distance >= 0 else ""
        return [status, ("matrix", f"{n} × {n}{distance}"), *rest]


class NearestError(cp.SolverError):
    """The constraints conflict, or the method did not converge. `report` has the details."""

    __module__ = "cvxnear"  # pickles use the public name

    def __init__(self, message: str, report: NearestReport) -> None:
        super().__init__(message)
        self.report = report

    def __reduce__(self) -> tuple[object, ...]:
        return NearestError, (str(self), self.report)


class NearestWarning(UserWarning):
    """The matrix is valid, but there is something about it that its user must know."""

    __module__ = "cvxnear"  # pickles use the public name
