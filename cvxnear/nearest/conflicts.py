"""Say why the limits of a request cannot hold together, and how far they must give way.

The least relaxation, in the sum of squares, moves exactly the limits that take part.
"""

import math
import time
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxnear.core.relaxation import NOISE, LeastViolation
from cvxnear.kernels import Array
from cvxnear.model import Options
from cvxnear.model.result import OPTIMAL
from cvxnear.nearest.formulation import SIDES, Formulation, Restriction
from cvxnear.nearest.request import Request
from cvxnear.nearest.terms import Limits
from cvxnear.reporting.notices import Declined
from cvxnear.reporting.text import abridged, in_words

SIGNS = {"fixed": "=", "lower": "≥", "upper": "≤"}
OUTWARDS = {"fixed": np.rint, "lower": np.floor, "upper": np.ceil}
ROLES = {
    "fixed": "its fixed value is",
    "lower": "its lower bound is",
    "upper": "its upper bound is",
}
SHARED_OPTIONS = "eps", "time_limit_secs", "fallback", "max_memory_gb", "progress"
GROUPS_SHOWN, LIMITS_SHOWN = 3, 6  # which a reader can still follow
# A relaxed bound is quoted to this many digits of its scale, rounded outwards. A fixed value cannot
# be rounded outwards, and needs enough digits to stay within the room that the relaxation leaves.
BOUND_DIGITS, FIXED_DIGITS = 4, 7


class Limit(NamedTuple):
    kind: str
    row: int
    column: int
    value: float
    change: float = 0.0  # of the value, in the least relaxation

    def restriction(self) -> Restriction:
        return Restriction(self.kind, "", Limits(*(np.array([part]) for part in self[1:4])))


class Diagnosis(NamedTuple):
    amounts: dict[str, Array]  # by kind: symmetric, and with the signs of `relax`
    text: str


