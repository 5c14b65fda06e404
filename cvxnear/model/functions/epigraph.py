"""A function as a cone program, which is the form that general solvers take."""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxnear.linalg import Array
from cvxnear.psd import Packing


class Kind(IntEnum):
    """The standard cones, in the order in which SCS wants them."""

    ZERO, NONNEGATIVE, SECOND_ORDER, SEMIDEFINITE, EXPONENTIAL = range(5)


class Membership(NamedTuple):
    """rows @ (z, helpers) + constant lies in a cone. A semidefinite one is in isometric form.

    An exponential one has three rows (t, s, u) for each inequality s·exp(t/s) ≤ u.
    """

    kind: Kind
    rows: sp.csr_array
    constant: Array | float = 0.0


class Epigraph(NamedTuple):
    """g(z) is the least of cost·u + ½ curvature·u² over the helpers u that meet the memberships."""

    memberships: list[Membership]
    cost: Array = np.zeros(0)
    curvature: Array | float = 0.0


def select(columns: Array, width: int, values: Array | float = 1.0) -> sp.csr_array:
    """Row k is values[k] at columns[k]; or the sum of several such, if `columns` has two axes."""
    data = (values * np.ones(columns.shape)).ravel()
    starts = np.arange(len(columns) + 1) * math.prod(columns.shape[1:])
    return sp.csr_array((data, columns.flatten(), starts), shape=(len(columns), width))


class Pattern(NamedTuple):
    """A real matrix whose entries are `factors` times the numbers at `positions`."""

    positions: Array
    factors: Array

    @classmethod
    def packed(cls, packing: Packing, start: int = 0) -> "Pattern":
        """A packed matrix. A Hermitian one is `realified`."""
        real, (i, j) = packing.table().reshape(packing.n, -1), np.indices((packing.n,) * 2)
        if not packing.is_complex:
            return cls(start + real, np.ones(real.shape))
        imaginary = np.where(i == j, 0, real - np.maximum(i, j) + packing.reals)
        return cls.realified(start + real, start + imaginary, np.sign(j - i))

    @classmethod
    def realified(cls, real: Array, imaginary: Array, signs: Array) -> "Pattern":
        """[[A, −B], [B, A]] for A + iB. It has every eigenvalue or singular value twice."""
        a, b = cls(real, np.ones(real.shape)), cls(imaginary, signs)
        return cls.block([[a, b.scaled(-1.0)], [b, a]])

    @classmethod
    def identity(cls, order: int, position: int) -> "Pattern":
        return cls(np.full((order, order), position), np.eye(order))

    @classmethod
    def block(cls, rows: "list[list[Pattern]]") -> "Pattern":
        return cls(*(np.block([[part[k] for part in row] for row in rows]) for k in (0, 1)))

    @property
    def transposed(self) -> "Pattern":
        return Pattern(self.positions.T, self.factors.T)

    def scaled(self, factor: float) -> "Pattern":
        return Pattern(self.positions, factor * self.factors)


def semidefinite(width: int, *summands: Pattern) -> Membership:
    """Their sum, which is symmetric, is PSD."""
    packing = Packing(len(summands[0].positions))
    upper, roots = packing.coordinates(np.arange(packing.size)), np.sqrt(packing.multiplicity())
    columns, values = (np.column_stack([own[k][upper] for own in summands]) for k in (0, 1))
    rows = select(columns, width, values * roots[:, None])
    rows.sum_duplicates()
    rows.eliminate_zeros()
    return Membership(Kind.SEMIDEFINITE, rows)
