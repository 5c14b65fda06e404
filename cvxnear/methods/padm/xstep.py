"""The x-step: minimise the quadratic part plus ½ ‖root (A x + b) − w‖² over a polyhedron.

A and b stand for the maps and offsets of all the copies, one below the other.
"""

import math
from collections.abc import Collection
from functools import cached_property

import numpy as np

from cvxnear.linalg import Array, cost
from cvxnear.linalg.entries import is_scalar, joined, pick, spread
from cvxnear.linalg.maps import LinearMap, Slice, Stacked
from cvxnear.linalg.matrix import Matrix
from cvxnear.linalg.polyhedron import DualProjection
from cvxnear.methods.padm import forms, normal
from cvxnear.methods.padm.subspace import Subspace, Tied, eliminate
from cvxnear.model import Bounds, GeneralRows, Model, Term
from cvxnear.model.functions import Interval

# Inequalities with a copy take about this many times the iterations of a projection on them. But
# the projection's active set then changes, and is factorised again, in about this share of them.
COPIED_INEQUALITIES, CHANGING_SHARE = 2.0, 0.5
# The calls of NumPy in an iteration, and its passes over the copies, beside the work of the terms.
CALLS, PASSES = 50, 40
TIE_SECONDS = 4 * forms.SOLVES * PASSES * cost.PASS  # what a tie costs as a row with a copy
# An exact solve need not look at the objective again, except to remove its rounding errors.
# It does so at intervals in this range, which are longer if the gradient is dear.
UNCHECKED = 5, 20
# Uneven penalties save about this many iterations for each time that they change.
UNEVEN_ITERATIONS = 10


def least_seconds(terms: Collection[Term]) -> float:
    """Of one iteration with a copy for each of the terms, without its products and its x-step."""
    proxes = sum(term.function.prox_seconds(term.map.size) for term in terms)
    return proxes + CALLS * cost.CALL + PASSES * cost.PASS * sum(term.map.size for term in terms)


