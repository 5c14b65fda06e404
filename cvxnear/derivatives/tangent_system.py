"""The linearised optimality conditions, solved as the fixed point of one step of ADMM.

The unknown is s = √ρ w for all terms. With B = √ρ A, a step takes dz = J s, solves the normal
equations (H + BᵀB) dx = Bᵀ(2 dz − s − √ρ δ) − g, and adds B dx + √ρ δ − dz to s. That map is
nonexpansive, so GMRES finds a least-squares fixed point if there is no other, from products alone.
"""

from collections.abc import Sequence
from enum import Enum

import numpy as np

from cvxnear.derivatives.tangent_terms import TangentRows, TangentTerm
from cvxnear.linalg import Array, normal
from cvxnear.linalg.entries import joined, pick, spans
from cvxnear.linalg.gmres import gmres
from cvxnear.linalg.maps import Slice, Stacked
from cvxnear.linalg.normal_solvers import NormalSolver
from cvxnear.linalg.subspace import Subspace
from cvxnear.model import Model
from cvxnear.model.functions import Numbers

# An equation's ρ is this many times the curvature of its unknowns, so one step nearly meets it.
STIFFNESS = 1e3
# An unknown that nothing else makes definite is tied to its last value by this share of a typical
# curvature.
PROXIMAL_SHARE = 1e-2
# No relative residual below this is asked for, and none of this size is told from zero.
ROUNDING = 1e-13
# A residual that no step reduces is the answer's own error, up to this many times the goal.
NOISE = 1e3
MOST_PRODUCTS = 5000  # of GMRES
INNER_SHARE = 0.01  # the normal equations are solved to this share of its goal


class Fit(Enum):
    """How well the system was solved. The value says so to the user."""

    EXACT = ""
    LEAST_SQUARES = "the answer is not unique, or its active constraints are dependent"
    UNFINISHED = "its linear system is too badly conditioned to be solved in full"


