"""The scalar on which the rounds search, and a model of how the floor t and tr S follow it.

S is the floor's multiplier. As t nears the least variance v, that variable's covariances vanish
like √(v − t), and its entry of S grows like 1/√(v − t). So the search is on a *level*, which is
−log(v − t) there, up to a constant. The *slack* is 1 − t/v.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from cvxnear.linalg.dense import NEAR_ZERO, Array
from cvxnear.methods.condition.condition_settings import SETTINGS
from cvxnear.methods.condition.form import ConditionForm
from cvxnear.model import Model, Point


@dataclass(frozen=True)
class ByFloor:
    """A floor t with the level log(t / (1 − t/v)), whose repair keeps every constraint."""

    form: ConditionForm
    level: float

    @classmethod
    def at(cls, form: ConditionForm, t: float) -> "ByFloor":
        """The level of the floor t, or of the least floor that the model allows if that is more."""
        t = max(t, form.least_floor, NEAR_ZERO)
        return cls(form, math.log(t / (1 - t / form.max_floor)))

    @property
    def t(self) -> float:
        """The floor on the eigenvalues at this level."""
        return 1 / (math.exp(-self.level) + 1 / self.form.max_floor)

    @property
    def slack(self) -> float:
        """1 − t/v, for the floor t and the least variance v, without cancellation."""
        return 1 / (1 + math.exp(self.level) / self.form.max_floor)

    @property
    def level_range(self) -> tuple[float, float]:
        """The lowest and the highest level that the search may take."""
        return ByFloor.at(self.form, 0.0).level, math.log(self.form.max_floor / SETTINGS.min_slack)

    def repair(self, ceiling_dual: Array) -> Model:
        """The inner problem with this floor, and this multiplier of the ceiling."""
        return self.form.repair(self.t, ceiling_dual)

    def updated_by(self, repaired: Point) -> "ByFloor":
        """The floor that the solved repair implies. Here the level alone sets it, so it stays."""
        return self

    def at_level(self, level: float) -> "ByFloor":
        """The floor at another level."""
        return replace(self, level=level)

    def predicted_trace(self, level: float, trace: float) -> float:
        """tr S at another level, from its value `trace` at this one.

        Near v it grows like 1/√slack. Away from v it grows by at most Σ wᵢ² for each unit of t.
        """
        other = self.at_level(level)
        slope = float(np.sum(self.form.weights**2))
        return trace * math.sqrt(self.slack / other.slack) + slope * (other.t - self.t)


@dataclass(frozen=True)
class ByPrice:
    """A floor whose repair frees the least variance v, at a price λ. The level is log λ².

    λ stands for that constraint's multiplier. Under a tight limit in mixed units, v − t can be far
    below what the inner method resolves as a constraint. As an outcome of the repair it is
    accurate, and gives the next floor.
    """

    form: ConditionForm
    level: float
    slack: float  # 1 − t/v

    @classmethod
    def instead_of(cls, floor: ByFloor, repaired: Point) -> "ByPrice":
        """The same floor, priced at the multiplier that the least variance had in the repair.

        The price is at least the one that would press an uncoupled variance down to the floor.
        """
        form = floor.form
        multiplier = -repaired.multipliers[0][form.packing.diagonal[form.smallest_variable]]
        least_price = form.weights[form.smallest_variable] ** 2 * floor.slack * form.max_floor
        return cls(form, 2 * math.log(max(multiplier, least_price)), floor.slack)

    @property
    def t(self) -> float:
        """The floor on the eigenvalues."""
        return self.form.max_floor * (1 - self.slack)

    @property
    def level_range(self) -> tuple[float, float]:
        """The lowest and the highest level that the search may take."""
        gradient_size = self.form.weights.max() ** 2 * self.form.top
        lowest_price = gradient_size / SETTINGS.price_range
        highest_price = gradient_size * SETTINGS.price_range
        return 2 * math.log(lowest_price), 2 * math.log(highest_price)

    @property
    def price(self) -> float:
        """λ, the linear cost of the least variance in the repair."""
        return math.exp(self.level / 2)

    @property
    def position(self) -> int:
        """The index of the least variance among the unknowns."""
        return int(self.form.packing.diagonal[self.form.smallest_variable])

    def repair(self, ceiling_dual: Array) -> Model:
        """The inner problem with this floor, and with the least variance freed from its constraint.

        That variance gets the price as a linear cost, and a square around its fixed value with the
        weight that its row implies.
        """
        form = self.form
        position = self.position
        model = form.repair(self.t, ceiling_dual)
        assert model.linear is not None
        weight = model.weight.copy()
        weight[position] = form.weights[form.smallest_variable] ** 2
        target = model.target.copy()
        target[position] = form.max_floor - form.offset[position]
        linear = model.linear.copy()
        linear[position] = self.price
        bounds = model.bounds.subset(model.bounds.index != position)
        return replace(model, weight=weight, target=target, linear=linear, bounds=bounds)

    def updated_by(self, repaired: Point) -> "ByPrice":
        """The floor that lies as far below v as the freed variance lay above the repair's floor."""
        return replace(self, slack=repaired.projected[0][self.position] / self.form.max_floor)

    def at_level(self, level: float) -> "ByPrice":
        """The floor at another level. The slack is taken to fall as 1/λ²."""
        return replace(self, level=level, slack=min(self.slack * math.exp(self.level - level), 1.0))

    def predicted_trace(self, level: float, trace: float) -> float:
        """tr S at another level, from its value `trace` at this one: it grows as the price does."""
        return trace + self.at_level(level).price - self.price


FloorLevel = ByFloor | ByPrice