class Splitting:
    """`terms` are those that get a copy z, by their number, and `rows` stay in the x-step.

    If the Hessian is diagonal, the bounds are a clip and the general constraints can be projected
    on exactly, through the dual QP. Otherwise only fixed and tied entries stay, and the step is a
    linear solve. Bounds that cannot stay get a copy, as do unknowns that have no other curvature.
    """

    def __init__(self, model: Model, is_diagonal: bool) -> None:
        self.model, self.rows = model, model.rows if is_diagonal else None
        kept = [k for k in range(len(model.terms)) if not (self.rows and k == self.rows.term)]
        self.terms = {k: model.terms[k] for k in sorted(kept, key=self._cone_order)}
        self.bounds, self.fixed = model.bounds, model.bounds.subset(model.bounds.fixed)
        if (copied := self._copied_unknowns(is_diagonal)).size:
            self.bounds = model.bounds.subset(~np.isin(model.bounds.index, copied))
            select, limits = Matrix.picking(copied, model.size), Interval(*model.bounds.at(copied))
            self.terms[len(model.terms)] = Term(select, 0.0, limits, "")
        space = None if is_diagonal else eliminate(self.fixed, model.rows, model.size, TIE_SECONDS)
        self.tied = space if isinstance(space, Tied) else None
        if self.tied and model.rows:
            k, matrix, limits = model.rows
            limits = Interval(*(end[self.tied.left] for end in limits.ends(matrix.size)))
            self.terms[k] = Term(matrix.take(self.tied.left), 0.0, limits, "")
        self.map = Stacked([term.map for term in self.terms.values()], model.size)
        self.form = self._cheapest_form(space) if space else None

    def _cheapest_form(self, space: Subspace) -> forms.Form:
        squares = [square.map for square in self.model.squares]
        is_equal = joined([_is_equality(term) for term in self.terms.values()])
        spans = enumerate(self.map.spans, len(squares))
        stiff = [k for k, span in spans if is_equal[span].any()]
        roles = normal.Roles(range(len(squares)), stiff)
        return normal.cheapest([*squares, *self.map.maps], space, roles)

    @classmethod
    def cheapest(cls, model: Model) -> "Splitting":
        others = [t for k, t in enumerate(model.terms) if not (model.rows and k == model.rows.term)]
        if model.squares or not all(_is_gather(term.map) for term in others):
            return cls(model, is_diagonal=False)
        best = cls(model, is_diagonal=True)
        if model.rows is None or best.seconds < 2 * best.seconds_on_copies:
            return best
        copied = cls(model, is_diagonal=False)
        factor = COPIED_INEQUALITIES if _inequalities(model.rows) else 1.0
        return copied if factor * copied.seconds < best.seconds else best

    @cached_property
    def seconds_on_copies(self) -> float:
        """Of one iteration, without its x-step."""
        return least_seconds(self.terms.values()) + 2 * self.map.seconds

    @property
    def seconds(self) -> float:
        """Of one iteration, with its share of the factorisations."""
        (each, change), once = self.costs(), self.form.once if self.form else 0.0
        return each + (once + forms.FACTORISATIONS * change) / forms.SOLVES

    def costs(self) -> tuple[float, float]:
        """The seconds of one iteration, and of the x-step's work for a change of the penalties."""
        if self.form is not None:
            return self.seconds_on_copies + self.form.solve, self.form.factorisation
        if self.rows is None:
            return self.seconds_on_copies, 0.0
        count = self.rows.matrix.size
        if count**2 > forms.MOST_ENTRIES:
            return math.inf, 0.0
        forming = min(cost.FLOP * count * self.model.size, self.rows.matrix.seconds) * count
        factorising = cost.cholesky(count) + cost.GATHER * count**2
        solving = 2 * self.rows.matrix.seconds + cost.dense_product(3 * count**2)
        solving += CHANGING_SHARE * _inequalities(self.rows) / count * factorising
        return self.seconds_on_copies + solving, forming + factorising

    def is_piecewise(self, term: Term) -> bool:
        """Whether its entries gain from penalties of their own, and the x-step can afford them."""
        limits = term.function.interval
        if not term.function.takes_uneven_rho or (limits and not _has_sides(limits)):
            return False
        return not self.form or self.form.reweighting(term.map) < UNEVEN_ITERATIONS * self.seconds

    def _cone_order(self, k: int) -> tuple[float, bool]:
        """Cones of one order become neighbours, and can then be projected on together."""
        cone = self.model.terms[k].function.cone
        return (cone.packing.n, cone.packing.is_complex) if cone else (math.inf, False)

    def _copied_unknowns(self, is_diagonal: bool) -> Array:
        model, bounds = self.model, self.model.bounds
        copied = model.weight == 0
        for floor in model.floors:
            copied[floor.span] = False
        if not is_diagonal:
            copied[bounds.where] = True
        elif self.rows is not None:
            read = self.rows.matrix.squared.adjoint(np.ones(self.rows.matrix.size)) > 0
            copied[bounds.where] |= read[bounds.where]
        copied[self.fixed.index] = False
        return np.flatnonzero(copied)


class XStep:
    """`image` is root (A x + b). The objective is divided by `energy`, to bring that near 1."""

    def __init__(self, splitting: Splitting, energy: float) -> None:
        self.splitting, self.model, self.energy = splitting, splitting.model, energy
        self.map, self.x = splitting.map, splitting.fixed.clip(np.zeros(self.model.size))
        self.row_multipliers, terms = np.zeros(0), splitting.terms.values()
        offsets = [spread(term.offset, term.map.size) for term in terms]
        self.offset = None if all(is_scalar(t.offset) for t in terms) else np.concatenate(offsets)

    def prepare(self, root: Array) -> None:
        """Factorise for new penalties."""
        raise NotImplementedError

    def advance(self, w: Array) -> Array:
        """Set the new x, and return its image. `w` is overwritten."""
        raise NotImplementedError

    def _image(self, root: Array) -> Array:
        z = self.map.apply(self.x)
        return root * (z if self.offset is None else z + self.offset)


