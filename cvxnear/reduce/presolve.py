"""What can be settled, or must be repaired, before any method runs."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np

from cvxnear.judge.certificates import CANCELLATION, MARGIN, crossed_slots
from cvxnear.judge.sizes import Sizes
from cvxnear.linalg import Array, dense
from cvxnear.linalg.cg import conjugate_gradients
from cvxnear.linalg.maps import LinearMap, Slice
from cvxnear.model import Bounds, Floor, Model, Point, Term
from cvxnear.model.declined import Declined
from cvxnear.model.functions import HALF_SQUARE
from cvxnear.model.weights import SAME, TwoSided
from cvxnear.reduce.faces import exposing_rows, forced_directions
from cvxnear.reduce.plain import Plain, as_plain
from cvxnear.reduce.scales import Scales, measure

Form = TypeVar("Form")
# A negative variance can only be a rounded zero if it is below this share of every positive one.
NEGLIGIBLE = 1e-6
# A square that is this many times more curved than the weights acts as a constraint.
STIFF = 300.0
# It leaves directions to the weights if this share of a random one survives a rough projection.
UNSEEN_SHARE, PROJECTION_REDUCTION, PROJECTION_STEPS = 1e-3, 1e-6, 50


@dataclass
class Prepared:
    """A model that is ready for a method, with the guesses that make methods fast."""

    model: Model
    scales: Scales
    suspicions: tuple[list[Array], ...] = ()  # multipliers that may prove it infeasible at once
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
        """For the log_det of each variable, the way to widen it that the linear term resists least.

        A singular sample covariance does not resist at all, and no method would get far enough
        along that ray to show it.
        """
        model, rays = self.model, []
        for term in model.barriers:
            own, cone = term.map, term.function.cone
            if cone and isinstance(own, Slice) and model.linear is not None:
                cost = cone.dual_matrix(-own.apply(model.linear))
                roots = np.sqrt(np.where(cost.diagonal() != 0, np.abs(cost.diagonal()), 1.0))
                axis = dense.eigh(cost / np.outer(roots, roots))[1][:, :1] / roots[:, None]
                rays.append(own.adjoint(cone.packing.pack(dense.gram(axis))))
        return rays

    def within(self, floor: Floor, x: Array) -> Array:
        """The floor's argument at x, projected on its domain in the guessed units."""
        term = self.model.terms[floor.term]
        assert term.function.domain is not None
        size = term.function.pooled(self.scales.arguments[floor.term])
        return size * term.function.domain.prox(term.argument(x) / size, 1.0)

    def unchanged(self) -> Point | None:
        """The minimum of the objective within the bounds, if it satisfies everything else."""
        model = self.model
        if model.linear is not None or not all(t.function.is_constraint for t in model.terms):
            return None
        centre = self._two_sided_centre() if model.squares else model.target
        if centre is None:
            return None
        x = model.bounds.clip(centre.copy())
        if model.squares and not dense.largest((x - centre) / self.scales.unit) < SAME:
            return None  # under full weights, clipping does not find the minimum within bounds
        pairs = zip(model.terms[::-1], self.scales.arguments[::-1], strict=True)  # cones last
        if all(term.function.holds(term.argument(x), term.offset, size) for term, size in pairs):
            return Point(x, [np.zeros(term.map.size) for term in model.terms])
        return None

    def _two_sided_centre(self) -> Array | None:
        """The x at which a two-sided square is least. Under singular weights it must be stated."""
        if self.is_plain:
            return self.plain.centre
        model, packing = self.model, self.model.blocks[0].packing
        if not (packing and len(model.blocks) == len(model.squares) == 1) or model.weight.any():
            return None
        square = TwoSided.of(model.squares[0], packing)
        if square is None or square.stated is None or (square.stated != square.stated.T).any():
            return None
        return packing.pack(square.stated)


