"""Leave out the unknowns that nothing reads, as where cones hold only some blocks of a matrix."""

from dataclasses import replace

import numpy as np

from cvxnear.linalg import Array
from cvxnear.linalg.maps import LinearMap, Operator, Slice
from cvxnear.linalg.matrix import Matrix
from cvxnear.linalg.parts import rewrite_parts
from cvxnear.model import Block, Model
from cvxnear.reduce.presolve import Prepared

MOST_READ = 0.9  # of the unknowns; a model with more gains too little from being built again


def narrow(prepared: Prepared) -> "Narrowed":
    """It is only kept if it is narrower, since it would keep a large model alive."""
    is_needed = _is_read(prepared.model).mean() <= MOST_READ
    return prepared.form(Narrowed) if is_needed else Narrowed(prepared, is_whole=True)


class Narrowed:
    """`prepared` has the unknowns that are `read`, as one variable. Its terms are the same."""

    def __init__(self, original: Prepared, is_whole: bool = False) -> None:
        model, scales = original.model, original.scales
        self.prepared, self.read = original, np.ones(model.size, bool)
        if is_whole:
            return
        self.read = read = _is_read(model)
        self.numbers, self.width = read.cumsum() - 1, int(read.sum())
        narrower = replace(
            model,
            blocks=(Block("the unknowns that are read", (self.width,), 0),),
            weight=model.weight[read],
            target=model.target[read],
            linear=None if model.linear is None else model.linear[read],
            bounds=replace(model.bounds, index=self.numbers[model.bounds.index]),
            squares=tuple(replace(own, map=self._map(own.map)) for own in model.squares),
            terms=tuple(replace(own, map=self._map(own.map)) for own in model.terms),
        )
        scales = replace(scales, unit=scales.unit[read], slope=scales.slope[read])
        self.prepared = Prepared(narrower, scales)

    def _map(self, linear_map: LinearMap) -> LinearMap:
        if isinstance(linear_map, Slice):
            start = int(self.numbers[linear_map.span.start])
            return Slice(slice(start, start + linear_map.size), linear_map.sign, self.width)
        if isinstance(linear_map, Matrix):
            return linear_map.columns(self.read)
        # A product may name an unknown that it multiplies by zero. Any number will do for that.
        parts = rewrite_parts(linear_map.parts, lambda a: a, np.maximum(self.numbers, 0))
        return Operator(parts, linear_map.size, self.width)

    def widened(self, x: Array) -> Array:
        """With zeros for the unknowns that were left out."""
        whole = np.zeros(self.read.size)
        whole[self.read] = x
        return whole


def _is_read(model: Model) -> Array:
    is_read = model.weight > 0
    for own in model.mapped:
        if isinstance(own.map, Slice):
            is_read[own.map.span] = True
    is_read[model.bounds.where] = True
    if model.linear is not None:
        is_read |= model.linear != 0
    if not is_read.all():
        for own in model.mapped:
            if not isinstance(own.map, Slice):
                is_read |= own.map.squared.adjoint(np.ones(own.map.size)) != 0
    return is_read if is_read.any() else ~is_read
