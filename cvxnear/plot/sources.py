"""Read the matrices to draw from a one-call report or from a solved CVXPY problem."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvxnear.detect.detection import detect
from cvxnear.linalg import Array
from cvxnear.model import Options
from cvxnear.model.declined import Declined
from cvxnear.nearest.nearest_report import NearestReport
from cvxnear.nearest.tables import is_a
from cvxnear.reduce.presolve import presolve
from cvxnear.reporting.report import Report


def require_result(result: Any) -> None:
    if not isinstance(result, NearestReport | cp.Problem):
        raise TypeError(
            f"cannot plot a {type(result).__name__}: pass a solved cvxpy.Problem, or the report "
            "from nearest_correlation(..., full_output=True)"
        )
    if result.status is None:
        raise ValueError("the problem has not been solved")


def report_of(result: Any) -> Report:
    if isinstance(result, Report):
        return result
    require_result(result)
    report = getattr(result.solver_stats, "extra_stats", None)
    if not isinstance(report, Report):
        raise ValueError("the problem was not solved by one of cvxnear's solvers")
    return report


def matrix_variable(problem: cp.Problem, variable: Any) -> cp.Variable:
    """The one that was asked for, or else the largest square one."""
    square = [v for v in problem.variables() if v.ndim == 2 and v.shape[0] == v.shape[1]]
    if variable is not None and not any(v is variable for v in square):
        raise ValueError("variable must be one of the problem's square matrix variables")
    if not square:
        raise ValueError("the problem has no square matrix variable")
    return max(square, key=lambda v: v.size) if variable is None else variable


def names(labels: Sequence[Any] | None, n: int, matrix: Any = None) -> list[str]:
    if labels is None:
        labels = matrix.columns if is_a(matrix, "pandas", "DataFrame") else range(n)
        if is_a(labels, "pandas", "RangeIndex"):
            labels = matrix.index
    if len(labels) != n:
        raise ValueError(f"there are {len(labels)} labels for {n} rows")
    return [" / ".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in labels]


def before_and_after(result: Any, variable: Any, before: Any) -> tuple[Any, Array]:
    require_result(result)
    if isinstance(result, NearestReport):
        after, before = result.matrix, result.input if before is None else before
    else:
        variable = matrix_variable(result, variable)
        after = variable.value
    if after is None or np.isnan(after := _dense(after)).all():
        raise ValueError(f"there is no matrix to show: the status is {result.status}")
    before = _target(result, variable) if before is None else before
    if np.shape(before) != after.shape:
        raise ValueError(f"before has the shape {np.shape(before)}, and the answer {after.shape}")
    return (before if is_a(before, "pandas", "DataFrame") else _dense(before)), after


def _dense(matrix: Any) -> Array:
    return matrix.toarray() if hasattr(matrix, "toarray") else np.asarray(matrix)


def _target(problem: cp.Problem, variable: cp.Variable) -> Array:
    """The matrix that the objective pulls towards, with NaN where it has no weight."""
    unknown = ValueError(f"the objective has no one target for {variable.name()}: pass before=")
    try:
        detection = detect(problem)
    except Declined:
        raise unknown from None
    number = [v.id for v in detection.variables].index(variable.id)
    parts = zip(detection.groups, detection.components, strict=True)
    group, component = next(part for part in parts if number in part[0])
    model, block = component.model, component.variables[group.index(number)]
    if model.weight[model.blocks[group.index(number)].span].any():
        return block.value(component.unknowns(np.where(model.weight > 0, model.target, np.nan)))
    prepared = presolve(model, Options.eps)
    if not (model.squares and prepared.is_plain):
        raise unknown
    return block.value(component.unknowns(prepared.plain.unknowns(prepared.plain.target)))
