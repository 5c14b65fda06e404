"""Solve (diag(d) + Σ Aᵀ diag(w) A) x = b many times, in whichever way is estimated to cost least.

The maps A stay the same, while d and the weights w change a few times. x stays within a
subspace. Without the rows that read several unknowns, the matrix must still be positive definite.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from cvxnear.linalg import Array, cost
from cvxnear.linalg.cg import conjugate_gradients
from cvxnear.linalg.maps import LinearMap, Operator
from cvxnear.methods.padm.forms import SOLVES, ByRows, Dense, Form, Sparse
from cvxnear.methods.padm.subspace import Subspace, Tied

TYPICAL_CG_STEPS = 8  # of conjugate gradients, in a well-conditioned solve
# Conjugate gradients give way to a factorisation once they have spent this share of its cost.
# They look for one whenever their own cost has grown by this factor.
PATIENCE, REVIEWS = 0.2, 1.5
# An iterative solve corrects the last one, so a few digits are enough.
CG_REDUCTION, CG_STEPS = 1e-3, 300
# Stiff rows outside the preconditioner would take about this many times the steps.
STIFF_ROOM = 30


class Roles(NamedTuple):
    """What is known about the weights, by the numbers of their maps."""

    even: Sequence[int] = ()  # all of a map's weights are equal
    stiff: Sequence[int] = ()  # some dwarf all the others


UNKNOWN_ROLES = Roles()


def cheapest(maps: Sequence[LinearMap], space: Subspace, roles: Roles = UNKNOWN_ROLES) -> Form:
    best = _whole(maps, space, roles)
    if SOLVES * Iterative.products(maps) < best.seconds:
        best = min(best, Iterative(maps, space, roles), key=lambda form: form.seconds)
    return [best, *Sparse.cheaper_than(best.seconds, maps, space)][-1]


def _whole(maps: Sequence[LinearMap], space: Subspace, roles: Roles) -> Form:
    """The cheapest of the forms whose cost is known without a look at the fill."""
    whole = Dense(maps, space)
    even = () if isinstance(space, Tied) else roles.even
    by_rows = (ByRows(maps, space, k) for k in even if k in whole.regressions)
    return min([whole, *by_rows], key=lambda form: form.seconds)


class Iterative(Form):
    """Conjugate gradients. The preconditioner has the explicit rows, if that costs less than the
    products do, and the diagonal of the rest. It has the stiff ones at almost any cost: otherwise
    a solve would end as soon as it has met those.

    The number of steps cannot be foreseen. If it turns out high, a `direct` form takes over.
    """

    is_exact = False

    def __init__(
        self, maps: Sequence[LinearMap], space: Subspace, roles: Roles = UNKNOWN_ROLES
    ) -> None:
        super().__init__(maps, space)
        self.roles = roles
        self.direct: Form | None = None
        self.steps, self.solves, self.next_review = 0, 0, 0.0
        products = self.products(maps)
        explicit = [k for k, own in enumerate(maps) if not isinstance(own, Operator)]
        self.exact, self.preconditioner = list[int](), cast(Form, Sparse([], space, 1))
        stiff = [k for k in roles.stiff if k in explicit]
        for exact, room in ((explicit, 1), (stiff, STIFF_ROOM)):
            own, allowed = [maps[k] for k in exact], room * products
            forms = list(Sparse.cheaper_than(SOLVES * allowed, own, space)) if exact else []
            if forms and TYPICAL_CG_STEPS * forms[-1].solve <= allowed:
                self.exact, self.preconditioner = exact, forms[-1]
                break
        self.factorisation = self.preconditioner.factorisation
        self.step = products / TYPICAL_CG_STEPS + self.preconditioner.solve
        self.solve = TYPICAL_CG_STEPS * self.step

    @staticmethod
    def products(maps: Sequence[LinearMap]) -> float:
        """The seconds that they take in one solve."""
        return TYPICAL_CG_STEPS * (2 * sum(m.seconds for m in maps) + 20 * cost.CALL)

    def reweighting(self, linear_map: LinearMap) -> float:
        """Uneven weights take more steps, and a product leaves no cheap factor to turn to."""
        return math.inf if isinstance(linear_map, Operator) else 0.0

    def factorise(self, diagonal: Array, weights: Sequence[Array]) -> None:
        self.diagonal, self.weights = diagonal, weights
        if self.direct:
            self.direct.factorise(diagonal, weights)
            self.factorisation, self.solve = self.direct.factorisation, self.direct.solve
            return
        for k in set(range(len(weights))) - set(self.exact):
            diagonal = diagonal + self.space.total(self.maps[k].squared.adjoint(weights[k]))
        self.preconditioner.factorise(diagonal, [weights[k] for k in self.exact])

    def __call__(self, b: Array) -> Array:
        if not self.direct and (spent := self.steps * self.step) > self.next_review:
            self.next_review, budget = REVIEWS * spent, spent / max(PATIENCE, self.solves / SOLVES)
            self.direct = self._direct_within(budget)
            if self.direct:
                self.factorise(self.diagonal, self.weights)
        if self.direct:
            return self.direct(b)
        x = conjugate_gradients(self._product, b, self.preconditioner, CG_REDUCTION, CG_STEPS)
        self.solves += 1
        self.solve = self.step * self.steps / self.solves
        return x

    def _product(self, d: Array) -> Array:
        x, self.steps = self.space.expand(d), self.steps + 1
        pairs = zip(self.maps, self.weights, strict=True)
        parts = (linear_map.adjoint(weights * linear_map.apply(x)) for linear_map, weights in pairs)
        return self.diagonal * d + self.space.reduce(sum(parts, np.zeros(x.size)))

    def _direct_within(self, seconds: float) -> Form | None:
        """Estimating a sparse factor costs a share of it, so none beyond that budget is tried."""
        whole = _whole(self.maps, self.space, self.roles)
        best = [whole, *Sparse.cheaper_than(min(seconds, whole.seconds), self.maps, self.space)][-1]
        return best if best.seconds < seconds else None
