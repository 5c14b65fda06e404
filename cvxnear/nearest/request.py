"""One call's arguments as plain arrays: all that a worker is sent."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from cvxnear.kernels import Array
from cvxnear.model.options import COUNT, Options, require
from cvxnear.nearest.tables import Table, read_aligned
from cvxnear.plugin.keywords import parse_options, rerouting
from cvxnear.plugin.solvers import require_solver
from cvxnear.reporting.text import NAMES_SHOWN, listing


@dataclass(frozen=True)
class Settings:
    """What is the same for every matrix of a stack."""

    is_correlation: bool
    keep_diagonal: bool
    min_eig: float
    rank: int | None
    options: Options

    @property
    def name(self) -> str:
        """The matrix argument."""
        return "C" if self.is_correlation else "S"


def read_settings(
    is_correlation: bool,
    keep_diagonal: bool,
    min_eig: float,
    rank: int | None,
    solver: str,
    given: dict[str, Any],
) -> Settings:
    is_number = isinstance(min_eig, Real) and not isinstance(min_eig, bool)
    if not (is_number and 0 <= min_eig < math.inf):
        raise ValueError(f"min_eig={min_eig!r} is not valid: use a number, at least 0")
    if not isinstance(keep_diagonal, bool | np.bool_):
        raise ValueError(f"keep_variances={keep_diagonal!r} is not valid: use True or False")
    if argument := rerouting(given):
        raise ValueError(f"{argument} applies to a CVXPY problem, and not to a one-call function")
    chosen = require_solver(solver)
    options = parse_options(chosen, given)
    if rank is not None:
        require("rank", rank, COUNT)
    if rank is not None and chosen not in ("AUTO", "PROCRUSTES"):
        raise ValueError(f"{chosen} cannot limit the rank: use AUTO or PROCRUSTES")
    if rank is not None and options.verify:
        raise ValueError("verify=True checks convex problems, and a rank limit is not convex")
    return Settings(is_correlation, bool(keep_diagonal), float(min_eig), rank, options)


class Extras(NamedTuple):
    """The arguments that go with a matrix, entry by entry: as given, or once `aligned`, arrays."""

    weights: Any
    fixed: Any
    lower: Any
    upper: Any

    def aligned(self, table: Table) -> "Extras":
        pairs = zip(self, self._fields, strict=True)
        return Extras(*(read_aligned(data, name, table, name != "weights") for data, name in pairs))


class Request(NamedTuple):
    values: Array
    labels: Sequence[Hashable]
    extras: Extras
    settings: Settings

    def entry(self, i: int, j: int, name: str = "") -> str:
        return f"{name or self.settings.name}[{self.labels[i]}, {self.labels[j]}]"

    def entries(self, mask: Array, name: str = "") -> str:
        """The first few entries in a symmetric mask, each pair once."""
        found = np.argwhere(np.triu(mask))
        return listing([self.entry(i, j, name) for i, j in found[:NAMES_SHOWN]], len(found))

    def variables(self, mask: Array) -> str:
        return listing([self.labels[k] for k in np.flatnonzero(mask).tolist()])
