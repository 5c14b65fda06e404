"""A function as a cone program, which is the form that general solvers take."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxnear.kernels import Array, Packing


class Kind(IntEnum):
    """The standard cones, in the order in which SCS wants them."""

    ZERO, NONNEGATIVE, SECOND_ORDER, SEMIDEFINITE = range(4)


class Membership(NamedTuple):
    """rows @ (z, helpers) + constant lies in a cone. A semidefinite one is in isometric form."""

    kind: Kind
    rows: sp.csr_array
    constant: Array | float = 0.0


class Epigraph(NamedTuple):
    """g(z) is the least of cost·u + ½ curvature·u² over the helpers u that meet the memberships."""

    memberships: list[Membership]
    cost: Array = np.zeros(0)
    curvature: Array | float = 0.0


def select(columns: Array, width: int, values: Array | float = 1.0) -> sp.csr_array:
    """Row k is values[k] at columns[k]."""
    data = np.broadcast_to(values, columns.shape).astype(float)
    return sp.csr_array((data, (np.arange(columns.size), columns)), shape=(columns.size, width))


def semidefinite(positions: Array, signs: Array | float, width: int) -> Membership:
    """The real symmetric matrix of the entries at `positions`, times `signs`, is PSD."""
    packing = Packing(len(positions))
    upper = packing.coordinates(np.arange(packing.size))
    values = np.broadcast_to(signs, positions.shape)[upper] * np.sqrt(packing.multiplicity())
    return Membership(Kind.SEMIDEFINITE, select(positions[upper], width, values))
