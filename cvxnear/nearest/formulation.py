"""One request as a Model, and the way back from its multipliers to the request's limits."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, svd

from cvxnear.linalg import Array, dense
from cvxnear.linalg.maps import Slice
from cvxnear.linalg.matrix import Matrix
from cvxnear.model import Block, Bounds, Model, Result, Term
from cvxnear.model.functions import Conditioned, Function, LogDet, Numbers, Penalty, Semidefinite
from cvxnear.nearest.arguments import EntryValues
from cvxnear.psd import Packing

LOWER, UPPER = 0, 1
SIDES = {"fixed": (LOWER, UPPER), "lower": (LOWER,), "upper": (UPPER,)}
HINGES = {"lower": (-np.inf, 0.0), "upper": (0.0, np.inf)}  # the slopes of a one-sided square
TIGHTER = {LOWER: np.maximum, UPPER: np.minimum}


def on_principal_axes(loadings: Array) -> Array:
    """The same factor model with orthogonal columns, each of which adds up to at least 0."""
    loadings = dense.times(loadings, svd(loadings, full_matrices=False)[2].T)
    return loadings * np.where(loadings.sum(axis=0) < 0, -1.0, 1.0)


class Restriction(NamedTuple):
    kind: str  # a key of SIDES
    description: str
    limits: EntryValues

    @property
    def positions(self) -> Array:
        """Of its entries, among the packed ones."""
        return self.limits.columns * (self.limits.columns + 1) // 2 + self.limits.rows


class Formulation(NamedTuple):
    """minimise ½‖weights ∘ (X − target)‖²  subject to  X ⪰ diag(floor)  and the restrictions."""

    name: str
    target: Array
    weights: Array | None
    floor: Numbers
    restrictions: list[Restriction]
    max_condition: float | None = None
    rank: int | None = None
    factors: int | None = None  # then the only restriction fixes the diagonal

    @property
    def packing(self) -> Packing:
        return Packing(len(self.target))

    def model(self) -> Model:
        """With factors, its matrix is X without the specific variances."""
        packing = self.packing
        weight = packing.multiplicity()
        if self.weights is not None:
            weight *= packing.pack(self.weights.T) ** 2
        bounds, terms = self.bounds(), self._cones()
        if self.factors:
            weight[packing.diagonal] = 0.0
            bounds = Bounds(bounds.index, np.full(packing.n, -np.inf), bounds.upper - self.floor)
            terms = (replace(terms[0], offset=0.0),)
        target = np.where(weight > 0, packing.pack(self.target.T), 0.0)
        block = Block(self.name, self.target.shape, 0, packing)
        return Model(
            (block,), weight, target, None, bounds, (), terms, rank=self.rank or self.factors
        )

    def determinant_model(self) -> Model:
        """The largest determinant within the same limits."""
        model, zeros = self.model(), np.zeros(self.packing.size)
        barrier = self._term(LogDet(self.packing, 1.0), "the determinant")
        limits = model.terms if np.any(self.floor) or self.max_condition else ()
        return replace(model, weight=zeros, target=zeros, terms=(*limits, barrier))

    def violation_model(self, soft: list[Restriction], units: Array) -> Model:
        """The least squares of the amounts by which further restrictions are missed.

        The amount at [i, j] is measured in units[i] · units[j].
        """
        size = self.packing.size
        model, weight, target = self.model(), np.zeros(size), np.zeros(size)
        terms = list(model.terms)
        for restriction in soft:
            at, (kind, description, limits) = restriction.positions, restriction
            softness = (units[limits.rows] * units[limits.columns]) ** 2
            if kind == "fixed":
                weight[at], target[at] = 1 / softness, limits.values
            else:
                hinge = Penalty(*HINGES[kind], softness)
                terms.append(Term(Matrix.picking(at, size), -limits.values, hinge, description))
        return replace(model, weight=weight, target=target, terms=tuple(terms))

    def _cones(self) -> tuple[Term, ...]:
        """Uneven floors are margins for rounding, so a limit on the condition keeps them too."""
        packing, terms = self.packing, []
        floors = np.broadcast_to(self.floor, packing.n)

        def offset(diagonal: Array) -> Numbers:
            return np.bincount(packing.diagonal, -diagonal) if diagonal.any() else 0.0

        if floors.any() or not self.max_condition:
            terms.append(self._term(Semidefinite(packing), "the eigenvalue floor", offset(floors)))
        if self.max_condition:
            limit = Conditioned(packing, self.max_condition)
            terms.append(self._term(limit, "max_condition", offset(floors - floors.min())))
        return tuple(terms)

    def _term(self, function: Function, label: str, offset: Numbers = 0.0) -> Term:
        size = self.packing.size
        return Term(Slice(slice(0, size), 1.0, size), offset, function, label)

    def bounds(self) -> Bounds:
        ends = np.full(self.packing.size, -np.inf), np.full(self.packing.size, np.inf)
        for restriction in self.restrictions:
            at = restriction.positions
            for side in SIDES[restriction.kind]:
                ends[side][at] = TIGHTER[side](ends[side][at], restriction.limits.values)
        index = np.flatnonzero(np.isfinite(ends[LOWER]) | np.isfinite(ends[UPPER]))
        return Bounds(index, ends[LOWER][index], ends[UPPER][index])

    def matrix(self, result: Result) -> Array:
        assert result.x is not None
        return self.packing.full(result.x)

    def loadings(self, common: Array) -> Array:
        """The B of common = BBᵀ, on its principal axes."""
        assert self.factors is not None
        roots = np.sqrt(np.where(common.diagonal() > 0, common.diagonal(), 1.0))
        factor, order, rank, _ = lapack.dpstrf(common / np.outer(roots, roots), lower=True)
        count, loadings = min(rank, self.factors), np.zeros((len(common), self.factors))
        loadings[order - 1, :count] = np.tril(factor[:, :count])
        return on_principal_axes(loadings * roots[:, None])

    def duals(self, bounds: Bounds, multipliers: Array) -> list[Array]:
        """For each restriction, with CVXPY's signs. The first to attain a bound gets all of it."""
        if self.factors:
            return [multipliers[UPPER]]
        left, duals = multipliers.copy(), []
        for restriction in self.restrictions:
            slots = np.searchsorted(bounds.index, restriction.positions)
            duals.append(np.zeros(slots.size))
            for side in SIDES[restriction.kind]:
                tight = (bounds.lower, bounds.upper)[side][slots] == restriction.limits.values
                sign = -1 if side == LOWER and restriction.kind == "fixed" else 1
                duals[-1][tight] += sign * left[side, slots[tight]]
                left[side, slots[tight]] = 0.0
        return duals

    def tightened(self, margins: Numbers, share: float = 0.0) -> "Formulation":
        """With a higher floor, and a limit on the condition that is lower by that share."""
        limit = self.max_condition and 1 + (self.max_condition - 1) * (1 - share)
        return self._replace(floor=self.floor + margins, max_condition=limit)

    def snapped(self, matrix: Array) -> Array:
        """A copy within the restrictions. Where they cross by rounding, a fixed value wins."""
        matrix = matrix.copy()
        for kind, _, (rows, columns, values) in self.restrictions[::-1]:
            if kind != "fixed":
                values = TIGHTER[SIDES[kind][0]](matrix[rows, columns], values)
            matrix[rows, columns] = matrix[columns, rows] = values
        return matrix

    def neutral(self, matrix: Array) -> Array:
        """The same variances, and no more correlation than the restrictions demand."""
        return self.snapped(np.diag(matrix.diagonal()))

    def has_room(self, matrix: Array) -> bool:
        """Whether the floor holds to rounding, and the limit on the condition."""
        slack = matrix.copy().T
        rounding = len(matrix) * dense.CHOLESKY_ERROR * self.floor / 2
        np.fill_diagonal(slack, matrix.diagonal() - self.floor + rounding)
        if not dense.is_semidefinite(slack):
            return False
        if not self.max_condition:
            return True
        values = dense.eigenvalues(matrix.copy().T)
        return bool(values[-1] <= self.max_condition * values[0])

    def admits(self, matrix: Array, eps: float) -> bool:
        """Whether the matrix has room, and is within eps of the restrictions."""
        roots = np.sqrt(matrix.diagonal())
        misses = (self.snapped(matrix) - matrix) / np.outer(roots, roots)
        return dense.largest(misses) <= eps and self.has_room(matrix)
