"""Recognise a table that was read from its file with the wrong options, and name the right ones."""

import numpy as np

from cvxnear.nearest.tables.cells import DASHES, are_blank, is_word, read_number
from cvxnear.nearest.tables.labels import Labels, is_unnamed, match_labels
from cvxnear.nearest.tables.sheets import Sheet

SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "bars", ",": "commas"}


def reading_advice(sheet: Sheet) -> str:
    """The end of an error message, if the sheet shows how its file was misread. Else empty."""
    if sheet.cells.ndim != 2 or sheet.axes[1] is None:
        return ""
    rows = sheet.axes[0] or ()
    columns = sheet.axes[1]
    advice = _wrong_separator(sheet, rows) if len(columns) < 2 else ""
    if not advice and sheet.cells.size:
        advice = (
            _missing_labels(rows, columns)
            or _labels_among_cells(sheet, rows, columns)
            or _values_among_labels(rows, columns)
        )
    return f": {advice}" if advice else ""


def triangle_advice(sheet: Sheet) -> str:
    """The end of an error message, if the sheet looks like a journal's triangle. Else empty."""
    is_empty = are_blank(sheet.cells) | np.isin(sheet.cells.astype(str), list(DASHES))
    lengths = np.count_nonzero(~is_empty, axis=1)
    if len(lengths) < 3 or np.mean(np.abs(np.diff(lengths)) == 1) <= 0.5:  # no staircase
        return ""
    return (
        ". If it is a triangle as journals print it, drop any means and standard deviations, and "
        "give each variable a row and a column with the same label, even an empty one"
    )


def _wrong_separator(sheet: Sheet, rows: Labels) -> str:
    """Advice if most lines of a one-column sheet still hold a separator. Else empty."""
    lines = [text for text in (*rows, *sheet.cells[:, :1].ravel()) if isinstance(text, str)]
    for separator, plural in SEPARATORS.items():
        if sum(separator in line for line in lines) > len(sheet.cells) / 2:
            return f"its cells are separated by {plural}, so read the file with sep={separator!r}"
    return ""


def _missing_labels(rows: Labels, columns: Labels) -> str:
    """Advice if all rows, or most columns, have blank labels. Else empty."""
    if rows and all(map(is_unnamed, rows)):
        return "its first column is empty, so point index_col at the column of the labels"
    if sum(map(is_unnamed, columns)) > len(columns) / 2:
        return "its columns have no names; if a title stands above them, read it with skiprows"
    return ""


def _labels_among_cells(sheet: Sheet, rows: Labels, columns: Labels) -> str:
    """Advice if the first column of cells seems to hold labels, and not numbers. Else empty."""
    first_column = sheet.cells[:, 0].tolist()
    is_text = all(map(is_word, first_column))
    if is_text and len(columns) == 3 and all(map(is_word, sheet.cells[:, 1])):
        return "it lists pairs, so make a table of it with pivot"
    has_no_heading = is_unnamed(columns[0])
    repeats_headings = (match_labels(first_column, columns) >= 0).sum() > len(first_column) / 2
    if is_text or (isinstance(rows, range) and (has_no_heading or repeats_headings)):
        return (
            f"the column {columns[0]!r} holds the labels, so read the file with index_col=0, "
            "or use set_index"
        )
    if has_no_heading:
        return "its header is shifted, as happens when only the rows below end in a separator"
    return ""


def _values_among_labels(rows: Labels, columns: Labels) -> str:
    """Advice if a column or a row of numbers seems to have been taken for labels. Else empty."""
    if _look_like_values(rows) and not _look_like_values(columns):
        return (
            "its row labels look like values; if the file has no such labels, drop index_col, "
            "or if its rows end in a separator, use index_col=False"
        )
    if _look_like_values(columns) and (match_labels(columns, rows) < 0).all():
        return "its column labels look like values; if the file has no header, use header=None"
    return ""


def _look_like_values(labels: Labels) -> bool:
    """Whether all labels are numbers, and some of them are not integers."""
    values = np.array([read_number(label) for label in labels], dtype=complex).real
    return bool(np.isfinite(values).all() and (values % 1).any())
