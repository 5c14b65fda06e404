"""How large the terms of a sum are, whatever cancels in it. Nothing here is a guess."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from cvxnear.linalg import Array
from cvxnear.linalg.entries import joined, spans, spread
from cvxnear.linalg.maps import Stacked
from cvxnear.model.problem import Model, Square, Term

# A coefficient this far below the norm of its column is left over from rounding.
ROUNDED_COEFFICIENT = 1e-13


def own_sizes(model: Model, x: Array) -> Array:
    """|x|; for entry (i, j) of a semidefinite matrix, at least √(XᵢᵢXⱼⱼ)."""
    sizes = np.abs(x)
    for floor in model.floors:
        span = sizes[floor.span]
        np.maximum(span, floor.cone.evened_sizes(span), out=span)
    return sizes


class Rows:
    """The rows A x + b of a model's squares, and of its terms other than floors, as one map.

    A pass over all of them then costs their nonzeros, however many terms and variables there are.
    """

    def __init__(self, model: Model) -> None:
        numbers = [k for k in range(len(model.terms)) if model.floor_of(k) is None]
        mapped: list[Square | Term] = [*model.squares, *(model.terms[k] for k in numbers)]
        places = spans([part.map.size for part in mapped])
        self.model = model
        self.map = Stacked([part.map for part in mapped], model.size)
        self.size = self.map.size
        self.offset = joined([spread(part.offset, part.map.size) for part in mapped])
        # The rows of the squares come first. Then come those of each term, by its number.
        self.of_squares = slice(0, sum(square.map.size for square in model.squares))
        self.spans = dict(zip(numbers, places[len(model.squares) :], strict=True))
        self.functions = [(model.terms[k].function, span) for k, span in self.spans.items()]
        # The functions that combine all their rows, and are not cones.
        self.under_norms = [
            (g, span) for g, span in self.functions if not (g.elementwise or g.cone)
        ]

    @cached_property
    def squared(self) -> Stacked:
        """The map whose coefficients are the squares of these."""
        return Stacked([part.squared for part in self.map.maps], self.model.size)

    @cached_property
    def constants(self) -> Array:
        """The size of each row's offset, or of the nearest limit other than zero on it."""
        constants = np.abs(self.offset)
        for function, span in self.functions:
            if function.interval:
                limits = function.limits(span.stop - span.start)
                constants[span] += np.where(limits < np.inf, limits, 0.0)
        return constants

    @cached_property
    def is_constraint(self) -> Array:
        marks = np.zeros(self.size, bool)
        for function, span in self.functions:
            marks[span] = function.is_constraint
        return marks

    @cached_property
    def in_small_cone(self) -> Array:
        marks = np.zeros(self.size, bool)
        for function, span in self.functions:
            marks[span] = function.cones is not None
        return marks

    @cached_property
    def reads_an_unknown(self) -> Array:
        """Marks the rows that have a coefficient above the rounding of its column."""
        columns = self.adjoint_terms(np.ones(self.size))
        return self.terms(1 / np.where(columns > 0, columns, np.inf)) > ROUNDED_COEFFICIENT

    def terms(self, sizes: Array) -> Array:
        """The root of the sum of the squares of the terms in each row of A x."""
        return np.sqrt(self.squared.apply(sizes**2))

    def adjoint_terms(self, multipliers: Array) -> Array:
        """The root of the sum of the squares of the terms in each entry of Aᵀy."""
        return np.sqrt(self.squared.adjoint(multipliers**2))

    def evened_sizes(self, sizes: Array) -> Array:
        """The sizes of the rows, evened out among those that a function combines."""
        result = sizes.copy()
        for function, span in self.functions:
            if not function.elementwise:
                result[span] = function.evened_sizes(sizes[span])
        return result

    def multipliers(self, of_terms: Sequence[Array]) -> Array:
        """One for each row, from those of the model's terms. A square has none."""
        return np.concatenate([np.zeros(self.of_squares.stop), *(of_terms[k] for k in self.spans)])

    def adjoint(self, of_terms: Sequence[Array], of_constraints: bool) -> Array:
        """Σ Aᵀy over the model's constraints, or over its penalties. Floors are included."""
        model = self.model
        chosen = self.multipliers(of_terms) * (self.is_constraint == of_constraints)
        total = self.map.adjoint(chosen) if chosen.any() else np.zeros(model.size)
        for floor in model.floors:
            if model.terms[floor.term].function.is_constraint == of_constraints:
                add = np.add if floor.sign > 0 else np.subtract
                add(total[floor.span], of_terms[floor.term], out=total[floor.span])
        return total
