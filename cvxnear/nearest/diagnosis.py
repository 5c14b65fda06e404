"""What is known about limits that cannot hold together."""

from typing import NamedTuple

import numpy as np

from cvxnear.linalg import Array
from cvxnear.nearest.magnitudes import times_power_of_two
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

    def original_group(group: ConflictGroup) -> ConflictGroup:
        example = group.example
        if example:
            example = Implication(
                [original_limit(cause) for cause in example.causes],
                original_limit(example.blamed),
                unscale(example.attainable, example.blamed),
            )
        return ConflictGroup([original_limit(limit) for limit in group.worst], group.size, example)

    amounts = diagnosis.amounts
    return diagnosis._replace(
        amounts={kind: scaling.expand(amount, exponents) for kind, amount in amounts.items()},
        variances=scaling.expand(np.diag(diagnosis.variances), exponents).diagonal(),
        worst=[original_limit(limit) for limit in diagnosis.worst],
        groups=[original_group(group) for group in diagnosis.groups],
        is_least=diagnosis.is_least and scaling.is_uniform,
    )
