"""What a solve tells its user."""

import html
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from cvxnear.kernels.dense import Array
from cvxnear.model.result import Iteration

ENTRIES_SHOWN, CONFLICTS_SHOWN = 8, 12


# A conflict names at most this many entries, and a report this many conflicts.
MOST_NAMED = 200


class Conflict(NamedTuple):
    """One of the constraints that cannot hold together."""

    constraint: int | None  # its position in prob.constraints; None for a variable's attribute
    description: str
    entries: tuple[
        tuple[str, tuple[Any, ...]], ...
    ]  # (variable name, index) of each entry involved

    def __str__(self) -> str:
        shown = [f"{name}[{', '.join(map(str, at))}]" if at else name for name, at in self.entries]
        more = len(shown) - ENTRIES_SHOWN
        listed = ", ".join(shown[:ENTRIES_SHOWN]) + (f" and {more} more" if more > 0 else "")
        return f"{self.description}, at {listed}" if listed else self.description


class Table:
    """Prints `_rows()` as two columns, in a terminal and in a notebook."""

    _rows: Callable[[], Sequence[tuple[str, str]]]

    def __repr__(self) -> str:
        rows = self._rows()
        width = max(len(name) for name, _ in rows)
        return "\n".join(f"{name:<{width}}  {text}" for name, text in rows)

    def _repr_html_(self) -> str:
        cell = '<{0} style="text-align: left">{1}</{0}>'.format
        rows = (
            cell("th", html.escape(name)) + cell("td", html.escape(text))
            for name, text in self._rows()
        )
        return "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"


@dataclass(repr=False, eq=False)
class Report(Table):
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

    def _rows(self) -> list[tuple[str, str]]:
        rows = [("status", self.status), ("route", f"{self.route} ({self.reason})")]
        rows.append(("work", f"{self.iterations} iterations, {self.seconds:.3g} s"))
        if self.primal_residual == self.primal_residual:
            gap = f", gap {self.gap:.1e}" if self.gap == self.gap else ""
            text = f"primal {self.primal_residual:.1e}, dual {self.dual_residual:.1e}{gap}"
            rows.append(("residuals", text))
        if self.verification is not None:
            rows.append(("verified", self.verification.verdict))
        rows += [("conflict", str(conflict)) for conflict in self.conflicts[:CONFLICTS_SHOWN]]
        if len(self.conflicts) > CONFLICTS_SHOWN:
            rows.append(("conflict", f"and {len(self.conflicts) - CONFLICTS_SHOWN} more"))
        return rows + [("note", note) for note in self.notes]


@dataclass(repr=False, eq=False)
class Explanation(Table):
    """What `explain` recognised, and where a solve would go."""

    route: str
    reason: str
    recognised: list[tuple[str, str]] = field(default_factory=list)

    def _rows(self) -> list[tuple[str, str]]:
        return [("route", self.route), ("reason", self.reason), *self.recognised]
