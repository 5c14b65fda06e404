"""The optimality conditions of a model, linearised at its answer.

Let the Lagrangian's gradient change by g, and the argument of term k by δₖ, both at a fixed x and
y. The answer then moves by the (dx, dy) that solve

    H dx + Σ Aₖᵀ dyₖ + g = 0,    Aₖ dx + δₖ = Jₖ wₖ,    dyₖ = ρₖ (wₖ − Jₖ wₖ),

where H is the Hessian of the quadratic part and Jₖ the derivative of the term's prox. The system
is symmetric, so the same solve serves as its adjoint. It is solved as the fixed point of one step
of ADMM, by GMRES, from products alone.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxnear.derivatives.tangent_terms import TangentRows, tangent_terms
from cvxnear.linalg import Array, dense, normal
from cvxnear.linalg.entries import joined, pick, spans
from cvxnear.linalg.gmres import gmres
from cvxnear.linalg.maps import Slice, Stacked
from cvxnear.linalg.matrix import Matrix
from cvxnear.linalg.subspace import Subspace
from cvxnear.model import Model, Point, Term
from cvxnear.model.functions import Numbers

# An equation's ρ is this many times the curvature of its unknowns, so one step nearly meets it.
STIFFNESS = 1e3
# An unknown that nothing else makes definite is tied to its last value by this share of a typical
# curvature.
PROXIMAL_SHARE = 1e-2
# No relative residual below this is asked for, and none of this size is told from zero.
ROUNDING = 1e-13
# A kink within this many eps of the answer cannot be told from one at it.
KINK_REACH = 10.0
# A residual that no step reduces is the answer's own error, up to this many eps.
NOISE = 1e3
MOST_PRODUCTS = 5000  # of GMRES
INNER_SHARE = 0.01  # the normal equations are solved to this share of its goal

NOT_UNIQUE = "the answer is not unique, or its active constraints are dependent"
KINKED = "the answer is not differentiable here, as a constraint or penalty is only just active"
UNFINISHED = "the linear system of the derivative was solved only to a relative residual of {:.0e}"


class Response(NamedTuple):
    """How the answer moves. The last multiplier is that of the bounds, if there are any."""

    x: Array
    multipliers: list[Array]
    caveat: str  # why this is only a least-squares solution, or that of one side; else empty


class Linearised:
    """The derivative of a model's answer, from an optimal point that is accurate to `eps`.

    `point.of_bounds` has the upper bounds' multipliers less the lower ones', if there are bounds.
    """

    def __init__(self, model: Model, point: Point, eps: float) -> None:
        self.model, point = _with_bounds_as_term(model, point)
        self.eps = eps
        self.terms, curvature = tangent_terms(self.model, point)
        self.goal = self._goal()
        of_terms = {k: rows for k, term in enumerate(self.terms) if (rows := term.rows())}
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
        self.solver = normal.cheapest(maps, space, range(len(squares)), self._stiff(coupled))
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

    def response(self, gradient: Array, shifts: Sequence[Numbers] = ()) -> Response:
        """The move of the answer for the changes g = `gradient` and δₖ = shifts[k].

        To raise a bound by d is to shift the last term by −d. Without `shifts`, g may be a loss's
        gradient in x. The loss's derivative in any g and δ is then ⟨dx, g⟩ + Σ ⟨dyₖ, δₖ⟩.
        With them, `gradient` is overwritten.
        """
        shift: Numbers = 0.0
        if shifts:
            shift = np.zeros(self.roots.size)
            for k, rows, span in zip(self.numbers, self.all_rows, self.spans, strict=False):
                shift[span] = pick(shifts[k], rows.chosen)
            shift *= self.roots
            gradient += self.map.adjoint(self.roots * shift)
        b = shift - self.roots * self.map.apply(self._solve_normal(gradient))
        del shift
        negligible = max(self.eps, ROUNDING)
        s, residual, is_converged = gmres(self._step, b, self.goal, negligible, MOST_PRODUCTS)
        del b
        dz = self._jacobian_times(s)
        dx = self._solve_normal(self.map.adjoint(self.roots * (2 * dz - s)) - gradient)
        s -= dz
        s *= self.roots
        del dz
        multipliers = [np.zeros(term.map.size) for term in self.model.terms]
        for k, rows, span in zip(self.numbers, self.all_rows, self.spans, strict=False):
            multipliers[k][rows.chosen] = s[span]
        del s

        caveat = ""
        if residual > NOISE * negligible:
            caveat = NOT_UNIQUE if is_converged else UNFINISHED.format(residual)
        elif self._has_kink(dx, multipliers, shifts):
            caveat = KINKED
        return Response(dx, multipliers, caveat)

    def _goal(self) -> float:
        """The relative residual at which the smallest rows of each cone are accurate to eps."""
        shares = [1.0]
        for term in self.terms:
            if term.balance is not None:
                sizes = term.balance**2 * term.size
                shares.append(sizes.min() / sizes.max())
        return max(self.eps * min(shares), ROUNDING)

    def _jacobian_times(self, s: Array) -> Array:
        pairs = zip(self.all_rows, self.spans, strict=True)
        return joined([rows.times(s[span]) for rows, span in pairs])

    def _step(self, s: Array) -> Array:
        """s less the linear part of ADMM's next s: J s − B (H + BᵀB)⁻¹ Bᵀ (2J − I) s, B = √ρ A."""
        dz = self._jacobian_times(s)
        dx = self._solve_normal(self.map.adjoint(self.roots * (2 * dz - s)))
        dz -= self.roots * self.map.apply(dx)
        return dz

    def _solve_normal(self, b: Array) -> Array:
        """(H + BᵀB)⁻¹ b, accurately: GMRES needs the same linear map in every step."""
        return self.solver.accurately(b, max(INNER_SHARE * self.goal, ROUNDING))

    def _has_kink(self, dx: Array, dys: Sequence[Array], shifts: Sequence[Numbers]) -> bool:
        """Whether a move this way or the opposite, by a few eps, changes what is active."""
        changes = [
            term.relative_change(term.term.map.apply(dx) + (shifts[k] if shifts else 0.0), dys[k])
            for k, term in enumerate(self.terms)
        ]
        reach = KINK_REACH * max(self.eps, ROUNDING**0.75)
        factor = reach / (max(map(dense.largest, changes), default=0.0) or np.inf)
        pairs = zip(self.terms, changes, strict=True)
        return any(term.has_kink(factor * change, reach) for term, change in pairs)


def _with_bounds_as_term(model: Model, point: Point) -> tuple[Model, Point]:
    """The same model and point, with any bounds as a last term."""
    bounds = model.bounds
    if not bounds.index.size:
        return model, point
    assert point.of_bounds is not None
    term = Term(Matrix.picking(bounds.index, model.size), 0.0, bounds.interval, "the bounds")
    no_bounds = bounds.subset(slice(0))
    with_term = replace(model, bounds=no_bounds, terms=(*model.terms, term))
    return with_term, Point(point.x, [*point.multipliers, point.of_bounds])
