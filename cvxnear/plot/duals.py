"""Read from the duals which constraints bind, on which entries, in which direction, how hard."""

from collections.abc import Iterator
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxnear.linalg import Array
from cvxnear.nearest.nearest_report import NearestReport

# A dual binds if it is more than this fraction of the largest, the cone's included.
LEAST_BINDING = 1e-5
UP = 1  # a row that holds one entry of the matrix up,
DOWN = -1  # one that holds it down,
GENERAL = 0  # and any other row.


class ActiveRows(NamedTuple):
    """The binding rows of one constraint."""

    name: str
    is_equality: bool
    sizes: Array  # the magnitude of each row's dual
    directions: Array  # UP, DOWN or GENERAL
    # Two columns: the entry (i, j) of the matrix, or for a GENERAL row its index in the constraint.
    indices: Array
    ndim: int = 2  # how many numbers an index in the constraint has
    is_cone: bool = False

    def subset(self, keep: Array) -> "ActiveRows":
        return self._replace(
            sizes=self.sizes[keep], directions=self.directions[keep], indices=self.indices[keep]
        )

    def off_diagonal(self) -> "ActiveRows":
        """These rows without equalities on the diagonal, which nearly always dwarf the rest."""
        on_diagonal = (self.directions != GENERAL) & (self.indices[:, 0] == self.indices[:, 1])
        return self.subset(~(on_diagonal & self.is_equality))

    def label(self, k: int, names: list[str]) -> str:
        """What a chart calls row k: by its two variables' `names`, or else by its index."""
        if self.directions[k] != GENERAL:
            return f"{self.name}: {', '.join(names[i] for i in self.indices[k])}"
        return f"{self.name} {self.indices[k, : self.ndim].tolist()}" if self.ndim else self.name


def active_in_report(report: NearestReport) -> Iterator[ActiveRows]:
    """The binding entries among the fixed values, the lower bounds and the upper bounds."""
    threshold = _binding_threshold([*report.duals.values(), report.cone_multiplier])
    for kind, dual in report.duals.items():
        upwards = np.asarray(dual) * (1 if kind == "lower" else -1)
        indices = np.argwhere(np.triu(np.abs(upwards) > threshold))
        binding = upwards[tuple(indices.T)]
        directions = np.where(binding.real < 0, DOWN, UP)
        yield ActiveRows(kind, kind == "fixed", np.abs(binding), directions, indices)


def active_in_problem(problem: cp.Problem, variable: cp.Variable) -> Iterator[ActiveRows]:
    """The binding rows of each constraint that has any, placed on the entries of `variable`."""
    duals = [_dual_array(constraint) for constraint in problem.constraints]
    report = getattr(problem.solver_stats, "extra_stats", None)
    threshold = _binding_threshold([*duals, getattr(report, "cone_multiplier", None)])
    for k, (constraint, dual) in enumerate(zip(problem.constraints, duals, strict=True)):
        if dual is not None and np.abs(dual).max(initial=0) > threshold:
            yield _active_rows(f"constraint {k}", constraint, dual, variable, threshold)


def _dual_array(constraint: cp.Constraint) -> Array | None:
    """The dual value as one array. Of a second-order or exponential cone's parts, their norm."""
    dual = constraint.dual_value
    if isinstance(dual, list):
        return np.asarray(np.linalg.norm(np.concatenate([np.ravel(part) for part in dual])))
    return None if dual is None else np.asarray(dual)


def _binding_threshold(duals: list[Array | None]) -> float:
    """The size below which a dual is taken for the solver's error."""
    sizes = (np.abs(np.asarray(dual)).max(initial=0) for dual in duals if dual is not None)
    return LEAST_BINDING * max(sizes, default=0.0)


def _active_rows(
    name: str, constraint: cp.Constraint, dual: Array, variable: cp.Variable, threshold: float
) -> ActiveRows:
    """The rows whose dual is above the threshold, with the entry of each that reads only one.

    A semidefinite constraint, or one of more than two dimensions, counts as a single row.
    """
    is_cone = isinstance(constraint, cp.constraints.PSD)
    if is_cone or dual.ndim > 2:
        return ActiveRows(
            f"{name} (cone)" if is_cone else name,
            is_equality=False,
            sizes=np.array([np.abs(dual).max()]),
            directions=np.array([GENERAL]),
            indices=np.zeros((1, 2), int),
            ndim=0,
            is_cone=is_cone,
        )
    flat_dual = dual.ravel(order="F")
    rows = np.flatnonzero(np.abs(flat_dual) > threshold)
    indices = _unravel_by_columns(rows, dual.shape[0] if dual.ndim else 1)
    directions = np.full(rows.size, GENERAL)
    gradients = _row_gradients(constraint, variable)
    if gradients is not None:
        reads_one_entry = np.diff(gradients.indptr)[rows] == 1
        single_rows = rows[reads_one_entry]
        nonzeros = gradients.indptr[single_rows]  # where each one's coefficient is stored
        entries = gradients.indices[nonzeros]
        indices[reads_one_entry] = _unravel_by_columns(entries, variable.shape[0])
        # A row g(X) ≤ 0 or g(X) = 0 pushes along −dual · ∇g, and g(X) ≥ 0 the other way.
        sign = 1 if isinstance(constraint, cp.constraints.NonNeg) else -1
        pushes = gradients.data[nonzeros] * flat_dual[single_rows]
        directions[reads_one_entry] = sign * np.sign(pushes)
    is_equality = isinstance(constraint, cp.constraints.Equality | cp.constraints.Zero)
    return ActiveRows(name, is_equality, np.abs(flat_dual[rows]), directions, indices, dual.ndim)


def _unravel_by_columns(positions: Array, height: int) -> Array:
    """The (row, column) of each position in a matrix that is flattened column by column."""
    columns, rows = np.divmod(positions, height)
    return np.column_stack([rows, columns])


def _row_gradients(constraint: cp.Constraint, variable: cp.Variable) -> sp.csc_array | None:
    """The gradient of each row of the constraint, as a column.

    None unless it is a differentiable equality or inequality in this real variable alone.
    """
    if [v.id for v in constraint.variables()] != [variable.id] or variable.is_complex():
        return None
    if variable.value is None or isinstance(constraint, cp.constraints.cones.Cone):
        return None
    try:
        gradient = constraint.expr.grad[variable]
    except NotImplementedError:
        return None
    if gradient is None:
        return None
    gradients = sp.csc_array(gradient if sp.issparse(gradient) else np.atleast_2d(gradient))
    gradients.eliminate_zeros()
    return gradients
