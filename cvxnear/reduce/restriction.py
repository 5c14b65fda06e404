"""Restrict a model to some of its unknowns."""

from dataclasses import fields, replace
from typing import Any, Self, TypeVar

import numpy as np

from cvxnear.linalg import Array
from cvxnear.linalg.entries import pick
from cvxnear.linalg.maps import LinearMap, Operator, Slice
from cvxnear.linalg.parts import renumber_parts
from cvxnear.model import Bounds, Model, Result, Square, Term, VariableBlock
from cvxnear.model.functions import Function, Semidefinite
from cvxnear.psd import Packing
from cvxnear.reduce.reduction import Reduction

Mapped = TypeVar("Mapped", Square, Term)


class Restriction(Reduction[Model, Result]):
    """Keeps the marked unknowns, and the rows that read no others. The rest come back as zeros.

    The caller must know that the dropped rows do not matter. A factored product, and a function
    that combines its rows, must read kept unknowns alone. A whole variable is kept whole, unless
    the restriction is `to_submatrix`.
    """

    def __init__(self, is_kept: Array, blocks: tuple[VariableBlock, ...]) -> None:
        """`blocks` describes the kept unknowns as variables."""
        self.is_kept = is_kept
        self.blocks = blocks
        self.positions = np.flatnonzero(is_kept)

    @classmethod
    def to_submatrix(cls, model: Model, members: Array) -> Self:
        """To the ascending rows and columns `members` of a model's only variable."""
        (block,) = model.blocks
        assert block.packing is not None
        packing = Packing(members.size, block.packing.is_complex)
        is_kept = np.zeros(model.size, bool)
        is_kept[block.packing.positions(packing, members)] = True
        return cls(is_kept, (replace(block, shape=(packing.n, packing.n), packing=packing),))

    def apply(self, model: Model, /) -> Model:
        """The model in the kept unknowns, without the rows that read any other."""
        kept = self.positions
        self.original = model
        self.bound_slots = np.flatnonzero(self.is_kept[model.bounds.where])
        bounds = model.bounds.subset(self.bound_slots)
        squares = [self._restricted(square)[0] for square in model.squares]
        terms = []
        self.term_rows: list[tuple[int, Array | slice]] = []  # a kept term's number, and its rows
        for k, term in enumerate(model.terms):
            restricted, rows = self._restricted(term)
            if restricted.map.size:
                terms.append(restricted)
                self.term_rows.append((k, rows))
        return replace(
            model,
            blocks=self.blocks,
            weight=model.weight[kept],
            target=model.target[kept],
            linear=None if model.linear is None else model.linear[kept],
            bounds=Bounds(kept.searchsorted(bounds.index), bounds.lower, bounds.upper),
            squares=tuple(square for square in squares if square.map.size),
            terms=tuple(terms),
        )

    def invert(self, result: Result, /) -> Result:
        whole = replace(result, x=None, multipliers=[])
        self.add_to(whole, result)
        return whole

    def add_to(self, whole: Result, part: Result) -> None:
        """Write the restricted model's point and multipliers into a result of the original."""
        model = self.original
        if not whole.multipliers:
            whole.multipliers = [np.zeros(term.map.size) for term in model.terms]
            whole.bound_multipliers = np.zeros((2, model.bounds.index.size))
        if part.x is not None:
            whole.x = np.zeros(model.size) if whole.x is None else whole.x
            whole.x[self.positions] = part.x
        if part.multipliers:
            for (k, rows), y in zip(self.term_rows, part.multipliers, strict=True):
                whole.multipliers[k][rows] += y
            whole.bound_multipliers[:, self.bound_slots] = part.bound_multipliers

    def widened(self, x: Array) -> Array:
        """x with zeros for the unknowns that were left out."""
        whole = np.zeros(self.is_kept.size)
        whole[self.positions] = x
        return whole

    def _restricted(self, mapped: Mapped) -> tuple[Mapped, Array | slice]:
        """A square or term on the kept unknowns, and which of its rows it still has."""
        linear_map, rows = self._restricted_map(mapped.map)
        changes: dict[str, Any] = {"map": linear_map, "offset": pick(mapped.offset, rows)}
        if isinstance(mapped, Term) and linear_map.size < mapped.map.size:
            changes["function"] = self._on_rows(mapped.function, rows)
        return replace(mapped, **changes), rows

    def _restricted_map(self, linear_map: LinearMap) -> tuple[LinearMap, Array | slice]:
        """The map on the kept unknowns, and which of its rows remain."""
        width = self.positions.size
        if isinstance(linear_map, Slice):
            start, stop = self.positions.searchsorted([linear_map.span.start, linear_map.span.stop])
            rows = self.positions[start:stop] - linear_map.span.start
            return Slice(slice(int(start), int(stop)), linear_map.sign, width), rows
        if isinstance(linear_map, Operator):
            # A product may name an unknown that it multiplies by zero. Any number does for that.
            numbers = np.maximum(self.is_kept.cumsum() - 1, 0)
            parts = renumber_parts(linear_map.parts, numbers.take)
            return Operator(parts, linear_map.size, width), slice(None)
        rows = linear_map.squared.apply(1.0 * ~self.is_kept) == 0
        return linear_map.take(rows).columns(self.is_kept), rows

    def _on_rows(self, function: Function, rows: Array | slice) -> Function:
        """The cone of a submatrix, or an elementwise function with the data of those rows."""
        packing = self.blocks[0].packing
        if function.is_bare_cone and packing is not None:
            return Semidefinite(packing)
        data: Any = function
        return replace(data, **{f.name: pick(getattr(data, f.name), rows) for f in fields(data)})
