"""The x-step of ADMM: minimise f(x) / objective_scale + ½‖root (A x + b) − w‖² over a polyhedron.

f is the model's quadratic part. A and b stack the maps and offsets of the terms that are split
off, each with a copy z = A x + b, and `root` is the square root of their penalties.
"""

import math
from functools import cached_property

import numpy as np

from cvxnear.linalg import Array, cost, normal
from cvxnear.linalg.entries import is_scalar, joined, spread
from cvxnear.linalg.maps import LinearMap, Slice, Stacked
from cvxnear.linalg.matrix import Matrix
from cvxnear.linalg.normal_solvers import (
    TYPICAL_FACTORISATIONS,
    TYPICAL_SOLVES,
    NormalSolver,
    can_hold_dense,
)
from cvxnear.linalg.polyhedron import DualProjection
from cvxnear.linalg.subspace import Subspace
from cvxnear.model import GeneralRows, Model, Term
from cvxnear.model.functions import Interval
from cvxnear.reduce.iteration_cost import admm_iteration_seconds


class Splitting:
    """Which constraints ADMM splits off with a copy z, and which stay in its x-step.

    `terms` get a copy, and are keyed by their number in the model. `rows` and `bounds` stay.
    If the x-step's Hessian is diagonal, the bounds are a clip and the general rows can be projected
    on exactly, through the dual QP. Otherwise only fixed entries stay, and the step is a linear
    solve. Bounds that cannot stay get a copy, as do unknowns that have no other curvature.
    """

    COPIED_SLOWDOWN = 2.0  # the factor on the iterations if inequalities are copied, not projected
    REFACTORISING_SHARE = 0.5  # of the iterations, in which a projection's active set changes
    UNEVEN_SAVING = 10  # iterations that penalties by entry save, for each time that they change

    def __init__(self, model: Model, is_diagonal: bool) -> None:
        self.model = model
        self.rows = model.rows if is_diagonal else None
        split_off = [k for k in range(len(model.terms)) if not (self.rows and k == self.rows.term)]
        self.terms = {k: model.terms[k] for k in sorted(split_off, key=self._cone_order)}
        self.bounds = model.bounds
        self.fixed = model.bounds.subset(model.bounds.fixed)
        copied = self._copied_unknowns(is_diagonal)
        if copied.size:
            self.bounds = model.bounds.subset(~np.isin(model.bounds.index, copied))
            limits = Interval(*model.bounds.at(copied))
            self.terms[len(model.terms)] = Term(Matrix.picking(copied, model.size), 0.0, limits, "")
        self.map = Stacked([term.map for term in self.terms.values()], model.size)
        self.solver = None if is_diagonal else self._normal_solver()

    def _normal_solver(self) -> NormalSolver:
        """The solver of the x-step's normal equations, over the objective's squares and the copies.

        The squares have equal weights, and copies of equalities get very large penalties.
        """
        squares = [square.map for square in self.model.squares]
        is_equality = joined([_equality_rows(term) for term in self.terms.values()])
        numbered_spans = enumerate(self.map.spans, len(squares))
        stiff = [k for k, span in numbered_spans if is_equality[span].any()]
        space = Subspace(self.model.size, self.fixed.index)
        return normal.cheapest([*squares, *self.map.maps], space, range(len(squares)), stiff)

    @classmethod
    def cheapest(cls, model: Model) -> "Splitting":
        """Project on the general rows if the Hessian allows it, unless copying them is faster."""
        rows = model.rows
        others = [term for k, term in enumerate(model.terms) if not (rows and k == rows.term)]
        if model.squares or not all(_picks_unknowns(term.map) for term in others):
            return cls(model, is_diagonal=False)
        projected = cls(model, is_diagonal=True)
        if rows is None or projected.seconds < 2 * projected.seconds_on_copies:
            return projected  # its x-step is less than half of an iteration
        copied = cls(model, is_diagonal=False)
        slowdown = cls.COPIED_SLOWDOWN if _count_inequalities(rows) else 1.0
        return copied if slowdown * copied.seconds < projected.seconds else projected

    @cached_property
    def seconds_on_copies(self) -> float:
        """The estimated time of one iteration, without its x-step."""
        return admm_iteration_seconds(self.terms.values()) + 2 * self.map.seconds

    @property
    def seconds(self) -> float:
        """The estimated time of one iteration, with its share of the factorisations."""
        iteration, factorisation = self.costs()
        setup = self.solver.setup_seconds if self.solver else 0.0
        return iteration + (setup + TYPICAL_FACTORISATIONS * factorisation) / TYPICAL_SOLVES

    def costs(self) -> tuple[float, float]:
        """The seconds of one iteration, and of factorising the x-step for new penalties."""
        if self.solver is not None:
            return self.seconds_on_copies + self.solver.solve_seconds, self.solver.factor_seconds
        if self.rows is None:
            return self.seconds_on_copies, 0.0
        count = self.rows.matrix.size
        if not can_hold_dense(count**2):
            return math.inf, 0.0
        forming = min(cost.FLOP * count * self.model.size, self.rows.matrix.seconds) * count
        factorising = cost.cholesky(count) + cost.GATHER * count**2
        solving = 2 * self.rows.matrix.seconds + cost.dense_product(3 * count**2)
        solving += self.REFACTORISING_SHARE * _count_inequalities(self.rows) / count * factorising
        return self.seconds_on_copies + solving, forming + factorising

    def is_piecewise(self, term: Term) -> bool:
        """Whether a term's entries gain from separate penalties, and the x-step can afford them."""
        limits = term.function.interval
        if not term.function.takes_uneven_rho or (limits and not _has_inequality(limits)):
            return False
        if self.solver is None:
            return True
        return self.solver.reweighting_seconds(term.map) < self.UNEVEN_SAVING * self.seconds

    def _cone_order(self, k: int) -> tuple[float, bool]:
        """A sort key for term k that puts cones of one order side by side, to be batched."""
        cone = self.model.terms[k].function.cone
        return (cone.packing.n, cone.packing.is_complex) if cone else (math.inf, False)

    def _copied_unknowns(self, is_diagonal: bool) -> Array:
        """The positions of the unknowns that get a copy of their own, which carries their bounds.

        Those are the ones with no curvature, from a weight or a cone; and the bounded ones, unless
        the x-step can simply clip them. Fixed unknowns never need one.
        """
        bounded = self.model.bounds.where
        is_copied = self.model.weight == 0
        for floor in self.model.floors:
            is_copied[floor.span] = False
        if not is_diagonal:
            is_copied[bounded] = True
        elif self.rows is not None:
            is_in_a_row = self.rows.matrix.squared.adjoint(np.ones(self.rows.matrix.size)) > 0
            is_copied[bounded] |= is_in_a_row[bounded]
        is_copied[self.fixed.index] = False
        return np.flatnonzero(is_copied)


