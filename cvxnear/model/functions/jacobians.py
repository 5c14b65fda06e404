"""The forms that the derivative of a prox takes. At a kink, each is that of one side."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cvxnear.linalg import Array, dense

# Two values this close, relative to their size, count as equal in a divided difference.
TIE = 1e-8


class Jacobian(NamedTuple):
    """The derivative of a prox at one point v."""

    times: Callable[[Array], Array]  # takes a change of v to that of prox(v)
    margin: float = 0.0  # no kink is within this Euclidean distance of v


@dataclass(frozen=True)
class Slopes:
    """The symmetric matrix diag(diagonal) + factor · axis axisᵀ."""

    diagonal: Array
    factor: float = 0.0
    axis: Array | float = 0.0

    def __call__(self, change: Array) -> Array:
        return self.diagonal * change + self.factor * np.sum(self.axis * change) * self.axis

    def complement(self) -> "Slopes":
        """The identity minus this matrix: by Moreau's identity, the slopes of the conjugate."""
        return Slopes(1.0 - self.diagonal, -self.factor, self.axis)


def divided_differences(values: Array, images: Array, slopes: Array, sign: float = -1.0) -> Array:
    """(imageᵢ − imageⱼ) / (valueᵢ − valueⱼ), or the slope where they tie. `sign=1` takes sums.

    They are the derivative of a spectral map in the entries off the diagonal of its eigenbasis.
    """
    gaps = values[:, None] + sign * values
    is_apart = np.abs(gaps) > TIE * np.add.outer(np.abs(values), np.abs(values))
    at_ties = np.add.outer(slopes, slopes) / 2
    quotients = np.divide(images[:, None] + sign * images, gaps, at_ties, where=is_apart)
    return np.clip(quotients, 0.0, 1.0)


def in_eigenbasis(rotated: Array, differences: Array, slopes: Slopes) -> Array:
    """A spectral map's derivative, for the Hermitian change `rotated` = QᴴΔQ, in that basis."""
    result = differences * rotated
    np.fill_diagonal(result, slopes(rotated.diagonal().real))
    return result


def rotate(left: Array, middle: Array, right: Array) -> Array:
    """left · middle · rightᴴ."""
    return dense.times(dense.times(left, middle), dense.adjoint(right))
