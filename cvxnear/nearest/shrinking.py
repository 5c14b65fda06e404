"""Shrink one request's matrix towards its target."""

import time

import numpy as np

from cvxnear.judge.step_conditions import is_least_step
from cvxnear.linalg import Array, dense
from cvxnear.methods.least_step import least_step
from cvxnear.model.result import INFEASIBLE, OPTIMAL
from cvxnear.nearest.arguments import read_fixed, require_square
from cvxnear.nearest.input_matrix import Notes, read_target
from cvxnear.nearest.magnitudes import (
    WIDEST,
    are_ordinary,
    bits,
    deviation_exponents,
    frobenius_norm,
    shifted,
)
from cvxnear.nearest.nearest_report import NearestError, NearestReport
from cvxnear.nearest.request import Request
from cvxnear.nearest.scaling import TOO_LARGE
from cvxnear.plugin.fallback import as_solver_errors

ROUTE = "SHRINKING", "the least step towards the target"
BEYOND_VARIANCES = (
    f"an entry stands for a correlation beyond {2.0**WIDEST:.0e}, which double precision cannot "
    "resolve. If it marks a missing entry, fill that first."
)


def solve(request: Request, full_output: bool) -> NearestReport:
    started, notes, floor = time.perf_counter(), Notes(), request.settings.min_eig
    given = _complete(request, notes)
    target = _target(request, given, notes)
    ends = (matrix - floor * np.eye(len(given)) if floor else matrix for matrix in (given, target))
    with as_solver_errors(request.settings.options):
        alpha, iterations = least_step(*_in_range(*ends), is_least_step)
    report = NearestReport(OPTIMAL, *ROUTE, iterations, input=given, alpha=alpha, unique=True)
    report.warnings, report.notes = tuple(notes.warnings), (*notes.warnings, *notes.remarks)
    if alpha is None:
        report.status = INFEASIBLE
        raise NearestError(_failure(request, target), report)
    change = target - given
    change *= alpha
    report.matrix = target if alpha == 1 else given + change
    if not np.isfinite(report.matrix).all():
        raise ValueError(TOO_LARGE)
    if full_output:
        report.distance = frobenius_norm(change)
    report.seconds = time.perf_counter() - started
    return report


def _in_range(start: Array, end: Array) -> tuple[Array, Array]:
    """Both ends, with variances near 1 if any is extreme. A congruence does not change α."""
    variances = np.maximum(np.abs(start.diagonal()), np.abs(end.diagonal()))
    if not are_ordinary(variances).all():
        d = deviation_exponents(bits(variances))
        start = shifted(start, -d - d[:, None])
        end = shifted(end, -d - d[:, None])
    if bits(max(dense.largest(start), dense.largest(end))) > WIDEST:
        raise ValueError(BEYOND_VARIANCES)
    return start, end


def _complete(request: Request, notes: Notes) -> Array:
    matrix = read_target(request, notes)
    if (missing := np.isnan(matrix)).any():
        raise ValueError(
            f"shrink cannot be used with missing entries: {request.entries(missing)}. "
            "Fill them first, for example with nearest_correlation."
        )
    return matrix


def _target(request: Request, given: Array, notes: Notes) -> Array:
    """It agrees with the matrix at the fixed entries."""
    if (own := request.extras.target) is None:
        target = np.diag(given.diagonal())
    else:
        require_square(request, own, "target")
        target = _complete(request._replace(values=own, name="target"), notes)
    if fixed := read_fixed(request, given, notes):
        target[fixed.rows, fixed.columns] = target[fixed.columns, fixed.rows] = fixed.values
    return target


def _failure(request: Request, target: Array) -> str:
    floor, least = request.settings.min_eig, np.linalg.eigvalsh(target)[0]
    advice = "Choose a valid target."
    if request.extras.fixed is not None:
        advice = "It includes the fixed entries: check them, or use nearest_correlation."
    elif request.extras.target is None:
        advice = "It is the diagonal of C."
    return (
        f"No mix of C and the target is valid. The target's smallest eigenvalue is {least:.3g}, "
        f"where {f'min_eig={floor:g}' if floor else '0'} is needed. {advice}"
    )
