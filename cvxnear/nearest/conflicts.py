"""Find which limits of a request cannot hold together, and how far they must give way.

The least relaxation, in the sum of squares, moves exactly the limits that take part. The cone and a
kept diagonal are never relaxed. Among covariances of different sizes, the large ones move too
little to be seen, so what takes part is found from a relaxation of the correlations.
"""

import time
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxnear.linalg import Array
from cvxnear.model import Options
from cvxnear.model.declined import Declined
from cvxnear.model.result import OPTIMAL
from cvxnear.nearest.arguments import EntryValues
from cvxnear.nearest.call_settings import CallSettings
from cvxnear.nearest.formulation import SIDES, Formulation, Restriction
from cvxnear.nearest.magnitudes import shifted
from cvxnear.nearest.scaling import Scaling
from cvxnear.solve.relaxation import NOISE, ROOM, LeastViolation

SHARED_OPTIONS = "eps", "time_limit_secs", "fallback", "max_memory_gb", "progress"
GROUPS_SHOWN, LIMITS_SHOWN = 3, 6  # which a reader can still follow
TIE_DECIMALS = 4  # amounts that agree this far keep the order of their entries
KINDS = tuple(SIDES)


class Limit(NamedTuple):
    kind: str
    row: int
    column: int
    value: float
    change: float  # of the value, in the least relaxation


class Forcing(NamedTuple):
    """The `causes` force the entry of `odd` to `reach`, which is beyond its value."""

    causes: list[Limit]
    odd: Limit
    reach: float


class Group(NamedTuple):
    """Limits that are joined by their variables."""

    leading: list[Limit]  # those that must move most
    size: int
    forcing: Forcing | None  # a conflict among the leading ones, of which none can be spared


class Relaxed(NamedTuple):
    moves: list[Array]  # an array for each field of the Limits that move, the furthest first
    variances: Array
    is_least: bool

    @property
    def cost(self) -> float:
        return float(np.linalg.norm(self.moves[-1]))


class Diagnosis(NamedTuple):
    amounts: dict[str, Array]  # by kind: symmetric, and with the signs of `relax`
    variances: Array  # of a matrix that meets the relaxed limits
    leading: list[Limit]
    size: int  # the number of limits that move
    groups: list[Group]  # the first few
    group_count: int
    is_least: bool  # if not, the amounts are enough, but smaller ones may do


def diagnose(
    formulation: Formulation, scaling: Scaling | None, settings: CallSettings, started: float
) -> Diagnosis | None:
    """In the request's own units. None if the limits are not to blame, or time has run out."""
    found = Examination(scaling.scaled if scaling else formulation, settings, started).diagnosis()
    return _unscaled(found, scaling) if found and scaling else found


def _unscaled(found: Diagnosis, scaling: Scaling) -> Diagnosis:
    def value(scaled: float, limit: Limit) -> float:
        return float(shifted(scaled, scaling.d[scaling.members[[limit.row, limit.column]]].sum()))

    def limits(scaled: list[Limit]) -> list[Limit]:
        members = scaling.members.tolist()
        return [
            Limit(x.kind, members[x.row], members[x.column], value(x.value, x), value(x.change, x))
            for x in scaled
        ]

    def forcing(scaled: Forcing) -> Forcing:
        (odd,) = limits([scaled.odd])
        return Forcing(limits(scaled.causes), odd, value(scaled.reach, scaled.odd))

    return found._replace(
        amounts={kind: scaling.spread(own, scaling.d) for kind, own in found.amounts.items()},
        variances=scaling.spread(np.diag(found.variances), scaling.d).diagonal(),
        leading=limits(found.leading),
        groups=[
            Group(limits(group.leading), group.size, group.forcing and forcing(group.forcing))
            for group in found.groups
        ],
        is_least=found.is_least and scaling.is_uniform,
    )