class XStep:
    """Minimises over x. The objective is divided by `objective_scale`, its typical size."""

    def __init__(self, splitting: Splitting, objective_scale: float) -> None:
        self.splitting = splitting
        self.model = splitting.model
        self.objective_scale = objective_scale
        self.map = splitting.map
        self.x = splitting.fixed.clip(np.zeros(self.model.size))
        self.row_multipliers = np.zeros(0)  # of the general rows, if they stay in this step
        self.offset: Array | None = None  # b, unless it is zero
        terms = splitting.terms.values()
        if not all(is_scalar(term.offset) for term in terms):
            self.offset = np.concatenate([spread(term.offset, term.map.size) for term in terms])

    def prepare(self, root: Array) -> None:
        """Factorise for new penalties, whose square roots are given."""
        raise NotImplementedError

    def advance(self, w: Array) -> Array:
        """Set x to the minimiser for w, and return root (A x + b). `w` may be overwritten."""
        raise NotImplementedError

    def _image(self, root: Array) -> Array:
        """root (A x + b) at the current x."""
        z = self.map.apply(self.x)
        return root * (z if self.offset is None else z + self.offset)


class Projection(XStep):
    """The x-step for a diagonal Hessian: divide by it, clip, and project on the general rows."""

    projection: DualProjection | None = None

    def prepare(self, root: Array) -> None:
        """Set the inverse Hessian and the constant part of the right-hand side for new penalties.

        A projection on the rows is rebuilt in that metric, and keeps its active set.
        """
        self.root = root
        self.constant = self.model.gradient(np.zeros(self.model.size)) / -self.objective_scale
        if self.offset is not None:
            self.constant -= self.map.adjoint(root**2 * self.offset)
        diagonal = self.model.weight / self.objective_scale
        for linear_map, span in zip(self.map.maps, self.map.spans, strict=True):
            diagonal += linear_map.squared.adjoint(root[span] ** 2)
        diagonal[self.splitting.fixed.index] = np.inf
        self.inverse = np.reciprocal(diagonal, out=diagonal)
        if self.splitting.rows is not None:
            _, rows, limits = self.splitting.rows
            previous = self.projection
            self.projection = DualProjection(rows.gram(self.inverse), *limits.ends(rows.size))
            if previous is not None:
                self.projection.sides = previous.sides

    def _unconstrained(self, w: Array) -> Array:
        """The minimiser x for w if there were no bounds and no rows. `w` is overwritten."""
        w *= self.root
        x = self.map.adjoint(w)
        x += self.constant
        x *= self.inverse
        return x

    def advance(self, w: Array) -> Array:
        """Set x to the minimiser within the bounds and the rows, and return root (A x + b).

        Clipping and projecting commute, because no unknown is both clipped and in a row.
        """
        self.x = self.splitting.bounds.clip(self._unconstrained(w))
        rows = self.splitting.rows
        if rows and self.projection is not None:
            multipliers = self.projection(rows.matrix.apply(self.x))
            self.x -= self.inverse * rows.matrix.adjoint(multipliers)
            self.row_multipliers = self.objective_scale * multipliers
        return self._image(self.root)


