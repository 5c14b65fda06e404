"""Read cells as numbers, or name the one that is not."""

import os
import re
from contextlib import suppress
from typing import Any

import numpy as np

from cvxnear.linalg import Array
from cvxnear.nearest.tables.labels import is_blank
from cvxnear.nearest.tables.sheets import Sheet

MINUS = "\u2212"  # as typeset documents have it
FLAGS = {"true": 1.0, "false": 0.0}
ADVICE = {
    r".*%": "give percentages as fractions, such as 0.35",
    rf"[-+{MINUS}]?[\d.]*,[\d,.]+([eE][-+]?\d+)?": (
        'if that is a decimal comma, read the file with decimal=","; if not, remove it'
    ),
    r"\([\d.,]+\)": "write a negative number with a minus sign",
    r".*\.(csv|tsv|txt|xlsx?)": "if that is a file, read it first, for example with pandas",
    r"#.*": "mend that formula, or leave the cell blank if the entry is unknown",
    r".*": "leave a cell blank if its entry is unknown, and keep labels out of the cells",
}


def numbers(sheet: Sheet) -> Array:
    """Floats, with NaN for every kind of blank."""
    cells = sheet.cells
    if cells.dtype.kind == "c":
        if cells.imag.any():
            raise ValueError(f"{sheet.name} is complex: state a Hermitian problem in CVXPY instead")
        cells = cells.real
    if cells.dtype.kind in "biuf":
        return cells.astype(float, copy=False)
    values = np.empty(cells.shape)
    for at, cell in np.ndenumerate(cells):
        if (value := number(cell)) is None:
            raise ValueError(f"{sheet.cell_name(at)} is {_complaint(cell)}")
        values[at] = value
    return values


def number(cell: Any) -> float | None:
    """None if the cell is not a number."""
    if is_blank(cell):
        return np.nan
    if isinstance(cell, str):
        cell = FLAGS.get(cell.strip().lower(), cell.replace(MINUS, "-"))
    with suppress(TypeError, ValueError):
        return float(cell)
    return None


def are_false(cells: Array) -> Array:
    """Where a cell says False, as opposed to the number 0."""
    if cells.dtype.kind in "OU":
        return np.vectorize(lambda cell: str(cell).strip().lower() == "false", [bool])(cells)
    return ~cells if cells.dtype.kind == "b" else np.zeros(cells.shape, bool)


def _complaint(cell: object) -> str:
    cell = os.fspath(cell) if isinstance(cell, os.PathLike) else cell
    if not isinstance(cell, str):
        return f"a {type(cell).__name__}, not a number"
    advice = next(text for form, text in ADVICE.items() if re.fullmatch(form, cell.strip(), re.S))
    return f"the text {str(cell)!r}, not a number: {advice}"
