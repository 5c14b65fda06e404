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
from cvxnear.nearest.tables import is_from_library
from cvxnear.reduce.presolve import presolve
from cvxnear.reporting.report import Report

LARGEST_SPARSE = 5000  # the order above which two dense spectra take minutes


def require_result(result: Any) -> None:
    """Raise unless it is a one-call report or a CVXPY problem that has been solved."""
    if not isinstance(result, NearestReport | cp.Problem):
        raise TypeError(
            f"cannot plot a {type(result).__name__}: pass a solved cvxpy.Problem, or the report "
            "from nearest_correlation(..., full_output=True)"
        )
    if result.status is None:
        raise ValueError("the problem has not been solved")


def report_of(result: Any) -> Report:
    """The report itself, or the one that a cvxnear solver left on a CVXPY problem."""
    if isinstance(result, Report):
        return result
    require_result(result)
    report = getattr(result.solver_stats, "extra_stats", None)
    if not isinstance(report, Report):
        raise ValueError("the problem was not solved by one of cvxnear's solvers")
    return report


def matrix_variable(problem: cp.Problem, variable: Any) -> cp.Variable:
    """The square matrix variable to draw: the one that was asked for, or else the largest."""
    square = [v for v in problem.variables() if v.ndim == 2 and v.shape[0] == v.shape[1]]
    if variable is not None and not any(v is variable for v in square):
        raise ValueError("variable must be one of the problem's square matrix variables")
    if not square:
        raise ValueError("the problem has no square matrix variable")
    return max(square, key=lambda v: v.size) if variable is None else variable


def row_names(labels: Sequence[Any] | None, n: int, matrix: Any = None) -> list[str]:
    """A text for each of n rows: from `labels`, or else the DataFrame's labels, or its position."""
    if labels is None:
        labels = range(n)
        if is_from_library(matrix, "pandas", "DataFrame"):
            has_default_columns = is_from_library(matrix.columns, "pandas", "RangeIndex")
            labels = matrix.index if has_default_columns else matrix.columns
    if len(labels) != n:
        raise ValueError(f"there are {len(labels)} labels for {n} rows")
    return [
        " / ".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in labels
    ]


def before_and_after(result: Any, variable: Any, before: Any) -> tuple[Any, Array]:
    """The input and the answer of a report, or a problem's target and value for one variable.

    A `before` that is not None takes the place of the former. A DataFrame stays one.
    """
    require_result(result)
    if isinstance(result, NearestReport):
        after = result.matrix
        if hasattr(after, "toarray") and after.shape[0] > LARGEST_SPARSE:
            raise ValueError(
                f"an answer from keep_zeros=True is drawn only up to order {LARGEST_SPARSE:,}, "
                "since the figure needs it dense: use the report's changes() instead"
            )
    else:
        variable = matrix_variable(result, variable)
        after = variable.value
    if after is not None:
        after = _dense(after)
    if after is None or np.isnan(after).all():
        raise ValueError(f"there is no matrix to show: the status is {result.status}")
    if before is None:
        before = result.input if isinstance(result, NearestReport) else _target(result, variable)
    if np.shape(before) != after.shape:
        raise ValueError(f"before has the shape {np.shape(before)}, and the answer {after.shape}")
    if not is_from_library(before, "pandas", "DataFrame"):
        before = _dense(before)
    return before, after


def _dense(matrix: Any) -> Array:
    return matrix.toarray() if hasattr(matrix, "toarray") else np.asarray(matrix)


def _target(problem: cp.Problem, variable: cp.Variable) -> Array:
    """The matrix that the objective pulls the variable towards, with NaN where it has no weight."""
    no_target = ValueError(f"the objective has no one target for {variable.name()}: pass before=")
    try:
        detection = detect(problem)
    except Declined:
        raise no_target from None
    # Find the independent part of the problem that holds the variable, and its place in that.
    number = [v.id for v in detection.variables].index(variable.id)
    part = next(k for k, numbers in enumerate(detection.groups) if number in numbers)
    position = detection.groups[part].index(number)
    component = detection.components[part]
    model = component.model
    if model.weight[model.blocks[position].span].any():
        target = np.where(model.weight > 0, model.target, np.nan)
    else:  # a distance such as ‖W (X − C) W‖ has its target only once it is presolved
        prepared = presolve(model, Options.eps)
        if not (model.squares and prepared.is_plain):
            raise no_target
        target = prepared.plain.unknowns(prepared.plain.target)
    return component.variables[position].value(component.unknowns(target))
