"""A function as a cone program, which is the form that general solvers take.

The program's variables are the function's argument z, followed by auxiliary variables u.
"""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxnear.linalg import Array
from cvxnear.psd import Packing


class Kind(IntEnum):
    """The standard cones, in the order in which SCS wants them."""

    ZERO = 0
    NONNEGATIVE = 1
    SECOND_ORDER = 2
    SEMIDEFINITE = 3
    EXPONENTIAL = 4
    POWER = 5


class Membership(NamedTuple):
    """The conic constraint that rows @ (z, u) + constant lies in a cone of that `kind`.

    A semidefinite cone takes a triangle, with the entries off the diagonal multiplied by √2.
    An exponential cone has three rows (a, b, c) for b · exp(a/b) ≤ c, and a power cone for
    |c| ≤ aᵅ b¹⁻ᵅ.
    """

    kind: Kind
    rows: sp.csr_array
    constant: Array | float = 0.0
    length: int = 0  # the rows of each cone, if there may be several cones
    exponents: Array = np.zeros(0)  # the α of each power cone


class Epigraph(NamedTuple):
    """g(z) as the minimum of cost·u + ½ curvature·u² over the u that meet the `memberships`."""

    memberships: list[Membership]
    cost: Array = np.zeros(0)
    curvature: Array | float = 0.0


def select(columns: Array, width: int, values: Array | float = 1.0) -> sp.csr_array:
    """The sparse matrix of that `width` whose row k has values[k] at columns[k].

    If `columns` is two-dimensional, each row has several such entries.
    """
    data = (values * np.ones(columns.shape)).ravel()
    starts = np.arange(len(columns) + 1) * math.prod(columns.shape[1:])
    return sp.csr_array((data, columns.flatten(), starts), shape=(len(columns), width))


class Pattern(NamedTuple):
    """A real matrix of variables v: entry (i, j) is factors[i, j] · v[positions[i, j]]."""

    positions: Array
    factors: Array

    @classmethod
    def packed(cls, packing: Packing, start: int = 0) -> "Pattern":
        """The symmetric matrix whose packed triangle is in the variables from `start` on.

        A Hermitian matrix becomes the equivalent real one, of twice the order.
        """
        real = packing.table().reshape(packing.n, -1)
        if not packing.is_complex:
            return cls(start + real, np.ones(real.shape))
        i, j = np.indices(real.shape)
        imaginary = np.where(i == j, 0, real - np.maximum(i, j) + packing.reals)
        return cls.realified(start + real, start + imaginary, np.sign(j - i))

    @classmethod
    def realified(cls, real: Array, imaginary: Array, signs: Array) -> "Pattern":
        """[[A, −B], [B, A]], which has each eigenvalue or singular value of A + iB twice.

        A is the variables at the positions `real`, and B is `signs` times those at `imaginary`.
        """
        a = cls(real, np.ones(real.shape))
        b = cls(imaginary, signs)
        return cls.block([[a, b.scaled(-1.0)], [b, a]])

    @classmethod
    def identity(cls, order: int, position: int) -> "Pattern":
        """t·I of that order, where t is the variable at `position`."""
        return cls(np.full((order, order), position), np.eye(order))

    @classmethod
    def block(cls, rows: "list[list[Pattern]]") -> "Pattern":
        """The block matrix of these matrices, as np.block would arrange them."""
        positions = np.block([[part.positions for part in row] for row in rows])
        factors = np.block([[part.factors for part in row] for row in rows])
        return cls(positions, factors)

    @property
    def transposed(self) -> "Pattern":
        return Pattern(self.positions.T, self.factors.T)

    def scaled(self, factor: float) -> "Pattern":
        return Pattern(self.positions, factor * self.factors)


def semidefinite(width: int, *summands: Pattern) -> Membership:
    """The constraint, on `width` variables, that the symmetric sum of these matrices is PSD."""
    packing = Packing(len(summands[0].positions))
    triangle = packing.coordinates(np.arange(packing.size))
    columns = np.column_stack([summand.positions[triangle] for summand in summands])
    values = np.column_stack([summand.factors[triangle] for summand in summands])
    scales = np.sqrt(packing.multiplicity())  # √2 off the diagonal
    rows = select(columns, width, values * scales[:, None])
    rows.sum_duplicates()
    rows.eliminate_zeros()
    return Membership(Kind.SEMIDEFINITE, rows)
