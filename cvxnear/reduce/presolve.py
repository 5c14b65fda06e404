"""Run the chain of reductions on a model, and guess the scales of what comes out."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np

from cvxnear.linalg import Array, dense
from cvxnear.linalg.maps import Slice
from cvxnear.model import Floor, Model, Point, Result
from cvxnear.model.declined import Declined
from cvxnear.model.weights import SAME, TwoSided
from cvxnear.reduce.facial_reduction import FacialReduction
from cvxnear.reduce.plain import Plain, as_plain
from cvxnear.reduce.reduction import Chain
from cvxnear.reduce.rewrites import RoundedCosts, RoundedLimits, StiffSquares
from cvxnear.reduce.scales import Scales, measure

Form = TypeVar("Form")
# Checking a ray is a pass over the whole model, so among many log_dets only this many are tried.
MOST_LEVEL_RAYS = 8


def presolve(model: Model, eps: float) -> "Prepared":
    faces = FacialReduction(eps)
    reductions = Chain([StiffSquares(), RoundedLimits(eps), RoundedCosts(), faces])
    reduced = reductions.apply(model)
    scales = measure(reduced)
    certificates = (*_missed_rows(reduced, scales), *faces.candidate_certificates)
    return Prepared(reduced, scales, certificates, reductions)


@dataclass
class Prepared:
    """A model that is ready for a method, with the guesses that make methods fast."""

    model: Model
    scales: Scales
    # Multipliers of the terms that may prove it infeasible without any iteration.
    candidate_certificates: tuple[list[Array], ...] = ()
    # These made it from the model that presolve was given, and take a result back to that.
    reductions: Chain[Model, Result] = Chain(())
    _forms: dict[type, Any] = field(default_factory=dict, init=False)

    def form(self, kind: type[Form]) -> Form:
        """kind(self), made once: a method's own form of the model, which its estimates need too."""
        if kind not in self._forms:
            self._forms[kind] = cast(Callable, kind)(self)
        return self._forms[kind]

    @cached_property
    def plain(self) -> Plain:
        """The model as one least-squares SDP. Raises Declined if it is not one."""
        return as_plain(self.model, self.scales)

    @property
    def is_plain(self) -> bool:
        try:
            return bool(self.plain)
        except Declined:
            return False

    @cached_property
    def level_rays(self) -> list[Array]:
        """For the log_det of each variable, the ray v vᴴ that the linear term resists least.

        A singular sample covariance does not resist at all, and no method would get far enough
        along that ray to show it. Of many such rays, the least resisted are returned.
        """
        model = self.model
        candidates = []
        for term in model.barriers:
            cone = term.function.cone
            if cone and isinstance(term.map, Slice) and model.linear is not None:
                cost = cone.dual_matrix(-term.map.apply(model.linear))
                roots = np.sqrt(np.where(cost.diagonal() != 0, np.abs(cost.diagonal()), 1.0))
                values, vectors = dense.eigh(cost / np.outer(roots, roots))
                packed = cone.packing.pack(dense.gram(vectors[:, :1] / roots[:, None]))
                candidates.append((values[0], term.map, packed))
        candidates.sort(key=lambda candidate: candidate[0])
        return [variable.adjoint(packed) for _, variable, packed in candidates[:MOST_LEVEL_RAYS]]

    def projected_argument(self, floor: Floor, x: Array) -> Array:
        """The floor's argument at x, projected on its domain in the guessed units."""
        term = self.model.terms[floor.term]
        assert term.function.domain is not None
        size = term.function.evened_sizes(self.scales.arguments[floor.term])
        return size * term.function.domain.prox(term.argument(x) / size, 1.0)

    def unchanged(self) -> Point | None:
        """The minimum of the objective within the bounds, if it meets every other constraint."""
        model = self.model
        if model.linear is not None or not all(t.function.is_constraint for t in model.terms):
            return None
        centre = self._two_sided_centre() if model.squares else model.target
        if centre is None:
            return None
        x = model.bounds.clip(centre.copy())
        if model.squares and not dense.largest((x - centre) / self.scales.unit) < SAME:
            return None  # under full weights, clipping does not find the minimum within bounds
        cones_last = zip(model.terms[::-1], self.scales.arguments[::-1], strict=True)
        for term, size in cones_last:
            if not term.function.holds(term.argument(x), term.offset, size):
                return None
        return Point(x, [np.zeros(term.map.size) for term in model.terms])

    def _two_sided_centre(self) -> Array | None:
        """The x at which a two-sided square is least. Under singular weights it must be stated."""
        if self.is_plain:
            return self.plain.centre
        model = self.model
        packing = model.blocks[0].packing
        if not (packing and len(model.blocks) == len(model.squares) == 1) or model.weight.any():
            return None
        square = TwoSided.of(model.squares[0], packing)
        if square is None or square.stated is None or (square.stated != square.stated.T).any():
            return None
        return packing.pack(square.stated)


def _missed_rows(model: Model, scales: Scales) -> Iterator[list[Array]]:
    """A candidate certificate, if some general constraints read only fixed entries, and miss."""
    if model.rows is None:
        return
    k, rows, limits = model.rows
    fixed = model.bounds.subset(model.bounds.fixed)
    is_free = np.ones(model.size)
    is_free[fixed.index] = 0.0
    z = rows.apply(fixed.clip(np.zeros(model.size)))
    misses = np.where(rows.squared.apply(is_free) == 0, z - limits.prox(z), 0.0)
    if misses.any():
        yield model.only(k, misses / scales.arguments[k] ** 2)
