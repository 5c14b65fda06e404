"""A repair in which some entries have no weight, and the determinant models that fill those.

The answer is the limit of minimising distance² − μ log det X as μ falls to zero. The entries that
have a weight are the same in every nearest matrix. So that limit is the nearest matrix of the
largest determinant; and if all of them are singular, of the largest determinant on their face.
"""

from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxnear.linalg import Array, dense
from cvxnear.linalg.entries import pick
from cvxnear.model.functions import Conditioned, LogDet
from cvxnear.model.problem import Bounds, Model, Term
from cvxnear.model.result import Result
from cvxnear.psd import Packing

# log det(X − floor) stands for log det X and a floor below this share of every variance. That moves
# a gap by about as much, and spares the methods a second cone.
NEGLIGIBLE_FLOOR = 1e-6


class Filling(Enum):
    """What the gaps of an answer hold."""

    COMPLETED = auto()  # the maximum determinant
    UNFINISHED = auto()  # values that make the matrix valid, short of the maximum determinant


class FilledGaps(NamedTuple):
    """The judge's result for the repair, with the history of every solve that led to it."""

    filling: Filling
    result: Result


@dataclass(frozen=True)
class Gaps:
    """The gaps of a least-squares model whose only variable is a semidefinite matrix."""

    repair: Model

    @property
    def packing(self) -> Packing:
        return self.repair.floors[0].cone.packing

    @cached_property
    def is_free(self) -> Array:
        """Marks the unknowns off the diagonal that have no weight and are not fixed.

        A variance is never one of them, since the determinant would grow with it for ever.
        """
        bounds = self.repair.bounds
        is_free = self.repair.weight == 0
        is_free[bounds.index[bounds.fixed]] = False
        is_free[self.packing.diagonal] = False
        return is_free

    @property
    def are_variances_determined(self) -> bool:
        """Whether each has a weight or is fixed. Any other just stays where the repair left it."""
        diagonal = self.packing.diagonal
        lower, upper = self.repair.bounds.at(diagonal)
        return bool(((self.repair.weight[diagonal] > 0) | (lower == upper)).all())

    def unlimited(self, x: Array) -> Model:
        """Maximise log det X, with all but the gaps fixed at x, and no other constraint."""
        known = np.flatnonzero(~self.is_free)
        return self._model(Bounds(known, x[known], x[known]), [self._log_det(0.0)])

    def relaxed(self, x: Array, variances: Array, ridge: float) -> Model:
        """Maximise log det X under the repair's limits, with all but the gaps fixed at x.

        Where the known entries conflict, the repair's optimum x leaves no interior point. So each
        limit on the eigenvalues is eased by `ridge`, relative to the `variances`. As the ridge
        falls, the answer follows the central path to the centre of the face, which therefore need
        not be identified: no rank is guessed, and the answer is a smooth function of x.
        """
        lower, upper = self.repair.bounds.at(np.arange(x.size))
        # x meets its bounds only to the tolerance, and must stay feasible.
        lower = np.where(self.is_free, np.minimum(lower, x), x)
        upper = np.where(self.is_free, np.maximum(upper, x), x)
        index = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
        bounds = Bounds(index, lower[index], upper[index])

        shift = np.zeros(x.size)
        shift[self.packing.diagonal] = ridge * variances
        limits = [self._eased(term, x, shift, ridge) for term in self.eigenvalue_limits]
        if self.is_one_cone(variances):
            return self._model(bounds, [self._log_det(limits[0].offset)])
        return self._model(bounds, [*limits, self._log_det(shift)])

    @property
    def eigenvalue_limits(self) -> list[Term]:
        """The repair's cones, which come first among its terms. Others read only the variances."""
        return [term for term in self.repair.terms if term.function.cone]

    @cached_property
    def floor(self) -> Array | None:
        """The diagonal of F in X ⪰ F. None if the condition number has a limit too."""
        first, *others = self.eigenvalue_limits
        if others or not first.function.is_bare_cone:
            return None
        return np.zeros(self.packing.n) - pick(first.offset, self.packing.diagonal)

    def is_one_cone(self, variances: Array) -> bool:
        """Whether the eigenvalues have no limit but a negligible floor."""
        return self.floor is not None and bool(np.all(self.floor <= NEGLIGIBLE_FLOOR * variances))

    def _eased(self, limit: Term, x: Array, shift: Array, ridge: float) -> Term:
        """The limit on the eigenvalues, with x strictly inside it."""
        function = limit.function
        if not isinstance(function, Conditioned):
            return replace(limit, offset=limit.offset + shift)
        values = dense.eigenvalues(self.packing.unpack(limit.argument(x)))
        condition = values[-1] / values[0] if values[0] > 0 else 0.0
        eased = replace(function, limit=max(function.limit, condition) * (1 + ridge))
        return replace(limit, function=eased)

    def _log_det(self, offset: Array | float) -> Term:
        """−log det(X + offset)."""
        whole = self.repair.terms[0].map
        return Term(whole, offset, LogDet(self.packing, 1.0), "the determinant")

    def _model(self, bounds: Bounds, terms: list[Term]) -> Model:
        zeros = np.zeros(self.repair.size)
        return Model(self.repair.blocks, zeros, zeros, None, bounds, terms=tuple(terms))
