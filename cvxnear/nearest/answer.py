"""What one solve of a formulation gives, before its matrix is made exact or rounded."""

from collections.abc import Callable
from typing import NamedTuple

from cvxnear.linalg import Array
from cvxnear.model.gaps import Filling
from cvxnear.model.result import LOCAL, OPTIMAL
from cvxnear.nearest.scaling import RangeScaling
from cvxnear.reporting.report import Report
from cvxnear.solve.driver import WarmStarts


class Answer(NamedTuple):
    """An optimum with its duals, a certificate of infeasibility, or an unfinished iterate."""

    report: Report
    matrix: Array | None  # None if the constraints are infeasible
    cone_dual: Callable[[], Array]  # a function, so that it is only unpacked if it is needed
    duals: list[Array]  # one for each of the formulation's constraints
    filling: Filling | None = None  # None without gaps, or if a rank or factor fit filled them
    loadings: Array | None = None
    warm: WarmStarts = ()
    scaling: RangeScaling | None = None  # set if the request's numbers had to be rescaled
    is_rerouted: bool = False  # a named solver declined, and the user has been warned

    @property
    def is_optimum(self) -> bool:
        return self.report.status in (OPTIMAL, LOCAL)
