"""The proximal alternating direction method (Xu, Zhang, Huang and Yang, 2014)."""

from cvxnear.methods.method import Method
from cvxnear.methods.padm.printed import PrintedIteration
from cvxnear.methods.padm.tuned import TunedIteration
from cvxnear.model import Options
from cvxnear.model.declined import Declined
from cvxnear.reduce.presolve import Prepared


class ProximalADM(Method[None]):
    """The solver PADM. It only chooses between its two iterations."""

    name = "PADM"
    paper = "xu2014proximal"
    own_options = ("beta", "r", "s", "accelerate")

    @classmethod
    def choose(cls, prepared: Prepared, options: Options) -> type[Method]:
        """The paper's iteration if its proximal parameter `r` or `s` is set, else the tuned one.

        The paper's also serves full two-sided weights, because its coordinates remove them.
        """
        is_asked = options.r is not None or options.s is not None
        try:
            if is_asked or prepared.model.squares:
                return PrintedIteration.choose(prepared, options)
        except Declined as obstacle:
            if is_asked:
                raise Declined(f"r and s select the printed iteration, and {obstacle}") from None
        return TunedIteration