def presolve(model: Model, eps: float) -> Prepared:
    """The judge sees the model that this returns, so no change to it may depend on a guess."""
    model = _without_negative_dust(_stiff_squares_as_terms(model))
    if crossed_slots(model, eps).size:
        return Prepared(model, measure(model))
    model = replace(model, bounds=_uncrossed(model.bounds))
    scales, terms = measure(model), list(model.terms)
    suspicions = list(_missed_rows(model, scales))
    sizes = Sizes(model)
    for floor in model.floors if model.bounds.index.size or model.rows else ():
        variances = sizes.stated_variances(floor)
        directions, values = forced_directions(model.bounds, floor, variances)
        if values.size and values.min() < -MARGIN:
            worst = dense.gram(directions[:, [values.argmin()]])
            suspicions.append(model.only(floor.term, floor.cone.multiplier(worst)))
        exposed, of_rows = exposing_rows(model, floor, variances)
        null = np.hstack([directions, exposed])
        if null.size and terms[floor.term].function.is_bare_cone:
            terms[floor.term] = replace(terms[floor.term], function=replace(floor.cone, null=null))
        elif null.size and terms[floor.term].function.barrier:
            suspicions.append(model.only(floor.term, floor.cone.multiplier(dense.gram(null))))
            if model.rows:
                suspicions[-1][model.rows.term] = of_rows
    return Prepared(replace(model, terms=tuple(terms)), scales, tuple(suspicions))


def _without_negative_dust(model: Model) -> Model:
    """Variances such as 0.3 − 0.2 − 0.1 become the zeros that they stand for."""
    for floor in model.floors:
        ceiling = model.bounds.at(floor.diagonal)[1]
        if floor.sign < 0 or np.any(floor.offset) or not (ceiling < 0).any():
            continue
        positive = ceiling[np.isfinite(ceiling) & (ceiling > 0)]
        noise = min(
            CANCELLATION * positive.max(initial=0), NEGLIGIBLE * positive.min(initial=np.inf)
        )
        dust = np.isin(model.bounds.index, floor.diagonal[(-noise <= ceiling) & (ceiling < 0)])
        lower = np.where(dust & model.bounds.fixed, 0.0, model.bounds.lower)
        upper = np.where(dust, 0.0, model.bounds.upper)
        model = replace(model, bounds=Bounds(model.bounds.index, lower, upper))
    return model


def _stiff_squares_as_terms(model: Model) -> Model:
    """Append them to the terms, where they get multipliers of their own.

    Otherwise their curvature would set the tolerance, also along the directions they leave free.
    """
    if model.root_constant is not None:
        return model
    squares, terms = [], list(model.terms)
    for square in model.squares:
        if _is_stiff(square.map, model.weight):
            terms.append(Term(square.map, square.offset, HALF_SQUARE, square.label))
        else:
            squares.append(square)
    return replace(model, squares=tuple(squares), terms=tuple(terms))


def _is_stiff(linear_map: LinearMap, weight: Array) -> bool:
    """Whether ½‖map(x)‖² dwarfs the weights, yet leaves a share of the directions to them."""
    curvature = linear_map.squared.adjoint(np.ones(linear_map.size))
    if not ((weight > 0) & (curvature > STIFF * weight)).any():
        return False
    inverse = np.divide(1.0, curvature, np.zeros(weight.size), where=curvature > 0)
    probe = np.random.default_rng(0).normal(size=weight.size) * np.sqrt(inverse)

    def hessian(d: Array) -> Array:
        return linear_map.adjoint(linear_map.apply(d))

    limits = PROJECTION_REDUCTION, PROJECTION_STEPS
    unseen = probe - conjugate_gradients(hessian, hessian(probe), lambda r: inverse * r, *limits)
    whole = dense.dot(curvature * probe, probe)
    return dense.dot(curvature * unseen, unseen) > UNSEEN_SHARE * whole


def _uncrossed(bounds: Bounds) -> Bounds:
    """Bounds that cross by rounding, as from a slightly asymmetric matrix, meet halfway."""
    crossed = bounds.lower > bounds.upper
    if not crossed.any():
        return bounds
    lower, upper = bounds.lower.copy(), bounds.upper.copy()
    lower[crossed] = upper[crossed] = (lower[crossed] + upper[crossed]) / 2
    return Bounds(bounds.index, lower, upper)


def _missed_rows(model: Model, scales: Scales) -> Iterator[list[Array]]:
    """Multipliers for the general constraints that only read fixed entries, and miss."""
    if model.rows is None:
        return
    (k, rows, limits), fixed = model.rows, model.bounds.subset(model.bounds.fixed)
    free, z = np.ones(model.size), rows.apply(fixed.clip(np.zeros(model.size)))
    free[fixed.index] = 0.0
    misses = (z - limits.prox(z)) * (rows.squared.apply(free) == 0)
    if misses.any():
        yield model.only(k, misses / scales.arguments[k] ** 2)
