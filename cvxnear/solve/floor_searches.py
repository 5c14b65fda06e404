"""The search under a limit on the condition number, with each of its inner methods."""

from cvxnear.methods.condition import ConditionSearch
from cvxnear.methods.newton import Newton
from cvxnear.methods.padm.tuned import TunedIteration


class FloorSearch(ConditionSearch):
    """The search whose repairs are solved by NEWTON."""

    name = Newton.name
    paper = Newton.paper
    budget = 1000
    horizon = 200
    inner = Newton
    takes_elementwise_weights = False
    max_inner_steps = 100


class WeightedFloorSearch(ConditionSearch):
    """The search under elementwise weights, whose repairs are solved by PADM."""

    name = TunedIteration.name
    paper = "xu2014proximal"
    budget = TunedIteration.budget
    horizon = TunedIteration.horizon
    inner = TunedIteration
    takes_elementwise_weights = True
    max_inner_steps = 2000
