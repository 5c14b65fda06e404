"""The scalar on which the rounds search, and a model of how the floor t and tr S follow it.

As t nears the least variance v, that variable's covariances vanish like √(v − t), and its entry of
S grows like 1/√(v − t). Both kinds of *level* are −log(v − t) there, up to a constant.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from cvxnear.linalg.dense import NEAR_ZERO
from cvxnear.methods.condition.form import ConditionForm
from cvxnear.model import Model, Point

# t stays this share below v. Closer than that, their difference would be mostly rounding.
LEAST_ROOM = 1e-11
# The price stays within this factor of the objective's pull. Only a conflict takes it further.
PRICE_RANGE = 1e40


@dataclass(frozen=True)
class ByFloor:
    """The level is log(t / (1 − t/v)), and the repair keeps every constraint."""

    form: ConditionForm
    level: float

    @classmethod
    def at(cls, form: ConditionForm, floor: float) -> "ByFloor":
        """At that floor, or at the least one that the model allows."""
        floor = max(floor, form.least_floor, NEAR_ZERO)
        return cls(form, math.log(floor / (1 - floor / form.most_floor)))

    @property
    def floor(self) -> float:
        return 1 / (math.exp(-self.level) + 1 / self.form.most_floor)

    @property
    def room(self) -> float:
        """1 − t/v."""
        return 1 / (1 + math.exp(self.level) / self.form.most_floor)

    @property
    def span(self) -> tuple[float, float]:
        """The lowest and the highest level."""
        return ByFloor.at(self.form, 0.0).level, math.log(self.form.most_floor / LEAST_ROOM)

    def model(self, repair: Model) -> Model:
        return repair

    def after(self, repaired: Point) -> "ByFloor":
        """With what the repair has shown about the floor, which here is nothing new."""
        return self

    def moved(self, level: float) -> "ByFloor":
        return replace(self, level=level)

    def trace_at(self, level: float, trace: float) -> float:
        """tr S at another level. Away from v it grows by at most Σ wᵢ² for each unit of t."""
        other = self.moved(level)
        slope = float(np.sum(self.form.weights**2))
        return trace * math.sqrt(self.room / other.room) + slope * (other.floor - self.floor)


@dataclass(frozen=True)
class ByPrice:
    """The least variance is set free at a price λ, which is its multiplier. The level is log λ².

    Under a tight limit in mixed units, v − t can be far below what Newton's method resolves as a
    constraint. As an outcome it is accurate, and gives the next floor.
    """

    form: ConditionForm
    level: float
    room: float  # 1 − t/v

    @classmethod
    def instead_of(cls, search: ByFloor, repaired: Point) -> "ByPrice":
        """The price is at least the one that presses an uncoupled variance down to the floor."""
        form = search.form
        variable = form.most_variances.argmin()
        multiplier = -repaired.multipliers[0][form.packing.diagonal[variable]]
        pressing = form.weights[variable] ** 2 * search.room * form.most_floor
        return cls(form, 2 * math.log(max(multiplier, pressing)), search.room)

    @property
    def floor(self) -> float:
        return self.form.most_floor * (1 - self.room)

    @property
    def span(self) -> tuple[float, float]:
        """The lowest and the highest level."""
        pull = self.form.weights.max() ** 2 * self.form.top
        return 2 * math.log(pull / PRICE_RANGE), 2 * math.log(pull * PRICE_RANGE)

    @property
    def price(self) -> float:
        return math.exp(self.level / 2)

    @property
    def position(self) -> int:
        """Of the least variance, among the unknowns."""
        return int(self.form.packing.diagonal[self.form.most_variances.argmin()])

    def model(self, repair: Model) -> Model:
        """The variance is aimed at its fixed value, with the weight that its row implies."""
        form, at = self.form, self.position
        assert repair.linear is not None
        weight = repair.weight.copy()
        weight[at] = form.weights[form.most_variances.argmin()] ** 2
        target = repair.target.copy()
        target[at] = form.most_floor - form.offset[at]
        linear = repair.linear.copy()
        linear[at] = self.price
        bounds = repair.bounds.subset(repair.bounds.index != at)
        return replace(repair, weight=weight, target=target, linear=linear, bounds=bounds)

    def after(self, repaired: Point) -> "ByPrice":
        """With the floor that leaves the variance as much room as it has taken in the repair."""
        return replace(self, room=repaired.projected[0][self.position] / self.form.most_floor)

    def moved(self, level: float) -> "ByPrice":
        return replace(self, level=level, room=min(self.room * math.exp(self.level - level), 1.0))

    def trace_at(self, level: float, trace: float) -> float:
        """tr S at another level."""
        return trace + self.moved(level).price - self.price
