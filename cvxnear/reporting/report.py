"""What a solve tells its user."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from cvxnear.linalg import Array
from cvxnear.model import Iteration
from cvxnear.model.result import UNCHANGED, VALID_REASON
from cvxnear.runtime.text import abridged, html_table, listing, printable, text_table

ENTRIES_SHOWN = 8  # so that a conflict fits on a line
CONFLICTS_SHOWN = 12  # so that a report fits on a screen
# A conflict names at most this many entries, and a report this many conflicts.
MOST_NAMED = 200


class Conflict(NamedTuple):
    """One of the constraints that cannot hold together."""

    constraint: int | None  # its position in prob.constraints; None for a variable's attribute
    description: str
    entries: tuple[tuple[str, tuple[Hashable, ...]], ...]  # each a variable's name and an index

    def __str__(self) -> str:
        shown = [f"{name}[{', '.join(map(str, at))}]" if at else name for name, at in self.entries]
        listed = listing(shown, shown=ENTRIES_SHOWN)
        return printable(f"{self.description}, at {listed}" if listed else self.description)


def _shown(route: str, is_unchanged: bool) -> str:
    """The route as it is printed. UNCHANGED reads "no method", unless the input is the answer."""
    return route if is_unchanged and route == UNCHANGED else route.replace(UNCHANGED, "no method")


class Printed:
    """Prints `_rows()` as two columns, in a terminal and in a notebook."""

    _rows: Callable[[], Sequence[tuple[str, str]]]

    def __repr__(self) -> str:
        return "\n".join(text_table(self._rows()))

    def _repr_html_(self) -> str:
        return html_table(self._rows())


@dataclass(repr=False, eq=False)
class Report(Printed):
    """`prob.solver_stats.extra_stats`."""

    status: str
    route: str
    reason: str
    iterations: int = 0
    seconds: float = 0.0
    primal_residual: float = float("nan")
    dual_residual: float = float("nan")
    history: tuple[Iteration, ...] = ()
    cone_multiplier: Array | None = None  # S ⪰ 0 for the first semidefinite constraint or attribute
    unique: bool | None = None  # None: not established
    conflicts: tuple[Conflict, ...] = ()
    notes: tuple[str, ...] = ()
    verification: Any = None  # the result of verify=True
    gap: float = field(default=float("nan"), kw_only=True)  # relative, as the residuals are

    __module__ = "cvxnear"

    def __getstate__(self) -> dict[str, object]:
        """With plain tuples, so that a pickle names no other class of ours."""
        return vars(self) | {k: tuple(map(tuple, vars(self)[k])) for k in ("history", "conflicts")}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self.history = tuple(Iteration(*line) for line in self.history)
        self.conflicts = tuple(Conflict(*conflict) for conflict in self.conflicts)

    @property
    def _is_unchanged(self) -> bool:
        return self.reason == VALID_REASON

    def _rows(self) -> list[tuple[str, str]]:
        """The name and the text of each line of the printed report."""
        route = f"{_shown(self.route, self._is_unchanged)} ({self.reason})"
        rows = [("status", self.status), ("route", route)]
        rows.append(("work", f"{self.iterations} iterations, {self.seconds:.3g} s"))
        if not math.isnan(self.primal_residual):
            gap = "" if math.isnan(self.gap) else f", gap {self.gap:.1e}"
            text = f"primal {self.primal_residual:.1e}, dual {self.dual_residual:.1e}{gap}"
            rows.append(("residuals", text))
        if self.verification is not None:
            rows.append(("verified", self.verification.verdict))
        conflicts = abridged(self.conflicts, len(self.conflicts), CONFLICTS_SHOWN)
        rows += [("conflict", conflict) for conflict in conflicts]
        return rows + [("note", note) for note in self.notes]


@dataclass(repr=False, eq=False)
class Explanation(Printed):
    """What `explain` recognised, and where a solve would go."""

    route: str
    reason: str
    recognised: list[tuple[str, str]] = field(default_factory=list)
    # Each is made only if those before it reach no verdict.
    attempts: tuple[str, ...] = ()

    def _rows(self) -> list[tuple[str, str]]:
        return [
            ("route", _shown(self.route, self.reason == VALID_REASON)),
            ("reason", self.reason),
            *self.recognised,
            *(("attempt", attempt) for attempt in self.attempts),
        ]