class Examination:
    def __init__(self, formulation: Formulation, settings: CallSettings, started: float) -> None:
        self.options = Options(**{name: getattr(settings.options, name) for name in SHARED_OPTIONS})
        self.started, kept = started, int(settings.keep_diagonal)
        hard, self.soft = formulation.restrictions[:kept], formulation.restrictions[kept:]
        variances = hard[0].limits.values if hard else formulation.target.diagonal()
        target = np.diag(np.where(variances > 0, variances, np.abs(variances).max() or 1.0))
        self.hard = Formulation(
            formulation.name, target, None, formulation.floor, hard, formulation.max_condition
        )

    def diagnosis(self) -> Diagnosis | None:
        """None if the limits are not to blame, or no relaxation is found in time."""
        units = _deviations(self.hard)
        if not self.soft or (even := self._relaxed(units)) is None:
            return None
        least = even
        if np.ptp(units):
            own = self._relaxed(np.ones(units.size))
            is_better = own and (own.is_least or own.cost < even.cost)
            least = own if own and is_better else even._replace(is_least=False)
        kinds, rows, columns, _, changes = least.moves
        amounts = np.zeros((len(KINDS), units.size, units.size))
        signed = np.where(kinds == KINDS.index("fixed"), changes, np.abs(changes))
        amounts[kinds, rows, columns] = amounts[kinds, columns, rows] = signed
        by_kind, leading = dict(zip(KINDS, amounts, strict=True)), _leading(least.moves)
        groups, count = self._groups(even.moves)
        return Diagnosis(
            by_kind, least.variances, leading, rows.size, groups, count, least.is_least
        )

    def _relaxed(self, units: Array) -> Relaxed | None:
        if (found := self._attempt(self.hard, self.soft, units)) is None:
            return None
        is_least = found.result.status == OPTIMAL
        matrix = self.hard.matrix(found.with_room() if is_least else found.result)
        if not (is_least or self.hard.has_room(matrix := self._mended(matrix))):
            return None
        moves = self._moves(matrix, self.soft, units)
        return Relaxed(moves, matrix.diagonal(), is_least) if moves[0].size else None

    def _attempt(
        self, hard: Formulation, soft: list[Restriction], units: Array
    ) -> LeastViolation | None:
        """It is brief, since nobody should wait long for an error."""
        try:
            spent, model = time.perf_counter() - self.started, hard.violation_model(soft, units)
            found = LeastViolation(model, self.options, spent, is_brief=True)
        except (Declined, np.linalg.LinAlgError):
            return None
        return None if found.result.x is None else found

    def _solved(self, hard: Formulation, soft: list[Restriction]) -> Array | None:
        found = self._attempt(hard, soft, _deviations(hard))
        return hard.matrix(found.result) if found and found.result.status == OPTIMAL else None

    def _mended(self, iterate: Array) -> Array:
        """An unfinished iterate, rescaled to the kept diagonal and moved inside the cone."""
        variances, floor = self.hard.snapped(iterate).diagonal(), self.hard.floor
        slack, wanted = iterate - floor * np.eye(len(iterate)), np.maximum(variances - floor, 0.0)
        roots = np.sqrt(wanted / np.where(slack.diagonal() > 0, slack.diagonal(), np.inf))
        matrix = (1 - ROOM * self.options.eps) * slack * np.outer(roots, roots)
        np.fill_diagonal(matrix, variances)
        return matrix

    def _moves(self, matrix: Array, soft: list[Restriction], units: Array) -> list[Array]:
        """The limits that the matrix misses, the worst in these units first."""
        roots, found = np.sqrt(np.abs(matrix.diagonal())), []
        for kind, _, (rows, columns, values) in soft:
            change = matrix[rows, columns] - values
            excess = {"fixed": np.abs(change), "lower": -change, "upper": change}[kind]
            moved = excess > NOISE * self.options.eps * roots[rows] * roots[columns]
            kinds = np.full(rows.size, KINDS.index(kind))
            found.append([part[moved] for part in (kinds, rows, columns, values, change)])
        moves = [np.concatenate(parts) for parts in zip(*found, strict=True)]
        sizes = np.abs(moves[-1]) / (units[moves[1]] * units[moves[2]])
        shares = sizes / sizes.max(initial=0.0)
        order = np.argsort(-shares.round(TIE_DECIMALS), kind="stable")
        return [part[order] for part in moves]

    def _groups(self, moves: list[Array]) -> tuple[list[Group], int]:
        """The first few, and how many there are."""
        _, rows, columns, *_ = moves
        graph = sp.coo_array((np.ones(rows.size), (rows, columns)), shape=self.hard.target.shape)
        owners = connected_components(graph, directed=False)[1][rows]
        numbers = list(dict.fromkeys(owners.tolist()))
        shown = ([part[owners == k] for part in moves] for k in numbers[:GROUPS_SHOWN])
        return list(map(self._group, shown)), len(numbers)

    def _group(self, moves: list[Array]) -> Group:
        leading, (_, rows, columns, *_) = _leading(moves), moves
        on_first = (rows == rows[0]) & (columns == columns[0])
        forcing = self._forcing(_leading([part[on_first] for part in moves]))
        return Group(leading, rows.size, forcing or self._forcing(leading))

    def _forcing(self, limits: list[Limit]) -> Forcing | None:
        if not self._conflict(limits):
            return None
        for limit in limits[::-1]:
            fewer = [other for other in limits if other is not limit]
            limits = fewer if fewer and self._conflict(fewer) else limits
        # The odd one out is a bound rather than a fixed entry, of the rarest kind, and the weakest.
        kinds = [limit.kind for limit in limits]
        odd = min(
            limits, key=lambda own: (own.kind == "fixed", kinds.count(own.kind), abs(own.value))
        )
        causes = sorted((limit for limit in limits if limit is not odd), key=lambda own: own[1:3])
        hard, (soft, *given) = self._on_their_variables([odd, *causes])
        found = self._solved(hard._replace(restrictions=hard.restrictions + given), [soft])
        if found is None:
            return None
        reach = found[soft.limits[:2]].item()
        return Forcing(
            causes, odd, reach if abs(reach) > NOISE * self.options.eps * abs(odd.value) else 0.0
        )

    def _conflict(self, limits: list[Limit]) -> bool:
        hard, soft = self._on_their_variables(limits)
        found = self._solved(hard, soft)
        return found is not None and bool(self._moves(found, soft, _deviations(hard))[0].size)

    def _on_their_variables(self, limits: list[Limit]) -> tuple[Formulation, list[Restriction]]:
        """The hard part of the request, and a restriction for each limit."""
        members, local = np.unique([limit[1:3] for limit in limits], return_inverse=True)
        k, pairs = np.arange(members.size), zip(limits, local.reshape(-1, 2, 1), strict=True)
        kept = [
            own._replace(limits=EntryValues(k, k, own.limits.values[members]))
            for own in self.hard.restrictions
        ]
        soft = [
            Restriction(own.kind, "", EntryValues(i, j, np.array([own.value])))
            for own, (i, j) in pairs
        ]
        target = self.hard.target[np.ix_(members, members)]
        floors = np.broadcast_to(self.hard.floor, len(self.hard.target))[members]
        return self.hard._replace(target=target, floor=floors, restrictions=kept), soft


def _deviations(hard: Formulation) -> Array:
    return np.sqrt(hard.target.diagonal())


def _leading(moves: list[Array]) -> list[Limit]:
    firsts = zip(*(part[:LIMITS_SHOWN].tolist() for part in moves), strict=True)
    return [Limit(KINDS[kind], *rest) for kind, *rest in firsts]
