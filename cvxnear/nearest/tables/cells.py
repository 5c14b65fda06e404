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
IMAGINARY_UNIT = re.compile(r"(?<=[\d.])[ij](?=\)?$)")  # Python writes 1+2j, R and MATLAB 1+2i
ALWAYS_REAL = ("weights", "fixed", "lower", "upper")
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
    """The cells as floats, with NaN for every kind of blank. Other text is a ValueError.

    They are complex numbers instead if any has an imaginary part.
    """
    cells = sheet.cells
    if cells.dtype.kind not in "biufc":  # booleans, integers, floats or complex numbers
        cells = _read_each_cell(sheet)
    if cells.dtype.kind != "c" or not cells.imag[~np.isnan(cells)].any():
        return _real_part(cells)
    if sheet.name in ALWAYS_REAL:
        raise ValueError(f"{sheet.name} must be real, but it has complex entries")
    return cells.astype(complex, copy=False)


def _real_part(cells: Array) -> Array:
    """The real parts as floats. A complex number is blank if either of its parts is."""
    if cells.dtype.kind == "c":
        cells = np.where(np.isnan(cells), np.nan, cells.real)
    return cells.astype(float, copy=False)


def _read_each_cell(sheet: Sheet) -> Array:
    """The numbers in cells of text or other objects. Raises ValueError at one that has none."""
    values = np.empty(sheet.cells.shape, complex)
    for index, cell in np.ndenumerate(sheet.cells):
        value = read_number(cell)
        if value is None:
            raise ValueError(f"{sheet.cell_name(index)} is {_describe_non_number(cell)}")
        values[index] = value
    return values


def read_number(cell: Any) -> float | complex | None:
    """One cell as a number: NaN if it is blank, and None if it is not a number."""
    if is_blank(cell):
        return np.nan
    if isinstance(cell, complex | np.complexfloating):
        return complex(cell)
    with suppress(TypeError, ValueError):
        return _parse(cell) if isinstance(cell, str) else float(cell)
    return None


def _parse(text: str) -> float | complex:
    """The number that the text spells. Raises ValueError if there is none."""
    text = text.strip().lower().replace(MINUS, "-")
    if IMAGINARY_UNIT.search(text):
        return complex(IMAGINARY_UNIT.sub("j", text).replace(" ", ""))
    return float(FLAGS.get(text, text))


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
