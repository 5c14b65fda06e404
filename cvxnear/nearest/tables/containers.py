"""Take the cells and labels out of any container. No library is imported for it."""

import re
import sys
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxnear.linalg.dense import Array, require_order
from cvxnear.nearest.tables.cells import is_word
from cvxnear.nearest.tables.labels import Labels, is_blank, is_unnamed, match_labels
from cvxnear.nearest.tables.pairs import are_pairs, sheet_of_pairs
from cvxnear.nearest.tables.sheets import Sheet

# What polars, pyarrow and NumPy call a column that was given no name.
DEFAULT_HEADING = re.compile(r"column_\d+|f\d+")
# Where pyarrow, astropy and the libraries that follow pandas keep the names of the columns.
HEADING_ATTRIBUTES = ("column_names", "colnames", "columns")


def is_from_library(data: object, library: str, *classes: str) -> bool:
    """Whether `data` is of one of these classes, in a library that the user has imported."""
    module = sys.modules.get(library)
    return module is not None and any(isinstance(data, getattr(module, name)) for name in classes)


def as_sheet(data: Any, name: str, matrix_labels: Labels = ()) -> Sheet:
    """The cells and labels of the argument `name`, from an array, a table, a dict or a list.

    `matrix_labels` tell single labels from pairs of them, where labels are tuples themselves.
    """
    if len(shape := getattr(data, "shape", ())) > 1:
        require_order(min(shape[-2:]))
    if type(data) is np.ndarray and not data.dtype.names:
        return Sheet(name, data, (None,) * data.ndim)
    if is_from_library(data, "pandas", "DataFrame", "Series"):
        return _from_pandas(data, name, matrix_labels)
    if is_from_library(data, "xarray", "DataArray"):
        return Sheet(name, data.values, tuple(_xarray_labels(data, dim) for dim in data.dims))
    if hasattr(data, "_asdict"):  # a named tuple
        data = data._asdict()
    if isinstance(data, Mapping) and not sp.issparse(data):  # the DOK format is a dict too
        return _from_dict(data, name, matrix_labels)
    if isinstance(data, list | tuple) and data and all(hasattr(row, "items") for row in data):
        return _from_records(data, name)
    return _from_array_like(data, name)


def is_list_of_pairs(data: Any) -> bool:
    """Whether it is a dict or a Series whose keys are pairs, in which some label is on both sides.

    That tells it from a vector with two levels of labels.
    """
    is_nested_series = is_from_library(data, "pandas", "Series") and data.index.nlevels == 2
    if not (is_nested_series or isinstance(data, Mapping)):
        return False
    keys = list(data.keys())
    return are_pairs(keys, ()) and not {row for row, _ in keys}.isdisjoint(key[1] for key in keys)


def _from_pandas(data: Any, name: str, matrix_labels: Labels) -> Sheet:
    """The sheet of a DataFrame or a Series. One value for each pair of labels makes a table."""
    cells = _pandas_cells(data)
    axes = tuple(map(_pandas_labels, data.axes))
    if data.ndim == 2 and axes[1] == list(range(data.shape[1])):  # as under header=None
        axes = axes[0], range(data.shape[1])
    if data.index.nlevels == 2 and (data.ndim == 1 or data.columns.nlevels == 1):
        values = cells[:, None] if data.ndim == 1 else _without_stray_columns(cells, axes[1])
        if values.shape[1] == 1 and are_pairs(axes[0], matrix_labels):
            return sheet_of_pairs(zip(axes[0], values[:, 0].tolist(), strict=True), name)
    # `pivot` names both axes, and the readers of files name only the rows.
    is_pivot = data.ndim == 2 and None not in (data.index.name, data.columns.name)
    return Sheet(name, cells, axes, lists_pairs=is_pivot)


def _without_stray_columns(cells: Array, headings: Labels) -> Array:
    """The cells without the columns that have neither a heading nor a value."""
    unnamed = [k for k, heading in enumerate(headings) if is_unnamed(heading)]
    stray = [k for k in unnamed if all(map(is_blank, cells[:, k]))]
    return np.delete(cells, stray, axis=1) if stray else cells


def _pandas_labels(axis: Any) -> Labels:
    """The labels of a pandas index as a list, or as a range if they are pandas's default ones."""
    is_default = is_from_library(axis, "pandas", "RangeIndex") and (axis.start, axis.step) == (0, 1)
    if is_default:
        return range(len(axis))
    missing = sys.modules["pandas"].NA  # unlike NaN, it cannot be compared
    return [np.nan if label is missing else label for label in axis.tolist()]


def _pandas_cells(data: Any) -> Array:
    """The cells of a DataFrame or a Series. Nullable numeric columns become floats with NaN."""
    cells = data.to_numpy()
    if cells.dtype != object:
        return cells
    dtypes = data.dtypes if data.ndim == 2 else [data.dtype]
    is_numeric = all(dtype.kind in "iuf" for dtype in dtypes)
    return data.astype(float).to_numpy() if is_numeric else cells


