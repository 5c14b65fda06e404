"""One call's arguments as plain arrays: all that a worker is sent."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from cvxnear.linalg import Array
from cvxnear.nearest.call_settings import CallSettings
from cvxnear.nearest.tables import Table, read_aligned
from cvxnear.reporting.text import NAMES_SHOWN, listing


class Extras(NamedTuple):
    """The arguments that go with a matrix, entry by entry: as given, or once `aligned`, arrays."""

    weights: Any = None
    fixed: Any = None
    lower: Any = None
    upper: Any = None
    target: Any = None

    def aligned(self, table: Table) -> "Extras":
        pairs = zip(self, self._fields, strict=True)
        return Extras(*(read_aligned(data, name, table) for data, name in pairs))


class Request(NamedTuple):
    values: Array
    labels: Sequence[Hashable]
    extras: Extras
    settings: CallSettings
    name: str  # of the argument that `values` come from

    def entry(self, i: int, j: int, name: str = "") -> str:
        return f"{name or self.name}[{self.labels[i]}, {self.labels[j]}]"

    def entries(self, mask: Array, name: str = "") -> str:
        """The first few entries in a symmetric mask, each pair once."""
        found = np.argwhere(np.triu(mask))
        return listing([self.entry(i, j, name) for i, j in found[:NAMES_SHOWN]], len(found))

    def quoted(self, mask: Array, values: Array, name: str = "") -> str:
        """The largest few entries in a symmetric mask, with their values."""
        found = np.argwhere(np.triu(mask))
        shown = found[np.argsort(-np.abs(values[tuple(found.T)]), kind="stable")[:NAMES_SHOWN]]
        return listing(
            [f"{self.entry(i, j, name)} is {values[i, j]:g}" for i, j in shown], len(found)
        )

    def mirror_images(self, i: int, j: int, values: Array, name: str = "") -> str:
        cells = (f"{self.entry(a, b, name)} is {values[a, b]:g}" for a, b in ((i, j), (j, i)))
        return ", but ".join(cells)

    def variables(self, mask: Array) -> str:
        return listing([self.labels[k] for k in np.flatnonzero(mask).tolist()])
