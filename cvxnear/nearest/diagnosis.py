"""What is known about limits that cannot hold together."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvxnear.linalg import Array
from cvxnear.nearest.formulation import Formulation
from cvxnear.nearest.magnitudes import times_power_of_two
from cvxnear.nearest.ranks import RankScale
from cvxnear.nearest.scaling import RangeScaling

GROUPS_SHOWN = 3  # separate conflicts in one message: as many as a reader can follow
LIMITS_SHOWN = 6  # and the limits in one conflict


class MovedLimit(NamedTuple):
    """A fixed value or a bound on one entry, and how it changes in the least relaxation."""

    kind: str  # "fixed", "lower" or "upper"
    row: int
    column: int
    value: float
    change: float

    @property
    def entry(self) -> tuple[int, int]:
        return self.row, self.column


class Implication(NamedTuple):
    """Under the `causes`, the entry of `blamed` comes no nearer to its limit than `attainable`."""

    causes: list[MovedLimit]
    blamed: MovedLimit
    attainable: float


class ConflictGroup(NamedTuple):
    """Limits that must move, and that are connected by the variables that they share."""

    worst: list[MovedLimit]  # the few that must move most
    size: int  # the number of limits in the group
    example: Implication | None  # a conflict among the worst, of which no limit can be left out


class Diagnosis(NamedTuple):
    """A relaxation that makes a request feasible, and the conflicts that it resolves."""

    amounts: dict[str, Array]  # by kind: symmetric, and with the signs of `relax`
    variances: Array  # of a matrix that meets the relaxed limits
    worst: list[MovedLimit]  # the few limits that move most
    size: int  # the number of limits that move
    groups: list[ConflictGroup]  # the worst few
    group_count: int
    is_least: bool  # if not, the amounts are enough, but smaller ones may do


def in_original_units(diagnosis: Diagnosis, scaling: RangeScaling) -> Diagnosis:
    """Map the diagnosis of a rescaled request back to the user's variables and units."""
    exponents = scaling.entry_exponents

    def unscale(number: float, limit: MovedLimit) -> float:
        variables = scaling.members[list(limit.entry)]
        return float(times_power_of_two(number, exponents[variables].sum()))

    def original_limit(limit: MovedLimit) -> MovedLimit:
        row, column = scaling.members[list(limit.entry)].tolist()
        value = unscale(limit.value, limit)
        return MovedLimit(limit.kind, row, column, value, unscale(limit.change, limit))

    amounts = diagnosis.amounts
    return _with_limits_mapped(diagnosis, original_limit, unscale)._replace(
        amounts={kind: scaling.expand(amount, exponents) for kind, amount in amounts.items()},
        variances=scaling.expand(np.diag(diagnosis.variances), exponents).diagonal(),
        is_least=diagnosis.is_least and scaling.is_uniform,
    )


def in_ranks(diagnosis: Diagnosis, formulation: Formulation, scale: RankScale) -> Diagnosis:
    """Map the diagnosis of a formulation in Pearson correlations to rank correlations."""

    def rank_change(value: Array | float, change: Array | float) -> Array:
        return scale.to_ranks(value + change) - scale.to_ranks(value)

    def rank_limit(limit: MovedLimit) -> MovedLimit:
        change = float(rank_change(limit.value, limit.change))
        return limit._replace(value=float(scale.to_ranks(limit.value)), change=change)

    amounts = {kind: amount.copy() for kind, amount in diagnosis.amounts.items()}
    for kind, _, (rows, columns, values) in formulation.constraints:
        sign = -1 if kind == "lower" else 1
        amount = sign * rank_change(values, sign * diagnosis.amounts[kind][rows, columns])
        amounts[kind][rows, columns] = amounts[kind][columns, rows] = amount
    mapped = _with_limits_mapped(diagnosis, rank_limit, lambda x, _: float(scale.to_ranks(x)))
    return mapped._replace(amounts=amounts)


def _with_limits_mapped(
    diagnosis: Diagnosis,
    of_limit: Callable[[MovedLimit], MovedLimit],
    of_value: Callable[[float, MovedLimit], float],
) -> Diagnosis:
    """Apply `of_limit` to each limit that is shown, and `of_value` to what its entry can attain."""
    groups = []
    for worst, size, example in diagnosis.groups:
        if example:
            causes, blamed, attainable = example
            example = Implication(
                list(map(of_limit, causes)), of_limit(blamed), of_value(attainable, blamed)
            )
        groups.append(ConflictGroup(list(map(of_limit, worst)), size, example))
    return diagnosis._replace(worst=list(map(of_limit, diagnosis.worst)), groups=groups)
