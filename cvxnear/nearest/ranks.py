"""Rank correlations, and the Pearson correlations of the Gaussian copula that has them."""

from typing import NamedTuple

import numpy as np

from cvxnear.linalg import Array, portable
from cvxnear.linalg.portable import Tensor
from cvxnear.nearest.formulation import Formulation

PEARSON = "pearson"


class RankScale(NamedTuple):
    """The increasing map ρ = amplitude · sin(frequency · r), from a rank correlation r.

    At ±1 and beyond, where a sine would turn back, it is the identity. So a bound that cannot bind,
    or cannot be met, stays so.
    """

    amplitude: float
    frequency: float

    def to_pearson(self, ranks: Tensor) -> Tensor:
        xp = portable.namespace(ranks)
        angles = self.frequency * portable.at_most(portable.at_least(ranks, -1.0), 1.0)
        return xp.where(xp.abs(ranks) < 1, self.amplitude * xp.sin(angles), ranks)

    def to_ranks(self, pearson: Array | float) -> Array:
        angles = np.arcsin(np.clip(pearson, -1, 1) / self.amplitude)
        return np.where(np.abs(pearson) < 1, angles / self.frequency, pearson)

    def slope(self, ranks: Tensor) -> Tensor:
        """dρ/dr."""
        return (
            self.amplitude * self.frequency * portable.namespace(ranks).cos(self.frequency * ranks)
        )

    def derivative(self, ranks: Tensor) -> Tensor:
        """The derivative of `to_pearson`, which is 1 beyond ±1."""
        xp = portable.namespace(ranks)
        return xp.where(xp.abs(ranks) < 1, self.slope(ranks), xp.ones_like(ranks))

    def converted(self, formulation: Formulation) -> Formulation:
        """The formulation with its target and limits, which are rank correlations, as Pearson's."""
        constraints = []
        for constraint in formulation.constraints:
            entries = constraint.entries._replace(values=self.to_pearson(constraint.entries.values))
            constraints.append(constraint._replace(entries=entries))
        target = self.to_pearson(formulation.target)
        return formulation._replace(target=target, constraints=constraints)

    def answer(self, matrix: Array, given: Array, stated: Formulation | None = None) -> Array:
        """The rank correlations of a matrix, without the rounding errors of the way there and back.

        An entry that has not moved is the `given` one. One that meets the converted limits meets
        those that the user `stated`.
        """
        matrix = matrix.astype(float)
        ranks = np.where(matrix == self.to_pearson(given), given, self.to_ranks(matrix))
        if stated is None:
            return ranks
        is_within_limits = self.converted(stated).clip(matrix) == matrix
        return np.where(is_within_limits, stated.clip(ranks), ranks)


RANK_SCALES = {
    "kendall": RankScale(1.0, np.pi / 2),
    "spearman": RankScale(2.0, np.pi / 6),
}
