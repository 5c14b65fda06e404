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
# What to do about text in a cell, by the first pattern that matches it.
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


def read_numbers(sheet: Sheet) -> Array:
    """The cells as floats, with NaN for every kind of blank. Other text is a ValueError."""
    cells = sheet.cells
    if cells.dtype.kind == "c":
        if cells.imag.any():
            raise ValueError(f"{sheet.name} is complex: state a Hermitian problem in CVXPY instead")
        cells = cells.real
    if cells.dtype.kind in "biuf":  # booleans, integers or floats
        return cells.astype(float, copy=False)
    values = np.empty(cells.shape)
    for index, cell in np.ndenumerate(cells):
        value = read_number(cell)
        if value is None:
            raise ValueError(f"{sheet.cell_name(index)} is {_describe_non_number(cell)}")
        values[index] = value
    return values


def read_number(cell: Any) -> float | None:
    """One cell as a float: NaN if it is blank, and None if it is not a number."""
    if is_blank(cell):
        return np.nan
    if isinstance(cell, str):
        cell = FLAGS.get(cell.strip().lower(), cell.replace(MINUS, "-"))
    with suppress(TypeError, ValueError):
        return float(cell)
    return None


def are_false(cells: Array) -> Array:
    """A mask of the cells that say False, as a boolean or as text, as opposed to the number 0."""
    if cells.dtype.kind in "OU":  # objects or text
        return np.vectorize(lambda cell: str(cell).strip().lower() == "false", [bool])(cells)
    return ~cells if cells.dtype.kind == "b" else np.zeros(cells.shape, bool)


def _describe_non_number(cell: object) -> str:
    """What the cell holds in place of a number, and for text, what to do about it."""
    if isinstance(cell, os.PathLike):
        cell = os.fspath(cell)
    if not isinstance(cell, str):
        return f"a {type(cell).__name__}, not a number"
    text = cell.strip()
    pattern = next(pattern for pattern in ADVICE if re.fullmatch(pattern, text, re.DOTALL))
    return f"the text {str(cell)!r}, not a number: {ADVICE[pattern]}"