class TangentSystem:
    """The system at a point that is accurate to `eps`, for a model that has no `bounds`."""

    def __init__(
        self,
        model: Model,
        terms: Sequence[TangentTerm],
        curvature: Array,
        eps: float,
        solver: NormalSolver | None = None,
    ) -> None:
        """`curvature` is a typical one in each unknown. `solver` is for the normal equations."""
        self.model = model
        self.negligible = max(eps, ROUNDING)
        self.goal = _goal(terms, eps)
        of_terms = {k: rows for k, term in enumerate(terms) if (rows := term.rows())}
        self.numbers = list(of_terms)  # of the terms that have rows; the proximal ones follow
        all_rows = self._completed_rows(list(of_terms.values()), curvature)
        self.spans = spans([rows.map.size for rows in all_rows])
        self.map = Stacked([rows.map for rows in all_rows], model.size)
        self.roots = joined([rows.roots for rows in all_rows])
        pairs = zip(all_rows, self.spans, strict=True)
        self.all_rows = [rows._replace(roots=self.roots[span]) for rows, span in pairs]

        squares = [square.map for square in model.squares]
        coupled = [rows for rows in self.all_rows if not isinstance(rows.map, Slice)]
        maps = squares + [rows.map for rows in coupled]
        weights = [np.ones(a.size) for a in squares] + [rows.roots**2 for rows in coupled]
        space = Subspace(model.size, np.zeros(0, int))
        evenly_weighted = range(len(squares))
        self.solver = solver or normal.cheapest(maps, space, evenly_weighted, self._stiff(coupled))
        self.solver.factorise(self._diagonal(self.all_rows), weights)

    def _diagonal(self, all_rows: Sequence[TangentRows]) -> Array:
        """The weights, plus the ρ of the rows that are whole variables."""
        diagonal = self.model.weight.copy()
        for rows in all_rows:
            if isinstance(rows.map, Slice):
                diagonal[rows.map.span] += rows.roots**2
        return diagonal

    def _stiff(self, coupled: Sequence[TangentRows]) -> list[int]:
        """The numbers, among the solver's maps, of those with the rows of a separable function."""
        first = len(self.model.squares)
        return [first + k for k, rows in enumerate(coupled) if not isinstance(rows.chosen, slice)]

    def _completed_rows(self, all_rows: list[TangentRows], typical: Array) -> list[TangentRows]:
        """The terms' rows, with a ρ for each equation, and then proximal rows where needed."""
        model = self.model
        curvature = model.curvature.copy()
        for rows in all_rows:
            curvature += rows.map.squared.adjoint(rows.roots**2)
        diagonal = self._diagonal(all_rows)
        for block in model.blocks:
            if not diagonal[block.span].all():
                curvature[block.span] = np.maximum(curvature[block.span], typical[block.span])
                roots = np.sqrt(PROXIMAL_SHARE * curvature[block.span])
                all_rows.append(TangentRows(Slice(block.span, 1.0, model.size), roots, np.copy))
        for k, rows in enumerate(all_rows):
            if not rows.roots.all():
                compliance = rows.map.squared.apply(1 / curvature)
                stiff = np.sqrt(STIFFNESS / np.where(compliance > 0, compliance, np.inf))
                all_rows[k] = rows._replace(roots=np.where(rows.roots > 0, rows.roots, stiff))
        return all_rows

    def solve(self, gradient: Array, shifts: Sequence[Numbers]) -> tuple[Array, list[Array], Fit]:
        """dx and each dy, for g = `gradient` and δₖ = shifts[k]. With shifts, g is overwritten."""
        shift: Numbers = 0.0
        if shifts:
            shift = np.zeros(self.roots.size)
            for k, rows, span in zip(self.numbers, self.all_rows, self.spans, strict=False):
                shift[span] = pick(shifts[k], rows.chosen)
            shift *= self.roots
            gradient += self.map.adjoint(self.roots * shift)
        b = shift - self.roots * self.map.apply(self._solve_normal(gradient))
        del shift
        s, residual, is_converged = gmres(self._step, b, self.goal, self.negligible, MOST_PRODUCTS)
        del b
        dz = self._jacobian_times(s)
        dx = self._solve_normal(self.map.adjoint(self.roots * (2 * dz - s)) - gradient)
        s -= dz
        s *= self.roots
        del dz
        multipliers = [np.zeros(term.map.size) for term in self.model.terms]
        for k, rows, span in zip(self.numbers, self.all_rows, self.spans, strict=False):
            multipliers[k][rows.chosen] = s[span]
        if self.solver.has_fallen_short:
            return dx, multipliers, Fit.UNFINISHED
        if residual <= NOISE * self.goal:
            return dx, multipliers, Fit.EXACT
        return dx, multipliers, Fit.LEAST_SQUARES if is_converged else Fit.UNFINISHED

    def _jacobian_times(self, s: Array) -> Array:
        pairs = zip(self.all_rows, self.spans, strict=True)
        return joined([rows.times(s[span]) for rows, span in pairs])

    def _step(self, s: Array) -> Array:
        """s less the linear part of the next s: J s − B (H + BᵀB)⁻¹ Bᵀ (2J − I) s."""
        dz = self._jacobian_times(s)
        dx = self._solve_normal(self.map.adjoint(self.roots * (2 * dz - s)))
        dz -= self.roots * self.map.apply(dx)
        return dz

    def _solve_normal(self, b: Array) -> Array:
        """(H + BᵀB)⁻¹ b, accurately: GMRES needs the same linear map in every step."""
        return self.solver.accurately(b, max(INNER_SHARE * self.goal, ROUNDING))


def _goal(terms: Sequence[TangentTerm], eps: float) -> float:
    """The relative residual at which the smallest rows of each cone are accurate to eps."""
    shares = [1.0]
    for term in terms:
        if term.balance is not None:
            sizes = term.balance**2 * term.size
            shares.append(sizes.min() / sizes.max())
    return max(eps * min(shares), ROUNDING)
