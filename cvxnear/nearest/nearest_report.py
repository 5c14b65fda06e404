"""What the one-call functions tell their user."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxnear.linalg import Array, dense
from cvxnear.nearest.changes import list_changes
from cvxnear.nearest.ranks import PEARSON
from cvxnear.reporting.report import Report

if TYPE_CHECKING:
    from pandas import DataFrame

# A least eigenvalue of the correlations below this is left by the solver or by rounding. No data
# support it, and an inverse multiplies by its reciprocal.
NEARLY_SINGULAR = 1e-4
MatrixMap = Callable[[Array], Any]


@dataclass(repr=False, eq=False)
class NearestReport(Report):
    """The solver's report, with the matrices. They are DataFrames if the input was one.

    With H the weight of each entry, the symmetric matrices in `duals` satisfy

        H² ∘ (matrix − input) + duals["fixed"] − duals["lower"] + duals["upper"] = cone_multiplier

    where "fixed" includes a fixed diagonal or trace. If the status is "infeasible", they are the
    proof. If the optimum was rounded or moved afterwards, they belong to the optimum, as a note
    says.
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
    kind: str = field(default=PEARSON, kw_only=True)  # `matrix` and `input` are always Pearson's
    ranks: Any = field(default=None, kw_only=True)  # the answer as that kind of rank correlation
    input_ranks: Any = field(default=None, kw_only=True)  # and the input
    # For each kind of limit that was given: a mask of the entries where the optimum lies on it.
    reached: dict[str, Any] | None = field(default=None, kw_only=True)
    # After a solve on a pattern: a bound that proves that no valid matrix is nearer than this.
    least_distance: float | None = field(default=None, kw_only=True)

    @property
    def nearness(self) -> str:
        """How near the least distance the answer is known to be. Empty without a bound."""
        if self.least_distance is None:
            return ""
        if self.distance <= self.least_distance:
            return "the least possible"
        if not self.least_distance:
            return "not yet bounded from below"
        excess = 100 * (self.distance / self.least_distance - 1)
        return f"at most {excess:.3g}% above the least, which is at least {self.least_distance:.6g}"

    def changes(self) -> "DataFrame":
        """A row for each pair of variables: its value `before` and `after`, `change`, and why.

        The `cause` is "fixed", "lower" or "upper" for a limit that binds, "filled" for a gap,
        "repair" for an entry that moved to make room, and otherwise "unchanged". The `price` is how
        fast `distance` falls as that limit is eased. All are on the scale of the user's numbers.
        A variance has a row only if it moved, or a limit holds it. It needs pandas. Of a sparse
        matrix, only the pairs that are not zero have rows.
        """
        if self.matrix is None:
            raise ValueError(f"there is no matrix, so nothing moved: the status is {self.status}")
        return list_changes(self).table(self._names)

    def map_matrices(self, of_values: MatrixMap, of_duals: MatrixMap | None = None) -> None:
        """Replace each n × n matrix by its image, in place. Masks and amounts go with the duals."""
        of_duals = of_duals or of_values
        for name in ("matrix", "input", "ranks", "input_ranks"):
            if (matrix := getattr(self, name)) is not None:
                setattr(self, name, of_values(matrix))
        if self.cone_multiplier is not None:
            self.cone_multiplier = of_duals(self.cone_multiplier)
        for name in ("duals", "amounts", "reached"):
            if matrices := getattr(self, name):
                setattr(self, name, {kind: of_duals(matrix) for kind, matrix in matrices.items()})

    @property
    def _names(self) -> Sequence[Hashable]:
        return self.labels or list(getattr(self.input, "index", range(self.input.shape[0])))

    def _rows(self) -> list[tuple[str, str]]:
        """The printed lines: the eigenvalues and changes of the matrix, then the solver's own."""
        rows = [] if self.matrix is None else list_changes(self).printed_rows(self._names)
        if not sp.issparse(self.input):  # a sparse one may be too large for its eigenvalues
            before = _without_blank_variables(np.asarray(self.input))
            eigenvalues = f"{_least_eigenvalue(before)} before"
            if self.matrix is not None:
                after = _without_blank_variables(np.asarray(self.matrix))
                eigenvalues += f", {_least_eigenvalue(after)} after"
                rows.append(("condition number", _condition_text(after)))
            rows.insert(0, ("smallest eigenvalue", eigenvalues))
        n = self.input.shape[0]
        distance = f", at a distance of {self.distance:.6g}" if self.distance >= 0 else ""
        rows.append(("matrix", f"{n} × {n}{distance}"))
        if self.nearness:
            rows.append(("distance", self.nearness))
        if self.kind != PEARSON:
            rows.append(("kind", f"{self.kind} in the changes, pearson in the other figures"))
        if self.alpha is not None:
            rows.append(("alpha", f"{self.alpha:.6g}"))
        return rows + super()._rows()

    @property
    def _is_unchanged(self) -> bool:
        """Whether no gap was filled, and the matrix equals the input to rounding error."""
        if self.matrix is None:
            return False
        if sp.issparse(self.matrix):
            return not self.distance
        before = np.asarray(self.input)
        after = np.asarray(self.matrix)
        is_filled = np.isnan(before) & ~np.isnan(after)
        return not (is_filled.any() or dense.differences(before, after).any())


def _without_blank_variables(matrix: Array) -> Array:
    """The submatrix of the variables that have an entry, in double precision."""
    has_data = ~np.isnan(matrix).all(axis=0)
    return matrix[np.ix_(has_data, has_data)].astype(np.result_type(matrix, float))


def _least_eigenvalue(matrix: Array) -> str:
    """The smallest eigenvalue as text, or "unknown" if an entry is missing."""
    is_known = matrix.size and np.isfinite(matrix).all()
    return f"{np.linalg.eigvalsh(matrix)[0]:.3g}" if is_known else "unknown"


def _condition_text(matrix: Array) -> str:
    """The ratio of the extreme eigenvalues, with advice if the correlations are nearly singular."""
    if not (matrix.size and np.isfinite(matrix).all()):
        return "unknown"
    least, largest = np.linalg.eigvalsh(matrix)[[0, -1]].tolist()
    condition = f"{largest / least:.3g}" if least > 0 else "infinite"
    deviations = np.sqrt(np.abs(matrix.diagonal())).clip(min=dense.NEAR_ZERO)
    if np.linalg.eigvalsh(matrix / deviations / deviations[:, None])[0] < NEARLY_SINGULAR:
        return f"{condition}: to invert the matrix or optimise over it, use max_condition"
    return condition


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