class Examination:
    """Of an infeasible request. Its cone and its kept diagonal are never relaxed."""

    def __init__(self, request: Request, formulation: Formulation, started: float) -> None:
        self.request, self.started, given = request, started, request.settings.options
        self.options = Options(**{name: getattr(given, name) for name in SHARED_OPTIONS})
        kept = int(request.settings.keep_diagonal)
        hard, self.soft = formulation.restrictions[:kept], formulation.restrictions[kept:]
        self.hard = formulation._replace(restrictions=hard, rank=None, factors=None)

    def diagnosis(self) -> Diagnosis | None:
        """None if the limits are not to blame, or their least relaxation is not found in time."""
        found = self._solved(self.hard, self.soft) if self.soft else None
        if found is None or not self._violated(self.hard.matrix(found.result)):
            return None
        matrix = self.hard.matrix(found.with_room())
        limits = sorted(self._violated(matrix), key=lambda limit: -abs(limit.change))
        amounts = {kind: np.zeros(matrix.shape) for kind in SIDES}
        for kind, i, j, _, change in limits:
            amounts[kind][i, j] = amounts[kind][j, i] = change if kind == "fixed" else abs(change)
        groups = _groups(limits, len(matrix))
        lines = abridged(map(self._conflict, groups), len(groups), GROUPS_SHOWN, " such conflicts")
        lines.append("The least relaxation, in the sum of squares:")
        moves = (self._move(limit, matrix) for limit in limits)
        hint = ": see this error's `amounts`"
        lines += [f"  {line}" for line in abridged(moves, len(limits), LIMITS_SHOWN, hint)]
        return Diagnosis(amounts, "\n".join(lines))

    def _solved(self, hard: Formulation, soft: list[Restriction]) -> LeastViolation | None:
        try:
            spent = time.perf_counter() - self.started
            found = LeastViolation(hard.violation_model(soft), self.options, spent)
        except (Declined, np.linalg.LinAlgError):
            return None
        return found if found.result.status == OPTIMAL else None

    def _violated(self, matrix: Array) -> list[Limit]:
        roots, found = np.sqrt(np.abs(matrix.diagonal())), []
        for kind, _, (rows, columns, values) in self.soft:
            change = matrix[rows, columns] - values
            excess = {"fixed": np.abs(change), "lower": -change, "upper": change}[kind]
            moved = excess > NOISE * self.options.eps * roots[rows] * roots[columns]
            parts = (part[moved].tolist() for part in (rows, columns, values, change))
            found += [Limit(kind, *own) for own in zip(*parts, strict=True)]
        return found

    def _conflict(self, group: list[Limit]) -> str:
        """If it can be done, what the other limits force on the odd one out."""
        for odd in _odd_ones(group) if len(group) <= LIMITS_SHOWN else ():
            others = sorted(
                (limit for limit in group if limit is not odd), key=lambda own: own[1:3]
            )
            if len(others) == 1 and others[0][1:3] == odd[1:3]:
                return f"For {self._name(odd)}, {_role(others[0])}, but {_role(odd)}."
            restrictions = [*self.hard.restrictions, *(limit.restriction() for limit in others)]
            found = self._solved(self.hard._replace(restrictions=restrictions), [odd.restriction()])
            if found is not None:
                forced = self.hard.matrix(found.result)[odd.row, odd.column]
                return self._forcing(others, odd, float(forced))
        shown = abridged(map(self._stated, group), len(group), LIMITS_SHOWN)
        return f"{in_words(shown)} cannot hold together{self._premises()}."

    def _forcing(self, others: list[Limit], odd: Limit, forced: float) -> str:
        side = "at least" if forced > odd.value else "at most"
        digits = BOUND_DIGITS + max(_decade(forced) - _decade(forced - odd.value) - 2, 0)
        reach = f"{side} {0.0 if abs(forced) < self._noise(odd) else forced:.{digits}g}"
        if not others:
            return f"{self._name(odd)} can be {reach}{self._premises()}, but {_role(odd)}."
        causes = in_words([self._stated(limit) for limit in others])
        verb = "force" if len(others) > 1 else "forces"
        return f"{causes} {verb} {self._name(odd)} to {reach}{self._premises()}, but {_role(odd)}."

    def _noise(self, limit: Limit) -> float:
        return NOISE * self.options.eps * abs(limit.value)

    def _premises(self) -> str:
        """The settings that take part, beyond validity itself."""
        settings = self.request.settings
        used = {"min_eig": settings.min_eig, "max_condition": settings.max_condition}
        names = [f"{name}={value:g}" for name, value in used.items() if value]
        names += ["the kept variances"] * (settings.keep_diagonal and not settings.is_correlation)
        return f" with {in_words(names)}" if names else ""

    def _move(self, limit: Limit, matrix: Array) -> str:
        scale = math.sqrt(abs(matrix[limit.row, limit.row] * matrix[limit.column, limit.column]))
        digits = FIXED_DIGITS if limit.kind == "fixed" else BOUND_DIGITS
        step = 10.0 ** (
            _decade(max(scale, abs(limit.change)) * (1 - self.options.eps)) + 1 - digits
        )
        value = OUTWARDS[limit.kind]((limit.value + limit.change) / step) * step + 0.0
        return f"{self._stated(limit)} to {value:.12g} (by {abs(limit.change):.3g})"

    def _name(self, limit: Limit) -> str:
        labels = self.request.labels
        if isinstance(labels, range):
            return self.request.entry(limit.row, limit.column)
        return f"{labels[limit.row]}/{labels[limit.column]}"

    def _stated(self, limit: Limit) -> str:
        return f"{self._name(limit)} {SIGNS[limit.kind]} {limit.value:g}"


def _role(limit: Limit) -> str:
    return f"{ROLES[limit.kind]} {limit.value:g}"


def _decade(value: float) -> int:
    return math.floor(math.log10(abs(value))) if value else 0


def _groups(limits: list[Limit], n: int) -> list[list[Limit]]:
    """Limits that share no variable, even through others, are separate conflicts."""
    ends = [limit.row for limit in limits], [limit.column for limit in limits]
    graph = sp.coo_array((np.ones(len(limits)), ends), shape=(n, n))
    labels, groups = connected_components(graph, directed=False)[1], dict[int, list[Limit]]()
    for limit in limits:
        groups.setdefault(labels[limit.row], []).append(limit)
    return list(groups.values())


def _odd_ones(group: list[Limit]) -> list[Limit]:
    """First a bound rather than a fixed entry, of the rarest kind, and with the weakest value."""
    kinds = [limit.kind for limit in group]
    return sorted(
        group, key=lambda own: (own.kind == "fixed", kinds.count(own.kind), abs(own.value))
    )
