"""Read cells as numbers, or name the one that is not."""

import os
import re
from contextlib import suppress
from typing import Any

import numpy as np

from cvxnear.linalg import Array
from cvxnear.nearest.tables.labels import is_blank, visible
from cvxnear.nearest.tables.sheets import Sheet

# The signs of typeset documents and of full-width input, as `float` reads them.
SIGNS = str.maketrans("\u2212\u2010\u2011\u2012\u2013\uff0d\uff0b\uff0e\xb7\uff05", "------+..%")
DASHES = {"-", "--", "\u2013", "\u2014", "\u2212"}  # what printed tables have in place of a number
SPACE_AFTER_SIGN = re.compile(r"(?<=^[-+])\s+")
COMMA_IN_PERCENTAGE = re.compile(r",(?=\d\d?$)")  # too few digits follow for it to mark thousands
IMAGINARY_UNIT = re.compile(r"(?<=[\d.])[ij](?=\)?$)")  # Python writes 1+2j, R and MATLAB 1+2i
ALWAYS_REAL = ("weights", "fixed", "lower", "upper")
FLAGS = {"true": 1.0, "false": 0.0}
# What to do about text in a cell, by the first pattern that matches it.
ADVICE = {
    r"[-+]?[\d.]*,[\d,.]+([eE][-+]?\d+|\s*%)?": (
        'if that is a decimal comma, read the file with decimal=","; if not, remove it'
    ),
    r".*\d\s*[*†‡]+": (
        "keep the number and remove the stars of significance, "
        "as with .replace('[*†‡]', '', regex=True) in pandas"
    ),
    r"\([\d.,]+%?\)|[\d.,]+%?-": (
        "write a negative number with a minus sign in front; "
        "a reliability or a standard error is no entry, so remove that"
    ),
    r".*\.(csv|tsv|txt|xlsx?)": "if that is a file, read it first, for example with pandas",
    r"#.*": "mend that formula, or leave the cell blank if the entry is unknown",
    r"[-—]+": "a dash can mean zero or unknown, so write 0, or leave the cell blank",
    r"[-+]?\.?\d.*|.*\d\.\d.*": "keep only the number, without a standard error, a note or a unit",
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
    with suppress(ValueError):
        return float(text)
    text = SPACE_AFTER_SIGN.sub("", visible(text).strip().lower().translate(SIGNS))
    if text.endswith("%"):  # read with an exponent, 7% is the same double as 0.07
        return float(COMMA_IN_PERCENTAGE.sub(".", text[:-1].strip()) + "e-2")
    if IMAGINARY_UNIT.search(text):
        return complex(IMAGINARY_UNIT.sub("j", text).replace(" ", ""))
    return float(FLAGS.get(text, text))


def is_word(cell: object) -> bool:
    """Whether it is text with letters, other than a number such as 1e-3 or a flag such as TRUE."""
    is_text = isinstance(cell, str | bytes) and any(map(str.isalpha, str(cell)))
    return is_text and read_number(cell) is None


def are_blank(cells: Array) -> Array:
    """A mask of the cells that hold any kind of blank."""
    if cells.dtype.kind in "biufc":
        return np.isnan(cells)
    return np.vectorize(is_blank, [bool])(cells)


def without_dashes(cells: Array) -> Array:
    """A square table's cells, with blanks for the dashes on its diagonal or opposite a value.

    Any other dash stays, since accountants write it for zero.
    """
    if cells.dtype.kind not in "OU":  # objects or text
        return cells
    is_dash = np.vectorize(lambda cell: isinstance(cell, str) and cell.strip() in DASHES)(cells)
    if not is_dash.any():
        return cells
    has_value = ~(is_dash | are_blank(cells))
    cells = cells.astype(object)
    cells[is_dash & (has_value.T | np.eye(len(cells), dtype=bool))] = None
    return cells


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
    text = cell.strip().translate(SIGNS)
    pattern = next(pattern for pattern in ADVICE if re.fullmatch(pattern, text, re.DOTALL))
    return f"the text {str(cell)!r}, not a number: {ADVICE[pattern]}"
