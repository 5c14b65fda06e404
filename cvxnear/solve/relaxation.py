"""Solve a model whose objective is the squared violation of some limits, and nothing else.

Any point of least violation will do. So a variable of the matrix that no limit needs is left
uncorrelated with the rest, and only the others are solved for: often a handful out of hundreds.
"""

from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np

from cvxnear.linalg import Array
from cvxnear.linalg.entries import pick, spread
from cvxnear.linalg.maps import Operator
from cvxnear.methods.padm.xstep import least_seconds
from cvxnear.model import Model, Options, Result, Square, Term
from cvxnear.model.declined import Declined
from cvxnear.model.functions import HALF_SQUARE
from cvxnear.model.result import OPTIMAL
from cvxnear.reduce.partition import submatrix
from cvxnear.solve import driver

# A violation of this many eps of a limit's size is only the error of the solve.
NOISE = 10
# The least relaxation leaves a single point on the cone's edge, which no solver finds reliably.
# So the one that is handed over leaves the cone this many eps of room.
ROOM = 100
# Hard limits may leave no such room. Trying takes at most this many times the first solve, plus so
# many iterations.
ITERATION_FACTOR, EXTRA_ITERATIONS = 3, 200
# A brief solve gets as many iterations as are estimated to fit in this time, or at least so many.
BRIEF_SECONDS, BRIEF_ITERATIONS = 1.0, 200


class Reduced(NamedTuple):
    model: Model
    positions: Array | slice  # of its unknowns, among those of the whole
    neutral: Array  # the values of the other unknowns

    def whole(self, result: Result) -> Result:
        """Only the status and the point carry over."""
        if result.x is None:
            return result
        x = self.neutral.copy()
        x[self.positions] = result.x
        return replace(result, x=x)


class LeastViolation:
    """`result` has a point of least violation, unless the model's own constraints conflict."""

    def __init__(
        self, model: Model, options: Options, spent: float, is_brief: bool = False
    ) -> None:
        self.reduced, self.options = _reduced(model), options
        if is_brief:
            affordable = int(BRIEF_SECONDS / least_seconds(self.reduced.model.terms))
            options = replace(options, max_iters=max(affordable, BRIEF_ITERATIONS))
        (self.found,) = driver.solve([self.reduced.model], options, spent=spent)
        self.spent, self.result = spent + self.found.seconds, self.reduced.whole(self.found)

    def with_room(self) -> Result:
        """The same strictly inside every cone, if the constraints allow that."""
        model, x = self.reduced.model, self.found.x
        assert x is not None
        terms = tuple(_tightened(term, x, ROOM * self.options.eps) for term in model.terms)
        budget = ITERATION_FACTOR * len(self.found.history) + EXTRA_ITERATIONS
        options = replace(self.options, max_iters=budget, fallback=False)
        try:
            tight, warm = [replace(model, terms=terms)], [self.found.warm]
            (found,) = driver.solve(tight, options, warm, self.spent)
        except (Declined, np.linalg.LinAlgError):
            return self.result
        return self.reduced.whole(found) if found.status == OPTIMAL else self.result


def _tightened(term: Term, x: Array, share: float) -> Term:
    if (cone := term.function.cone) is None:
        return term
    offset, diagonal = spread(term.offset, term.map.size).copy(), cone.packing.diagonal
    offset[diagonal] -= share * np.abs(term.argument(x)[diagonal])
    return replace(term, offset=offset)


def _reduced(model: Model) -> Reduced:
    whole, packing = Reduced(model, slice(None), np.zeros(model.size)), model.blocks[0].packing
    if not (packing and len(model.blocks) == len(model.floors) == 1):
        return whole
    floor = model.floors[0]
    cone = model.terms[floor.term]
    others = [own for own in model.mapped if own is not cone]
    if not cone.function.is_bare_cone or any(isinstance(own.map, Operator) for own in others):
        return whole
    neutral, offset = np.zeros(model.size), spread(floor.offset, model.size)
    least = floor.sign * -offset[floor.diagonal]
    wanted = np.where(model.weight[floor.diagonal] > 0, model.target[floor.diagonal], least)
    neutral[floor.diagonal] = np.clip(wanted, *model.bounds.at(floor.diagonal))
    needed = (model.weight > 0) & (model.target != neutral)
    needed |= model.bounds.clip(neutral.copy()) != neutral
    needed |= (offset != 0) & ~np.isin(np.arange(model.size), floor.diagonal)
    needed[floor.diagonal] |= floor.sign * (neutral[floor.diagonal] - least) < 0
    for own in others:
        needed |= _unknowns_needed(own, neutral)
    members = np.union1d(*packing.coordinates(np.flatnonzero(needed)))
    if members.size == packing.n:
        return whole
    share = submatrix(replace(model, terms=(cone,)), members if members.size else np.arange(1))
    parts = (_within(own, share.positions) for own in others)
    kept = [own for own in parts if own.map.size]
    squares = tuple(own for own in kept if isinstance(own, Square))
    terms = (*share.model.terms, *(own for own in kept if isinstance(own, Term)))
    return Reduced(replace(share.model, squares=squares, terms=terms), share.positions, neutral)


def _unknowns_needed(mapped: Square | Term, neutral: Array) -> Array:
    """All that it reads, except in rows of one unknown that are content with the neutral point."""
    rows, z = mapped.map.written, mapped.map.apply(neutral) + mapped.offset
    function = mapped.function if isinstance(mapped, Term) else HALF_SQUARE
    is_needed = (function.prox(z, 1.0) != z) | (rows.lengths > 1) | (not function.elementwise)
    return rows.squared.adjoint(is_needed.astype(float)) > 0


def _within(mapped: Square | Term, positions: Array) -> Square | Term:
    """Its rows that read these unknowns alone."""
    rows, inside = mapped.map.written, np.zeros(mapped.map.width, bool)
    inside[positions] = True
    kept = rows.squared.apply((~inside).astype(float)) == 0
    changes: dict[str, Any] = {"offset": pick(mapped.offset, kept)}
    if isinstance(mapped, Term) and not kept.all():
        data: Any = mapped.function
        own = {field.name: pick(getattr(data, field.name), kept) for field in fields(data)}
        changes["function"] = replace(data, **own)
    return replace(mapped, map=rows.take(kept).columns(inside), **changes)
