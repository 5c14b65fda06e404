"""Solve a model whose objective is the squared violation of some limits, and nothing else."""

from dataclasses import replace

import numpy as np

from cvxnear.linalg import Array
from cvxnear.linalg.entries import spread
from cvxnear.model import Model, Options, Result, Term
from cvxnear.model.declined import Declined
from cvxnear.model.result import OPTIMAL
from cvxnear.reduce.bystanders import WithoutBystanders
from cvxnear.reduce.iteration_cost import admm_iteration_seconds
from cvxnear.solve import driver

# A violation of this many eps of a limit's size is only the error of the solve.
NOISE = 10
# The least relaxation leaves a single point on the cone's edge, which no solver finds reliably.
# So the one that is handed over leaves the cone this many eps of room.
ROOM = 100
# Hard limits may leave no such room. Trying takes at most this many times the first solve,
ITERATION_FACTOR = 3
# and this many iterations more.
EXTRA_ITERATIONS = 200
# A brief solve gets as many iterations as are estimated to fit in this time,
BRIEF_SECONDS = 1.0
# and at least this many.
BRIEF_ITERATIONS = 200


class LeastViolation:
    """Solves a model of squared violations. `result` has no point if its constraints conflict."""

    def __init__(
        self, model: Model, options: Options, spent_seconds: float, is_brief: bool = False
    ) -> None:
        """Solve `model`, whose objective is already the squared violation of some limits.

        Variables that no limit needs are left out. `is_brief` caps the iterations at about
        BRIEF_SECONDS of work.
        """
        self.options = options
        self.reduction = WithoutBystanders()
        self.reduced = self.reduction.apply(model)
        if is_brief:
            affordable = int(BRIEF_SECONDS / admm_iteration_seconds(self.reduced.terms))
            options = replace(options, max_iters=max(affordable, BRIEF_ITERATIONS))
        (self.of_reduced,) = driver.solve([self.reduced], options, spent_seconds=spent_seconds)
        self.spent_seconds = spent_seconds + self.of_reduced.seconds
        self.result = self.reduction.invert(self.of_reduced)

    def with_room(self) -> Result:
        """A point of least violation strictly inside every cone, if the constraints allow that."""
        first = self.of_reduced
        assert first.x is not None
        share = ROOM * self.options.eps
        terms = tuple(_tightened(term, first.x, share) for term in self.reduced.terms)
        budget = ITERATION_FACTOR * len(first.history) + EXTRA_ITERATIONS
        options = replace(self.options, max_iters=budget, fallback=False)
        tightened = replace(self.reduced, terms=terms)
        try:
            (second,) = driver.solve([tightened], options, [first.warm], self.spent_seconds)
        except (Declined, np.linalg.LinAlgError):
            return self.result
        return self.reduction.invert(second) if second.status == OPTIMAL else self.result


def _tightened(term: Term, x: Array, share: float) -> Term:
    """A cone Z ⪰ 0 becomes Z ⪰ share · diag Z(x). Any other term stays."""
    cone = term.function.cone
    if cone is None:
        return term
    diagonal = cone.packing.diagonal
    offset = spread(term.offset, term.map.size).copy()
    offset[diagonal] -= share * np.abs(term.argument(x)[diagonal])
    return replace(term, offset=offset)
