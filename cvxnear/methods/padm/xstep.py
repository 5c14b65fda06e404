"""The x-step: minimise the quadratic part plus ½ Σ ‖root (A x + b) − w‖² over a polyhedron."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from cvxnear.kernels import Array
from cvxnear.kernels.cg import conjugate_gradients
from cvxnear.kernels.entries import Entries, is_scalar
from cvxnear.kernels.normal import DENSE_BELOW, NormalEquations, is_factorable
from cvxnear.kernels.polyhedron import DualProjection
from cvxnear.methods.padm.copies import Copy
from cvxnear.model import GeneralRows, Model, Term
from cvxnear.model.functions import Interval
from cvxnear.model.maps import LinearMap, Matrix, Operator, Slice

# The dual QP is dense. With more general constraints than this they get a copy of their own.
MOST_INEQUALITIES, MOST_ROWS = 400, 2500
# An iterative x-step corrects the last one, so a few digits are enough.
CG_REDUCTION, CG_STEPS = 1e-3, 300


class XStep:
    """Also decides the splitting: `terms` are those that need a copy z, by their number.

    If the Hessian is diagonal, the bounds are a clip and the general constraints are projected on
    exactly, through the dual QP. Otherwise only fixed entries stay here, and the step is a linear
    solve. Bounds that cannot stay get a copy, as do unknowns that nothing else gives curvature.
    """

    def __init__(self, model: Model, energy: float) -> None:
        """The objective is divided by `energy`, which brings the iterates near 1."""
        self.model, self.energy = model, energy
        self.terms = dict(enumerate(model.terms))
        others = [t for k, t in self.terms.items() if not (model.rows and k == model.rows.term)]
        self.separable = not model.squares and all(_is_gather(term.map) for term in others)
        self.separable &= model.rows is None or _is_small(model.rows)
        self.rows = model.rows if self.separable else None
        if self.rows:
            del self.terms[self.rows.term]
        self.bounds = model.bounds
        copied = self._copied_unknowns()
        if copied.size:
            self.bounds = model.bounds.subset(~np.isin(model.bounds.index, copied))
            select = Matrix(Entries(None, copied, 1.0).sparse(copied.size, model.size))
            self.terms[len(model.terms)] = Term(select, 0.0, Interval(*model.bounds.at(copied)), "")
        self.fixed = model.bounds.subset(model.bounds.fixed)
        self.pull = model.gradient(np.zeros(model.size)) / -energy
        self.x = self.fixed.clip(np.zeros(model.size))
        self.row_multipliers = np.zeros(0)
        self.projection: DualProjection | None = None
        if not self.separable:
            self.free = np.ones(model.size, bool)
            self.free[self.fixed.index] = False
            self.maps = [s.map for s in model.squares] + [term.map for term in self.terms.values()]
            self.explicit = [self._explicit(linear_map) for linear_map in self.maps]

    def _copied_unknowns(self) -> Array:
        model, bounds = self.model, self.model.bounds
        copied = model.weight == 0
        for floor in model.floors:
            copied[floor.span] = False
        if not self.separable:
            copied[bounds.where] = True
        elif self.rows is not None:
            read = self.rows.matrix.squared.adjoint(np.ones(self.rows.matrix.size)) > 0
            copied[bounds.where] |= read[bounds.where]
        copied[bounds.index[bounds.fixed]] = False
        return np.flatnonzero(copied)

    def _explicit(self, linear_map: LinearMap) -> sp.csr_array | None:
        """The columns of the free unknowns, if the map is to be factorised."""
        if isinstance(linear_map, Operator) and self.model.size >= DENSE_BELOW:
            return None
        rows = linear_map.sparse()[:, self.free]
        return rows if is_factorable(rows) else None

    def prepare(self, copies: Sequence[Copy]) -> None:
        """Factorise for the copies' current penalties."""
        self.constant = self.pull
        for copy in copies:
            if not is_scalar(copy.term.offset):
                shift = copy.term.map.adjoint(copy.root**2 * copy.term.offset)
                self.constant = self.constant - shift
        if self.separable:
            self._prepare_diagonal(copies)
            return
        self.weights = [np.full(square.map.size, 1 / self.energy) for square in self.model.squares]
        self.weights += [copy.root**2 for copy in copies]
        diagonal, factored = self.model.weight / self.energy, []
        for linear_map, rows, weights in zip(self.maps, self.explicit, self.weights, strict=True):
            if rows is None:
                diagonal = diagonal + linear_map.squared.adjoint(weights)
            else:
                factored.append((rows, weights))
        self.factorisation = NormalEquations(diagonal[self.free], factored)

    def _prepare_diagonal(self, copies: Sequence[Copy]) -> None:
        diagonal = self.model.weight / self.energy
        for copy in copies:
            diagonal += copy.term.map.squared.adjoint(copy.root**2)
        diagonal[self.fixed.index] = np.inf
        self.inverse = np.reciprocal(diagonal, out=diagonal)
        if self.rows is not None:
            (_, rows, limits), before = self.rows, self.projection
            self.projection = DualProjection(rows.gram(self.inverse), *limits.ends(rows.size))
            if before is not None:
                self.projection.sides = before.sides

    def advance(self, attraction: Array) -> None:
        """Set the new x, for attraction = Σ Aᵀ(root w), which is overwritten."""
        attraction += self.constant
        self.x = self._project(attraction) if self.separable else self._linear_solve(attraction)

    def _project(self, x: Array) -> Array:
        x *= self.inverse
        self.bounds.clip(x)
        if self.rows is not None and self.projection is not None:
            multipliers = self.projection(self.rows.matrix.apply(x))
            x -= self.inverse * self.rows.matrix.adjoint(multipliers)
            self.row_multipliers = self.energy * multipliers
        return x

    def _linear_solve(self, b: Array) -> Array:
        """Correct the last x, so that the error of an inexact solve shrinks with the step."""
        residual = (b - self._hessian(self.x))[self.free]
        if all(rows is not None for rows in self.explicit):
            return self.x + self._embed(self.factorisation(residual))
        step = conjugate_gradients(
            lambda d: self._hessian(self._embed(d))[self.free],
            residual,
            self.factorisation,
            CG_REDUCTION,
            CG_STEPS,
        )
        return self.x + self._embed(step)

    def _embed(self, free: Array) -> Array:
        x = np.zeros(self.model.size)
        x[self.free] = free
        return x

    def _hessian(self, x: Array) -> Array:
        result = self.model.weight * x / self.energy
        for linear_map, weights in zip(self.maps, self.weights, strict=True):
            result += linear_map.adjoint(weights * linear_map.apply(x))
        return result


def _is_gather(linear_map: LinearMap) -> bool:
    if isinstance(linear_map, Matrix):
        return bool((np.diff(linear_map.rows.indptr) <= 1).all())
    return isinstance(linear_map, Slice)


def _is_small(rows: GeneralRows) -> bool:
    inequalities = np.count_nonzero(rows.interval.lower != rows.interval.upper)
    return rows.matrix.size <= (MOST_INEQUALITIES if inequalities else MOST_ROWS)
