"""Read from the duals which constraint pushes which entry, in which direction, how hard."""

from collections.abc import Iterator
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxnear.linalg import Array
from cvxnear.nearest.nearest_report import NearestReport

# A dual binds if it is more than this fraction of the largest, the cone's included.
LEAST_BINDING = 1e-5
UP, DOWN, GENERAL = 1, -1, 0


class ActiveRows(NamedTuple):
    """The binding rows of one constraint."""

    name: str
    is_equality: bool
    strengths: Array  # the magnitudes of the duals
    directions: Array  # UP or DOWN on one entry of the matrix, or GENERAL
    places: Array  # that entry; for a GENERAL row, its index in the constraint
    ndim: int = 2  # how many numbers that index has
    is_cone: bool = False

    def subset(self, keep: Array) -> "ActiveRows":
        return self._replace(
            strengths=self.strengths[keep],
            directions=self.directions[keep],
            places=self.places[keep],
        )

    def off_diagonal(self) -> "ActiveRows":
        """Without equalities on the diagonal, which nearly always bind, and dwarf the rest."""
        diagonal = (self.directions != GENERAL) & (self.places[:, 0] == self.places[:, 1])
        return self.subset(~(diagonal & self.is_equality))

    def label(self, k: int, names: list[str]) -> str:
        if self.directions[k] != GENERAL:
            return f"{self.name}: {', '.join(names[i] for i in self.places[k])}"
        return f"{self.name} {self.places[k, : self.ndim].tolist()}" if self.ndim else self.name


def of_report(report: NearestReport) -> Iterator[ActiveRows]:
    noise = _noise([*report.duals.values(), report.cone_multiplier])
    for name, given in report.duals.items():
        dual = np.asarray(given) * (1 if name == "lower" else -1)
        places = np.argwhere(np.triu(np.abs(dual) > noise))
        values = dual[tuple(places.T)]
        yield ActiveRows(name, name == "fixed", np.abs(values), np.sign(values), places)


def of_problem(problem: cp.Problem, variable: cp.Variable) -> Iterator[ActiveRows]:
    duals = [_dual(constraint) for constraint in problem.constraints]
    report = getattr(problem.solver_stats, "extra_stats", None)
    noise = _noise([*duals, getattr(report, "cone_multiplier", None)])
    for k, (constraint, dual) in enumerate(zip(problem.constraints, duals, strict=True)):
        if dual is not None and np.abs(dual).max(initial=0) > noise:
            yield _of_constraint(f"constraint {k}", constraint, dual, variable, noise)


def _dual(constraint: cp.Constraint) -> Array | None:
    dual = constraint.dual_value
    if isinstance(dual, list):  # a second-order or exponential cone
        return np.asarray(np.linalg.norm(np.concatenate([np.ravel(part) for part in dual])))
    return None if dual is None else np.asarray(dual)


def _noise(duals: list[Array | None]) -> float:
    strengths = (np.abs(np.asarray(dual)).max(initial=0) for dual in duals if dual is not None)
    return LEAST_BINDING * max(strengths, default=0.0)


def _of_constraint(
    name: str, constraint: cp.Constraint, dual: Array, variable: cp.Variable, noise: float
) -> ActiveRows:
    if (is_cone := isinstance(constraint, cp.constraints.PSD)) or dual.ndim > 2:
        name += " (cone)" if is_cone else ""
        strength, place = np.array([np.abs(dual).max()]), np.zeros((1, 2), int)
        return ActiveRows(name, False, strength, np.array([GENERAL]), place, 0, is_cone)
    flat = dual.ravel(order="F")
    rows = np.flatnonzero(np.abs(flat) > noise)
    places = np.column_stack(np.divmod(rows, dual.shape[0] if dual.ndim else 1)[::-1])
    directions = np.full(rows.size, GENERAL)
    if (slopes := _slopes(constraint, variable)) is not None:
        single = np.diff(slopes.indptr)[rows] == 1
        first = slopes.indptr[rows[single]]
        places[single] = np.column_stack(np.divmod(slopes.indices[first], variable.shape[0])[::-1])
        sign = 1 if isinstance(constraint, cp.constraints.NonNeg) else -1
        directions[single] = sign * np.sign(slopes.data[first] * flat[rows[single]])
    is_equality = isinstance(constraint, cp.constraints.Equality | cp.constraints.Zero)
    return ActiveRows(name, is_equality, np.abs(flat[rows]), directions, places, dual.ndim)


def _slopes(constraint: cp.Constraint, variable: cp.Variable) -> sp.csc_array | None:
    """The derivative of each row, as a column, if the constraint reads only this real variable."""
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
    slopes = sp.csc_array(gradient if sp.issparse(gradient) else np.atleast_2d(gradient))
    slopes.eliminate_zeros()
    return slopes
