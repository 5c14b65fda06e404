"""The plain class: one matrix, one floor, linear constraints, in coordinates without weights."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxnear.linalg import Array, dense
from cvxnear.linalg.matrix import Matrix
from cvxnear.model import Floor, Model, Point
from cvxnear.model.declined import Declined
from cvxnear.model.functions import Interval
from cvxnear.model.weights import TwoSided, product_weights
from cvxnear.psd.packing import ROOT2, Packing
from cvxnear.psd.spectral import face_basis
from cvxnear.reduce.scales import Scales


@dataclass
class Plain:
    """minimise ½ Σ weight (u − target)²  subject to  Z ⪰ 0,  lower ≤ B u ≤ upper.

    u is the isometric form of Z, and X = floor + T Z Tᵀ. T absorbs two-sided weights and the data's
    units; `weight` is None unless the weights are truly elementwise. The rows of B have unit norm:
    first the bounded entries, then the general constraints. The model's objective is this one
    times `objective_scale`. With multipliers y,
    stationarity is weight (u − target) + Bᵀy − s = 0, S ⪰ 0.
    """

    model: Model
    scales: Scales
    floor: Floor
    root: Array  # T, or its diagonal
    objective_scale: float
    weight: Array | None
    centre: Array | None = None  # the x that minimises a two-sided square

    @property
    def packing(self) -> Packing:
        return self.floor.cone.packing

    @property
    def is_diagonal(self) -> bool:
        return self.root.ndim == 1

    @property
    def only_selects(self) -> bool:
        """Whether B just picks entries of u."""
        return self.is_diagonal and self.rows is None

    @property
    def rows(self) -> Matrix | None:
        return self.model.rows and self.model.rows.matrix

    @cached_property
    def stretch(self) -> Array:
        """The factors from u to x, if T is diagonal."""
        stretch = self.packing.outer(self.root / ROOT2**0.5)
        stretch[self.packing.diagonal] = self.root**2
        return stretch

    @cached_property
    def face(self) -> Array | None:
        """Orthonormal columns V such that Z = V U Vᵀ, if presolve has found a face."""
        null = self.floor.cone.null
        if null is None:
            return None
        return face_basis(self.root[:, None] * null if self.is_diagonal else self.root.T @ null)

    @cached_property
    def pull(self) -> Array:
        """Minus the objective's gradient at u = 0: weight · target, also where the weight is 0."""
        model = self.model
        if self.centre is not None:  # the gradient would lose the fourth power of T's condition
            above_floor = self.packing.unpack(ROOT2 * (self.centre + self.floor.offset))
            pull = self.packing.from_matrix(dense.congruence(self.inverse_root.T, above_floor))
            if model.linear is not None:
                pull -= self.lower_gradient(model.linear) / self.objective_scale
            return pull
        pull = self.lower_gradient(model.gradient(np.zeros(model.size) - self.floor.offset))
        pull /= -self.objective_scale
        fixed = model.bounds.fixed  # the multiplier of a fixed entry absorbs whatever stands there
        pull[model.bounds.index[fixed]] = np.asarray(self.bounds.lower)[: fixed.size][fixed]
        return pull

    @cached_property
    def inverse_root(self) -> Array:
        return dense.triangular_solve(self.root, np.eye(self.packing.n))

    @property
    def target(self) -> Array:
        """The u that the objective aims at; zero where an entry has no weight."""
        if self.weight is None:
            return self.pull
        return np.divide(self.pull, self.weight, np.zeros_like(self.pull), where=self.weight > 0)

    def lift(self, u: Array) -> Array:
        """The packed T Z Tᵀ for that u, which is the model's x less its floor."""
        if self.is_diagonal:
            return self.stretch * u
        return self.packing.pack(dense.congruence(self.root.T, self.packing.to_matrix(u))) / ROOT2

    def lower_gradient(self, g: Array) -> Array:
        """The gradient in u from the gradient g in x: the adjoint of `lift`."""
        if self.is_diagonal:
            return self.stretch * g
        upper = self.packing.unpack(g * (ROOT2 / self.packing.multiplicity()))
        return self.packing.from_matrix(dense.congruence(self.root, upper))

    def unknowns(self, u: Array) -> Array:
        """The model's x for that u."""
        return self.lift(u) - self.floor.offset

    def apply(self, u: Array) -> Array:
        """B u."""
        where = self.model.bounds.where
        if self.only_selects:
            return u[where]
        return self._constrained(self.lift(u)) / self.lengths

    def adjoint(self, y: Array) -> Array:
        """Bᵀy."""
        bounds = self.model.bounds
        result = np.zeros(self.model.size)
        if self.only_selects:
            result[bounds.where] = y
            return result
        y = y / self.lengths
        result[bounds.where] = y[: bounds.index.size]
        if self.rows is not None:
            result += self.rows.adjoint(y[bounds.index.size :])
        return self.lower_gradient(result)

    @cached_property
    def bounds(self) -> Interval:
        """The bounds on B u."""
        lower = self.model.bounds.lower
        upper = self.model.bounds.upper
        if self.model.rows is not None:
            general = self.model.rows.interval
            lower = np.append(lower, general.lower)
            upper = np.append(upper, general.upper)
        offset = np.asarray(self.floor.offset)
        shift = self._constrained(offset) if offset.ndim else 0.0
        return Interval((lower + shift) / self.lengths, (upper + shift) / self.lengths)

    @cached_property
    def units(self) -> Array:
        """The scale of each entry of B u."""
        units = self.scales.unit[self.model.bounds.where]
        if self.model.rows is not None:
            units = np.append(units, self.scales.arguments[self.model.rows.term])
        return units / self.lengths

    @cached_property
    def lengths(self) -> Array:
        """The norms of the constraints' rows in terms of u."""
        if self.is_diagonal:
            entries = self.stretch[self.model.bounds.where]
            squares = np.zeros(0) if self.rows is None else self.rows.squared.apply(self.stretch**2)
        else:
            p = self._inverse_metric()
            i, j = self.packing.coordinates(self.model.bounds.index)
            entries = np.sqrt((p[i, i] * p[j, j] + p[i, j] ** 2) / 2)
            squares = np.array([dense.dot(r, r) for r in map(self.lower_gradient, self._general())])
        lengths = np.append(entries, np.sqrt(squares))
        return np.where(lengths > 0, lengths, 1.0)

    @cached_property
    def unit_gram(self) -> Array:
        """B Bᵀ."""
        return self.gram(np.ones(self.model.size))

    def gram(self, inverse_metric: Array) -> Array:
        """B diag(inverse_metric) Bᵀ. With a full T, the metric must be uniform."""
        index = self.model.bounds.index
        count = index.size
        gram = np.zeros((self.lengths.size, self.lengths.size))
        if self.is_diagonal:
            gram[:count, :count] = np.diag(inverse_metric[index] * self.stretch[index] ** 2)
        else:
            p = self._inverse_metric()
            i, j = self.packing.coordinates(index)
            pairs = p[np.ix_(i, i)] * p[np.ix_(j, j)] + p[np.ix_(i, j)] * p[np.ix_(j, i)]
            gram[:count, :count] = pairs * (inverse_metric[0] / 2)
        for k, row in enumerate(self._general(), count):
            moved = self.lift(inverse_metric * self.lower_gradient(row))
            gram[k] = gram[:, k] = self._constrained(moved)
        return gram / np.multiply.outer(self.lengths, self.lengths)

    def multipliers(self, s: Array, y: Array) -> list[Array]:
        """The multipliers of the model's terms, from the isometric S and the y of B."""
        if self.is_diagonal:
            cone = s / self.stretch
            cone *= -self.objective_scale
        else:
            dual = dense.congruence(self.inverse_root, self.packing.to_matrix(s))
            cone = self.floor.cone.multiplier(dual) * (self.objective_scale / ROOT2)
        general = (self.objective_scale * y / self.lengths)[self.model.bounds.index.size :]
        return [cone if k == self.floor.term else general for k in range(len(self.model.terms))]

    def proposals(self, *directions: Array) -> Iterator[list[Array]]:
        """Candidate proofs of infeasibility, from directions in which y has been growing."""
        for direction in directions:
            y = self.bounds.valid_multiplier(direction)
            if self.bounds.support(y) < 0:
                yield self.multipliers(self.adjoint(y), y)

    def point(self, u: Array, s: Array, y: Array) -> Point:
        """The model's point for complementary PSD matrices u and s, and multipliers y."""
        z = self.lift(u)
        x = z - self.floor.offset if np.ndim(self.floor.offset) else z
        of_bounds = (self.objective_scale * y / self.lengths)[: self.model.bounds.index.size]
        return Point(x, self.multipliers(s, y), (z,), None if self.is_diagonal else of_bounds)

    def _constrained(self, x: Array) -> Array:
        """The bounded entries of x, followed by the values of the general constraints' rows."""
        entries = x[self.model.bounds.where]
        return entries if self.rows is None else np.append(entries, self.rows.apply(x))

    def _general(self) -> list[Array] | Array:
        """The rows of the general constraints, each as a dense vector."""
        return [] if self.rows is None else self.rows.array()

    def _inverse_metric(self) -> Array:
        """T Tᵀ."""
        return dense.times(self.root, self.root.T)


