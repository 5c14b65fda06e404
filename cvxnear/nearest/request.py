"""One call's arguments as plain arrays: all that a worker is sent."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from cvxnear.kernels import Array
from cvxnear.nearest.settings import Settings
from cvxnear.nearest.tables import Table, read_aligned
from cvxnear.reporting.text import NAMES_SHOWN, listing

PARTIAL = ("fixed", "lower", "upper")  # these may leave labels out


class Extras(NamedTuple):
    """The arguments that go with a matrix, entry by entry: as given, or once `aligned`, arrays."""

    weights: Any = None
    fixed: Any = None
    lower: Any = None
    upper: Any = None
    target: Any = None

    def aligned(self, table: Table) -> "Extras":
        pairs = zip(self, self._fields, strict=True)
        return Extras(*(read_aligned(data, name, table, name in PARTIAL) for data, name in pairs))


class Request(NamedTuple):
    values: Array
    labels: Sequence[Hashable]
    extras: Extras
    settings: Settings
    name: str  # of the argument that `values` come from

    def entry(self, i: int, j: int, name: str = "") -> str:
        return f"{name or self.name}[{self.labels[i]}, {self.labels[j]}]"

    def entries(self, mask: Array, name: str = "") -> str:
        """The first few entries in a symmetric mask, each pair once."""
        found = np.argwhere(np.triu(mask))
        return listing([self.entry(i, j, name) for i, j in found[:NAMES_SHOWN]], len(found))

    def variables(self, mask: Array) -> str:
        return listing([self.labels[k] for k in np.flatnonzero(mask).tolist()])