def _xarray_labels(data: Any, dim: Hashable) -> Labels | None:
    """The index of a dimension, or else its only coordinate with a different text for each line."""
    if dim in data.indexes:
        return data.indexes[dim].tolist()
    texts = [
        coordinate.values.tolist()
        for coordinate in data.coords.values()
        if coordinate.dims == (dim,) and coordinate.dtype.kind in "OSU"
    ]
    names = [labels for labels in texts if len(set(labels)) == len(labels)]
    return names[0] if len(names) == 1 else None


def _from_dict(data: Mapping, name: str, matrix_labels: Labels) -> Sheet:
    """The sheet of a dict, in one of four forms.

    They are {column: [values]}, {column: {row: value}}, {(row, column): value} and {label: value}.
    """
    values = data.values()
    if any(len(getattr(value, "shape", ())) == 2 for value in values):
        raise ValueError(f"{name} is a dict of tables: pass a list of them, or use pandas.concat")
    if data and all(isinstance(column, list | tuple | np.ndarray) for column in values):
        return _from_columns(data, name)
    if data and all(hasattr(column, "items") for column in values):
        entries = (
            ((row, key), cell) for key, column in data.items() for row, cell in column.items()
        )
        return sheet_of_pairs(entries, name)
    if are_pairs(list(data), matrix_labels):
        return sheet_of_pairs(data.items(), name)
    return Sheet(name, np.fromiter(values, object, len(data)), (list(data),))


def _from_records(records: list | tuple, name: str) -> Sheet:
    """The sheet of a list of rows, each a dict or a Series. Only named Series label the rows."""
    columns = list(dict.fromkeys(key for record in records for key, _ in record.items()))
    sheet = _from_columns({key: [record.get(key) for record in records] for key in columns}, name)
    rows = [getattr(record, "name", None) for record in records]
    return sheet if None in rows else sheet._replace(axes=(rows, sheet.axes[1]))


def _from_array_like(data: Any, name: str) -> Sheet:
    """The sheet of anything else, with its `index` and the names of its columns, if it has them."""
    index = getattr(data, "index", None)
    rows = None if index is None or callable(index) else np.asarray(index).tolist()
    headings = getattr(getattr(data, "dtype", None), "names", None)  # of a structured array
    for attribute in HEADING_ATTRIBUTES:
        if headings is None:
            headings = getattr(data, attribute, None)
    if headings is None:
        cells = _plain_cells(data, name)
        return Sheet(name, cells, (rows, *[None] * cells.ndim)[: cells.ndim])
    try:
        columns = {heading: data[heading] for heading in headings}
    except (TypeError, LookupError):
        raise ValueError(
            f"{name} is a {type(data).__name__}, whose columns cannot be read by their labels: "
            "convert it to a pandas DataFrame"
        ) from None
    sheet = _from_columns(columns, name)
    return sheet._replace(axes=(rows, sheet.axes[1])) if rows and not sheet.axes[0] else sheet


def _from_columns(data: Mapping, name: str) -> Sheet:
    """The sheet of {heading: column}. The first or the last column may hold the rows' labels."""
    headings = list(data)
    columns = [_plain_cells(column, name) for column in data.values()]
    rows = None
    if len(columns) > 1 and columns[0].ndim == 1:
        for k in (0, len(columns) - 1):
            if rows is None and _holds_labels(columns[k].tolist(), headings, k):
                rows = columns.pop(k).tolist()
                del headings[k]
    if any(column.dtype == bool for column in columns):  # beside numbers, False would become 0
        columns = [column.astype(object) for column in columns]
    cells = _plain_cells(columns, name).T
    is_default = all(DEFAULT_HEADING.fullmatch(str(heading)) for heading in headings)
    return Sheet(name, cells, (rows, None if is_default else headings)[-cells.ndim :])


def _holds_labels(column: Labels, headings: Labels, k: int) -> bool:
    """Whether column k has the other columns' headings, or only words, or only it is unnamed."""
    others = [*headings[:k], *headings[k + 1 :]]
    if len(column) == len(others) and (match_labels(column, others) >= 0).all():
        return True
    filled = [cell for cell in column if not is_blank(cell)]
    is_only_unnamed = is_unnamed(headings[k]) and not any(map(is_unnamed, others))
    return bool(filled) and (is_only_unnamed or all(map(is_word, filled)))


def _plain_cells(data: Any, name: str) -> Array:
    """A dense array from a sparse matrix, a masked array (NaN where masked) or nested lists."""
    if sp.issparse(data):
        return data.toarray()
    if isinstance(data, np.ma.MaskedArray):
        dtype = np.result_type(data.dtype, float) if data.dtype.kind in "iufc" else object
        return np.asarray(np.ma.filled(data.astype(dtype), np.nan))
    try:
        cells = np.asarray(data)
    except ValueError:
        raise ValueError(
            f"{name} is not a square table: its rows differ in length. Pad blanks with None."
        ) from None
    # Beside one cell of text, NumPy turns every number into text too. Objects stay as they are.
    return np.asarray(data, dtype=object) if cells.dtype.kind in "US" else cells
