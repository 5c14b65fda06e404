"""Refuse sparse arguments that are too large, or warn of them, before any is made dense."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import scipy.sparse as sp

from cvxnear.linalg.dense import require_order
from cvxnear.nearest.call_settings import CallSettings
from cvxnear.nearest.nearest_report import NearestWarning
from cvxnear.nearest.tables import is_from_library, is_list_of_pairs
from cvxnear.reporting.notices import warn_caller
from cvxnear.runtime.memory import require_memory
from cvxnear.solve.policy import LEAST_ARRAYS

BYTES_PER_ENTRY = 8
SHRINK_ARRAYS = 6  # the n × n arrays at the peak of `shrink`, with the default target
WARNED_ORDER = 1000  # from here on a dense repair takes seconds, and its answer megabytes
KEEP_ZEROS = "With keep_zeros=True, a SciPy sparse matrix keeps its zeros, and stays sparse."


def require_memory_for_sparse(arguments: Sequence[object], settings: CallSettings) -> None:
    """Raise MemoryError unless dense copies of the sparse arguments fit, and a solve beside them.

    The matrices of a stack are solved in turn, but their dense answers are all kept. If the
    first argument, the matrix itself, is large and sparse, that draws a warning.
    """
    shapes = [shape for argument in arguments for shape in _sparse_shapes(argument)]
    if not shapes:
        return
    order = max(min(shape[-2:]) for shape in shapes)
    arrays = SHRINK_ARRAYS if settings.is_shrinking else LEAST_ARRAYS
    entries = sum(map(math.prod, shapes)) + arrays * order**2
    subject = f"Sparse input is made dense, and at order {order:,} that"
    sparse_order = max(
        (min(shape[-2:]) for shape in _sparse_shapes(arguments[0], False)), default=0
    )
    try:
        require_order(order)
        require_memory(BYTES_PER_ENTRY * entries, subject, settings.options.max_memory_gb)
    except MemoryError as error:
        raise MemoryError(f"{error} {KEEP_ZEROS}" if sparse_order else error) from None
    if sparse_order >= WARNED_ORDER and not settings.keep_zeros:
        warn_caller(
            f"{settings.name} is sparse, but its answer will be dense, with {sparse_order**2:,} "
            f"entries. {KEEP_ZEROS} For a dense answer without this warning, pass it dense.",
            NearestWarning,
        )


def _sparse_shapes(data: Any, with_pairs: bool = True) -> Iterator[tuple[int, ...]]:
    """The dense shape of each sparse matrix, sparse DataFrame or list of pairs in an argument."""
    if isinstance(data, list | tuple):
        for item in data:
            if hasattr(item, "ndim"):  # a matrix of a stack, and not a row of plain numbers
                yield from _sparse_shapes(item, with_pairs)
    elif sp.issparse(data) and data.ndim > 1:
        yield tuple(map(int, data.shape))
    elif is_from_library(data, "pandas", "DataFrame"):
        if any(is_from_library(dtype, "pandas", "SparseDtype") for dtype in data.dtypes):
            yield data.shape
        elif with_pairs and data.shape[1] == 1:  # it may list pairs
            yield from _sparse_shapes(data.iloc[:, 0])
    elif with_pairs and (isinstance(data, Mapping) or is_list_of_pairs(data)):
        pairs = [key for key, _ in data.items() if isinstance(key, tuple) and len(key) == 2]
        if pairs:
            yield (len({label for pair in pairs for label in pair}),) * 2
