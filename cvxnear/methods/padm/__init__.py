"""The proximal alternating direction method (Xu, Zhang, Huang and Yang, 2014)."""

from typing import Any

from cvxnear.methods.base import Method
from cvxnear.methods.padm.printed import PrintedIteration, obstacle
from cvxnear.methods.padm.tuned import TunedIteration
from cvxnear.model.options import Options
from cvxnear.prepare.presolve import Prepared


class ProximalADM(Method):
    """Chooses between the two iterations.

    `r` or `s` selects the printed one. It also serves full two-sided weights, with acceleration,
    because its coordinates remove them. Everything else runs the tuned one.
    """

    name = "PADM"
    own_options = ("beta", "r", "s", "accelerate")

    @classmethod
    def declines(cls, problem: Prepared, options: Options) -> str | None:
        return None if options.r is None and options.s is None else obstacle(problem)

    def __new__(cls, problem: Prepared, options: Options, warm: Any = None) -> Any:
        asked = options.r is not None or options.s is not None
        printed = (asked or problem.model.squares) and obstacle(problem) is None
        iteration = PrintedIteration if printed else TunedIteration
        own = warm[1] if warm is not None and warm[0] == iteration.__name__ else None
        return iteration(problem, options, own)
