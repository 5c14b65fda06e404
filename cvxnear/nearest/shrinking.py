"""Shrink one request's matrix towards its target."""

import time

import numpy as np

from cvxnear.linalg import Array, dense
from cvxnear.model.result import INFEASIBLE, OPTIMAL
from cvxnear.nearest.arguments import read_fixed, require_square
from cvxnear.nearest.changes import reached_limits
from cvxnear.nearest.formulation import EntryConstraint
from cvxnear.nearest.hermitian import real_form
from cvxnear.nearest.input_matrix import read_matrix
from cvxnear.nearest.magnitudes import (
    WIDEST_LOG2,
    are_ordinary,
    deviation_exponents,
    frobenius_norm,
    log2_size,
    times_power_of_two,
)
from cvxnear.nearest.nearest_report import NearestError, NearestReport
from cvxnear.nearest.request import Notes, Request
from cvxnear.nearest.scaling import TOO_LARGE
from cvxnear.solve.driver import solve_shrinking
from cvxnear.solve.policy import SHRINKING_ROUTE

BEYOND_VARIANCES = (
    f"an entry stands for a correlation beyond {2.0**WIDEST_LOG2:.0e}, which double precision "
    "cannot resolve. If it marks a missing entry, fill that first."
)


def shrink_request(request: Request, full_output: bool) -> NearestReport:
    """Report α·target + (1 − α)·C, for the least α in [0, 1] that meets the eigenvalue floor.

    Raises NearestError if there is no such α.
    """
    started = time.perf_counter()
    notes = Notes()
    matrix = _read_without_gaps(request, notes)
    target, fixed = _read_target(request, matrix, notes)
    start = matrix
    end = target
    if floor := request.settings.min_eig:
        start = matrix - floor * np.eye(len(matrix))
        end = target - floor * np.eye(len(matrix))
    if np.iscomplexobj(matrix):
        start = real_form(start)
        end = real_form(end)
    alpha, iterations = solve_shrinking(*_scaled_into_range(start, end))
    report = NearestReport(
        OPTIMAL, *SHRINKING_ROUTE, iterations, input=matrix, alpha=alpha, unique=True
    )
    report.warnings = tuple(notes.warnings)
    report.notes = (*notes.warnings, *notes.remarks)
    if alpha is None:
        report.status = INFEASIBLE
        raise NearestError(_invalid_target_text(request, target), report)
    change = target - matrix
    change *= alpha
    report.matrix = target if alpha == 1 else matrix + change
    if not np.isfinite(report.matrix).all():
        raise ValueError(TOO_LARGE)
    if full_output:
        report.distance = frobenius_norm(change)
        report.reached = reached_limits(report.matrix, fixed, request.settings.options.eps)
    report.seconds = time.perf_counter() - started
    return report


def _scaled_into_range(start: Array, end: Array) -> tuple[Array, Array]:
    """D·start·D and D·end·D, with variances near 1 if any is extreme. That does not change α."""
    variances = np.maximum(np.abs(start.diagonal()), np.abs(end.diagonal()))
    if not are_ordinary(variances).all():
        exponents = deviation_exponents(log2_size(variances))
        start = times_power_of_two(start, -exponents - exponents[:, None])
        end = times_power_of_two(end, -exponents - exponents[:, None])
    if log2_size(max(dense.largest(start), dense.largest(end))) > WIDEST_LOG2:
        raise ValueError(BEYOND_VARIANCES)
    return start, end


def _read_without_gaps(request: Request, notes: Notes) -> Array:
    """The request's symmetric matrix. Raises ValueError if an entry is missing."""
    matrix = read_matrix(request, notes)
    is_missing = np.isnan(matrix)
    if is_missing.any():
        raise ValueError(
            f"shrink cannot be used with missing entries: {request.entries(is_missing)}. "
            "Fill them first, for example with nearest_correlation."
        )
    return matrix


def _read_target(
    request: Request, matrix: Array, notes: Notes
) -> tuple[Array, list[EntryConstraint]]:
    """The user's target or the matrix's diagonal, with any fixed entries put in; and those."""
    argument = request.arguments.target
    if argument is None:
        target = np.diag(matrix.diagonal())
    else:
        require_square(request, argument, "target")
        target = _read_without_gaps(request._replace(values=argument, name="target"), notes)
    if np.iscomplexobj(target) and not np.iscomplexobj(matrix):
        raise ValueError(f"target is complex, but {request.name} is real")
    target = target.astype(matrix.dtype, copy=False)
    fixed = read_fixed(request, matrix, notes)
    if fixed is None:
        return target, []
    target[fixed.rows, fixed.columns] = fixed.values
    target[fixed.columns, fixed.rows] = fixed.values.conj()
    return target, [EntryConstraint("fixed", "the fixed entries", fixed)]


def _invalid_target_text(request: Request, target: Array) -> str:
    """The error message when even the target is below the floor."""
    floor = request.settings.min_eig
    needed = f"min_eig={floor:g}" if floor else "0"
    least = np.linalg.eigvalsh(target)[0]
    if request.arguments.fixed is not None:
        advice = "It includes the fixed entries: check them, or use nearest_correlation."
    elif request.arguments.target is None:
        advice = "It is the diagonal of C."
    else:
        advice = "Choose a valid target."
    return (
        f"No mix of C and the target is valid. The target's smallest eigenvalue is {least:.3g}, "
        f"where {needed} is needed. {advice}"
    )
