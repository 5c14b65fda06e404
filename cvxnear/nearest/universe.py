"""Variables without any data, such as assets before they list: they stay blank in the answer."""

from collections.abc import Hashable, Iterator, Sequence
from functools import partial

import numpy as np

from cvxnear.linalg import Array
from cvxnear.nearest.arguments import restrict_request
from cvxnear.nearest.nearest_report import NearestError, NearestReport
from cvxnear.nearest.repair import solve_request
from cvxnear.nearest.request import Request
from cvxnear.nearest.tables import variables_without_data
from cvxnear.runtime.text import listing

LEFT_BLANK = "left blank"


def solve_present(request: Request, full_output: bool) -> NearestReport:
    """Solve the request on the variables that have data, and report on all of them."""
    is_absent = variables_without_data(request.values)
    if not is_absent.any() or is_absent.all():
        return solve_request(request, full_output)
    try:
        report = solve_request(restrict_request(request, np.flatnonzero(~is_absent)), full_output)
    except NearestError as error:
        widen_report(error.report, is_absent, request.labels)
        raise
    widen_report(report, is_absent, request.labels)
    return report


def universes(stack: Array) -> Iterator[tuple[Array, Array]]:
    """Group the matrices by their variables without data. Yields positions, and a mask of those."""
    is_absent = np.isnan(stack.diagonal(0, 1, 2))
    if not is_absent.any():
        yield np.arange(len(stack)), is_absent[0]
        return
    members: dict[bytes, list[int]] = {}
    for k, matrix in enumerate(stack):
        members.setdefault(variables_without_data(matrix).tobytes(), []).append(k)
    for mask, positions in members.items():
        yield np.array(positions), np.frombuffer(mask, bool)


def absence_warning(is_absent: Array, labels: Sequence[Hashable]) -> str:
    names = listing([labels[k] for k in np.flatnonzero(is_absent).tolist()])
    return f"Every entry is missing for {names}: {LEFT_BLANK}."


def widened(matrix: Array, is_absent: Array, blank: float = np.nan) -> Array:
    """The matrix, or each in a stack, with rows and columns of `blank` for absent variables."""
    (present,) = np.nonzero(~is_absent)
    whole = np.full((*matrix.shape[:-2], is_absent.size, is_absent.size), blank, matrix.dtype)
    whole[..., present[:, None], present] = matrix
    return whole


def widen_report(report: NearestReport, is_absent: Array, labels: Sequence[Hashable]) -> None:
    """Put the absent variables back, in place: blank, with duals of zero, and with a warning."""
    report.map_matrices(
        partial(widened, is_absent=is_absent), partial(widened, is_absent=is_absent, blank=0.0)
    )
    if report.loadings is not None:
        loadings = np.full((is_absent.size, report.loadings.shape[1]), np.nan)
        loadings[~is_absent] = report.loadings
        report.loadings = loadings
    warning = absence_warning(is_absent, labels)
    report.warnings = (warning, *report.warnings)
    report.notes = (warning, *report.notes)
