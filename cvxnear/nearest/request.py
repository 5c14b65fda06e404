"""One matrix and its arguments as plain arrays: all that a worker is sent."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cvxnear.linalg import Array
from cvxnear.linalg.portable import members
from cvxnear.nearest.call_settings import CallSettings
from cvxnear.nearest.tables import Table, read_aligned
from cvxnear.runtime.text import NAMES_SHOWN, listing


@dataclass
class Notes:
    """What the user is to be told about one matrix."""

    remarks: list[str] = field(default_factory=list)  # these appear only in the report
    warnings: list[str] = field(default_factory=list)  # these are issued even without one


class EntryArguments(NamedTuple):
    """The arguments that say something about each entry of the matrix, in any container."""

    weights: Any = None
    fixed: Any = None
    lower: Any = None
    upper: Any = None
    target: Any = None  # of `shrink`

    def aligned(self, table: Table) -> "EntryArguments":
        """The same arguments as float arrays, in the order of the table's labels."""
        arguments = zip(self, self._fields, strict=True)
        return EntryArguments(*(read_aligned(data, name, table) for data, name in arguments))

    def mapped(self, function: Callable[[Any], Any]) -> "EntryArguments":
        """The function's value for each argument that is given."""
        return EntryArguments(*(None if data is None else function(data) for data in self))

    def subset(self, selection: Array | slice) -> "EntryArguments":
        """Of arguments whose first axis counts the matrices of a stack, those for some of them."""
        return self.mapped(lambda data: members(data, selection))


class Request(NamedTuple):
    """One matrix to repair. Its methods name entries by their labels, for messages."""

    values: Array
    labels: Sequence[Hashable]
    arguments: EntryArguments  # aligned with `values`
    settings: CallSettings
    name: str  # of the argument that `values` come from

    def entry(self, i: int, j: int, name: str = "") -> str:
        """Such as "C[a, b]". `name` is that of the argument, if it is not the matrix."""
        return f"{name or self.name}[{self.labels[i]}, {self.labels[j]}]"

    def entries(self, mask: Array, name: str = "") -> str:
        """A list of the first few entries in a symmetric mask, each pair once.

        The mask may be that of a complex matrix's real form, of twice the order.
        """
        n = len(self.values)
        folded = mask.reshape(-1, n, len(mask) // n, n).any(axis=(0, 2))
        pairs = np.argwhere(np.triu(folded))
        return listing([self.entry(i, j, name) for i, j in pairs[:NAMES_SHOWN]], len(pairs))

    def entries_with_values(self, mask: Array, values: Array, name: str = "") -> str:
        """A list such as "C[a, b] is 20" of the largest few entries in a symmetric mask."""
        pairs = np.argwhere(np.triu(mask))
        largest_first = np.argsort(-np.abs(values[tuple(pairs.T)]), kind="stable")
        shown = pairs[largest_first[:NAMES_SHOWN]]
        texts = [f"{self.entry(i, j, name)} is {values[i, j]:g}" for i, j in shown]
        return listing(texts, len(pairs))

    def mirror_images(self, i: int, j: int, values: Array, name: str = "") -> str:
        """Such as "C[a, b] is 0.5, but C[b, a] is 0.2"."""
        return (
            f"{self.entry(i, j, name)} is {values[i, j]:g}, "
            f"but {self.entry(j, i, name)} is {values[j, i]:g}"
        )

    def variables(self, mask: Array) -> str:
        """A list of the labels of the first few variables in a mask."""
        return listing([self.labels[k] for k in np.flatnonzero(mask).tolist()])
