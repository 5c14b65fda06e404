"""Refuse a model whose numbers are so large or small that their squares leave a double's range."""

import numpy as np

from cvxnear.linalg import dense
from cvxnear.linalg.entries import spread
from cvxnear.model.problem import Model

# The checks square the entries of the answer and of the gradient.
LARGEST = 1e150
# They count a size below 1e-100 as zero, which must be far below the data.
SMALLEST = 1e-80


def require_range(model: Model) -> None:
    """Raise ValueError unless the data, and their product with the weights, are within range."""
    data = [
        dense.largest(model.target),
        *(dense.largest(square.offset) for square in model.squares),
    ]
    data.append(dense.largest(model.bounds.interval.prox(np.zeros(model.bounds.index.size))))
    offsets = [0.0]  # of constraints, where a huge one is only a limit that is far away
    for term in model.terms:
        offset = spread(term.offset, 1 if term.function.cone else term.map.size)
        if term.function.interval:
            offset = term.function.prox(offset, 1.0) - offset
        is_limit = term.function.is_constraint and not term.function.interval
        (offsets if is_limit else data).append(dense.largest(offset))
    size = max(data) or max(offsets)
    if max(data) > LARGEST or 0 < max(*data, *offsets) < SMALLEST:
        raise ValueError(
            f"The data are of size {size:.0e}, and only {SMALLEST:.0e} to {LARGEST:.0e} can be "
            "checked in double precision. State the model in other units."
        )
    weighted = dense.largest(model.weight) * dense.largest(model.target)
    if weighted > LARGEST or 0 < weighted < SMALLEST:
        raise ValueError(
            f"The weighted data are of size {weighted:.0e}, and only {SMALLEST:.0e} to "
            f"{LARGEST:.0e} can be checked in double precision. Scale the objective."
        )