class LinearSolve(XStep):
    """The x-step through the normal equations.

    Each step solves for a correction of the last x, so that the error of an inexact solve shrinks
    with the steps.
    """

    # An exact solver needs the objective's gradient only to remove its rounding errors.
    SHORTEST_REFRESH = 5  # steps between two gradients, if those cost nothing
    LONGEST_REFRESH = 20  # steps between two gradients, however dear

    last_w: Array

    def __init__(self, splitting: Splitting, objective_scale: float, solver: NormalSolver) -> None:
        super().__init__(splitting, objective_scale)
        self.solver = solver
        self.space = solver.space
        self.refresh_interval = 1
        if solver.is_exact:
            gradient_seconds = 2 * sum(square.map.seconds for square in self.model.squares)
            ratio = gradient_seconds / (solver.solve_seconds + splitting.seconds_on_copies)
            interval = int(self.SHORTEST_REFRESH * (1 + ratio))
            self.refresh_interval = min(interval, self.LONGEST_REFRESH)

    def prepare(self, root: Array) -> None:
        """Factorise the normal equations for the penalties root²."""
        weights = [
            np.full(square.map.size, 1 / self.objective_scale) for square in self.model.squares
        ]
        weights += [root[span] ** 2 for span in self.map.spans]
        self.solver.factorise(self.space.reduce(self.model.weight) / self.objective_scale, weights)
        self.root = root
        self.steps = 0
        self.image = self._image(root)

    def advance(self, w: Array) -> Array:
        """Take a Newton step from the last x to the minimiser for w. Returns root (A x + b)."""
        if self.steps % self.refresh_interval:  # x was the minimiser for the last w
            descent = self.map.adjoint(self.root * (w - self.last_w))
        else:
            descent = self.map.adjoint(self.root * (w - self.image))
            descent -= self.model.gradient(self.x) / self.objective_scale
        self.x = self.x + self.space.expand(self.solver(self.space.reduce(descent)))
        self.last_w = w
        self.steps += 1
        self.image = self._image(self.root)
        return self.image.copy()


def x_step(splitting: Splitting, objective_scale: float) -> XStep:
    """The x-step that the splitting calls for, with the objective divided by `objective_scale`."""
    if splitting.solver is None:
        return Projection(splitting, objective_scale)
    return LinearSolve(splitting, objective_scale, splitting.solver)


def _picks_unknowns(linear_map: LinearMap) -> bool:
    """Whether each row reads at most one unknown, so that AᵀA is diagonal."""
    if isinstance(linear_map, Matrix):
        return bool((linear_map.lengths <= 1).all())
    return isinstance(linear_map, Slice)


def _equality_rows(term: Term) -> Array:
    """A mask of the term's rows whose lower and upper limits are equal."""
    limits = term.function.interval
    return np.equal(*limits.ends(term.map.size)) if limits else np.zeros(term.map.size, bool)


def _has_inequality(limits: Interval) -> bool:
    """Whether any entry has a finite limit, other than as an equality."""
    is_bounded = np.isfinite(limits.lower) | np.isfinite(limits.upper)
    return bool(np.any(is_bounded & (limits.lower != limits.upper)))


def _count_inequalities(rows: GeneralRows) -> int:
    return int(np.count_nonzero(rows.interval.lower != rows.interval.upper))
