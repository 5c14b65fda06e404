"""One request as a Model, and the way back from its multipliers to the request's limits."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, svd

from cvxnear.linalg import Array, dense
from cvxnear.linalg.entries import Entries
from cvxnear.linalg.maps import Slice
from cvxnear.linalg.matrix import Matrix
from cvxnear.model import Bounds, Model, Result, Term, VariableBlock
from cvxnear.model.functions import (
    Conditioned,
    Function,
    Interval,
    Numbers,
    Penalty,
    Semidefinite,
)
from cvxnear.psd import Packing

LOWER = 0  # the row of the lower bounds in `Result.bound_multipliers`
UPPER = 1
# The bounds that each kind of constraint sets.
SIDES = {"fixed": (LOWER, UPPER), "lower": (LOWER,), "upper": (UPPER,)}
# The tighter of two bounds on the same side.
TIGHTER = {LOWER: np.maximum, UPPER: np.minimum}
# The range of slopes of ½ min(z, 0)² and ½ max(z, 0)², which penalise a missed bound.
HINGE_SLOPES = {"lower": (-np.inf, 0.0), "upper": (0.0, np.inf)}


def on_principal_axes(loadings: Array) -> Array:
    """Rotate the loadings B to orthogonal columns, each with a sum of at least 0. BBᵀ stays."""
    _, _, right_vectors = svd(loadings, full_matrices=False)
    rotated = dense.times(loadings, right_vectors.T)
    return rotated * np.where(rotated.sum(axis=0) < 0, -1.0, 1.0)


class EntryValues(NamedTuple):
    """Values for some entries of the upper triangle."""

    rows: Array
    columns: Array
    values: Array


class EntryConstraint(NamedTuple):
    """Some entries of X are equal to, at least, or at most their values."""

    kind: str  # "fixed", "lower" or "upper"
    description: str  # what a message calls it
    entries: EntryValues

    @property
    def positions(self) -> Array:
        """The index of each entry in the upper triangle, packed column by column."""
        rows, columns, _ = self.entries
        return columns * (columns + 1) // 2 + rows


class Formulation(NamedTuple):
    """minimise ½‖weights ∘ (X − target)‖²  subject to  X ⪰ diag(floor)  and the constraints."""

    name: str
    target: Array
    weights: Array | None
    floor: Numbers
    constraints: list[EntryConstraint]
    max_condition: float | None = None
    rank: int | None = None
    factors: int | None = None  # if set, the only constraint fixes the diagonal
    trace: float | None = None  # if set, the variances add up to it
    is_real_form: bool = False  # X stands for a Hermitian matrix of half its order

    @property
    def packing(self) -> Packing:
        return Packing(len(self.target))

    @property
    def couples_all(self) -> bool:
        """Whether a limit on the whole spectrum ties every variable to all the others."""
        return bool(self.rank or self.max_condition or self.trace)

    def model(self) -> Model:
        """The least-squares Model, whose unknowns are the packed upper triangle of X.

        With factors they are those of BBᵀ, the part of X without the specific variances. Its
        diagonal has no weight, and may be at most the variance less the floor.
        """
        packing = self.packing
        weight = packing.multiplicity()
        if self.weights is not None:
            weight *= packing.pack(self.weights.T) ** 2
        bounds = self.bounds()
        terms = (*self._eigenvalue_terms(), *self._trace_terms())
        if self.factors:
            weight[packing.diagonal] = 0.0
            bounds = Bounds(bounds.index, np.full(packing.n, -np.inf), bounds.upper - self.floor)
            terms = (replace(terms[0], offset=0.0),)
        target = np.where(weight > 0, packing.pack(self.target.T), 0.0)
        block = VariableBlock(self.name, self.target.shape, 0, packing)
        rank = self.rank or self.factors
        return Model((block,), weight, target, None, bounds, terms=terms, rank=rank)

    def violation_model(self, soft: list[EntryConstraint], units: Array) -> Model:
        """The Model that minimises the squared violations of `soft`, under these constraints.

        The violation at [i, j] is divided by units[i] · units[j]. The target plays no part.
        """
        size = self.packing.size
        model = self.model()
        weight = np.zeros(size)
        target = np.zeros(size)
        terms = list(model.terms)
        for constraint in soft:
            kind, description, (rows, columns, values) = constraint
            positions = constraint.positions
            squared_units = (units[rows] * units[columns]) ** 2
            if kind == "fixed":
                weight[positions] = 1 / squared_units
                target[positions] = values
            else:
                hinge = Penalty(*HINGE_SLOPES[kind], squared_units)
                terms.append(Term(Matrix.picking(positions, size), -values, hinge, description))
        return replace(model, weight=weight, target=target, terms=tuple(terms))

    def _eigenvalue_terms(self) -> tuple[Term, ...]:
        """The terms for X ⪰ diag(floor) and for the limit on the condition number.

        Floors that differ between variables are margins for rounding. So the limit on the
        condition applies to X − diag(floor − min floor), and keeps them too.
        """
        packing = self.packing
        floors = np.broadcast_to(self.floor, packing.n)

        def minus_diagonal(diagonal: Array) -> Numbers:
            return np.bincount(packing.diagonal, -diagonal) if diagonal.any() else 0.0

        terms = []
        if floors.any() or not self.max_condition:
            cone = Semidefinite(packing)
            offset = minus_diagonal(floors)
            terms.append(self._term_of_matrix(cone, "the eigenvalue floor", offset))
        if self.max_condition:
            limit = Conditioned(packing, self.max_condition)
            offset = minus_diagonal(floors - floors.min())
            terms.append(self._term_of_matrix(limit, "max_condition", offset))
        return tuple(terms)

    def _trace_terms(self) -> tuple[Term, ...]:
        """The term for tr X = trace, if that is asked for."""
        if self.trace is None:
            return ()
        packing = self.packing
        entries = Entries(np.zeros(packing.n, int), packing.diagonal, np.ones(packing.n))
        total = np.array([self.trace])
        return (Term(Matrix(entries, (1, packing.size)), 0.0, Interval(total, total), "the trace"),)

    def _term_of_matrix(self, function: Function, label: str, offset: Numbers = 0.0) -> Term:
        """The term function(X + offset), of the whole packed matrix."""
        size = self.packing.size
        return Term(Slice(slice(0, size), 1.0, size), offset, function, label)

    def bounds(self) -> Bounds:
        """The tightest lower and upper bound that the constraints put on each packed entry."""
        lower = np.full(self.packing.size, -np.inf)
        upper = np.full(self.packing.size, np.inf)
        for constraint in self.constraints:
            positions = constraint.positions
            for side in SIDES[constraint.kind]:
                bound = lower if side == LOWER else upper
                bound[positions] = TIGHTER[side](bound[positions], constraint.entries.values)
        index = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
        return Bounds(index, lower[index], upper[index])

    def matrix(self, result: Result) -> Array:
        """The full symmetric matrix of a result's packed unknowns."""
        assert result.x is not None
        return self.packing.full(result.x)

    def loadings(self, common: Array) -> Array:
        """The B of common = BBᵀ, with a column for each factor, on its principal axes.

        It is a pivoted Cholesky factor, taken at a unit diagonal so that small variables count.
        """
        assert self.factors is not None
        deviations = np.sqrt(np.where(common.diagonal() > 0, common.diagonal(), 1.0))
        correlations = common / np.outer(deviations, deviations)
        cholesky, pivots, rank, _ = lapack.dpstrf(correlations, lower=True)
        used = min(rank, self.factors)
        loadings = np.zeros((len(common), self.factors))
        loadings[pivots - 1, :used] = np.tril(cholesky[:, :used])  # LAPACK counts from 1
        return on_principal_axes(loadings * deviations[:, None])

    def duals(self, bounds: Bounds, multipliers: Array) -> list[Array]:
        """Share out the multipliers of `bounds` as a dual for each constraint, with CVXPY's signs.

        Where several constraints set the same bound, the first gets all of its multiplier.
        """
        if self.factors:
            return [multipliers[UPPER]]
        unassigned = multipliers.copy()
        duals = []
        for constraint in self.constraints:
            slots = np.searchsorted(bounds.index, constraint.positions)
            dual = np.zeros(slots.size)
            for side in SIDES[constraint.kind]:
                bound = bounds.lower if side == LOWER else bounds.upper
                sets_bound = bound[slots] == constraint.entries.values
                sign = -1 if side == LOWER and constraint.kind == "fixed" else 1
                dual[sets_bound] += sign * unassigned[side, slots[sets_bound]]
                unassigned[side, slots[sets_bound]] = 0.0
            duals.append(dual)
        return duals

    def cone_dual(self, model: Model, result: Result) -> Array:
        """The dual matrix of the floor and of any max_condition together, from a result's terms."""
        of_cones = zip(model.terms, result.multipliers, strict=True)
        first, *others = (multiplier for term, multiplier in of_cones if term.function.cone)
        return model.floors[0].cone.dual_matrix(sum(others, first))

    def trace_dual(self, matrix: Array | None, cone_dual: Array, duals: list[Array]) -> float:
        """The multiplier y of the trace. Without a matrix, its part in a proof of infeasibility.

        Each variance gives y = Sᵢᵢ − Hᵢᵢ²(Xᵢᵢ − Cᵢᵢ) − (the duals of its limits). The one with the
        smallest terms has the least error.
        """
        terms = [cone_dual.diagonal()]
        if matrix is not None:
            weights = 1.0 if self.weights is None else self.weights.diagonal()
            terms += [weights**2 * self.target.diagonal(), -(weights**2) * matrix.diagonal()]
        for (kind, _, (rows, columns, _)), dual in zip(self.constraints, duals, strict=True):
            signed = np.ravel(dual) * (1 if kind == "lower" else -1)
            terms.append(np.bincount(rows, signed * (rows == columns), len(cone_dual)))
        return float(np.sum(terms, axis=0)[np.abs(terms).sum(axis=0).argmin()])

    def tightened(self, margins: Numbers, share: float = 0.0) -> "Formulation":
        """A copy whose floor is higher by `margins`, and whose max_condition is lower.

        The latter moves by that `share` of its distance to 1.
        """
        limit = self.max_condition
        if limit:
            limit = 1 + (limit - 1) * (1 - share)
        return self._replace(floor=self.floor + margins, max_condition=limit)

    def clip(self, matrix: Array) -> Array:
        """A copy of the matrix, with its fixed entries set and the others clipped to their bounds.

        Fixed values come first in `constraints` and are applied last, so they win where a bound
        crosses one by rounding.
        """
        matrix = matrix.copy()
        for kind, _, (rows, columns, values) in self.constraints[::-1]:
            if kind != "fixed":
                (side,) = SIDES[kind]
                values = TIGHTER[side](matrix[rows, columns], values)
            matrix[rows, columns] = matrix[columns, rows] = values
        return matrix

    def least_correlated(self, matrix: Array) -> Array:
        """The matrix with these variances, and covariances as near 0 as the constraints allow."""
        return self.clip(np.diag(matrix.diagonal()))

    def meets_eigenvalue_limits(self, matrix: Array) -> bool:
        """Whether matrix ⪰ diag(floor) to rounding error, and its condition is within the limit."""
        slack = matrix.copy().T
        rounding_error = len(matrix) * dense.CHOLESKY_ERROR * self.floor / 2
        np.fill_diagonal(slack, matrix.diagonal() - self.floor + rounding_error)
        if not dense.is_semidefinite(slack):
            return False
        if not self.max_condition:
            return True
        eigenvalues = dense.eigenvalues(matrix.copy().T)
        return bool(eigenvalues[-1] <= self.max_condition * eigenvalues[0])
