"""Drop a model's objective, to ask only whether its constraints can be met."""

from dataclasses import replace

import numpy as np

from cvxnear.judge.sizes import Sizes
from cvxnear.model import Model, Result
from cvxnear.reduce.reduction import Reduction


class Feasibility(Reduction[Model, Result]):
    """The objective becomes an even distance, with each unknown in the units that the data give it.

    A conflict shows sooner in that projection than under weights that may be far from even.
    """

    def apply(self, model: Model, /) -> Model:
        """The projection of a diagonal point on the constraints, in each unknown's own size."""
        self.terms = model.terms
        unit = Sizes(model).stated
        weight = unit**-2
        target = np.zeros(model.size)
        for floor in model.floors:
            weight[floor.span] *= floor.cone.packing.multiplicity()
            target[floor.diagonal] = floor.sign * unit[floor.diagonal]
        domains = [replace(t, function=t.function.domain) for t in model.terms if t.function.domain]
        return Model(model.blocks, weight, target, None, model.bounds, (), tuple(domains))

    def invert(self, result: Result, /) -> Result:
        """With multipliers of zero for the terms that constrain nothing."""
        of_domains = iter(result.multipliers)
        ys = [next(of_domains) if t.function.domain else np.zeros(t.map.size) for t in self.terms]
        return replace(result, multipliers=ys)
