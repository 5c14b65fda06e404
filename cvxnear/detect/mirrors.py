"""Keep one triangle of a symmetric expression: the other would only double the rows."""

import math
from typing import NamedTuple

import numpy as np

from cvxnear.detect.affine import CANCELLED, Affine
from cvxnear.detect.cancellation import cancelled, generic_points
from cvxnear.linalg import Array
from cvxnear.linalg.entries import Flat, spread

SMALLEST = 8  # the order below which the test takes longer than the rows that it could save


class Mirror(NamedTuple):
    """The flat positions of the upper triangle, and those of their images."""

    upper: Array
    lower: Array

    def agrees(self, values: Flat) -> bool:
        """Whether these, one for each entry, are symmetric to rounding."""
        values = spread(values, self.upper[-1] + 1)
        return bool(np.isclose(values[self.upper], values[self.lower], CANCELLED, 0.0).all())

    def shared(self, y: Array) -> Array:
        """The multipliers of all entries, from those of the triangle."""
        whole = np.zeros(self.upper[-1] + 1)
        whole[self.upper] = y / 2
        whole[self.lower] += y / 2
        return whole

    def squares(self, argument: Affine, weight: Flat) -> tuple[Affine, Array, float]:
        """Σ weight · argument², as such a sum over the triangle plus a constant."""
        weight, constant = (spread(a, argument.size) for a in (weight, argument.constant))
        above, below = weight[self.upper], weight[self.lower] * (self.upper != self.lower)
        share = np.divide(below, above + below, np.zeros(below.size), where=below > 0)
        gap = constant[self.lower] - constant[self.upper]
        half = argument.take(self.upper)._replace(constant=constant[self.upper] + share * gap)
        return half, above + below, float(np.sum(above * share * gap**2))


def find_mirror(argument: Affine, width: int) -> Mirror | None:
    """If the argument is a symmetric matrix but for its constant, with sums in its entries.

    It may have been flattened, as CVXPY does for a Frobenius norm.
    """
    n = math.isqrt(argument.size)
    if n < SMALLEST or n * n != argument.size or argument.gather is not None:
        return None
    (i, j), points = np.triu_indices(n), generic_points(width)
    mirror = Mirror(i * n + j, j * n + i)
    for pairs in (slice(n), slice(n, None)):  # the first row rules out most arguments
        above, below = (argument.take(positions[pairs]) for positions in mirror)
        difference = above._replace(parts=above.parts + below.scale(-1.0).parts)
        if not cancelled(difference, points)[0].all():
            return None
    return mirror
