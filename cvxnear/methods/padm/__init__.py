"""The proximal alternating direction method (Xu, Zhang, Huang and Yang, 2014)."""

from cvxnear.methods.method import Method
from cvxnear.methods.padm.printed import PrintedIteration
from cvxnear.methods.padm.tuned import TunedIteration
from cvxnear.model import Options
from cvxnear.model.declined import Declined
from cvxnear.reduce.presolve import Prepared


class ProximalADM(Method[None]):
    name, paper = "PADM", "xu2014proximal"
    own_options = ("beta", "r", "s", "accelerate")

    @classmethod
    def choose(cls, prepared: Prepared, options: Options) -> type[Method]:
        """`r` or `s` selects the printed iteration. It also serves full two-sided weights, because
        its coordinates remove them. Everything else runs the tuned one.
        """
        asked = options.r is not None or options.s is not None
        try:
            if asked or prepared.model.squares:
                return PrintedIteration.choose(prepared, options)
        except Declined as obstacle:
            if asked:
                raise Declined(f"r and s select the printed iteration, and {obstacle}") from None
        return TunedIteration
