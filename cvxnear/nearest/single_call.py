"""A call on one matrix: read its table, solve it, and answer in the caller's container."""

from cvxnear.nearest.call_settings import CallSettings
from cvxnear.nearest.nearest_report import NearestError, NearestReport, NearestWarning
from cvxnear.nearest.repair import solve_request
from cvxnear.nearest.request import EntryArguments, Request
from cvxnear.nearest.stack_reading import is_plain, shared_arguments
from cvxnear.nearest.tables import Table, read_table
from cvxnear.nearest.universe import solve_present
from cvxnear.nearest.vectorised import SolvedChunk, can_vectorise, solve_chunk
from cvxnear.reporting.notices import warn_caller


def call_on_matrix(
    data: object, arguments: EntryArguments, settings: CallSettings, full_output: bool
) -> object:
    """The repaired matrix, after issuing its warnings; or under `full_output`, its report."""
    table = read_table(data, settings.name)
    arguments = arguments.aligned(table)
    chunk = _solve_as_stack(table, arguments, settings, full_output)
    if chunk:
        if full_output:
            return label_report(chunk.reports[0], table)
        return table.labelled(chunk.matrices[0])
    request = Request(table.values, table.names(), arguments, settings, settings.name)
    # A constant column has blank correlations, and its caller needs a whole matrix: it gets zeros.
    solve = solve_request if settings.is_correlation else solve_present
    try:
        report = solve(request, full_output)
    except NearestError as error:
        label_report(error.report, table)
        raise
    if full_output:
        return label_report(report, table)
    for warning in report.warnings:
        warn_caller(warning, NearestWarning)
    return table.labelled(report.matrix)


def _solve_as_stack(
    table: Table, arguments: EntryArguments, settings: CallSettings, full_output: bool
) -> SolvedChunk | None:
    """Solve a small, plain repair as a stack of one, which is fastest but has no progress bar."""
    has_limits = any(limit is not None for limit in arguments[1:])
    if has_limits or settings.is_rounding or settings.options.progress:
        return None
    values = table.values[None]
    shared = shared_arguments(arguments, len(table.values))
    if shared and is_plain(shared, settings) and can_vectorise(values, shared, settings):
        return solve_chunk(values, shared, settings, (), full_output)
    return None


def label_report(report: NearestReport, table: Table) -> NearestReport:
    """Give the report the table's labels, in place. For pandas, its arrays become DataFrames."""
    report.map_matrices(table.labelled)
    report.loadings = table.with_row_labels(report.loadings)
    report.labels = None if table.labels is None else tuple(table.labels)
    return report