class Projection(XStep):
    """For a diagonal Hessian."""

    projection: DualProjection | None = None

    def prepare(self, root: Array) -> None:
        model, self.root = self.model, root
        self.constant = model.gradient(np.zeros(model.size)) / -self.energy
        if self.offset is not None:
            self.constant -= self.map.adjoint(root**2 * self.offset)
        diagonal = model.weight / self.energy
        for linear_map, span in zip(self.map.maps, self.map.spans, strict=True):
            diagonal += linear_map.squared.adjoint(root[span] ** 2)
        diagonal[self.splitting.fixed.index] = np.inf
        self.inverse = np.reciprocal(diagonal, out=diagonal)
        if self.splitting.rows is not None:
            (_, rows, limits), before = self.splitting.rows, self.projection
            self.projection = DualProjection(rows.gram(self.inverse), *limits.ends(rows.size))
            if before is not None:
                self.projection.sides = before.sides

    def entrywise(self, w: Array) -> tuple[Array, Array, Bounds]:
        """If the only copy is x plus an offset: the image's slope in w, and the image before it is
        clipped, with the limits of that.
        """
        bounds, offset = self.splitting.bounds, 0.0 if self.offset is None else self.offset
        root, shift = self.root[bounds.where], pick(offset, bounds.where)
        limits = Bounds(bounds.index, root * (bounds.lower + shift), root * (bounds.upper + shift))
        return self.root**2 * self.inverse, self.root * (self._unclipped(w) + offset), limits

    def _unclipped(self, w: Array) -> Array:
        w *= self.root
        x = self.map.adjoint(w)
        x += self.constant
        x *= self.inverse
        return x

    def advance(self, w: Array) -> Array:
        self.x = x = self.splitting.bounds.clip(self._unclipped(w))
        if (rows := self.splitting.rows) and self.projection is not None:
            multipliers = self.projection(rows.matrix.apply(x))
            x -= self.inverse * rows.matrix.adjoint(multipliers)
            self.row_multipliers = self.energy * multipliers
        return self._image(self.root)


class LinearSolve(XStep):
    """Each step corrects the last x, so that the error of an inexact solve shrinks with it."""

    last: Array  # the w of the last step

    def __init__(self, splitting: Splitting, energy: float, form: forms.Form) -> None:
        super().__init__(splitting, energy)
        self.form, self.space, self.x = form, form.space, form.space.origin
        gradient = 2 * sum(square.map.seconds for square in self.model.squares)
        ratio = gradient / (form.solve + splitting.seconds_on_copies)
        shortest, longest = UNCHECKED if form.is_exact else (1, 1)
        self.interval = min(int(shortest * (1 + ratio)), longest)

    def prepare(self, root: Array) -> None:
        weights = [np.full(square.map.size, 1 / self.energy) for square in self.model.squares]
        weights += [root[span] ** 2 for span in self.map.spans]
        self.form.factorise(self.space.total(self.model.weight) / self.energy, weights)
        self.root, self.steps, self.image = root, 0, self._image(root)

    def advance(self, w: Array) -> Array:
        if self.steps % self.interval:  # x was the minimum for the last w
            pull = self.map.adjoint(self.root * (w - self.last))
        else:
            pull = self.map.adjoint(self.root * (w - self.image))
            pull -= self.model.gradient(self.x) / self.energy
        self.x = self.x + self.space.expand(self.form(self.space.reduce(pull)))
        self.last, self.steps = w, self.steps + 1
        self.image = self._image(self.root)
        return self.image.copy()


def x_step(splitting: Splitting, energy: float) -> XStep:
    form = splitting.form
    return Projection(splitting, energy) if form is None else LinearSolve(splitting, energy, form)


def _is_gather(linear_map: LinearMap) -> bool:
    if isinstance(linear_map, Matrix):
        return bool((linear_map.lengths <= 1).all())
    return isinstance(linear_map, Slice)


def _is_equality(term: Term) -> Array:
    limits = term.function.interval
    return np.equal(*limits.ends(term.map.size)) if limits else np.zeros(term.map.size, bool)


def _has_sides(limits: Interval) -> bool:
    is_bounded = np.isfinite(limits.lower) | np.isfinite(limits.upper)
    return bool(np.any(is_bounded & (limits.lower != limits.upper)))


def _inequalities(rows: GeneralRows) -> int:
    return int(np.count_nonzero(rows.interval.lower != rows.interval.upper))
