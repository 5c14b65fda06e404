"""Find which limits of a request cannot hold together, and how far they must give way.

The least relaxation, in the sum of squares, moves exactly the limits that take part. The cone, a
trace and a kept diagonal are hard: they are never relaxed. Among covariances of different sizes,
the large ones move too little to be seen, so what takes part is found from a relaxation of the
correlations.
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
from cvxnear.nearest.call_settings import CallSettings
from cvxnear.nearest.diagnosis import (
    GROUPS_SHOWN,
    LIMITS_SHOWN,
    ConflictGroup,
    Diagnosis,
    Implication,
    MovedLimit,
    in_original_units,
    in_ranks,
)
from cvxnear.nearest.formulation import SIDES, EntryConstraint, EntryValues, Formulation
from cvxnear.nearest.scaling import RangeScaling
from cvxnear.solve.relaxation import NOISE, ROOM, LeastViolation

# The user's options that also apply to the solves of a diagnosis.
SHARED_OPTIONS = "eps", "time_limit_secs", "fallback", "max_memory_gb", "progress"
TIE_DECIMALS = 4  # amounts that agree this far keep the order of their entries
KINDS = tuple(SIDES)


class Violations(NamedTuple):
    """The limits that a matrix misses, the worst first, as an array for each field."""

    kinds: Array  # indices into KINDS
    rows: Array
    columns: Array
    values: Array
    changes: Array  # the matrix's entry, less the limit's value

    def take(self, chosen: Array | slice) -> "Violations":
        return Violations(*(field[chosen] for field in self))

    def worst(self) -> list[MovedLimit]:
        """The first few, as many as a message shows."""
        fields = (field.tolist() for field in self.take(slice(LIMITS_SHOWN)))
        return [MovedLimit(KINDS[kind], *rest) for kind, *rest in zip(*fields, strict=True)]


class RelaxedLimits(NamedTuple):
    """Changes to the limits that make them feasible."""

    violations: Violations
    variances: Array  # of a matrix that meets the changed limits
    is_least: bool  # the solve converged, so no smaller changes will do

    @property
    def norm(self) -> float:
        return float(np.linalg.norm(self.violations.changes))


def diagnose(
    formulation: Formulation, scaling: RangeScaling | None, settings: CallSettings, started: float
) -> Diagnosis | None:
    """Which limits of an infeasible request conflict, and their least relaxation, in its units.

    None if the limits on entries are not to blame, or the time limit has run out.
    """
    solved = scaling.scaled if scaling else formulation
    diagnosis = ConflictSearch(solved, settings, started).diagnosis()
    if diagnosis and scaling:
        diagnosis = in_original_units(diagnosis, scaling)
    if diagnosis and settings.rank_scale:
        diagnosis = in_ranks(diagnosis, formulation, settings.rank_scale)
    return diagnosis


class ConflictSearch:
    """Minimises the violations of a request's `soft` limits, subject to its `hard` part."""

    def __init__(self, formulation: Formulation, settings: CallSettings, started: float) -> None:
        self.options = Options(**{name: getattr(settings.options, name) for name in SHARED_OPTIONS})
        self.started = started
        hard_count = 1 if settings.keep_diagonal else 0  # a kept diagonal is the first constraint
        hard = formulation.constraints[:hard_count]
        self.soft = formulation.constraints[hard_count:]
        variances = hard[0].entries.values if hard else formulation.target.diagonal()
        # This target only gives each variable a positive unit.
        target = np.diag(np.where(variances > 0, variances, np.abs(variances).max() or 1.0))
        self.hard = formulation._replace(
            target=target, weights=None, constraints=hard, rank=None, factors=None
        )

    def diagnosis(self) -> Diagnosis | None:
        """The amounts, from a relaxation in the user's units, and groups, from one of correlations.

        None if the soft limits are not to blame, or no relaxation is found in time.
        """
        deviations = _deviations(self.hard)
        of_correlations = self._relax(deviations) if self.soft else None
        if of_correlations is None:
            return None
        best = of_correlations
        if np.ptp(deviations):
            plain = self._relax(np.ones(deviations.size))
            if plain and (plain.is_least or plain.norm < of_correlations.norm):
                best = plain
            else:
                best = of_correlations._replace(is_least=False)
        kinds, rows, columns, _, changes = best.violations
        amounts = np.zeros((len(KINDS), deviations.size, deviations.size))
        signed = np.where(kinds == KINDS.index("fixed"), changes, np.abs(changes))
        amounts[kinds, rows, columns] = amounts[kinds, columns, rows] = signed
        groups, group_count = self._groups(of_correlations.violations)
        return Diagnosis(
            amounts=dict(zip(KINDS, amounts, strict=True)),
            variances=best.variances,
            worst=best.violations.worst(),
            size=rows.size,
            groups=groups,
            group_count=group_count,
            is_least=best.is_least,
        )

    def _relax(self, units: Array) -> RelaxedLimits | None:
        """The least changes to the soft limits, with entry (i, j) measured in units[i] · units[j].

        None if no limit has to move, or if no matrix that meets the hard part is found.
        """
        solved = self._minimise_violations(self.hard, self.soft, units)
        if solved is None:
            return None
        is_least = solved.result.status == OPTIMAL
        if is_least:
            matrix = self.hard.matrix(solved.with_room())
        else:
            matrix = self._made_feasible(self.hard.matrix(solved.result))
            if not self.hard.meets_eigenvalue_limits(matrix):
                return None
        violations = self._violations(matrix, self.soft, units)
        if not violations.rows.size:
            return None
        return RelaxedLimits(violations, matrix.diagonal(), is_least)

    def _minimise_violations(
        self, hard: Formulation, soft: list[EntryConstraint], units: Array
    ) -> LeastViolation | None:
        """Minimise the squared violations of `soft` under `hard`. None if that gives no point.

        The solve has a small budget, since nobody should wait long for an error.
        """
        try:
            spent = time.perf_counter() - self.started
            model = hard.violation_model(soft, units)
            solved = LeastViolation(model, self.options, spent, is_brief=True)
        except (Declined, np.linalg.LinAlgError):
            return None
        return None if solved.result.x is None else solved

    def _least_violating_matrix(
        self, hard: Formulation, soft: list[EntryConstraint]
    ) -> Array | None:
        """The matrix within `hard` that misses `soft` least. None unless the solve converges."""
        solved = self._minimise_violations(hard, soft, _deviations(hard))
        return hard.matrix(solved.result) if solved and solved.result.status == OPTIMAL else None

    def _made_feasible(self, iterate: Array) -> Array:
        """An unfinished iterate, rescaled to the kept diagonal and shrunk into the cone."""
        variances = self.hard.clip(iterate).diagonal()
        slack = iterate - self.hard.floor * np.eye(len(iterate))
        wanted_diagonal = np.maximum(variances - self.hard.floor, 0.0)
        factors = np.sqrt(
            wanted_diagonal / np.where(slack.diagonal() > 0, slack.diagonal(), np.inf)
        )
        matrix = (1 - ROOM * self.options.eps) * slack * np.outer(factors, factors)
        np.fill_diagonal(matrix, variances)
        return matrix

    def _violations(self, matrix: Array, soft: list[EntryConstraint], units: Array) -> Violations:
        """The limits that the matrix misses by more than the solve's error.

        They are sorted by their violation over units[i] · units[j], the largest first.
        """
        deviations = np.sqrt(np.abs(matrix.diagonal()))
        parts = []
        for kind, _, (rows, columns, values) in soft:
            changes = matrix[rows, columns] - values
            excess = {"fixed": np.abs(changes), "lower": -changes, "upper": changes}[kind]
            is_missed = excess > NOISE * self.options.eps * deviations[rows] * deviations[columns]
            kinds = np.full(rows.size, KINDS.index(kind))
            parts.append(Violations(kinds, rows, columns, values, changes).take(is_missed))
        violations = Violations(*map(np.concatenate, zip(*parts, strict=True)))
        sizes = np.abs(violations.changes) / (units[violations.rows] * units[violations.columns])
        shares = sizes / sizes.max(initial=0.0)
        return violations.take(np.argsort(-shares.round(TIE_DECIMALS), kind="stable"))

    def _groups(self, violations: Violations) -> tuple[list[ConflictGroup], int]:
        """Group the violations that share variables. Returns the worst groups, and the count."""
        _, rows, columns, _, _ = violations
        graph = sp.coo_array((np.ones(rows.size), (rows, columns)), shape=self.hard.target.shape)
        _, component_of_variable = connected_components(graph, directed=False)
        components = component_of_variable[rows]
        worst_first = list(dict.fromkeys(components.tolist()))
        shown = [violations.take(components == k) for k in worst_first[:GROUPS_SHOWN]]
        return [self._group(group) for group in shown], len(worst_first)

    def _group(self, violations: Violations) -> ConflictGroup:
        """Sum up a group, with an example: limits on its worst entry alone, or its worst few."""
        _, rows, columns, _, _ = violations
        worst = violations.worst()
        on_worst_entry = violations.take((rows == rows[0]) & (columns == columns[0]))
        example = self._implication(on_worst_entry.worst()) or self._implication(worst)
        return ConflictGroup(worst, rows.size, example)

    def _implication(self, limits: list[MovedLimit]) -> Implication | None:
        """Reduce the limits to an irreducible conflict, and bound one entry by means of the others.

        None if these limits do not conflict on their own.
        """
        if not self._are_in_conflict(limits):
            return None
        for limit in limits[::-1]:  # the deletion filter: drop each one that is not needed
            others = [other for other in limits if other is not limit]
            if others and self._are_in_conflict(others):
                limits = others
        # Blame a bound rather than a fixed entry, of the rarest kind, and the weakest.
        kinds = [limit.kind for limit in limits]
        blamed = min(
            limits,
            key=lambda limit: (limit.kind == "fixed", kinds.count(limit.kind), abs(limit.value)),
        )
        causes = [limit for limit in limits if limit is not blamed]
        causes.sort(key=lambda limit: limit.entry)
        hard, (soft, *of_causes) = self._on_their_variables([blamed, *causes])
        hard = hard._replace(constraints=hard.constraints + of_causes)
        matrix = self._least_violating_matrix(hard, [soft])
        if matrix is None:
            return None
        attainable = matrix[soft.entries.rows, soft.entries.columns].item()
        if abs(attainable) <= NOISE * self.options.eps * abs(blamed.value):
            attainable = 0.0
        return Implication(causes, blamed, attainable)

    def _are_in_conflict(self, limits: list[MovedLimit]) -> bool:
        """Whether these limits alone are found to be infeasible, with the hard part."""
        hard, soft = self._on_their_variables(limits)
        matrix = self._least_violating_matrix(hard, soft)
        if matrix is None:
            return False
        return self._violations(matrix, soft, _deviations(hard)).rows.size > 0

    def _on_their_variables(
        self, limits: list[MovedLimit]
    ) -> tuple[Formulation, list[EntryConstraint]]:
        """The hard part and a constraint for each limit, on only the variables that those name."""
        members, new_index = np.unique([limit.entry for limit in limits], return_inverse=True)
        index = np.arange(members.size)
        diagonals = [
            kept._replace(entries=EntryValues(index, index, kept.entries.values[members]))
            for kept in self.hard.constraints
        ]
        soft = [
            EntryConstraint(limit.kind, "", EntryValues(row, column, np.array([limit.value])))
            for limit, (row, column) in zip(limits, new_index.reshape(-1, 2, 1), strict=True)
        ]
        target = self.hard.target[np.ix_(members, members)]
        floors = np.broadcast_to(self.hard.floor, len(self.hard.target))[members]
        trace = self.hard.trace if members.size == len(self.hard.target) else None
        return self.hard._replace(
            target=target, floor=floors, constraints=diagonals, trace=trace
        ), soft


def _deviations(formulation: Formulation) -> Array:
    """The standard deviations of the target."""
    return np.sqrt(formulation.target.diagonal())