def as_plain(model: Model, scales: Scales) -> Plain:
    """Raises Declined, with the reason, if the model has no plain form."""
    if len(model.blocks) > 1:
        names = ", ".join(dict.fromkeys(block.name for block in model.blocks))
        raise Declined(f"the model couples several variables ({names})")
    if not model.floors or model.floors[0].sign < 0:
        name = model.blocks[0].name
        raise Declined(f"{name} is not a symmetric matrix with a semidefinite floor")
    floor = model.floors[0]
    for k, term in enumerate(model.terms):
        is_floor = k == floor.term and term.function.is_bare_cone
        if not (is_floor or (model.rows and k == model.rows.term)):
            raise Declined(f"{term.label} is beyond one cone and explicit linear constraints")
    unit = scales.unit[floor.diagonal]
    if not model.squares:
        w, weight = product_weights(model)
        objective_scale = float((unit * w).max()) ** 2
        return Plain(
            model, scales, floor, objective_scale**0.25 / np.sqrt(w), objective_scale, weight
        )
    square = TwoSided.of(model.squares[0], floor.cone.packing)
    is_alone = len(model.squares) == 1 and not model.weight.any()
    if square is None or not is_alone or (root := square.root()) is None:
        label = model.squares[-1].label
        raise Declined(f"{label} is not weighted entrywise or by one two-sided weight")
    objective_scale = float((unit / (root**2).sum(axis=1)).max()) ** 2
    centre = floor.cone.packing.pack(square.centre())
    return Plain(model, scales, floor, root * objective_scale**0.25, objective_scale, None, centre)
